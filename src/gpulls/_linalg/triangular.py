"""The public `solve_triangular`."""

from collections.abc import Hashable
from typing import Any, cast

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Record
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._linalg.vectors import Transform, transforming
from gpulls._pipeline.fit import Fit, Problems
from gpulls._portable.elementary import nan_unless


def solve_triangular(
    t: Any,
    b: DataT,
    *,
    lower: bool = False,
    axis: int | None = None,
    dim: Hashable | None = None,
    device: str | None = None,
) -> DataT:
    """The x with `t @ x = b`, for every triangular matrix of a batch.

    Parameters
    ----------
    t
        Matrices of shape (..., n, n). The other triangle is not read.
    b, axis, dim, device
        As for `lstsq`.
    lower
        Whether `t` is lower triangular, and not upper.

    Returns
    -------
    array
        x, in the shape of the broadcast `b`. It is NaN for a problem with a zero on the diagonal,
        with data that are not finite, or whose answer overflows.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.solve_triangular([[2, 1], [0, 4]], [[4, 1], [8, 4]])
    array([[1., 0.],
           [2., 1.]])
    """
    usual = {"axis": axis, "dim": dim, "device": device}
    return cast(DataT, _SOLVE({"t": t, "b": b}, **usual, lower=check_flag("lower", lower)))


def _solve(problems: Problems, lower: bool) -> Record:
    def prepare(engine: Engine, part: Batch) -> Transform:
        xp, matrix = engine.place.xp, part.load_a(engine.place)
        # Anywhere else in the triangle, an infinity reaches x.
        finite = xp.all(xp.isfinite(xp.linalg.diagonal(matrix)), axis=1)
        return lambda b: nan_unless(xp, finite, factoring.substitute(engine, matrix, b, lower))

    return problems.run(EXACT, transforming(prepare))


_SOLVE = Fit("solve_triangular", "t[M,N]:square, b[m]:unmasked -> x(n)", None, _solve)
