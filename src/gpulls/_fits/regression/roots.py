"""The roots G of the covariances σ²·G·Gᴴ, from the triangles of a chunk of regressions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.devices import Place
from gpulls._core.precision import Precision, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Field, Outputs, Record
from gpulls._core.shapes import Shape
from gpulls._core.triangle import Triangle
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._fits.centring import Centring
from gpulls._fits.regression.remainders import remainder_field, split
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    identities,
    keep,
    leading,
    multiply,
    nan_unless,
    nonzero_or_one,
    norm,
    sum_squares,
)
from gpulls._portable.scaling import normalise_columns, shift
from gpulls._portable.solvers.minimum_norm import as_judged
from gpulls._portable.solvers.system import System


class Roots(NamedTuple):
    length: Array  # (B, p): of the rows of G, times 2^exponent; NaN where undetermined
    exponent: Array
    direction: Array  # (B, p, p): those rows, of norm 1
    used: Array  # (B,): the degrees of freedom that the fit takes, the trace of its hat matrix
    root: Array  # (B, p, p), as in `Spread`


class StoredRoot(NamedTuple):
    root: Array
    remainder: Array

    @classmethod
    def fields(cls, precision: Precision, shape: Shape) -> "StoredRoot":
        return cls(field := Field(shape, precision), remainder_field(field, precision))


class RootOutputs:
    """Room for a root for each matrix, as one for each problem could far outgrow the data."""

    def __init__(self, batch: Batch, outputs: Outputs, p: int, width: int = 0) -> None:
        self._axes, self._shared = batch.matrix_axes, (slice(0, 1),) * len(batch.rhs_grid)
        grid = batch.matrix_grid + (1,) * len(self._shared) + outputs.grid[len(batch.grid) :]
        self._precision, self.width = outputs.fields.coef.kind, width or p
        self.outputs = outputs.more_on_grid(
            grid, StoredRoot.fields(self._precision, (p, self.width))
        )

    def box(self, where: Index) -> Index:
        return where[: self._axes] + self._shared + where[self._axes + len(self._shared) :]

    def write(self, where: Index, part: Batch, root: Array) -> None:
        """The part may have a matrix again for each run of its right-hand sides."""
        runs = math.prod(part.matrix_grid[self._axes :])
        self.outputs.write(
            self.box(where), split(namespace(root), root[::runs, ...], self._precision)
        )

    def beside(self, found: Record) -> dict[str, Any]:
        """The outputs of the fit and these, by the names of a result's fields."""
        root, remainder = self.outputs.result()
        rest = {"remainder": None} if self._precision.double else {"root_remainder": remainder}
        return dict(found._asdict(), correlation=None, root=root, **rest)


def null_tolerance(limits: Tolerances, epsilon: float) -> float:
    """How much of a contrast may lie in the null space by rounding, for each unit of its root."""
    return 4 * max(limits.cut, 16 * epsilon)


def exponent_of_zeros(stored: Precision) -> float:
    """A column of zeros has no scale. It gets one so small that any contrast with a part in it is
    undetermined, and yet its root stays finite."""
    return 0.75 * math.log2(np.finfo(stored.dtype(np)).smallest_normal)


