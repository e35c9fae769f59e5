"""The middle of robust errors: by the kernel, and by `robust.py` for what that leaves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, patch, to_numpy
from gpulls._core.batch import Rows
from gpulls._core.chunks import chunks
from gpulls._core.precision import DOUBLE
from gpulls._dispatch import scores
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression.answers import Regression
from gpulls._fits.regression.robust import Errors, Middle, SummedScores, floor_of
from gpulls._intake.grouping.codes import joint_codes


class Scored(NamedTuple):
    """B matrices with K right-hand sides."""

    rows: Rows
    clusters: Sequence[Array]  # each (B or 1, m), on the host
    found: Regression  # with the coefficients for the columns as they are in `rows`
    g: Array  # (B, p, any): the columns of the root that are in its range
    leverage: Array | None  # (B or 1, m): of any columns that were taken out

    def part(self, matrices: slice, rhs: slice) -> "Scored":
        def own(x: Array) -> Array:
            return x if x is None or x.shape[0] == 1 else x[matrices, ...]

        rows = self.rows.take(own)
        found = Regression._make(x[matrices, rhs, ...] for x in self.found)
        rest = [own(x) for x in self.clusters], found, own(self.g), own(self.leverage)
        return Scored(rows._replace(b=rows.b[:, :, rhs]), *rest)


def middle_of(
    engine: Engine, errors: Errors, scored: Scored, tracks_gradient: bool
) -> tuple[Middle, Middle]:
    """As it is stored, and as factors."""
    if len(ways := scored.clusters) > 1:
        first, second = np.broadcast_arrays(*ways)
        both = np.where(first < 0, -1, joint_codes([first, second], first.size)[0])
        scored = scored._replace(clusters=[*ways, both])
    if tracks_gradient:
        factors = by_portable_code(engine, errors, scored)
        return factors.squared(engine), factors
    xp, (count, k) = engine.place.xp, scored.found.status.shape
    found, is_left = by_kernel(engine, errors, scored) or (None, np.ones((count, k), bool))
    size = DOUBLE.itemsize * scored.rows.a.shape[1] * (errors.copies * scored.g.shape[2] + 4)
    parts = []
    for box in chunks((count, k), engine.memory.work_bytes() // size):
        if not is_left[box].any():
            continue
        part = by_portable_code(engine, errors, scored.part(*box)).compressed(engine)
        if errors.power_of_leverage and part.blind is None:
            part = part._replace(blind=xp.zeros_like(part.plus))
        if found is None:
            parts.append([x if x is None else xp.reshape(x, (-1, *x.shape[2:])) for x in part])
        else:
            patch((found.plus, found.blind), box, (part.plus, part.blind))
    if found is None:
        joined = (None if each[0] is None else xp.concat(each) for each in zip(*parts, strict=True))
        found = Middle._make(
            x if x is None else xp.reshape(x, (count, k, *x.shape[1:])) for x in joined
        )
    return found, found


def by_portable_code(engine: Engine, errors: Errors, scored: Scored) -> Middle:
    xp, (rows, clusters, found, g, leverage) = engine.place.xp, scored
    keys = [xp.broadcast_to(engine.place.put(x), rows.a.shape[:2]) for x in clusters]
    return errors.middle(xp, rows, keys, found, g, leverage)


def by_kernel(engine: Engine, errors: Errors, scored: Scored) -> tuple[Middle, Array] | None:
    """Also gives (B, K), on the host: whether it left each problem."""
    xp, (rows, clusters, found, g, leverage) = engine.place.xp, scored
    lags = errors.lags(xp, xp.astype(found.n_obs[:, 0], xp.float64))
    most_lags = int(errors.lags(np, np.array(float(rows.a.shape[1]))))
    if leverage is not None or not scores.takes(engine, rows, g, most_lags):
        return None
    settings = {"leverage": errors.power_of_leverage, "most_lags": most_lags}
    given = g, found.coef, found.sigma, lags
    each = [scores.fold(engine, rows, keys, *given, **settings) for keys in clusters or [None]]
    sums = [SummedScores(x.plus, x.clusters[:, 0]) for x in each]
    middle = errors.joined(xp, sums, found, floor_of(xp, each[0].terms, found))
    middle = middle.compressed(engine) if len(each) > 1 else middle
    if not errors.power_of_leverage:
        return middle, np.zeros(found.status.shape, bool)
    is_left = to_numpy(each[0].status != 0)
    blind = xp.zeros_like(middle.plus) if is_left.any() else None
    return middle._replace(blind=blind), is_left
