"""Runs the kernel that folds the scores of robust errors."""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Rows
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import Field, allocate
from gpulls._dispatch import plans
from gpulls._dispatch.engine import Engine
from gpulls._kernels.calls import Call
from gpulls._kernels.jobs import Sharing
from gpulls._portable.elementary import keep

_MOST_LAGS = 32  # kRunningSumRows
_FEWEST_SHARING = 16  # problems, for which the basis of their design comes from one product


class Folded(NamedTuple):
    plus: Array
    terms: Array  # the norm of the terms that make up the scores
    clusters: Array
    status: Array


def takes(engine: Engine, rows: Rows, g: Array, lags: int) -> bool:
    """A few long problems would leave most of the lanes or threads idle."""
    (count, m, n), (_, p, w) = rows.a.shape, g.shape
    few = plans.FEW_TEAMS if engine.place.is_cuda else plans.FEW_MATRICES
    is_idle = count * rows.b.shape[2] <= few and plans.lane_work(m, p) > plans.LANE_WORK
    if engine.kernels is None or lags > _MOST_LAGS or not n or (is_idle and not engine.insist):
        return False
    sizes = {"m": m, "g": n, "n": p, "w": w, "most_lags": lags, "has_weights": True}
    return engine.kernels.has_room("sandwich", precision_of(g), **sizes)


def fold(
    engine: Engine,
    rows: Rows,
    keys: Array | None,
    g: Array,
    coef: Array,
    sigma: Array,
    lags: Array,
    **settings: int,
) -> Folded:
    """For B matrices with K right-hand sides. Any `keys` are (B or 1, m), on the host."""
    assert engine.kernels is not None
    place, precision, w = engine.place, precision_of(g), g.shape[2]
    by_row = {"a": rows.a, "b": rows.b, "weights": rows.weights}
    if keys is not None and not _are_adjacent(keys):
        keys = np.take_along_axis(keys, order := np.argsort(keys, axis=1, kind="stable"), axis=1)
        own = place.put(order[0] if len(order) == 1 else order)
        index = slice(None) if len(order) == 1 else place.xp.arange(len(order))[:, None]
        by_row = {name: x if x is None else x[index, own] for name, x in by_row.items()}
    by_matrix, sharing = by_row | {"keys": keys, "root": g, "lags": lags}, None
    if sigma.shape[1] >= _FEWEST_SHARING:
        a, first = by_row["a"], g.shape[1] - rows.a.shape[2]
        basis = keep(place.xp, place.xp.isfinite(a), a) @ g[:, first:, :]
        by_matrix["basis"], sharing = (
            place.xp.ascontiguousarray(basis + g[:, :1, :] if first else basis),
            Sharing(1),
        )
    arrays = {name: x if x is None else x[:, None, ...] for name, x in by_matrix.items()}
    fields = Folded(
        Field((w, w), precision), Field((), DOUBLE), Field((), DOUBLE), Field((), "int8")
    )
    out: Folded = allocate(place, sigma.shape, fields)
    arrays |= {"b": by_row["b"].mT, "coef": coef, "sigma": sigma, **out._asdict()}
    settings |= {"omit_nan": rows.omit_nan}
    engine.kernels.run(Call("sandwich", precision, arrays, settings, sharing))
    return out


def _are_adjacent(keys: Array) -> bool:
    """Whether the rows of each cluster are. Those with no key, −1, belong to none."""
    return bool(np.all((keys >= np.maximum.accumulate(keys, axis=1)) | (keys < 0)))
