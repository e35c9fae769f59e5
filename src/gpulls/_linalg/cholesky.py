"""The public `cholesky`."""

from collections.abc import Hashable
from typing import Any, ClassVar, cast

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.batch import Batch
from gpulls._core.rank import EXACT, definite_tolerances
from gpulls._core.records.outputs import Record, vector_of
from gpulls._core.records.result import Factorization, record
from gpulls._core.status import FACTOR_ADVICE, Status
from gpulls._dispatch import factoring
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import Roles
from gpulls._linalg.vectors import Transform, transformed
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.operation import method
from gpulls._portable.dense.factors import CHOLESKY_FACTORS, Cholesky
from gpulls._portable.elementary import adjoint


def cholesky(s: DataT, *, device: str | None = None) -> "CholeskyResult[DataT]":
    """Factor every Hermitian positive definite matrix of a batch as `lower @ lowerᴴ`.

    Any other matrix is `SINGULAR`, and so is one that is definite only by rounding. The factor is
    that of the lower triangle. The upper one must be its mirror image, to three digits, or all
    zero.

    Parameters
    ----------
    s
        Matrices of shape (..., n, n).
    device
        Where the work is done, as for `lstsq`.

    Returns
    -------
    CholeskyResult
        With `lower`, `logdet`, `status`, `solve()` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> factors = gpulls.cholesky([[[4, 2], [2, 10]], [[1, 2], [2, 1]]])
    >>> factors.lower[0]
    array([[2., 0.],
           [1., 3.]])
    >>> [gpulls.Status(code).name for code in factors.status]
    ['OK', 'SINGULAR']
    """
    return cast("CholeskyResult[DataT]", _CHOLESKY({"s": s}, device=device))


def _factor(problems: Problems) -> Record:
    def compute(engine: Engine, part: Batch, box: Box) -> Cholesky:
        return factoring.cholesky(engine, part.load_a(engine.place), box.out)

    limits = definite_tolerances(problems.batch.n, problems.batch.precision.epsilon)
    return problems.run(limits, compute, by_matrices("factor_cholesky"))


@record
class CholeskyResult(Factorization[ArrayT]):
    """What `cholesky` returns. All but `status` are NaN where the factorization failed.

    Attributes
    ----------
    lower
        (..., n, n): lower triangular, with a real and positive diagonal.
    logdet
        The natural logarithm of the determinant of `s`.
    status
        The values of `Status`.
    """

    lower: ArrayT
    logdet: ArrayT
    status: ArrayT

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"lower": ("row", "column")}
    _methods: ClassVar[tuple[str, ...]] = ("solve(b)",)
    _advice: ClassVar[dict[Status, str]] = FACTOR_ADVICE | {
        Status.SINGULAR: "the matrix is not Hermitian positive definite; add to its diagonal, or "
        "use lstsq or svd"
    }

    @method("b[m] -> x(n)")
    def solve(
        self,
        b: Any,
        *,
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> ArrayT:
        """The x with `s @ x = b`. `b`, `axis` and `dim` are read as in `lstsq`."""
        roles = Roles("s", masked=())
        batch, outputs = batch_from_arguments(
            self.lower, b, axis=axis, fields=vector_of(), roles=roles
        )

        def prepare(engine: Engine, part: Batch) -> Transform:
            lower = part.load_a(engine.place)
            upper = adjoint(engine.place.xp, lower)
            return lambda b: factoring.substitute(
                engine, upper, factoring.substitute(engine, lower, b, lower=True)
            )

        return cast(ArrayT, transformed(batch, outputs, device, EXACT, prepare))


_CHOLESKY = Fit("cholesky", f"s[m,n]:square -> {CHOLESKY_FACTORS}", CholeskyResult, _factor)
