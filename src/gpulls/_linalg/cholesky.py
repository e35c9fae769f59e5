"""The public `cholesky` and `solve_triangular`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.factors import Cholesky
from gpulls._core.intake import take_in, take_matrices
from gpulls._core.outputs import vector_of
from gpulls._core.rank import EXACT, definite_tolerances
from gpulls._core.results import Result
from gpulls._core.shapes import Roles
from gpulls._core.status import FACTOR_ADVICE, Status
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._interop.axes import of_matrices, of_solve, of_systems
from gpulls._interop.boundary import any_array
from gpulls._linalg.mapping import Transform, map_matrices, map_vectors
from gpulls._portable.elementary import adjoint, nan_unless, real


@any_array(of_matrices)
def cholesky(s: Any, *, device: str | None = None) -> "CholeskyResult":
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
    batch, outputs = take_matrices(s, Cholesky.fields, Roles("s", square=True, masked=()))

    def compute(engine: Engine, part: Batch, out: Cholesky | None) -> Cholesky:
        xp, found = engine.place.xp, factoring.cholesky(engine, part.load_a(engine.place), out)
        logs = xp.log(real(xp, xp.linalg.diagonal(found.lower)))
        return found._replace(logdet=2 * xp.sum(logs, axis=1))

    limits = definite_tolerances(batch.n, batch.precision.epsilon)
    found = map_matrices(batch, outputs, device, limits, compute, "factor_cholesky")
    return CholeskyResult(found.lower, found.logdet, found.status)


@dataclass(frozen=True, eq=False, repr=False)
class CholeskyResult(Result):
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

    lower: Array
    logdet: Array
    status: Array

    _methods: ClassVar[tuple[str, ...]] = ("solve(b)",)
    _advice: ClassVar[dict[Status, str]] = FACTOR_ADVICE | {
        Status.SINGULAR: "the matrix is not Hermitian positive definite; add to its diagonal, or "
        "use lstsq or svd"
    }

    @any_array(of_solve)
    def solve(self, b: Any, *, axis: int | None = None, device: str | None = None) -> Array:
        """The x with `s @ x = b`. `b` and `axis` are read as in `lstsq`."""
        roles = Roles("s", masked=())
        batch, outputs = take_in(self.lower, b, axis=axis, fields=vector_of(), roles=roles)

        def prepare(engine: Engine, part: Batch) -> Transform:
            lower = part.load_a(engine.place)
            upper = adjoint(engine.place.xp, lower)
            return lambda b: factoring.substitute(
                engine, upper, factoring.substitute(engine, lower, b, lower=True)
            )

        return map_vectors(batch, outputs, device, EXACT, prepare)


@any_array(of_systems)
def solve_triangular(
    t: Any, b: Any, *, lower: bool = False, axis: int | None = None, device: str | None = None
) -> Array:
    """The x with `t @ x = b`, for every triangular matrix of a batch.

    Parameters
    ----------
    t
        Matrices of shape (..., n, n). The other triangle is not read.
    b, axis, device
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
    batch, outputs = take_in(t, b, axis=axis, fields=vector_of(), roles=roles)

    def prepare(engine: Engine, part: Batch) -> Transform:
        xp, matrix = engine.place.xp, part.load_a(engine.place)
        # Anywhere else in the triangle, an infinity reaches x.
        finite = xp.all(xp.isfinite(xp.linalg.diagonal(matrix)), axis=1)
        return lambda b: nan_unless(xp, finite, factoring.substitute(engine, matrix, b, lower))

    return map_vectors(batch, outputs, device, EXACT, prepare)
