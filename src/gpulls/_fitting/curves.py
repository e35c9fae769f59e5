"""What the fits of series share: solving with a matrix made for each chunk, and a result."""

from dataclasses import dataclass
from typing import ClassVar

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import Precision, precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.records.result import Result
from gpulls._core.status import NONFINITE, NOT_CONVERGED, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import solved
from gpulls._intake.gaps import check_nan
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.shapes import Roles
from gpulls._portable.elementary import nan_unless


def flag_deficient(solution: Solution, n: int) -> Solution:
    """A fit needs all n coefficients determined, where `lstsq` asks only for rank min(m, n)."""
    xp, status = namespace(solution.status), solution.status
    deficient = (status == OK) & (solution.rank < n)
    return solution._replace(status=xp.where(deficient, RANK_DEFICIENT, status))


def narrowed(xp: Namespace, solution: Solution, precision: Precision) -> Solution:
    """The solution, rounded from double precision. A problem fails if its x overflows."""
    if precision_of(solution.x) == precision:
        return solution
    x, rss, rank, n_obs, status = solution
    x, rss = xp.astype(x, precision.dtype(xp)), xp.astype(rss, precision.real.dtype(xp))
    sound = xp.all(xp.isfinite(x), axis=-1)
    status = xp.where(sound | (status >= NONFINITE), status, NONFINITE)
    x, rss = nan_unless(xp, sound, x), nan_unless(xp, sound, rss)
    return Solution(x, rss, xp.where(sound, rank, -1), n_obs, status)


def narrowed_iterate(
    xp: Namespace, x: Array, status: Array, precision: Precision
) -> tuple[Array, Array]:
    """The status of an iteration in double precision, and whether it has an x to give.

    One that ran out of steps has its last x, and one whose x overflows this precision fails.
    """
    has_x = (status < NONFINITE) | (status == NOT_CONVERGED)
    is_finite = xp.all(xp.isfinite(xp.astype(x, precision.dtype(xp))), axis=1)
    return xp.where(has_x & ~is_finite, NONFINITE, status), has_x & is_finite


def solve_curves(engine: Engine, batch: Batch, nan_policy: str, roles: Roles) -> Solution:
    """Solves a batch whose `a` has been made."""
    solution = solved(engine, batch)
    check_nan(nan_policy, batch, engine.place, roles, solution.status)
    return flag_deficient(solution, batch.n)


def shares_points(batch: Batch) -> bool:
    return all(length == 1 for t in batch.factors for length in t.shape[:-1])


def shaped_for(points: tuple[Contents, ...], values: Array, axis: int) -> Array:
    """Predicted values in the caller's shape. One point, given as a scalar, takes no axis."""
    if any(point.values.ndim for point in points):
        return values
    return namespace(values).squeeze(values, axis=axis)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result[ArrayT]):
    coef: ArrayT
    rss: ArrayT
    rank: ArrayT
    n_obs: ArrayT
    status: ArrayT
    _axis: int


@dataclass(frozen=True, eq=False, repr=False)
class CurveResult(FitResult[ArrayT]):
    _scales: tuple[Scale, ...]

    _remembers: ClassVar[str | None] = ""
    _methods: ClassVar[tuple[str, ...]] = ("predict(t)",)
