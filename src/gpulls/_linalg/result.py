"""What `lstsq` returns, whether its rows come at once or in blocks."""

from gpulls._core.array_types import ArrayT
from gpulls._core.records.result import Result, record


@record
class LstsqResult(Result[ArrayT]):
    """What `lstsq` returns. All but `x` have one entry for each problem.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`. NaN where the problem failed.
    rss
        The weighted residual sum of squares, without any penalty. NaN where the problem failed.
    rank
        The numerical rank, or -1 where the problem failed.
    n_obs
        The number of rows present.
    status
        The values of `Status`.
    """

    x: ArrayT
    rss: ArrayT
    rank: ArrayT
    n_obs: ArrayT
    status: ArrayT
