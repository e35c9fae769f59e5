"""The primitives of the factorizations, on one chunk of matrices, (B, m, n), in the engine's place.

Given `out`, arrays for the answer, a kernel writes there. The portable code makes its own.
"""

from gpulls._core.arrays import Array
from gpulls._core.precision import Precision, precision_of
from gpulls._core.records.outputs import Record, allocate
from gpulls._core.shapes import Shape
from gpulls._dispatch import plans
from gpulls._dispatch.engine import Engine
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.jobs import LANE_RHS
from gpulls._portable.dense import definite, factorizations, householder
from gpulls._portable.dense.factors import QR, SVD, Cholesky, ImplicitQ
from gpulls._portable.dense.triangular import solve_upper
from gpulls._portable.elementary import identities, unpermuted


def kernels_for(
    engine: Engine, kernel: str, shape: Shape, precision: Precision, k: int = 0
) -> Kernels | None:
    """The kernels, if that one should take matrices of this shape with k right-hand sides."""
    kernels, (count, m, n) = engine.kernels, shape
    if kernel == "factor_svd":
        m, n = max(m, n), min(m, n)
    if kernels is None or 0 in shape or m > plans.WHOLE_ROWS:
        return None
    if not kernels.has_room(kernel, precision, m=m, n=n, k=k, has_perm=True):
        return None
    return kernels if engine.insist or plans.whole_pays(kernels, kernel, count, m, n, k) else None


def _kernels(engine: Engine, kernel: str, a: Array, k: int = 0) -> Kernels | None:
    return kernels_for(engine, kernel, tuple(a.shape), precision_of(a), k)


def _room(engine: Engine, a: Array, kind: Record, out: Record) -> Record:
    count, m, n = a.shape
    return out or allocate(engine.place, (count,), kind.fields(precision_of(a), m, n))


def qr(
    engine: Engine,
    a: Array,
    method: str = "householder",
    pivoting: bool = False,
    out: QR | None = None,
) -> QR:
    """The rank is None, or else −1 unless it is certified to be full by the engine's tolerances."""
    xp = engine.place.xp
    if not (method == "householder" and (kernels := _kernels(engine, "factor_qr", a))):
        return factorizations.qr(xp, a, method, pivoting)
    found: QR = _room(engine, a, QR, out)
    _, m, n = a.shape
    sizes = {"m": m, "n": n, "p": min(m, n), "has_perm": pivoting, "has_rank": True}
    if not kernels.has_room("factor_qr", precision_of(a), **sizes):  # the certificate takes room
        found = found._replace(rank=None)
    arrays = {"a": a, **found._asdict(), "perm": found.perm if pivoting else None}
    kernels.run(Call("factor_qr", precision_of(a), arrays, engine.tolerances._asdict()))
    return found if pivoting else found._replace(perm=unpermuted(xp, a))


def apply_q(
    engine: Engine, method: str, q: ImplicitQ, b: Array, adjoint: bool, out: Array | None = None
) -> Array:
    """The complete Q, or Qᴴ, times b, (B, m, K). Not for Gram-Schmidt, which has none."""
    xp, k = engine.place.xp, b.shape[2]
    kernels = _kernels(engine, "reflect", q.vectors, k) if method == "householder" else None
    if kernels is None or k > LANE_RHS:
        return factorizations.APPLY_Q[method](xp, q, b, adjoint)
    out = xp.empty(b.shape, dtype=b.dtype) if out is None else out
    arrays = {**q._asdict(), "b": b, "image": out}
    kernels.run(Call("reflect", precision_of(b), arrays, {"adjoint": adjoint}))
    return out


def form_q(
    engine: Engine, method: str, q: ImplicitQ, columns: int, out: Array | None = None
) -> Array:
    xp, (count, m, _) = engine.place.xp, q.vectors.shape
    kernels = _kernels(engine, "reflect", q.vectors, columns) if method == "householder" else None
    if kernels is None or columns > LANE_RHS:
        if method == "householder":
            return householder.form(xp, q, columns)
        return factorizations.APPLY_Q[method](xp, q, identities(xp, m, q.vectors, columns), False)
    out = xp.empty((count, m, columns), dtype=q.vectors.dtype) if out is None else out
    kernels.run(Call("reflect", precision_of(out), {**q._asdict(), "image": out}))
    return out


def reduced_qr(engine: Engine, a: Array) -> tuple[Array, Array]:
    """Q and R, for m ≥ n > 0, exact enough to decide a rank by at any m. NaN for bad data."""
    if not (_kernels(engine, "factor_qr", a) and _kernels(engine, "reflect", a, a.shape[2])):
        return factorizations.reduced_qr(engine.place.xp, a)
    found = qr(engine, a)
    return form_q(engine, "householder", found.q, a.shape[2]), found.r


def cholesky(engine: Engine, s: Array, out: Cholesky | None = None) -> Cholesky:
    if not (kernels := _kernels(engine, "factor_cholesky", s)):
        return definite.factor(engine.place.xp, s, engine.tolerances)
    found: Cholesky = _room(engine, s, Cholesky, out)
    arrays = {"s": s, **found._asdict()}
    kernels.run(Call("factor_cholesky", precision_of(s), arrays, engine.tolerances._asdict()))
    return found


def svd(engine: Engine, a: Array, out: SVD | None = None) -> SVD:
    if not (kernels := _kernels(engine, "factor_svd", a)):
        return factorizations.svd(engine.place.xp, a)
    found: SVD = _room(engine, a, SVD, out)
    arrays = {"a": a, **found._asdict()}
    if a.shape[1] < a.shape[2]:
        arrays |= {"a": a.mT, "u": found.vh.mT, "vh": found.u.mT}
    kernels.run(Call("factor_svd", precision_of(a), arrays))
    return found


def substitute(engine: Engine, t: Array, c: Array, lower: bool = False) -> Array:
    """t⁻¹·c, from one triangle of t. Not finite where that is singular."""
    xp, (_, n, k) = engine.place.xp, c.shape
    if n == 0:
        return c
    if lower:  # with both axes reversed, it is an upper triangle
        return xp.flip(substitute(engine, xp.flip(t, axis=(1, 2)), xp.flip(c, axis=1)), axis=1)
    if k > plans.TEAM_RHS or not (kernels := _kernels(engine, "substitute", t, k)):
        return solve_upper(xp, t, c)
    x = xp.empty((c.shape[0], k, n), dtype=c.dtype).mT  # as callers mostly want it
    kernels.run(Call("substitute", precision_of(c), {"r": t, "c": c, "x": x}))
    return x
