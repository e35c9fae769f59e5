"""The public `solve_triangular`."""

from collections.abc import Hashable
from typing import Any, cast

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import vector_of
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._intake.pairing.axes import of_triangles
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._linalg.vectors import Transform, transformed
from gpulls._portable.elementary import nan_unless


@any_array(of_triangles)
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
    lower, roles = check_flag("lower", lower), Roles("t", square=True, masked=())
    batch, outputs = batch_from_arguments(t, b, axis=axis, fields=vector_of(), roles=roles)

    def prepare(engine: Engine, part: Batch) -> Transform:
        xp, matrix = engine.place.xp, part.load_a(engine.place)
        # Anywhere else in the triangle, an infinity reaches x.
        finite = xp.all(xp.isfinite(xp.linalg.diagonal(matrix)), axis=1)
        return lambda b: nan_unless(xp, finite, factoring.substitute(engine, matrix, b, lower))

    return cast(DataT, transformed(batch, outputs, device, EXACT, prepare))