def roots_of(
    engine: Engine,
    t: Triangle,
    data: Triangle,
    rank: Array,
    penalised: Array | None,
    is_robust: bool,
    stored: Precision,
) -> Roots:
    """G is R⁺. With a ridge, for the R of `t`, it is R⁺·(A·R⁺)ᴴ: the sandwich."""
    xp, p = engine.place.xp, t.r.shape[2]
    r, more = normalise_columns(xp, t.r)
    r, divisors, exponent = as_judged(xp, System(r, t.r_exponent + more), engine.tolerances)
    irregular, identity = Subset(xp, rank < p), identities(xp, p, like=r)
    regular = irregular.put(r, irregular.take(identity)) if irregular else r
    g, null = factoring.substitute(engine, regular, identity), None
    determined = xp.ones(r.shape[:2], dtype=xp.bool, device=engine.place.device)
    if deficient := Subset(xp, (rank >= 0) & (rank < p)):
        inverse, null, clear = _split(engine, deficient.take(r), deficient.take(rank))
        g, determined = deficient.put(g, inverse), deficient.put(determined, clear)
        null = deficient.put(xp.zeros_like(g), null)
        is_zero, least = xp.all(r == 0, axis=1), exponent_of_zeros(stored)
        g, exponent = keep(xp, ~is_zero[:, :, None], g), xp.where(is_zero, least, exponent)
    used, bread = xp.astype(rank, exponent.dtype), g
    if penalised is not None:
        a = shift(xp, data.r, (data.r_exponent - exponent)[:, None, :]) / divisors[:, None, :]
        hat_root = multiply(xp, a, g)
        used = xp.where(penalised, sum_squares(xp, hat_root, axis=(1, 2)), used)
        if deficient:  # so that the last columns of G stay zero
            hat_root = factoring.qr(engine, hat_root).r
        g = xp.where(penalised[:, None, None], multiply(xp, g, adjoint(xp, hat_root)), g)
    squares = sum_squares(xp, g, axis=2)
    root, length = (
        bread if is_robust else g,
        keep(xp, squares != 0, xp.sqrt(nonzero_or_one(xp, squares))),
    )
    root = (root if null is None else root + null) / divisors[:, :, None]
    return Roots(
        nan_unless(xp, determined, length / divisors),
        exponent,
        g / nonzero_or_one(xp, length)[:, :, None],
        used,
        shift(xp, root, -exponent[:, :, None]),
    )


def _split(engine: Engine, r: Array, rank: Array) -> tuple[Array, Array, Array]:
    """Splits a deficient R = U·S·Vᴴ: the first `rank` columns of V·S⁻¹; the other columns of V,
    over their tolerance; and which coefficients have no part in those.

    Any generalised inverse gives the variance of what the data determine, so the one for the scaled
    columns will do. An error of δ in R puts δ·‖c·R⁺‖ of such a contrast c into the null space.
    """
    xp, p = engine.place.xp, r.shape[2]
    found, kept = factoring.svd(engine, r), leading(xp, rank, p)[:, None, :]
    v = adjoint(xp, found.vh)
    inverse, null = keep(xp, kept, v / found.s[:, None, :]), keep(xp, ~kept, v)
    size = nonzero_or_one(xp, norm(xp, inverse, axis=(1, 2)))
    noise = null_tolerance(engine.tolerances, float(xp.finfo(r.dtype).eps))
    allowed = xp.where(noise * size < 0.5 / math.sqrt(p), noise, 0.5 / math.sqrt(p) / size)
    clear = norm(xp, null, axis=2) <= (allowed * size)[:, None]
    return inverse, null / allowed[:, None, None], clear


def without_faded(xp: Namespace, roots: Roots, is_faded: Array) -> Roots:
    """With no error for a coefficient whose rows are so old that their squared decays are 0."""
    length, root = (nan_unless(xp, ~is_faded, x) for x in (roots.length, roots.root))
    return roots._replace(length=length, root=root)


def intercept_at_zero(offsets: Sequence[float]) -> Array:
    """The intercept, as a contrast of the coefficients for the columns less their offsets."""
    return np.array([1.0, *np.negative(offsets)])


def centring_by(place: Place, offsets: Sequence[float], like: Array) -> Centring:
    """That of the columns whose offsets were taken as they were read."""
    centres = place.put(np.array([[0.0, *offsets]]), precision_of(like))
    is_first = place.put(np.arange(1 + len(offsets))[None, :] == 0)
    return Centring(is_first, place.xp.ones_like(centres[:, 0]), centres)


def restored(xp: Namespace, roots: Roots, centring: Centring) -> Roots:
    """With the row of the constant for the columns as they were. `root` stays as it is."""
    (length, exponent, direction, *_), (is_constant, value, centres) = roots, centring
    own = xp.sum(keep(xp, is_constant, exponent + xp.zeros_like(length)), axis=1, keepdims=True)
    parts = keep(xp, centres != 0, shift(xp, centres, -exponent) * length)
    parts = keep(xp, is_constant, length) - parts / shift(xp, value[:, None], -own)
    row = xp.sum(parts[:, :, None] * direction, axis=1)
    size = norm(xp, row, axis=1)[:, None]
    row = (row / nonzero_or_one(xp, size))[:, None, :]
    return roots._replace(
        length=xp.where(is_constant, size, length),
        direction=xp.where(is_constant[:, :, None], row, direction),
    )
