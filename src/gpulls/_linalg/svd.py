"""The public `svd`."""

from collections.abc import Hashable
from typing import Any, ClassVar, cast

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.rank import EXACT, numpy_rcond
from gpulls._core.records.outputs import Record, vector_of
from gpulls._core.records.result import Factorization, record
from gpulls._dispatch import factoring
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import Box
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import Roles
from gpulls._linalg.inverse import status_with_rank
from gpulls._linalg.vectors import Transform, transformed
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.operation import method
from gpulls._portable.dense.factors import SVD, SVD_FACTORS, factor_sizes
from gpulls._portable.elementary import inner, keep, leading, real
from gpulls._portable.solvers.by_svd import count_above


def svd(a: DataT, *, rcond: float | None = None, device: str | None = None) -> "SVDResult[DataT]":
    """The reduced singular value decomposition `a = (u * s) @ vh` of every matrix of a batch.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n). A row with a masked entry counts as zeros.
    rcond
        For `rank` and `solve`: singular values of at most `rcond` times the largest count as
        zero. The default is NumPy's, max(m, n)·ε, on the matrix as given.
    device
        Where the work is done, as for `lstsq`.

    Returns
    -------
    SVDResult
        With `u`, `s`, `vh`, `rank`, `status`, `solve()` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> factors = gpulls.svd([[[3, 0], [0, 4], [0, 0]], [[1, 2], [2, 4], [2, 4]]])
    >>> factors.s.round(4)
    array([[4.    , 3.    ],
           [6.7082, 0.    ]])
    >>> factors.rank.tolist()
    [2, 1]
    """
    return cast("SVDResult[DataT]", _SVD({"a": a}, rcond=check_rcond(rcond), device=device))


def _factor(problems: Problems, rcond: float | None) -> Record:
    batch = problems.batch
    cut = numpy_rcond(batch.m, batch.n, batch.precision.epsilon, rcond)

    def compute(engine: Engine, part: Batch, box: Box) -> SVD:
        found = factoring.svd(engine, part.load_a(engine.place), box.out)
        rank = count_above(engine.place.xp, found.s, cut)
        status, rank = status_with_rank(engine, found.status, rank, min(batch.m, batch.n))
        return found._replace(status=status, rank=rank)

    return problems.run(EXACT, compute, by_matrices("factor_svd"), effort=Effort(9))


@record
class SVDResult(Factorization[ArrayT]):
    """The factors from `svd`, which are NaN for a matrix that failed. Below, p is min(m, n).

    Attributes
    ----------
    u
        (..., m, p), with orthonormal columns at any rank.
    s
        (..., p): the singular values, in descending order.
    vh
        (..., p, n), with orthonormal rows.
    rank
        The numerical rank, or -1 where the factorization failed.
    status
        The values of `Status`.
    """

    u: ArrayT
    s: ArrayT
    vh: ArrayT
    rank: ArrayT
    status: ArrayT

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "u": ("row", "component"),
        "s": ("component",),
        "vh": ("component", "column"),
    }
    _methods: ClassVar[tuple[str, ...]] = ("solve(b)",)

    @method("b[m] -> x(n)")
    def solve(
        self,
        b: Any,
        *,
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> ArrayT:
        """The least-norm x that minimises ‖a·x − b‖, from the first `rank` singular values.

        `b`, `axis` and `dim` are read as in `lstsq`.
        """
        batch, outputs = batch_from_arguments(
            self.u,
            b,
            axis=axis,
            fields=vector_of(self.vh.shape[-1]),
            roles=Roles("u", masked=(), if_transposed=""),
            factors=(self.s, self.vh, self.rank),
        )

        def prepare(engine: Engine, part: Batch) -> Transform:
            xp, u = engine.place.xp, part.load_a(engine.place)
            s, vh, rank = part.load_factors(engine.place)
            kept, values = leading(xp, rank, s.shape[1])[:, :, None], real(xp, s)[:, :, None]
            # Where the factorization failed, vh brings the NaN.
            return lambda b: inner(xp, vh, keep(xp, kept, inner(xp, u, b) / values))

        return cast(ArrayT, transformed(batch, outputs, device, EXACT, prepare))


_SVD = Fit("svd", f"a[m,n] -> {SVD_FACTORS}", SVDResult, _factor, sizes=factor_sizes)
