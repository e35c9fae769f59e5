"""The public `project` and `projector`."""

from collections.abc import Hashable
from typing import Any, Literal, cast, get_args

from gpulls._core.array_types import DataT
from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_rcond
from gpulls._core.records.outputs import Record, Values
from gpulls._dispatch import factoring
from gpulls._dispatch.attempts import attempting, takes, try_kernel
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import WHOLE_ROWS
from gpulls._dispatch.runner import Box
from gpulls._linalg.derivatives.subspaces import project_model, projector_model
from gpulls._linalg.inverse import as_tall, rank_of
from gpulls._linalg.vectors import Transform, transforming
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    conj,
    identities,
    inner,
    keep,
    leading,
    multiply,
    nan_unless,
)
from gpulls._portable.loading import equilibrate
from gpulls._portable.scaling import ZERO_EXPONENT, shift
from gpulls._portable.solvers import minimum_norm
from gpulls._portable.solvers.by_svd import count_above
from gpulls._portable.solvers.system import System

Subspace = Literal["range", "left_null", "row", "null"]
# Columns whose exponents differ by more than this magnify the rounding of V too much.
_MOST_SPREAD = 4
# QR of aᴴ is not stable column by column of a, so it gets no condition above about 1 / this.
_LEAST_OF_ROWS = 1e-3


def _read_onto(onto: Any) -> dict[str, bool]:
    check_choice("onto", onto, get_args(Subspace))
    return {"of_rows": onto in ("row", "null"), "complement": onto in ("left_null", "null")}


def project(
    a: Any,
    v: DataT,
    *,
    onto: Subspace = "range",
    rcond: float | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    device: str | None = None,
) -> DataT:
    """Project vectors orthogonally onto a fundamental subspace of each matrix, at any rank.

    No projector is formed, so `a` may be very tall or very wide.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n). A row with a masked entry counts as zeros.
    v
        Read as the `b` of `lstsq`, with m or n entries as `onto` needs.
    onto
        - `"range"`: the span of the columns, where `a @ x` lies. Vectors have m entries.
        - `"left_null"`: its complement, where the residuals lie.
        - `"row"`: the range of aᴴ, where the least-norm x lies. Vectors have n entries.
        - `"null"`: its complement, the x with `a @ x = 0`.
    rcond, axis, dim, device
        As for `lstsq`: by default the rank does not depend on the units of the columns.

    Returns
    -------
    array
        In the shape of the broadcast `v`. NaN for a problem whose data are not finite.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.project([[1], [1], [1]], [1, 2, 6], onto="left_null").round(9)
    array([-2., -1.,  3.])
    """
    space, usual = _read_onto(onto), {"axis": axis, "dim": dim, "device": device}
    found = _PROJECT[space["of_rows"]]({"a": a, "v": v}, **usual, **space, rcond=check_rcond(rcond))
    return cast(DataT, found)


def _project(problems: Problems, of_rows: bool, complement: bool, rcond: float | None) -> Record:
    def prepare(engine: Engine, part: Batch) -> Transform:
        xp, basis = engine.place.xp, _basis(engine, part.load_a(engine.place), of_rows)

        def transform(v: Array) -> Array:
            inside = multiply(xp, basis, inner(xp, basis, v))
            return v - inside if complement else inside

        return transform

    def attempt(engine: Engine, part: Batch, out: Values) -> Array:
        tall, settings = as_tall(engine, part)
        if settings:  # the row space is the range of aᴴ
            settings["rcond"] = max(settings["rcond"], _LEAST_OF_ROWS * min(part.m, part.n) ** -0.5)
            tall = tall._replace(a=conj(namespace(tall.a), tall.a))
        return try_kernel(engine, "project", tall, out._asdict(), complement=complement, **settings)

    def applies(engine: Engine, batch: Batch) -> bool:
        tall = as_tall(engine, batch)[0]
        is_proper = batch.n > batch.m if of_rows else batch.m > batch.n
        suits = is_proper and not batch.masks and tall.m <= WHOLE_ROWS
        return suits and takes(engine, "project", tall)

    steps = attempting(applies, attempt, transforming(prepare))
    return problems.run(problems.batch.tolerances(rcond), steps)


