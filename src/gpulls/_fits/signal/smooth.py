"""The public `smooth`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from gpulls._core.array_types import DataT
from gpulls._core.checks import check_count
from gpulls._fits.signal.smooth_gradient import smoothing_model
from gpulls._fits.signal.smoothing import SMOOTHING, SmoothResult
from gpulls._intake.pairing.axes import LAST
from gpulls._pipeline.layers import modelled


def smooth(
    y: DataT,
    lam: Any,
    *,
    order: int = 2,
    t: Any = None,
    weights: Any = None,
    axis: int = LAST,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "SmoothResult[DataT]":
    """Smooth every series and fill its gaps, by Whittaker's method.

    The curve z minimises Σ weights·|y − z|² + lam·Σ |Δᵏz|². As `lam` grows, z tends to the
    polynomial fit of degree `order` − 1. The time is linear in the length. The work is done in
    double precision, and the result has the precision of `y`.

    Parameters
    ----------
    y
        The series. NaN, a masked entry or a weight of 0 is a gap, which z fills.
    lam
        The penalty, at least 0: a scalar, or with as many axes as the result's `status`. Or
        `"gcv"`, to pick it for each series by generalised cross-validation.
    order
        The k of the differences, at most 16. 2 is also known as the Hodrick-Prescott filter.
    t
        The points, which must increase: 1-D, or with as many axes as `y`. Times count as days.
        Δᵏz is then k! times the divided difference, which is the plain one at unit spacing.
    weights, device
        As for `lstsq`, with `y` as `b`.
    axis
        The axis of time in `y`, `t`, `weights` and `values`.
    dim
        For DataArrays, the name of that dimension, as for `lstsq`.

    Returns
    -------
    SmoothResult
        With `values`, `lam`, `status` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> gpulls.smooth([[0, 7, 0], [1, np.nan, 5]], 1).values.round(9)
    array([[2., 3., 2.],
           [1., 3., 5.]])
    """
    n = check_count("order", order, 1, "; 2 leaves a line as it is")
    by_gcv = isinstance(lam, str) and lam == "gcv"
    if lam is None or (isinstance(lam, str) and not by_gcv):
        kind = TypeError if lam is None else ValueError
        raise kind(f'lam must be a number, an array or "gcv", not {lam!r}')
    operands = {"t": t, "y": y, "weights": weights, "lam": None if by_gcv else lam}
    found: SmoothResult[DataT] = _SMOOTH(operands, axis=axis, dim=dim, device=device, n=n)
    return found


# Its derivative smooths too, and so is built on the plain fit.
_SMOOTH = replace(SMOOTHING, layer=modelled(smoothing_model))
