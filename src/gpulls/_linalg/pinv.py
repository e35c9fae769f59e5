"""The public `pinv` and `matrix_rank`."""

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.records.outputs import RANK, Field, Values
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._intake.pairing.axes import of_matrices
from gpulls._intake.problems import take_matrices
from gpulls._interop.boundary import any_array
from gpulls._linalg.inverse import invert, rank_of
from gpulls._portable.elementary import adjoint, multiply, nan_unless_finite


@any_array(of_matrices)
def pinv(a: DataT, *, rcond: float | None = None, device: str | None = None) -> DataT:
    """The Moore-Penrose inverse of every matrix of a batch: `pinv(a) @ b` is `lstsq(a, b).x`.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n). A row with a masked entry counts as zeros.
    rcond, device
        As for `lstsq`: by default the rank does not depend on the units of the columns.

    Returns
    -------
    array
        Of shape (..., n, m). NaN for a matrix that is not finite, or whose inverse overflows.

    Examples
    --------
    >>> import gpulls
    >>> (70 * gpulls.pinv([[1, 2], [2, 4], [3, 6]])).round(9)
    array([[1., 2., 3.],
           [2., 4., 6.]])
    """
    rcond = check_rcond(rcond)
    batch, outputs = take_matrices(a, lambda kind, m, n: Values(Field((n, m), kind)))

    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        xp, matrix = engine.place.xp, part.load_a(engine.place)
        if 0 in matrix.shape:
            return Values(matrix.mT)
        q, _r, x, _rank = invert(engine, matrix)
        x = x if q is None else multiply(xp, x, adjoint(xp, q))
        return Values(nan_unless_finite(xp, xp.reshape(x, (x.shape[0], -1))))

    answer: DataT = run(batch, outputs, device, batch.tolerances(rcond), compute, by_matrices()).x
    return answer


@any_array(of_matrices)
def matrix_rank(a: DataT, *, rcond: float | None = None, device: str | None = None) -> DataT:
    """The numerical rank of every matrix of a batch, as `lstsq` decides it.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n). A row with a masked entry counts as zeros.
    rcond, device
        As for `lstsq`: by default the rank does not depend on the units of the columns.

    Returns
    -------
    array
        Of int32, with the shape of the batch. -1 for a matrix that is not finite.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.matrix_rank([[[1, 2], [2, 4]], [[1, 0], [0, 1e-30]]]).tolist()
    [1, 2]
    """
    rcond = check_rcond(rcond)
    batch, outputs = take_matrices(a, lambda *_: Values(RANK))

    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        return Values(rank_of(engine, part.load_a(engine.place)))

    answer: DataT = run(batch, outputs, device, batch.tolerances(rcond), compute, by_matrices()).x
    return answer
