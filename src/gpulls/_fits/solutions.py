"""What the fits that are one solve of least squares share."""

from dataclasses import dataclass

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import Precision, precision_of
from gpulls._core.records.outputs import SOLUTION, Solution
from gpulls._core.records.result import Result
from gpulls._core.status import NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import solved
from gpulls._intake.gaps import check_nan
from gpulls._intake.shapes import Roles
from gpulls._portable.elementary import nan_unless

COEFFICIENTS = SOLUTION.replace("x(", "coef(")


def flag_deficient(solution: Solution, n: int) -> Solution:
    """A fit needs all n coefficients determined, where `lstsq` asks only for rank min(m, n)."""
    xp, status = namespace(solution.status), solution.status
    deficient = (status == OK) & (solution.rank < n)
    return solution._replace(status=xp.where(deficient, RANK_DEFICIENT, status))


def solve_made(engine: Engine, batch: Batch, nan_policy: str, roles: Roles) -> Solution:
    """Solves a chunk whose matrices have been made for it, and so may hold NaN of their own."""
    solution = solved(engine, batch)
    check_nan(nan_policy, batch, engine.place, roles, solution.status)
    return flag_deficient(solution, batch.n)


def rounded(xp: Namespace, solution: Solution, precision: Precision) -> Solution:
    """The solution, rounded from double precision. A problem fails if its x overflows."""
    if precision_of(solution.x) == precision:
        return solution
    x, rss, rank, n_obs, status = solution
    x, rss = xp.astype(x, precision.dtype(xp)), xp.astype(rss, precision.real.dtype(xp))
    sound = xp.all(xp.isfinite(x), axis=-1)
    status = xp.where(sound | (status >= NONFINITE), status, NONFINITE)
    x, rss = nan_unless(xp, sound, x), nan_unless(xp, sound, rss)
    return Solution(x, rss, xp.where(sound, rank, -1), n_obs, status)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result[ArrayT]):
    coef: ArrayT
    rss: ArrayT
    rank: ArrayT
    n_obs: ArrayT
    status: ArrayT
