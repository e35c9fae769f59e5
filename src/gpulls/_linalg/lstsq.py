"""The public `lstsq`."""

from collections.abc import Hashable
from typing import Any, Literal, get_args

import numpy as np

from gpulls._core.array_types import DataT
from gpulls._core.checks import check_choice, check_flag, check_rcond
from gpulls._dispatch.runner import run
from gpulls._dispatch.systems.refining import solve_and_refine
from gpulls._dispatch.systems.routes import solve_batch
from gpulls._dispatch.systems.shortcut import Given, solve_small
from gpulls._intake.arguments import read_argument, read_real
from gpulls._intake.gaps import NAN_POLICIES, NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, combine, digest_of_call, solve_digest
from gpulls._linalg.penalty import with_penalty
from gpulls._linalg.result import LstsqResult

Method = Literal["auto", "qr", "cholesky", "pivoted_qr", "svd"]
_METHODS = get_args(Method)


def _finish(rows: Digest, arguments: dict[str, Any]) -> LstsqResult:
    names = "method", "ridge", "rcond", "device", "penalty"
    return solve_digest(rows, *(arguments[name] for name in names))


@any_array(of_systems, Tall(digest_of_call, combine, _finish), fit_groups)
def lstsq(
    a: Any,
    b: DataT,
    *,
    method: Method = "auto",
    refine: bool = False,
    weights: Any = None,
    ridge: Any = None,
    penalty: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> LstsqResult[DataT]:
    """Solve every linear least-squares problem of a batch.

    Each x minimises Σ weights·|a·x − b|² + ridge·‖x‖². If many x fit equally well, because `a` is
    wide or rank-deficient, the answer is the one of least norm. Bad data never raise an error.
    Their problem gets a status, and the rest are solved.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n). Batch axes broadcast.
    b
        The observations. If `b` is 1-D or has one axis fewer than `a`, it holds vectors (..., m).
        If it has as many axes as `a`, it holds matrices (..., m, k), and each column is a problem.
        See also `axis`.
    method
        - `"auto"`: QR, and the SVD for just those problems whose full rank QR cannot certify.
        - `"qr"`: Householder QR. `SINGULAR` where it cannot certify full rank.
        - `"cholesky"`: the normal equations. They lose twice the digits that QR does, and give
          `SINGULAR` where hardly any would be left.
        - `"pivoted_qr"`, `"svd"`: find the rank of every problem. Slower.
    refine
        Improve x and the residual together, with residuals in twice the working precision. This
        gives nearly every digit for the numbers as stored, at some five times the cost.
    weights
        Inverse variances, which multiply the squared residuals. 1-D of length m, or with as many
        axes as the broadcast `b`. A row of weight 0 is left out, whatever it holds.
    ridge
        The penalty λ ≥ 0: a scalar, or with as many axes as the result's `status`.
    penalty
        A matrix p of shape (..., q, n), with which the ridge penalises ‖p·x‖² instead of ‖x‖². It
        may be singular, as differences are. Any batch axes are those of `status`.
    rcond
        Singular values of at most `rcond` times the largest count as zero, as in NumPy. The
        default decision is made on columns scaled to unit norm, so it does not depend on their
        units. But it counts a column of pure rounding noise toward the rank.
    nan_policy
        What NaN in `a` or `b` does. With `"propagate"` that problem fails, with `"omit"` that row
        is left out of it, and with `"raise"` the call raises `ValueError`. A row with a masked
        entry is always left out.
    axis
        The axis of the observations in `b`, and of the coefficients in `x`. If `a` is 2-D, `b` may
        then have any number of axes. Otherwise it needs one axis fewer than `a`.
    dim
        In place of `axis`, for DataArrays: the dimension of the observations. The others are
        matched and broadcast by name. The fields are then DataArrays, which are lazy if the data
        are, with the coefficients on the dimension `"coefficient"`.
    groups
        A key for each row of a 2-D `a`: one column of any sortable type, or a tuple or a table of
        several. Each group of rows is solved by itself, and the result gains a first axis, in the
        sorted order of its `groups`. A row with a null key is left out.
    device
        Where the work is done: `"cpu"`, `"cuda"`, `"cuda:1"` or `"auto"`. By default, as set by
        `options`, else where the data is. Results have the type and device of the arguments.

    Returns
    -------
    LstsqResult
        With `x`, `rss`, `rank`, `n_obs`, `status` and `check()`.

    Examples
    --------
    Two matrices, of which the second has rank 1, and one right-hand side:

    >>> import gpulls
    >>> a = [[[1, 0], [1, 1], [1, 2]], [[1, 2], [2, 4], [3, 6]]]
    >>> result = gpulls.lstsq(a, [1, 2, 4])
    >>> result.x.round(4)
    array([[0.8333, 1.5   ],
           [0.2429, 0.4857]])
    >>> [gpulls.Status(code).name for code in result.status]
    ['OK', 'RANK_DEFICIENT']
    """
    check_choice("method", method, _METHODS)
    refine, rcond = check_flag("refine", refine), check_rcond(rcond)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    given = Given(
        read_argument("a", a),
        read_argument("b", b),
        None if weights is None else read_real("weights", weights),
        ridge,
        nan_policy,
        axis,
    )
    if not refine and penalty is None and (fields := solve_small(given, method, rcond, device)):
        return LstsqResult(*fields)._ending_in(given.trailing)
    with np.errstate(all="ignore"):  # bad data are reported by status
        batch, outputs = batch_from_arguments(*given)
    if penalty is not None and ridge is None:
        raise ValueError("penalty has no effect without a ridge; pass its weight, as ridge=1")
    batch, compute = with_penalty(
        batch, outputs, solve_and_refine if refine else solve_batch, penalty
    )
    found = run(batch, outputs, device, batch.tolerances(rcond, method), compute, None, method)
    check_nan(nan_policy, batch, outputs.home, LSTSQ, found.status)
    return LstsqResult(*found)._ending_in(given.trailing)
