"""The public `qr`."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, cast, get_args

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_flag, check_rcond
from gpulls._core.rank import numpy_rcond
from gpulls._core.records.outputs import Field, Values, vector_of
from gpulls._core.records.result import Factorization, record
from gpulls._core.status import FACTOR_ADVICE, NONFINITE, Status
from gpulls._dispatch import factoring
from gpulls._dispatch.choice import refuse_kernel
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._intake.problems import batch_from_arguments, take_matrices
from gpulls._intake.shapes import Roles
from gpulls._linalg.inverse import least_norm, rank_of, status_with_rank
from gpulls._linalg.vectors import Transform, transformed
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._pipeline.operation import method
from gpulls._portable.dense import gram_schmidt
from gpulls._portable.dense.factors import QR, QR_FACTORS, ImplicitQ, factor_sizes
from gpulls._portable.dense.triangular import leading_block
from gpulls._portable.elementary import Subset, keep, leading, nan_unless, zeros
from gpulls._portable.scaling import normalise_columns
from gpulls._portable.solvers import large
from gpulls._portable.solvers.by_qr import certify_tall
from gpulls._portable.solvers.system import rank_where

QRMethod = Literal["householder", "givens", "mgs", "cgs"]
_GRAM_SCHMIDT = ("mgs", "cgs")
_ROLES = Roles("q", masked=(), if_transposed="")


def qr(
    a: DataT,
    *,
    method: QRMethod = "householder",
    pivoting: bool = False,
    rcond: float | None = None,
    device: str | None = None,
) -> "QRResult[DataT]":
    """Factor every matrix of a batch as `a[:, perm] = q @ r`.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n), tall or wide. A row with a masked entry counts as zeros.
    method
        - `"householder"`: reflections. The fastest, and orthogonal to rounding.
        - `"givens"`: rotations. As accurate.
        - `"mgs"`, `"cgs"`: modified and classical Gram-Schmidt. They give only the reduced Q,
          which loses orthogonality as ε·κ and as ε·κ².
    pivoting
        Take the largest remaining column first, so that the diagonal of `r` descends. Only
        `"householder"` offers it.
    rcond
        For `rank` and `solve`: singular values of at most `rcond` times the largest count as
        zero. The default is NumPy's, max(m, n)·ε, on the matrix as given.
    device
        Where the work is done, as for `lstsq`.

    Returns
    -------
    QRResult
        With `r`, `perm`, `rank`, `status`, `q()`, `apply_q()`, `apply_qh()`, `solve()`, `check()`.

    Examples
    --------
    >>> import gpulls
    >>> factors = gpulls.qr([[3, 1], [4, 8], [0, 0]])
    >>> factors.r.round(9)
    array([[5., 7.],
           [0., 4.]])
    >>> factors.solve([4, 12, 9]).round(9)
    array([1., 1.])
    """
    check_choice("method", method, get_args(QRMethod))
    pivoting, rcond = check_flag("pivoting", pivoting), check_rcond(rcond)
    if pivoting and method != "householder":
        raise ValueError(f'method="{method}" has no pivoting; use method="householder"')
    found = _QR({"a": a}, method=method, pivoting=pivoting, rcond=rcond, device=device)
    return cast("QRResult[DataT]", found)


def _factor(problems: Problems, method: str, pivoting: bool, rcond: float | None) -> Found:
    batch = problems.batch
    rcond = numpy_rcond(batch.m, batch.n, batch.precision.epsilon, rcond)
    has_kernel = method == "householder"

    def compute(engine: Engine, part: Batch, box: Box) -> QR:
        if engine.insist and not has_kernel:
            refuse_kernel('there is one only for method="householder"')
        found = factoring.qr(engine, part.load_a(engine.place), method, pivoting, box.out)
        rank = found.rank  # not from the diagonal of R, which Kahan's matrix fools
        if rank is None and large.suits(engine.place.xp, *found.r.shape):
            rank = _certified_rank(engine, found.r)
        if rank is None:
            rank = rank_of(engine, found.r)
        elif unknown := Subset(engine.place.xp, (rank < 0) & (found.status < NONFINITE)):
            rank = unknown.put(rank, rank_of(engine, unknown.take(found.r)))
        status, rank = status_with_rank(engine, found.status, rank, min(batch.m, batch.n))
        return found._replace(status=status, rank=rank)

    limits, kernel = batch.tolerances(rcond), "factor_qr" if has_kernel else None
    found = problems.run(limits, compute, by_matrices(kernel))
    return dict(found._asdict(), q=found.q, method=method, pivoting=pivoting, rcond=rcond)


def _certified_rank(engine: Engine, r: Array) -> Array:
    """−1 unless it is certainly full."""
    xp = engine.place.xp
    scaled, exponent = normalise_columns(xp, r)
    return rank_where(xp, certify_tall(xp, scaled, exponent, engine.tolerances), r.shape[2])


@record
class QRResult(Factorization[ArrayT]):
    """The factors from `qr`. In the shapes below, p is min(m, n).

    Attributes
    ----------
    r
        (..., p, n): upper triangular, with a real diagonal that is not negative. If a matrix could
        not be factored, its `r` is NaN, and so is everything that the methods return for it.
    perm
        (..., n): the order of the columns. Without pivoting it is 0, 1, ...
    rank
        The numerical rank, or -1 where the factorization failed.
    status
        The values of `Status`.
    """

    r: ArrayT
    perm: ArrayT
    rank: ArrayT
    status: ArrayT
    _q: ImplicitQ
    _method: str
    _pivoting: bool
    _rcond: float

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "r": ("component", "column"),
        "perm": ("column",),
    }
    _methods: ClassVar[tuple[str, ...]] = ("q()", "apply_q(b)", "apply_qh(b)", "solve(b)")
    _advice: ClassVar[dict[Status, str]] = FACTOR_ADVICE | {
        Status.SINGULAR: 'Gram-Schmidt broke down on a wide matrix; use method="householder"'
    }

    @method("-> x(m,p)")
    def q(
        self, mode: Literal["reduced", "complete"] = "reduced", *, device: str | None = None
    ) -> ArrayT:
        """Form Q: of shape (..., m, p) if `"reduced"`, and (..., m, m) if `"complete"`."""
        check_choice("mode", mode, ("reduced", "complete"))
        vectors, *factors = self._q
        m, p = vectors.shape[-2:]
        columns = p if mode == "reduced" else m
        if mode == "complete":
            self._require_complete('q("complete")')
        batch, outputs = take_matrices(
            vectors, lambda kind, *_: Values(Field((m, columns), kind)), factors=tuple(factors)
        )

        def compute(engine: Engine, part: Batch, box: Box) -> Values:
            q = ImplicitQ(part.load_a(engine.place), *part.load_factors(engine.place))
            if self._method in _GRAM_SCHMIDT:
                return Values(q.vectors)
            return Values(factoring.form_q(engine, self._method, q, columns, box.out and box.out.x))

        kernel = "reflect" if self._method == "householder" else None
        limits = batch.tolerances(None)
        answer: ArrayT = run(
            batch, outputs, device, limits, compute, by_matrices(kernel, columns)
        ).x
        return answer

    @method("b[_] -> x[_]")
    def apply_q(
        self,
        b: Any,
        *,
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> ArrayT:
        """The complete Q times `b`, without forming Q. The arguments are read as in `lstsq`."""
        return cast(ArrayT, self._apply("apply_q", b, axis, device))

    @method("b[m] -> x(component)")
    def apply_qh(
        self,
        b: Any,
        *,
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> ArrayT:
        """Qᴴ times `b`. The first p entries are the coordinates of `b` in the reduced Q."""
        return cast(ArrayT, self._apply("apply_qh", b, axis, device))

    @method("b[m] -> x(n)")
    def solve(
        self,
        b: Any,
        *,
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> ArrayT:
        """The x that minimises ‖a·x − b‖. `b`, `axis` and `dim` are read as in `lstsq`.

        If there are many, this is the one of least norm. With pivoting it is the basic one instead,
        which is zero for the columns `perm[rank:]`. With `"cgs"` it is NaN once Q has lost its
        orthogonality.
        """
        return cast(ArrayT, self._map(self._solver, b, self.r.shape[-1], axis, device))

    def _require_complete(self, call: str) -> None:
        if self._method in _GRAM_SCHMIDT:
            raise ValueError(
                f'{call} needs the complete Q, which method="{self._method}" does not give; '
                'factor with method="householder" or "givens", or use q("reduced")'
            )

    def _apply(self, call: str, b: Any, axis: int | None, device: str | None) -> Array:
        self._require_complete(call)

        def prepare(engine: Engine, factors: QR) -> Transform:
            return lambda b: factoring.apply_q(
                engine, self._method, factors.q, b, adjoint=call == "apply_qh"
            )

        return self._map(prepare, b, self._q.vectors.shape[-2], axis, device)

    def _map(
        self,
        prepare: Callable[[Engine, QR], Transform],
        b: Any,
        length: int,
        axis: int | None,
        device: str | None,
    ) -> Array:
        vectors, *rest = QR(*self._q, self.r, self.perm, self.status, self.rank)
        batch, outputs = batch_from_arguments(
            vectors, b, axis=axis, fields=vector_of(length), roles=_ROLES, factors=tuple(rest)
        )

        def load(engine: Engine, part: Batch) -> Transform:
            return prepare(engine, QR(part.load_a(engine.place), *part.load_factors(engine.place)))

        return transformed(batch, outputs, device, batch.tolerances(self._rcond), load)

    def _solver(self, engine: Engine, factors: QR) -> Transform:
        xp, (count, p, n) = engine.place.xp, factors.r.shape
        sound = factors.status < NONFINITE
        if self._method == "cgs":
            sound = sound & gram_schmidt.is_orthogonal(xp, factors.vectors)
        from_r = (_basic if self._pivoting else _least_norm)(engine, factors)

        def solve(b: Array) -> Array:
            if p == 0:
                return zeros(xp, (count, n, b.shape[2]), b)
            if self._method in _GRAM_SCHMIDT:
                c = gram_schmidt.coefficients(xp, factors.vectors, b)
            else:
                c = factoring.apply_q(engine, self._method, factors.q, b, adjoint=True)[:, :p, :]
            return nan_unless(xp, sound, from_r(c))

        return solve


_QR = Fit("qr", f"a[m,n] -> {QR_FACTORS}", QRResult, _factor, record=QR, sizes=factor_sizes)


def _least_norm(engine: Engine, factors: QR) -> Transform:
    """R⁺·c"""
    xp, r, (_, p, n) = engine.place.xp, factors.r, factors.r.shape
    several = Subset(xp, (factors.rank >= 0) & (factors.rank < n))

    def solve(c: Array) -> Array:
        if p < n:
            return least_norm(engine, r, c).x.mT
        x = factoring.substitute(engine, r, c)
        return several.put(x, least_norm(engine, *map(several.take, (r, c))).x.mT) if several else x

    return solve


def _basic(engine: Engine, factors: QR) -> Transform:
    """P·[R₁₁⁻¹·c₁; 0]"""
    xp, (count, p, n) = engine.place.xp, factors.r.shape
    kept = leading(xp, factors.rank, p)
    triangle = leading_block(xp, factors.r[:, :, :p], kept)
    back = xp.argsort(factors.perm, axis=1)[:, :, None]

    def solve(c: Array) -> Array:
        y = factoring.substitute(engine, triangle, keep(xp, kept[:, :, None], c))
        y = xp.concat([y, zeros(xp, (count, n - p, c.shape[2]), y)], axis=1)
        return xp.take_along_axis(y, back, axis=1)

    return solve
