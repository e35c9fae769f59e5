"""The public `matrix_rank`."""

from typing import cast

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.records.outputs import Record, Values
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._linalg.inverse import rank_of
from gpulls._pipeline.fit import Fit, Problems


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
    return cast(DataT, _RANK({"a": a}, rcond=check_rcond(rcond), device=device))


def _count(problems: Problems, rcond: float | None) -> Record:
    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        return Values(rank_of(engine, part.load_a(engine.place)))

    return problems.run(problems.batch.tolerances(rcond), compute, by_matrices())


_RANK = Fit("matrix_rank", "a[m,n] -> x():int32", None, _count)
