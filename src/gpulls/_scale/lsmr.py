"""The public `lsmr`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.callbacks import for_place
from gpulls._core.checks import check_count, check_size
from gpulls._core.chunks import whole
from gpulls._core.devices import Place, workplace
from gpulls._core.options import current_backend, is_rehearsal
from gpulls._core.progress import run_with_progress
from gpulls._core.records.outputs import STATUS, Field, Outputs
from gpulls._core.records.result import Result
from gpulls._core.status import ADVICE, NO_DATA, NONFINITE, NOT_CONVERGED, OK, Status
from gpulls._dispatch.choice import refuse_kernel
from gpulls._intake.arguments import read_argument
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_operators
from gpulls._intake.problems import read_problems, with_checked_ridge
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.bridges import as_callback
from gpulls._portable.elementary import keep, nan_unless, sum_squares
from gpulls._portable.loading import flag, read_weighting, weigh
from gpulls._portable.scaling import shift
from gpulls._portable.solvers.lsmr import Iteration
from gpulls._scale.operators import Operator, probe

_STEPS_PER_DIMENSION = 10  # exact arithmetic would need one
_MOST_ASYMMETRY = 0.01  # far above the rounding of half precision


@any_array(of_operators)
def lsmr(
    matvec: Callable[[Any], Any],
    rmatvec: Callable[[Any], Any],
    b: DataT,
    *,
    atol: float | None = None,
    btol: float | None = None,
    maxiter: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    device: str | None = None,
) -> "LSMRResult[DataT]":
    """Minimise Σ weights·|A·x − b|² + ridge·‖x‖² for a batch, from products with A alone.

    Each problem stops when it has converged. Of many x that do equally well, it nears the one of
    least norm.

    Parameters
    ----------
    matvec, rmatvec
        From x, (..., n), to A·x, (..., m); and from y, (..., m), to Aᴴ·y, (..., n). Each call gets
        the whole batch, in the type of `b`, or in that of `device` if the work is done elsewhere.
    b
        Vectors (..., m).
    atol, btol
        A problem stops once ‖r‖ ≤ btol·‖b‖ + atol·‖A‖·‖x‖, or ‖Aᴴ·r‖ ≤ atol·‖A‖·‖r‖, as in SciPy.
        The default for both is ε^¾: about 2e-12, or 6e-6 in single precision.
    maxiter
        The most steps, by default 10·min(m, n). A problem that needs more is `NOT_CONVERGED`, and
        keeps its last x.
    weights, ridge, nan_policy, device
        As in `lstsq`, with `axis=-1`. SciPy's `damp` is √ridge.

    Returns
    -------
    LSMRResult
        With `x`, `rss`, `iterations`, `status` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> a = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> result = gpulls.lsmr(lambda x: x @ a.T, lambda y: y @ a, [[1, 2, 4], [0, 0, 0]])
    >>> result.x.round(4)
    array([[0.8333, 1.5   ],
           [0.    , 0.    ]])
    >>> result.iterations
    array([2, 0])
    """
    for name, function in (("matvec", matvec), ("rmatvec", rmatvec)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {function!r}; for a matrix, use lstsq")
    atol, btol = check_size("atol", atol), check_size("btol", btol)
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 1)
    refuse_gradient("lsmr", {"b": b, "weights": weights, "ridge": ridge})
    if not (shape := (given := read_argument("b", b)).values.shape):
        raise ValueError("b must have shape (..., m), not be a scalar")
    no_columns = np.empty((shape[-1], 0), np.float32)
    batch, home, _ = read_problems(no_columns, given, weights, ridge, nan_policy, -1)
    with home.activate():
        batch = with_checked_ridge(batch, LSTSQ)
    check_nan(nan_policy, batch, home, LSTSQ)
    place = workplace(device, home, auto_moves=False)  # the operators expect the type of b
    if current_backend() == "kernel":
        refuse_kernel("there is none for lsmr")
    if place.on_host == home.on_host:
        matvec, rmatvec = as_callback(matvec, b), as_callback(rmatvec, b)

    with np.errstate(all="ignore"), place.activate():  # bad data are reported by status
        matvec, rmatvec = for_place("matvec", matvec, place), for_place("rmatvec", rmatvec, place)
        n, own = probe(rmatvec, batch, place)
        batch = batch._replace(precision=(precision := batch.precision | own))
        forward = Operator("matvec", matvec, batch.grid, n, batch.m, precision, place)
        backward = Operator("rmatvec", rmatvec, batch.grid, batch.m, n, precision, place)
        atol, btol = (
            own.epsilon**0.75 if tolerance is None else max(tolerance, precision.epsilon / 2)
            for tolerance in (atol, btol)
        )
        limits = atol, btol, maxiter or _STEPS_PER_DIMENSION * min(batch.m, n)
        fields = _Answers(
            Field((n,), precision), Field((), precision.real), Field((), "int64"), STATUS
        )
        with home.activate():
            outputs = Outputs(home, batch.grid, fields)
        if 0 not in batch.grid and not is_rehearsal():
            outputs.write(whole(batch.grid), _solve(forward, backward, batch, place, *limits))
        return LSMRResult(*outputs.result())


class _Answers(NamedTuple):
    x: Array
    rss: Array
    iterations: Array
    status: Array


def _solve(
    matvec: Operator,
    rmatvec: Operator,
    batch: Batch,
    place: Place,
    atol: float,
    btol: float,
    maxiter: int,
) -> _Answers:
    xp, rows = place.xp, batch.with_a_row().load(place)
    weighting = read_weighting(xp, rows)
    values, exponent, finite = weigh(xp, weighting, rows.b)
    b, unit = values[:, : batch.m, 0], xp.zeros_like(exponent)
    if weighting.exponent is not None:
        unit = keep(xp, weighting.n_obs > 0, weighting.exponent)[:, None]
    status = xp.maximum(weighting.status[:, None], flag(xp, ~finite, NONFINITE))
    status = status + flag(xp, (status == OK) & (weighting.n_obs == 0)[:, None], NO_DATA)
    damping = xp.zeros_like(exponent)
    if (ridge := batch.load_ridge(place)) is not None:
        root = shift(xp, xp.sqrt(ridge)[:, None], -xp.astype(unit, ridge.dtype))
        damping = xp.astype(root, exponent.dtype)

    def weighted(y: Array) -> Array:
        y = y if weighting.present is None else keep(xp, weighting.present, y)
        return y if weighting.root is None else y * weighting.root

    def forward(x: Array) -> Array:
        return weighted(matvec(x))

    iteration = Iteration(xp, forward, lambda y: rmatvec(weighted(y)), b, damping, status == OK)
    if xp.any(iteration.asymmetry() > _MOST_ASYMMETRY):
        raise ValueError(
            "rmatvec is not the adjoint of matvec: ⟨y, matvec(x)⟩ must equal ⟨rmatvec(y), x⟩; look "
            "for a missing conjugate, flip or factor"
        )
    run_with_progress(_steps(place, iteration, atol, btol, maxiter), math.prod(batch.grid))

    y = keep(xp, ~iteration.failed, iteration.x)
    rss = shift(xp, sum_squares(xp, b - forward(y), axis=1)[:, None], 2 * exponent)
    x = shift(xp, y, exponent - unit)
    sound = ~iteration.failed & xp.all(xp.isfinite(x), axis=1, keepdims=True) & ~xp.isnan(rss)
    solved = sound & (status == OK)
    status = status + flag(xp, ~sound & (status == OK), NONFINITE)
    status = status + flag(xp, solved & iteration.active, NOT_CONVERGED)
    x, rss = (nan_unless(xp, solved[:, 0], z) for z in (x, rss))
    return _Answers(x, rss, iteration.steps, status)


def _steps(
    place: Place, iteration: Iteration, atol: float, btol: float, maxiter: int
) -> Iterator[int]:
    xp, left = place.xp, iteration.active.shape[0]
    for _ in range(maxiter):
        if not (active := int(xp.sum(xp.astype(iteration.active, xp.int64)))):
            break
        yield left - active
        left = active
        iteration.step(atol, btol)
    yield left


@dataclass(frozen=True, eq=False, repr=False)
class LSMRResult(Result[ArrayT]):
    """What `lsmr` returns. All but `x` have one entry for each problem.

    Attributes
    ----------
    x
        Of shape (..., n). The last iterate where `NOT_CONVERGED`, and NaN for any other failure.
    rss
        The weighted residual sum of squares of that x, without any penalty.
    iterations
        The steps that the problem took.
    status
        The values of `Status`. No rank is found, so none is `RANK_DEFICIENT`.
    """

    x: ArrayT
    rss: ArrayT
    iterations: ArrayT
    status: ArrayT

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: "b or a product holds NaN or infinity, or x overflows",
        Status.NOT_CONVERGED: "raise maxiter, atol or btol, scale the columns, or add a ridge",
    }