def projector(
    a: DataT, *, onto: Subspace = "range", rcond: float | None = None, device: str | None = None
) -> DataT:
    """The matrix of `project`, for every matrix of a batch. The arguments are as there.

    Returns
    -------
    array
        Of shape (..., m, m) for `"range"` and `"left_null"`, and (..., n, n) for `"row"` and
        `"null"`. NaN for a matrix that is not finite.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.projector([[1, 2], [2, 4], [3, 6]], onto="null").round(9)
    array([[ 0.8, -0.4],
           [-0.4,  0.2]])
    """
    space, rcond = _read_onto(onto), check_rcond(rcond)
    return cast(DataT, _PROJECTOR[space["of_rows"]]({"a": a}, **space, rcond=rcond, device=device))


def _projector(problems: Problems, of_rows: bool, complement: bool, rcond: float | None) -> Record:
    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        xp, basis = engine.place.xp, _basis(engine, part.load_a(engine.place), of_rows)
        inside = multiply(xp, basis, adjoint(xp, basis))
        if complement:
            return Values(identities(xp, basis.shape[1], like=basis) - inside)
        return Values(inside)

    return problems.run(problems.batch.tolerances(rcond), compute, by_matrices())


# By whether the space is one of the rows, whose vectors have n entries.
_PROJECT = [
    Fit(
        f"project {k}",
        f"a[m,n], v[{k}]:unmasked -> x[{k}]",
        None,
        _project,
        advice={"if_transposed": f"vectors of that length go with onto={others}"},
        layer=modelled(project_model),
    )
    for k, others in (("m", '"row" or "null"'), ("n", '"range" or "left_null"'))
]
_PROJECTOR = [
    Fit(
        f"projector {k}", f"a[m,n] -> x({k},{k})", None, _projector, layer=modelled(projector_model)
    )
    for k in "mn"
]


def _basis(engine: Engine, a: Array, of_rows: bool) -> Array:
    """Orthonormal columns that span the range or the row space, then zeros. NaN for bad data."""
    xp, (_, m, n) = engine.place.xp, a.shape
    if 0 in a.shape:
        return (a.mT if of_rows else a)[:, :, :0]
    if m < n and of_rows:
        return _basis_by_svd(engine, a, of_rows)
    if m > n and not of_rows:
        basis, r = factoring.reduced_qr(engine, a)
    else:  # the whole space, exactly, so that its complement is zero
        basis, r = identities(xp, min(m, n), a), a
    if rest := Subset(xp, rank_of(engine, r) < min(m, n)):
        return rest.put(basis, _basis_by_svd(engine, rest.take(a), of_rows))
    return basis


def _basis_by_svd(engine: Engine, a: Array, of_rows: bool) -> Array:
    xp, (_, m, n) = engine.place.xp, a.shape
    columns = equilibrate(xp, a)
    system = System(columns.values, columns.exponent)
    judged, divisors, _ = minimum_norm.as_judged(xp, system, engine.tolerances)
    u, s, vh, _, _ = factoring.svd(engine, judged)
    rank = count_above(xp, s, engine.tolerances.cut)
    basis = adjoint(xp, vh) if of_rows else u
    if of_rows and not engine.tolerances.unscaled and (part := Subset(xp, rank < n)):
        factors = map(part.take, (u, basis * divisors[:, :, None], rank))
        basis = part.put(basis, _row_space(engine, system.take(part), *factors))
    basis, length = keep(xp, leading(xp, rank, min(m, n))[:, None, :], basis), basis.shape[1]
    if length == min(m, n):  # the whole space, exactly, so that its complement is zero
        basis = xp.where((rank == length)[:, None, None], identities(xp, length, basis), basis)
    return nan_unless(xp, xp.all(columns.finite, axis=1), basis)


def _row_space(engine: Engine, system: System, u: Array, v: Array, rank: Array) -> Array:
    """Turns the singular vectors of the scaled matrix into a basis in the caller's units."""
    xp, exponent = engine.place.xp, system.exponent
    below_largest = exponent - xp.max(exponent, axis=1, keepdims=True)
    span = shift(xp, v, below_largest[:, :, None])
    uneven = xp.any((below_largest < -_MOST_SPREAD) & (exponent > ZERO_EXPONENT), axis=1)
    if graded := Subset(xp, uneven):
        rows, part = adjoint(xp, graded.take(u)), system.take(graded)
        found = minimum_norm.decompose(xp, part, rows, graded.take(rank), engine.tolerances)
        span = graded.put(span, found.q)
    return factoring.reduced_qr(engine, span)[0]
