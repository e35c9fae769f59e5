"""A chunk of problems within limits: by the kernel, and else from the primitives."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Record, Solution
from gpulls._core.status import NO_DATA, OK
from gpulls._dispatch import active_sets, plans
from gpulls._dispatch.attempts import solve_again
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, Cutter, in_chunks
from gpulls._dispatch.systems.routes import triangles_of
from gpulls._fits.constrained.composed import compose
from gpulls._fits.constrained.limits import Limits
from gpulls._intake.problems import check_columns
from gpulls._linalg.inverse import batch_of
from gpulls._linalg.penalty import with_penalty
from gpulls._pipeline.fit import Problems
from gpulls._portable.elementary import keep
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, largest_exponent, shift
from gpulls._portable.solvers.triangles import as_rows, unreduced


def checked(batch: Batch) -> Batch:
    if batch.precision.complex:
        raise TypeError(
            "a and b must be real; for a real x, stack their imaginary parts below their real ones"
        )
    check_columns(batch)
    return batch.with_a_row()


def run_chunks(problems: Problems, batch: Batch, compute: Compute, **sizes: int) -> Record:
    """Runs `compute` on each chunk, with the rows of any penalty on top of the data.

    The `sizes` are those of `_cutter_for`.
    """

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        return in_chunks(_cutter_for(batch, **sizes), compute)(engine, batch, box)

    limits, solve = problems.batch.tolerances(None), cast(Compute, steps)
    if penalty := problems.extras.get("penalty"):
        batch, solve = with_penalty(batch, solve, penalty[0], by_rank=False)
    return problems.on(batch).run(limits, solve, method="nnls")


def _cutter_for(batch: Batch, rows: int = 0, more: int = 0) -> Cutter:
    """Cuts work with so many constraints, that holds `more` further entries for each problem."""
    m, n = batch.m, batch.n
    p = min(m, n) if batch.ridge is None else n

    def entries(engine: Engine, k: int) -> int:
        copies = m * (n + 2) + k * (m + n + 4 + more)
        if active_sets.settings_for(
            engine, batch, k, has_start=bool(more), has_c=bool(rows), q=rows
        ):
            return copies
        return copies + (5 + 6 * k) * (p + 8 + rows) * (n + 6) + 2 * k * p * rows

    return by_groups(min(m, n, plans.SPREAD_ORDER), entries)


def solve_chunk(
    engine: Engine, batch: Batch, limits: Limits | None = None, judges: bool = True
) -> Solution:
    """On the grid of the batch, as the limits are, or on (B, K). With no limits, x ≥ 0.

    Unless it `judges`, the status may be `RANK_DEFICIENT` or `OK` for any answer. In the place
    of the rank stands n, or 0 for an answer that should be confirmed from a new start.
    """
    arrays, plain = limits.arrays if limits else {}, batch._replace(factors=())
    batch = batch._replace(factors=tuple(arrays.values()))
    if active_sets.reduces_first(engine, plain):
        return _by_triangles(engine, batch, limits, judges)
    known = {f"has_{name}": 1 for name in arrays} | {"unjudged": int(not judges)}
    if limits and limits.c is not None:
        known |= {"q": limits.c.shape[-2], "inequalities": limits.inequalities}
    if not (settings := active_sets.settings_for(engine, plain, batch.k, **known)):
        return compose(engine, batch, limits, judges)
    found = batch.room(engine.place)
    if settings.get("in_place"):
        left = _in_place(engine, plain, found, arrays, settings)
    else:
        left = engine.fused(plain, found, "nnls", arrays, settings)
    if (light := _held_by_light_rows(engine.place, plain)) is not None:
        left = np.union1d(left, light)
    solve_again(engine, batch, left, lambda own, rest: compose(own, rest, limits, judges), found)
    return found


def _in_place(
    engine: Engine, batch: Batch, out: Solution, arrays: dict[str, Array], settings: dict[str, int]
) -> Array:
    """`Engine.fused` on the host, for a kernel that neither weighs, scales nor checks the rows."""
    t, ridge = unreduced(np, batch.load(engine.place)), batch.load_ridge(engine.place)
    root = np.zeros(batch.matrices) if ridge is None else np.sqrt(ridge)
    exponents = np.c_[t.r_exponent, t.c_exponent, exponent_of(np, root)]
    exponents = keep(np, exponents > ZERO_EXPONENT / 2, exponents)
    is_left = np.abs(exponents).max(axis=1) > largest_exponent(np, t.r) / 6
    exponents = keep(np, ~is_left[:, None], exponents).astype(t.r.dtype)[:, None, :]
    a, b = shift(np, t.r, exponents[..., : batch.n]), shift(np, t.c, exponents[..., batch.n : -1])
    clean = batch.with_matrices(a)._replace(b=b.mT.reshape(*batch.grid, -1), weights=None, masks=())
    left = engine.fused(clean, out, "nnls", arrays, settings)
    status = np.where((t.n_obs[:, None] == 0) & (t.status == OK), NO_DATA, t.status).reshape(
        batch.grid
    )
    out.n_obs[...] = np.repeat(t.n_obs, batch.k).reshape(batch.grid)
    np.copyto(out.status, status, where=status != OK)
    out.x[status != OK] = out.rss[status != OK] = np.nan
    return np.union1d(left, np.flatnonzero(is_left))


def _by_triangles(engine: Engine, batch: Batch, limits: Limits | None, judges: bool) -> Solution:
    place, xp = engine.place, engine.place.xp
    t = triangles_of(engine, batch._replace(factors=()))
    short = batch_of(*as_rows(xp, t, weighted=True)[:3], batch.load_ridge(place))
    found = solve_chunk(
        engine, short, limits and limits.map(lambda x: batch.load_each(place, x)), judges
    )
    return found._replace(n_obs=xp.broadcast_to(t.n_obs[:, None], short.grid))


def _held_by_light_rows(place: Place, batch: Batch) -> Array | None:
    """The matrices with a column that only rows of tiny weight hold, as flat NumPy indices.

    The kernel's reflections would mix those rows with heavy ones, and lose the coefficient.
    """
    if batch.weights is None:
        return None
    xp, weights, tiny = place.xp, place.put(batch.weights), batch.precision.epsilon**0.5
    if not xp.isdtype(weights.dtype, "real floating"):
        weights = place.put(weights, DOUBLE)
    if not xp.isfinite(top := xp.max(weights)):
        top = xp.max(keep(xp, xp.isfinite(weights), weights))
    if not xp.any(light := weights < tiny * top) or not xp.any(light & (weights > 0)):
        return None
    rows, _ = gaps_as_weights(xp, batch.first_problems().load(place))
    assert rows.weights is not None
    share = (rows.weights / xp.max(rows.weights, axis=1, keepdims=True))[:, :, None]
    sizes = keep(xp, share > 0, xp.abs(rows.a))
    is_light = xp.max(sizes * xp.sqrt(share), axis=1) < tiny**0.5 * xp.max(sizes, axis=1)
    return np.flatnonzero(to_numpy(xp.any(is_light, axis=1)))
