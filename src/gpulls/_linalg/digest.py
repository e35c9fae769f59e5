"""A few rows that stand for many: they have the same answer, rss, rank and status.

Digests of runs of rows combine in any order, so rows can come in a stream or lie in many blocks.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import whole
from gpulls._core.devices import home_of
from gpulls._core.options import options
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT, Tolerances, tolerances
from gpulls._core.records.outputs import Field, Values
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut, run
from gpulls._dispatch.systems.routes import reduced
from gpulls._dispatch.systems.shared import reduce_shared
from gpulls._intake.gaps import check_nan
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.shapes import LSTSQ, Roles
from gpulls._pipeline.declaration import Request, Tall
from gpulls._portable.loading import gaps_as_weights, log_weights
from gpulls._portable.solvers.triangles import as_rows


class Digest(NamedTuple):
    """The first three are arguments for `lstsq`, with `axis`. All but `b` have length 1 on the axes
    along which the problems share their matrix. No array is ever written to."""

    a: Array
    b: Array
    weights: Array  # float64
    n_obs: Array
    m: int  # the rows that it stands for, absent ones too
    axis: int
    epsilon: float  # of the coarsest `a` that it was made from
    logs: Array | None = None  # Σ log weight, which only a likelihood needs

    def tolerances(self, rcond: float | None, method: str = "auto", n: int = 0) -> Tolerances:
        n, working = n or self.a.shape[-1], precision_of(self.b).epsilon
        return tolerances(self.m, n, self.epsilon, working, rcond, method)

    def n_obs_like(self, status: Array) -> Array:
        home = home_of({"status": status})
        with home.activate():
            return home.xp.asarray(home.put(self.n_obs) + home.xp.zeros_like(status))


class _Matrices(NamedTuple):
    a: Array
    weights: Array
    n_obs: Array
    logs: Array


def _height(m: int, n: int) -> int:
    """A triangle takes n + 1 rows. Fewer than twice as many are kept as they are."""
    return m if m < 2 * (n + 1) else n + 1


def _fields(precision: Precision, m: int, n: int) -> Values:
    return Values(Field((_height(m, n),), precision))


def digest(
    a: Any,
    b: Any,
    weights: Any,
    nan_policy: str,
    axis: int | None,
    device: str | None,
    roles: Roles = LSTSQ,
    with_logs: bool = False,
) -> Digest:
    batch, outputs = batch_from_arguments(a, b, weights, None, nan_policy, axis, fields=_fields)
    check_columns(batch)
    check_nan(nan_policy, batch, outputs.home, roles)
    height, ones = _height(batch.m, batch.n), (1,) * len(batch.rhs_grid)
    own = Field((height, batch.n), batch.precision), Field((height,), DOUBLE), Field((), "int64")
    matrices = outputs.more_on_grid(batch.matrix_grid + ones, _Matrices(*own, Field((), DOUBLE)))

    def compute(engine: Engine, part: Batch, box: Box) -> Values:
        xp = engine.place.xp
        if height == batch.m:
            rows, counts = gaps_as_weights(xp, part.load(engine.place))
            n_obs = xp.sum(counts, axis=1)
        else:
            together = part.k <= engine.for_triangles(batch, batch.n)[1]
            t = reduced(engine, part) if together else reduce_shared(engine, part)
            rows, n_obs = as_rows(xp, t, weighted=True), t.n_obs
        weights = xp.astype(counts if rows.weights is None else rows.weights, xp.float64)
        logs = log_weights(xp, part.first_problems().load(engine.place)) if with_logs else None
        where = box.where[: batch.matrix_axes] + whole(ones)
        matrices.write(where, _Matrices(rows.a, weights, n_obs, logs))
        return Values(rows.b.mT)

    def cutter(engine: Engine, *_: object) -> Cut:
        engine = engine.for_triangles(batch, batch.n)[0]

        def most() -> int:
            held = batch.rows_between(0, height).matrix_bytes  # several times, by array operations
            by_reading = engine.chunk_bytes(batch) // batch.matrix_bytes
            return min(by_reading, engine.portable().chunk_bytes(batch) // held)

        return Cut(engine, most, "matrices")

    b = run(batch, outputs, device, EXACT, compute, cutter).x
    a, weights, n_obs, logs = matrices.result()
    weights = namespace(weights).moveaxis(weights, weights.ndim - 1, outputs.axis)
    known = batch.m, outputs.axis, precision_of(batch.a).epsilon
    return Digest(a, b, weights, n_obs, *known, logs if with_logs else None)


def _digest_of(request: Request) -> Digest:
    a, b, weights, *_ = request.operands.values()
    return digest(a, b, weights, request.nan_policy, request.axis, request.device)


def stack(digests: Sequence[Digest]) -> Digest:
    """The rows of them all, for the same problems."""
    if len(digests) == 1:
        return digests[0]
    home = home_of({f"block {i} of the rows": each.b for i, each in enumerate(digests)})
    xp, axis = home.xp, digests[0].axis
    precision = functools.reduce(operator.or_, (precision_of(each.b) for each in digests))

    def join(name: str, axis: int, precision: Precision) -> Array:
        arrays = [home.put(getattr(each, name), precision) for each in digests]
        shapes = [list(x.shape) for x in arrays]
        common = [max(lengths) if all(lengths) else 0 for lengths in zip(*shapes, strict=True)]
        for i, shape in enumerate(shapes):
            common[axis] = shape[axis]
            arrays[i] = xp.broadcast_to(arrays[i], tuple(common))
        return xp.concat(arrays, axis=axis)

    def total(name: str) -> Array:
        return functools.reduce(operator.add, (home.put(getattr(each, name)) for each in digests))

    with home.activate():
        return Digest(
            join("a", -2, precision),
            join("b", axis, precision),
            join("weights", axis, DOUBLE),
            total("n_obs"),
            sum(each.m for each in digests),
            axis,
            max(each.epsilon for each in digests),
            None if digests[0].logs is None else total("logs"),
        )


def combine(digests: Sequence[Digest], device: str | None) -> Digest:
    rows = stack(digests)
    if _height(*rows.a.shape[-2:]) == rows.a.shape[-2]:
        return rows
    with options(progress=False):
        short = digest(rows.a, rows.b, rows.weights, "propagate", rows.axis, device)
    return rows._replace(a=short.a, b=short.b, weights=short.weights)


def on_digest(rows: Digest, request: Request) -> Request:
    """The same call, for the rows of the digest."""
    operands = request.operands | dict(zip(request.operands, rows[:3], strict=False))
    return request._replace(operands=operands, axis=rows.axis, nan_policy="propagate")


def _finish(rows: Digest, request: Request) -> Any:
    found = request.declared.work(on_digest(rows, request))
    return replace(found, n_obs=rows.n_obs_like(found.status))


# For a fit of `SYSTEMS` that depends on the rows only through their digest, except for n_obs.
BY_DIGESTS = Tall(_digest_of, combine, _finish)
