"""The public `lstsq`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, get_args

from gpulls._core.array_types import DataT
from gpulls._core.checks import check_choice, check_flag, check_rcond
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._dispatch.ragged import solve_groups
from gpulls._dispatch.runner import Compute
from gpulls._dispatch.systems.refining import solve_and_refine
from gpulls._dispatch.systems.routes import solve_batch
from gpulls._dispatch.systems.shortcut import solve_small
from gpulls._intake.arguments import read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.digest import BY_DIGESTS, Digest, on_digest
from gpulls._linalg.penalty import check_penalty, with_penalty
from gpulls._linalg.result import LstsqResult
from gpulls._pipeline.declaration import Layer, Request
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._portable.elementary import keep

SolveMethod = Literal["auto", "qr", "cholesky", "pivoted_qr", "svd"]
_METHODS = get_args(SolveMethod)


def lstsq(
    a: Any,
    b: DataT,
    *,
    method: SolveMethod = "auto",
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
    check_penalty(penalty, ridge)
    operands = {"a": a, "b": b, "weights": weights, "ridge": ridge, "penalty": penalty}
    found: LstsqResult[DataT] = LEAST_SQUARES(
        operands, nan_policy, axis, dim, groups, device, method=method, refine=refine, rcond=rcond
    )
    return found


def _solve(
    problems: Problems, method: str, refine: bool, rcond: float | None, rows: Digest | None = None
) -> Record:
    """`rows` is the digest that the problems are, if any."""
    batch = problems.batch
    compute: Compute = solve_and_refine if refine else solve_batch
    limits = (rows or batch).tolerances(rcond, method)
    if (groups := problems.request.groups) is not None:
        compute = solve_groups(groups, batch.n)
    if penalty := problems.extras.get("penalty"):
        batch, compute = with_penalty(batch, compute, penalty[0])
    return problems.on(batch).run(limits, compute, method=method)


def _reads_groups(request: Request) -> bool:
    is_plain = not request.options["refine"] and request.operands["penalty"] is None
    return is_plain and request.options["method"] in ("auto", "qr")


def _solve_small(request: Request) -> LstsqResult | None:
    options = request.options
    if options["refine"] or request.operands["penalty"] is not None:
        return None
    call = LEAST_SQUARES.small(request)
    fields = solve_small(call, options["method"], options["rcond"], request.device)
    return LstsqResult._quickly(call.trailing, fields) if fields else None


def solve_digest(rows: Digest, request: Request) -> LstsqResult:
    request = on_digest(rows, request._replace(options=request.options | {"rows": rows}))
    found: LstsqResult = LEAST_SQUARES.solved(problems := LEAST_SQUARES.problems(request))
    home, n_obs = problems.outputs.home, rows.n_obs_like(found.status)
    with home.activate():
        # What is exactly zero is given as zero, which needs the rows that there really were.
        inexact = found.rank != n_obs
        if problems.batch.ridge is not None:
            ridge = read_argument("ridge", request.operands["ridge"]).values
            inexact = inexact | (home.put(ridge, DOUBLE) > 0)
        return replace(found, rss=keep(home.xp, inexact, found.rss), n_obs=n_obs)


def _as_layer(framework: Any, request: Request) -> Any:
    from gpulls._linalg.derivatives.lstsq import LSTSQ_LAYER  # not for every first call

    return LSTSQ_LAYER.call(framework, request)


LEAST_SQUARES = Fit(
    "lstsq",
    f"{SYSTEMS}, ridge():size?, penalty(q,n)? -> {SOLUTION}",
    LstsqResult,
    _solve,
    record=Solution,
    shortcut=_solve_small,
    ragged=_reads_groups,
    tall=BY_DIGESTS._replace(finish=solve_digest, applies=lambda x: not x.options["refine"]),
    layer=Layer(_as_layer, lambda request: request.operands["penalty"] is None),
)
