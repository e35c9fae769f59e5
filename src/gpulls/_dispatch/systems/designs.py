"""The routes of problems that share their matrix, but not their weights, gaps or ridge.

Each factors the matrix once, and hands the problems that it leaves to a careful route.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array, namespace, patch
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.devices import HOST
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import EXACT, Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._dispatch import plans, solving
from gpulls._dispatch.attempts import Attempt, attempted, leaves_most, left_in
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, Cut, walk
from gpulls._dispatch.systems.shared import in_strips
from gpulls._intake.gaps import gaps_differ
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.jobs import Sharing
from gpulls._portable.elementary import adjoint, is_complex
from gpulls._portable.scaling import shift
from gpulls._portable.solvers import basis, ridges
from gpulls._portable.solvers.factored import Factored

_Way: TypeAlias = Callable[[Engine, Batch, Box, Compute], Iterator[int]]
_PROBE, _PROBED_SHARE = 128, 32  # problems, which are at most one in so many
_GRAM_TILE = 4  # real columns: kTile in dense/shared.h


def route_for(engine: Engine, batch: Batch) -> _Way | None:
    """The route of this module that should take the batch, if any."""
    if (
        engine.method != "auto"
        or engine.by_svd
        or not (engine.place is HOST or engine.place.is_cuda)
    ):
        return None
    if plans.ridges_pay(kernels := engine.kernels, batch) and _differ_in_ridge_alone(batch):
        return _by_spectrum
    if not plans.basis_pays(kernels, batch):
        return None
    return (
        _by_basis if kernels is None or plans.has_room(kernels, "lstsq_basis", batch, 1) else None
    )


def _differ_in_ridge_alone(batch: Batch) -> bool:
    axes = len(batch.grid)
    if any(x is not None and math.prod(x.shape[:axes]) > 1 for x in (batch.a, batch.weights)):
        return False
    return not gaps_differ(batch, tuple(range(axes)))


def _by_spectrum(engine: Engine, batch: Batch, box: Box, careful: Compute) -> Iterator[int]:
    place, xp, kernels = engine.place, engine.place.xp, engine.kernels
    factored, spectrum = decomposed(engine, batch)
    sizes = {"n": min(batch.m, batch.n), "p": batch.n, "has_graded": spectrum.is_graded}
    if (
        kernels
        and plans.takes_factors(kernels, batch)
        and plans.has_room(kernels, "lstsq_ridges", batch, 1, **sizes)
    ):
        if not (by_kernel := ridges_attempt(kernels, batch, factored, spectrum, engine.tolerances)):
            return careful(engine, batch, box)
        return attempted(engine, batch, box, by_kernel, careful, _in_place(engine, batch))

    def attempt(engine: Engine, part: Batch, out: Solution) -> Array:
        t, ridge = factored.reduce(_unpenalised(part).load_b(place)), part.apart().load_ridge(place)
        return _keep(ridges.solve(xp, spectrum, t, ridge, engine.tolerances), out)

    size = (batch.m + 4 * batch.n) * int(spectrum.r.itemsize)
    return attempted(
        engine, batch, box, attempt, careful, lambda: engine.memory.chunk_bytes(None) // size
    )


def decomposed(engine: Engine, batch: Batch) -> tuple[Factored, ridges.Spectrum]:
    """The QR factorization of the one weighted matrix, and the SVD of its triangle."""
    xp, rows = engine.place.xp, _unpenalised(batch).first_problems().load(engine.place)
    factored = Factored(xp, rows, None, "auto", EXACT)
    return factored, ridges.spectrum_of(xp, factored.system, (batch.precision | DOUBLE).dtype(xp))


def _unpenalised(batch: Batch) -> Batch:
    return batch._replace(ridge=None, matrix_axes=0)


def ridges_attempt(
    kernels: Kernels,
    batch: Batch,
    factored: Factored,
    spectrum: ridges.Spectrum,
    limits: Tolerances,
) -> Attempt | None:
    """By the kernel `lstsq_ridges`. None for a matrix or weights that it cannot take."""
    place, xp, precision = kernels.place, kernels.place.xp, batch.precision
    (q, root, fit), (r, exponent, u, s, vh, is_graded) = factored.unscaled(), spectrum
    if not xp.all(fit):
        return None
    wide = {"q": u[None] if q is None else q @ u, "v": adjoint(xp, vh[None])}
    wide |= {"graded": shift(xp, adjoint(xp, r) @ u, exponent)[None]} if is_graded else {}
    operands = {name: in_strips(xp, place.put(x, precision)) for name, x in wide.items()}
    operands["sigma"] = place.put(shift(xp, s, exponent), precision.real)[None]
    operands |= {} if root is None else {"root_weights": xp.ascontiguousarray(root)}
    n_obs = int(factored.weighting.n_obs[0])
    settings = {"least": ridges.least_ratio(precision.epsilon, limits), "n_obs": n_obs}

    def attempt(_: Engine, part: Batch, out: Solution) -> Array:
        out.n_obs[...] = n_obs
        rows = part._replace(weights=None, masks=())
        return _try_shared(kernels, "lstsq_ridges", rows, operands, settings, out)

    return attempt


def _try_shared(
    kernels: Kernels,
    kernel: str,
    batch: Batch,
    operands: dict[str, Array],
    settings: dict[str, float],
    out: Solution,
) -> Array:
    """Runs the kernel as an `Attempt`.

    Each operand has one matrix on its first axis, for all the problems.
    """
    rows, precision = solving.rows_of(kernels, batch)
    if precision != batch.precision:
        return np.arange(out.status.size)
    axes = len(batch.grid)
    arrays = {name: x.reshape((1,) * axes + x.shape[1:]) for name, x in operands.items()}
    kernels.run(Call(kernel, precision, rows | arrays | out._asdict(), settings, Sharing(axes)))
    return left_in(out.status)


def _in_place(engine: Engine, batch: Batch) -> Callable[[], int]:
    size = (2 * batch.m + batch.n + 4) * batch.precision.itemsize
    return lambda: engine.chunk_bytes(batch) // size


def _keep(found: Solution, out: Solution) -> Array:
    patch(out, ..., tuple(x.reshape(own.shape) for x, own in zip(found, out, strict=True)))
    return left_in(out.status)


def _by_basis(engine: Engine, batch: Batch, box: Box, careful: Compute) -> Iterator[int]:
    place, xp, kernels = engine.place, engine.place.xp, engine.kernels

    def by_design(engine: Engine, design: Batch, box: Box) -> Iterator[int]:
        a = place.put(design.a, batch.precision).reshape(1, batch.m, batch.n)
        if not (found := basis.basis_of(xp, a, engine.tolerances)):
            return careful(engine, design, box)
        if kernels:
            by_kernel = basis_attempt(kernels, found)
            if _fails_a_probe(engine, design, by_kernel):
                return careful(engine, design, box)
            return attempted(engine, design, box, by_kernel, careful, _in_place(engine, batch))

        def attempt(_: Engine, part: Batch, out: Solution) -> Array:
            return _keep(basis.solve(xp, found, part.apart().load(place)), out)

        entries = batch.m * (1 if found.products is not None else batch.n) + batch.n**2
        size = 2 * entries * batch.precision.itemsize
        return attempted(
            engine, design, box, attempt, careful, lambda: engine.memory.chunk_bytes(None) // size
        )

    return walk(Cut(engine, lambda: plans.problems_per_design(batch)), batch, box, by_design)


def _fails_a_probe(engine: Engine, batch: Batch, attempt: Attempt) -> bool:
    """Whether the first problems of a large batch show that the attempt would be wasted."""
    if batch.matrices < _PROBE * _PROBED_SHARE or engine.place.is_cuda:
        return False
    first = batch.part(next(chunks(batch.grid, _PROBE)))
    return leaves_most(first, attempt(engine, first, first.room(engine.place)))


def basis_in_strips(found: basis.Basis) -> dict[str, Array]:
    """The operands `q` and `products` of a kernel that forms normal equations in the basis."""
    xp, n = namespace(found.q), found.r.shape[1]
    if found.products is None:
        return {"q": in_strips(xp, found.q, _GRAM_TILE >> is_complex(xp, found.q))}
    products = xp.take(found.products, np.flatnonzero(np.triu(np.ones((n, n)))), axis=2)
    return {"q": in_strips(xp, found.q), "products": in_strips(xp, xp.conj(products))}


def basis_attempt(kernels: Kernels, found: basis.Basis) -> Attempt:
    """By the kernel `lstsq_basis`."""
    xp, n = kernels.place.xp, found.r.shape[1]
    operands = basis_in_strips(found._replace(products=None) if kernels.place.is_cuda else found)
    operands["lower"] = xp.ascontiguousarray(adjoint(xp, found.r))

    def attempt(_: Engine, part: Batch, out: Solution) -> Array:
        settings = {"omit_nan": part.omit_nan, "most_spread": basis.most_spread(n)}
        return _try_shared(kernels, "lstsq_basis", part, operands, settings, out)

    return attempt
