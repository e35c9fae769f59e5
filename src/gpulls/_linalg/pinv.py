"""The public `pinv`."""

from typing import cast

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.records.outputs import Record, Values
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._linalg.derivatives.subspaces import pinv_model
from gpulls._linalg.inverse import invert
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import adjoint, multiply, nan_unless_finite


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
    return cast(DataT, _PINV({"a": a}, rcond=check_rcond(rcond), device=device))


def _invert(problems: Problems, rcond: float | None) -> Record:
    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        xp, matrix = engine.place.xp, part.load_a(engine.place)
        if 0 in matrix.shape:
            return Values(matrix.mT)
        q, _r, x, _rank = invert(engine, matrix)
        x = x if q is None else multiply(xp, x, adjoint(xp, q))
        return Values(nan_unless_finite(xp, xp.reshape(x, (x.shape[0], -1))))

    return problems.run(problems.batch.tolerances(rcond), compute, by_matrices())


_PINV = Fit("pinv", "a[m,n] -> x(n,m)", None, _invert, layer=modelled(pinv_model))
