"""The first derivative of `lstsq` in one step, where every problem is plain or has failed.

The formulas are in _kernels/solvers/augmented.h. For a wide matrix they are those of its transpose,
with b and the gradient of x in each other's places, as gᴴ·A⁺·b is the conjugate of bᴴ·(Aᴴ)⁺·g.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.options import options
from gpulls._core.precision import Precision
from gpulls._core.records.outputs import Field, allocate
from gpulls._core.status import RANK_DEFICIENT
from gpulls._dispatch.attempts import folds_once, in_place, try_one_fold
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run, walk
from gpulls._intake.problems import batch_from_arguments
from gpulls._portable.dense.triangular import solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import adjoint, conj
from gpulls._portable.solvers import large

_MOST_TARGETS = 32  # right-hand sides of a matrix; more repay the products of the general rule


class Seeded(NamedTuple):
    """What `lstsq` found, and the gradients of its outputs."""

    x: Array
    status: Array
    of_x: Array
    of_rss: Array | None


class Gradients(NamedTuple):
    """Those of each matrix, with its t right-hand sides. One that is not wanted may be empty."""

    a: Array
    b: Array
    weights: Array
    ridge: Array

    @classmethod
    def fields(
        cls, precision: Precision, m: int, n: int, t: int, wanted: Collection[str]
    ) -> "Gradients":
        return cls(
            Field((m * ("a" in wanted), n), precision),
            Field((t, m * ("b" in wanted)), precision),
            Field((m * ("weights" in wanted),), precision.real),
            Field((), precision.real),
        )


class _NotPlainError(Exception):
    pass


def plain_gradients(
    given: Mapping[str, Array],
    known: Seeded,
    wanted: Collection[str],
    nan_policy: str,
    rcond: float | None,
    device: str | None,
) -> Gradients | None:
    """`given` has a, b, weights and ridge, with the same batch axes first."""
    (a, b, weights, ridge), grid = map(given.get, Gradients._fields), known.status.shape
    (m, n), axes, xp = given["a"].shape[-2:], len(grid), namespace(known.x)
    axis = _axis_of_targets(given, grid) if nan_policy != "omit" else None
    is_shared = axis is None and given["a"].shape[:-2] != grid
    if not math.prod(grid) * m * n or (is_shared and ("a" in wanted or weights is None)):
        return None  # many problems that share a matrix are better taken together
    t, is_wide = 1 if axis is None else grid[axis], m < n
    if is_wide and (nan_policy == "omit" or not _has_plain_transpose(weights, known)):
        return None

    def by_target(x: Array) -> Array:
        """With the right-hand sides of a matrix along a new axis, after those of the batch."""
        x = x[(slice(None),) * axes + (None, ...)]
        x = x if axis is None else x.swapaxes(axis, axes)
        shape = (*x.shape[:axes], t, *x.shape[axes + 1 :])
        return x if x.shape == shape else namespace(x).broadcast_to(x, shape)

    of_rss = np.zeros((1,) * axes, np.float32) if known.of_rss is None else known.of_rss
    factors: list[Array] = [b, known.of_x, known.status, of_rss, known.x]
    if is_wide:
        a, factors = given["a"].mT, [conj(xp, known.of_x), conj(xp, b), *factors[2:4]]
    factors = [*map(by_target, factors)]
    first = xp.broadcast_to(factors[0][..., 0, :], (*factors[2].shape[:-1], max(m, n)))
    batch, outputs = batch_from_arguments(
        a,
        first,
        weights,
        ridge,
        nan_policy,
        axis=-1,
        fields=lambda precision, *_: Gradients.fields(precision, m, n, t, wanted),
    )
    batch = batch.apart()._replace(factors=tuple(map(outputs.in_order, factors)))
    with suppress(_NotPlainError), options(progress=False):
        found: Gradients = run(batch, outputs, device, batch.tolerances(rcond), _steps, None)
        of_b = found.b if axis is None else found.b.swapaxes(axis, axes)
        return found._replace(b=conj(xp, of_b[..., 0, :]) if is_wide else of_b[..., 0, :])
    return None


def _axis_of_targets(given: Mapping[str, Array], grid: tuple[int, ...]) -> int | None:
    """The one along which a few problems share all but b, if `a` is shared along no other."""
    shared = [axis for axis, length in enumerate(grid) if given["a"].shape[axis] < length]
    if len(shared) != 1 or grid[shared[0]] > _MOST_TARGETS:
        return None
    others = given["weights"], given["ridge"]
    return shared[0] if all(x is None or x.shape[shared[0]] == 1 for x in others) else None


def _has_plain_transpose(weights: Array | None, known: Seeded) -> bool:
    return weights is None and known.of_rss is None and not (known.status == RANK_DEFICIENT).any()


def _steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    if folds_once(engine, "lstsq_gradient", batch, t=batch.factors[0].shape[-2]):
        return walk(in_place(engine, batch, box), batch, box, _by_kernel)
    how = by_matrices()(engine, batch, box.outputs)
    if not large.suits(engine.place.xp, min(how.most(), batch.matrices), batch.m, batch.n):
        raise _NotPlainError
    return walk(how, batch, box, _by_products)


def _by_kernel(engine: Engine, batch: Batch, box: Box) -> Gradients:
    out: Gradients = box.out or allocate(engine.place, batch.grid, box.outputs.fields)
    if try_one_fold(engine, "lstsq_gradient", batch, kernel_arrays(engine, batch, out)).size:
        raise _NotPlainError
    return out


def kernel_arrays(engine: Engine, batch: Batch, out: Gradients) -> dict[str, Array]:
    """The batch's factors are b, the gradient of x, the status, the gradient of rss, and x. If it
    stands for wide matrices, it has no x."""
    b, of_x, status, of_rss, *x = batch.factors
    arrays = {"b": b.mT, "of_x": of_x, "given_status": engine.place.put(status), "of_rss": of_rss}
    if x:
        arrays |= {"x": x[0], "of_a": out.a, "of_b": out.b.mT}
    else:
        arrays |= {"of_a": out.a.mT, "own_x": out.b}
    arrays |= {"of_weights": out.weights, "of_ridge": out.ridge}
    return {name: each for name, each in arrays.items() if each.size}


def _by_products(engine: Engine, batch: Batch, box: Box) -> Gradients:
    """As the kernel, for large matrices with no gaps, of which none has failed."""
    place, n, fields = engine.place, batch.n, box.outputs.fields
    b, of_x, status, of_rss, *given = batch.load_factors(place)
    rows, ridge = batch.load(place), batch.load_ridge(place)
    rows = rows._replace(b=b.mT[:, :, : 0 if given else None])
    r, sound = large.reduce(rows, ridge, engine.tolerances)
    if status.any() or not sound.all():
        raise _NotPlainError
    r, c, s = r[:, :n, :n], r[:, :n, n:], of_rss[:, None, :]
    x = given[0].mT if given else solve_upper(np, r, c)
    seed = of_x.mT if ridge is None else of_x.mT - 2 * s * ridge[:, None, None].astype(x.dtype) * x
    z = solve_upper(np, r, solve_upper_adjoint(np, r, seed))
    image, fit = np.split(rows.a @ (both := np.concatenate([z, x], axis=2)), 2, axis=2)
    if not np.isfinite(residual := b.mT - fit).all():
        raise _NotPlainError
    w = 1 if rows.weights is None else rows.weights[:, :, None].astype(x.dtype)
    image = image + s * residual
    u = w * (image + s * residual)
    of_a, left = None, np.concatenate([w * residual, -u], axis=2)
    if fields.a.nbytes:
        of_a = left @ adjoint(np, both) if given else conj(np, both) @ left.mT
    return Gradients(
        of_a,
        (u if given else x).mT if fields.b.nbytes else None,
        np.vecdot(residual, image).real if fields.weights.nbytes else None,
        -np.vecdot(z, x).real.sum(axis=1),
    )
