"""The public `fir_fit`."""

from collections.abc import Hashable
from typing import Any, ClassVar, cast

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_rcond
from gpulls._core.records.outputs import Outputs
from gpulls._core.records.result import record
from gpulls._core.shapes import Shape, broadcast, inserted, without
from gpulls._fits.signal.filtering import filtered
from gpulls._fits.signal.lags import LAGGED, fit_lags, take_lags
from gpulls._fits.solutions import FitResult
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import LAST
from gpulls._intake.problems import Fields
from gpulls._intake.series import read_series
from gpulls._intake.shapes import check_axis
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Fit
from gpulls._pipeline.operation import method
from gpulls._portable.elementary import zeros


def fir_fit(
    u: Any,
    y: DataT,
    taps: int,
    *,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int = LAST,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "FIRResult[DataT]":
    """Fit the filter of y[t] ≈ Σ coef[k]·u[t−k], for k < `taps`, to every pair of records.

    Nothing is assumed of the time before a record, so the rows start at t = `taps` − 1.

    Parameters
    ----------
    u, y
        The inputs and the outputs, real or complex, of equal length. They have equally many axes,
        which broadcast, or one is 1-D and serves for all.
    taps
        The number of coefficients. Records that cannot determine all are `RANK_DEFICIENT`.
    weights
        One for each sample of `y`, which weighs that sample's row.
    nan_policy
        With `"omit"`, a NaN drops every row that it is in, as a masked entry always does.
    ridge, rcond, device
        As for `lstsq`.
    axis
        The axis of time, and of the coefficients in `coef`.
    dim
        For DataArrays, the name of that dimension, as for `lstsq`.

    Returns
    -------
    FIRResult
        With `coef`, `rss`, `rank`, `n_obs`, `status`, `predict()` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.fir_fit([1, 2, 0, -1, 3], [-2, 3, -2, -2, 7], 2)
    >>> fit.coef.round(9)
    array([ 2., -1.])
    >>> fit.predict([1, 1, 1]).round(9)
    array([2., 1., 1.])
    """
    n, rcond = check_count("taps", taps, 1), check_rcond(rcond)
    operands = {"u": u, "y": y, "weights": weights, "ridge": ridge}
    found: FIRResult[DataT] = _FIR(operands, nan_policy, axis, dim, device=device, n=n, rcond=rcond)
    return found


def _take(request: Request, fields: Fields) -> tuple[Batch, Outputs]:
    (u, y, *_), taps = request.operands.values(), request.options["n"]
    inputs, outputs = read_series("u", u, -1)[0], read_series("y", y, -1)[0]
    name, shape = (
        ("u", inputs.values.shape) if outputs.values.ndim == 1 else ("y", outputs.values.shape)
    )
    axis = check_axis(request.axis, name, shape := tuple(shape))
    inputs = _line_up("u", inputs, name, shape, axis)
    outputs = _line_up("y", outputs, name, shape, axis)
    if (length := outputs.values.shape[axis]) != (samples := inputs.values.shape[axis]):
        raise ValueError(
            f"u has {samples} samples on axis {axis}, but y has {length}; cut them to "
            "the times that both cover, or pass the axis of time as axis="
        )
    if taps > length:
        raise ValueError(
            f"taps={taps} is more than the {length} samples of u and y on axis {axis}; lower it, "
            "or pass the axis of time as axis="
        )
    return take_lags(request, fields, inputs, outputs, axis, delay=0)


def _line_up(name: str, x: Argument, other: str, shape: Shape, axis: int) -> Argument:
    """`x` with as many axes as the other, which has this shape."""
    own = tuple(x.values.shape)
    if len(own) == 1:
        return x.map(
            lambda x: namespace(x).reshape(x, inserted((1,) * (len(shape) - 1), axis, *own))
        )
    if len(own) != len(shape) or broadcast(without(own, axis), without(shape, axis)) is None:
        raise ValueError(
            f"{name} of shape {own} must be 1-D, or broadcast on as many axes with {other}, of "
            f"shape {shape}, with time on axis {axis}; add axes by indexing with None"
        )
    return x


def _convolve(xp: Namespace, coef: Array, u: Array) -> Array:
    taps, length = coef.shape[-1], u.shape[-1]
    u = xp.concat([zeros(xp, (*u.shape[:-1], taps - 1), u), u], axis=-1)
    terms = (
        coef[..., k : k + 1] * u[..., taps - 1 - k : taps - 1 - k + length] for k in range(taps)
    )
    return sum(terms, next(terms))


@record
class FIRResult(FitResult[ArrayT]):
    """What `fir_fit` returns.

    Attributes
    ----------
    coef
        The impulse responses, on `axis`. NaN where the fit failed.
    rss, rank, n_obs, status
        As for `lstsq`, with one entry for each pair of records. `n_obs` counts rows.
    """

    _methods: ClassVar[tuple[str, ...]] = ("predict(u)",)

    def _read(self, design: Any) -> Argument:
        return read_series("u", design, -1)[0]

    @method("u[m]:inputs -> x[m]")
    def predict(self, u: Any, *, device: str | None = None) -> ArrayT:
        """The outputs for these inputs, which are read as in the fit and may have any length.

        The filter starts at rest: the first `taps` − 1 outputs take the input before as 0. A fit of
        one pair of records takes any batch of inputs, with time last.
        """
        coef, axis, given = self.coef, self._axis, self._read(u)
        if coef.ndim == 1:
            axis = given.values.ndim - 1
            coef = coef[(*(None,) * axis, ...)]
        u = _line_up("u", given, "the fit", tuple(coef.shape), axis).filled()
        return cast(ArrayT, filtered(_convolve, coef, u, axis, u.shape[axis], device))


_FIR = Fit("fir_fit", f"u[m]:inputs, {LAGGED}", FIRResult, fit_lags, take=_take)
