"""`curve_fit` in one kernel, for a model that can be traced. What that leaves goes to `chunks.py`."""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST
from gpulls._core.notices import warn
from gpulls._core.options import current_backend
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Record
from gpulls._core.status import NONFINITE, OUT_OF_RANGE
from gpulls._dispatch import curves
from gpulls._dispatch.attempts import attempted, left_in
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute
from gpulls._fits.nonlinear.chunks import Recipe, default_starts, widened
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.nonlinear.result import ROUTES
from gpulls._fits.nonlinear.tracing.schedule import Trace
from gpulls._fits.nonlinear.tracing.tracer import traced
from gpulls._fits.nonlinear.watch import current_watch
from gpulls._pipeline.chunk import Unchecked
from gpulls._pipeline.fit import Problems
from gpulls._pipeline.flat import Loader
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import keep

_STARTS_CHECKED, _ANSWERS_CHECKED = 3, 8  # of each chunk
_MOST_SERIES = 1 << 20  # of a chunk, so that its progress is reported
_DIFFERS = "the model gives other values than its trace does"
_ANSWERS = ("params", "stderr", "cov", "rss")  # which have the precision of y


def _explain(obstacle: str) -> None:
    if current_backend() == "kernel":
        warn(f"curve_fit runs without its kernel, as {obstacle}", RuntimeWarning)


def _trace_of(problems: Problems, method: Recipe, n: int) -> Trace | str:
    batch = problems.batch
    if batch.precision.complex:
        return "y is complex"
    if method.loss not in curves.LOSSES:
        return f'it has none for loss="{method.loss}"'
    if n > curves.MOST_PARAMETERS:
        return f"the model has over {curves.MOST_PARAMETERS} parameters"
    t = [
        point.scale.numbers(to_numpy(x)).reshape(-1) if math.prod(x.shape) == batch.m else None
        for point, x in zip(problems.request.design, batch.factors, strict=False)
    ]
    return traced(method.f, method.binding, method.form, t, n, batch.m)


@dataclass
class Fused:
    method: Recipe
    trace: Trace
    is_trusted: bool = True

    @classmethod
    def of(cls, problems: Problems, method: Recipe, n: int) -> "Fused | None":
        if current_backend() == "portable" or 0 in (*problems.batch.grid, problems.batch.m):
            return None
        if isinstance(trace := _trace_of(problems, method, n), str):
            return _explain(trace)  # type: ignore[func-returns-value]
        return cls(method, trace)

    def __call__(
        self, engine: Engine, batch: Batch, box: Box, load: Loader, careful: Compute
    ) -> Iterator[int]:
        sizes = math.prod(batch.grid), batch.m, len(self.trace.columns), self.method.tries
        if obstacle := curves.obstacle_to(engine, self.trace.tape, *sizes):
            _explain(obstacle)
            return careful(engine, batch, box)  # type: ignore[return-value]

        def attempt(engine: Engine, part: Batch, out: Record) -> Array:
            left = self._attempt(engine, part, load(engine, part), out) if self.is_trusted else None
            if left is None and self.is_trusted:
                self.is_trusted = False
                _explain(_DIFFERS)
            return np.arange(math.prod(part.grid)) if left is None else left

        def most() -> int:
            copied = self._copied_bytes(engine, batch, box)
            return min(engine.memory.chunk_bytes(engine.kernels) // copied, _MOST_SERIES)

        return attempted(engine, batch, box, attempt, careful, most, gathers_many=True)

    def _copied_bytes(self, engine: Engine, batch: Batch, box: Box) -> int:
        """At most, for each series."""
        outputs, axes = box.outputs, len(batch.grid)
        assert engine.kernels is not None
        is_in_place = engine.place == outputs.home and engine.kernels.can_read(batch.b, DOUBLE)
        given = (x for x in (batch.weights, *batch.masks, *batch.factors) if x is not None)
        own = [math.prod(x.shape[axes:]) for x in given if math.prod(x.shape[:axes]) > 1]
        numbers = 3 * sum(own) + (len(self.trace.numbers) + 3 * batch.n) * bool(own) + 1
        if any(isinstance(x, int) for x in self.trace.columns):
            numbers += batch.m * len(self.trace.columns)
        answers = 0 if is_in_place else sum(field.nbytes for field in outputs.fields)
        return 8 * (numbers + batch.m * (not is_in_place)) + 2 * answers

    def _program(self, xp: Namespace, inputs: ModelInputs, m: int) -> curves.Program:
        columns = [
            inputs.t[x] if isinstance(x, int) else xp.asarray(x[None, :])
            for x in self.trace.columns or [np.zeros(m)]
        ]
        stacked = (
            xp.stack(xp.broadcast_arrays(*columns), axis=1)
            if columns[1:]
            else columns[0][:, None, :]
        )
        numbers = xp.asarray(self.trace.numbers[None, :])
        if (own := inputs.constants) is not None:
            numbers = xp.concat(
                [own, xp.broadcast_to(numbers, (own.shape[0], numbers.shape[1]))], axis=1
            )
        return curves.Program(self.trace.tape, stacked, numbers)

    def _agrees(self, inputs: ModelInputs, x: Array) -> bool:
        """Whether the tape gives what the model does, for these few series on the host."""
        values, slopes = curves.values_on_host(self._program(np, inputs, inputs.t[0].shape[1]), x)
        terms = np.abs(slopes * x[:, :, None]).sum(axis=1)  # which may cancel, in another order
        model = Callee("f", self.method.f, self.method.binding, self.method.form, HOST)
        return model.agrees(inputs, x, values, keep(np, np.isfinite(terms), terms))

    def _attempt(self, engine: Engine, batch: Batch, given: Unchecked, out: Record) -> Array | None:
        """None if the trace turns out to be false."""
        place, xp, method, count = engine.place, engine.place.xp, self.method, math.prod(batch.grid)
        p0, lower, upper = (given.extras[name] for name in ("p0", "lower", "upper"))
        inputs, starts = (
            ModelInputs(given.t, given.extras.get("args")),
            np.full((method.tries, batch.n), np.nan),
        )
        p0 = default_starts(xp, p0, lower, upper, method.unset)
        if inputs.constants is not None and xp.any(is_bad := xp.isnan(inputs.constants)):
            p0 = xp.where(xp.any(is_bad, axis=1, keepdims=True), math.nan, p0)
        for j, values in method.starts:
            starts[:, j] = values

        def sample(size: int, *arrays: Array) -> tuple[Array, ModelInputs, list[Array]]:
            rows = np.array(sorted(random.Random(count).sample(range(count), min(size, count))))
            t, constants, rest = narrowed(
                (inputs.t, inputs.constants, arrays), place.put(rows), count
            )
            own = ModelInputs(
                tuple(map(to_numpy, t)), None if constants is None else to_numpy(constants)
            )
            return rows, own, [np.broadcast_to(to_numpy(x), (len(rows), batch.n)) for x in rest]

        _, own, (x, least, most) = sample(_STARTS_CHECKED, p0, lower, upper)
        tried = starts[np.arange(len(x)) * len(starts) // len(x)]
        x = np.minimum(np.maximum(np.where(np.isnan(tried), x, tried), least), most)
        if not self._agrees_where(own, x, (np.isfinite(x) & (least <= most)).all(axis=1)):
            return None

        def on_grid(x: Array) -> Array:
            grid = batch.grid if x.shape[0] > 1 else (1,) * len(batch.grid)
            return xp.reshape(x, (*grid, *x.shape[1:]))

        tape, *read = self._program(xp, inputs, batch.m)
        weights = _with_points_judged(xp, given, batch.omit_nan)
        flat = {
            "weights": weights,
            "p0": p0,
            "lower": lower,
            "upper": upper,
            "starts": place.put(starts[None]),
        }
        arrays = {name: on_grid(x) for name, x in flat.items() if x is not None}
        answers = _room_for_answers(xp, out)
        assert engine.kernels is not None
        curves.fit(
            engine.kernels,
            curves.Program(tape, *map(on_grid, read)),
            {"y": batch.b, **arrays, **answers, "errors": answers["stderr"]},
            method.loss,
            omit_nan=batch.omit_nan,
            bounded=bool(xp.any(lower > -math.inf) | xp.any(upper < math.inf)),
            absolute=method.is_absolute,
            tol=method.tol,
            maxiter=min(method.maxiter, 2**31 - 1),
        )
        rows, own, _ = sample(_ANSWERS_CHECKED)
        where = (*map(place.put, batch.locate(rows)), ...)
        x, status = (
            to_numpy(answers[name][where]).reshape(len(rows), -1) for name in ("params", "status")
        )
        if not self._agrees_where(
            own, x, np.isfinite(x).all(axis=1) & (status[:, 0] != OUT_OF_RANGE)
        ):
            return None
        out.looped[...] = ROUTES.index("kernel")
        if inputs.constants is not None:
            out.constants[...] = on_grid(inputs.constants)
        if xp.any(out.status < NONFINITE):
            current_watch.get().errors["f"] = None
        if "reach" in answers:
            _narrow_answers(xp, answers, out)
        return left_in(out.status, OUT_OF_RANGE)

    def _agrees_where(self, inputs: ModelInputs, x: Array, is_wanted: Array) -> bool:
        rows = np.flatnonzero(is_wanted)
        return not rows.size or self._agrees(inputs.narrowed(rows, len(x)), x[rows])


def _with_points_judged(xp: Namespace, given: Unchecked, omit_nan: bool) -> Array | None:
    """The weights, with 0 for a point that is to be left out, and NaN for one that fails its fit."""
    weights = given.weights
    for t in (x for x in given.t if not xp.all(xp.isfinite(x))):
        weights = xp.ones_like(t[:1, :]) if weights is None else weights
        weights = keep(xp, ~xp.isnan(t), weights) if omit_nan else weights
        weights = xp.where(xp.isfinite(t) | (weights <= 0), weights, math.nan)
    return weights


def _room_for_answers(xp: Namespace, out: Record) -> dict[str, Array]:
    """The kernel works in double precision."""
    found: dict[str, Array] = out._asdict()
    if out.params.dtype == np.float64:
        return found
    spare = {"stderr": out.stderr, "rss": out.rss, "reach": out.params}
    found |= {name: xp.empty(x.shape) for name, x in spare.items()}
    return found | {"params": out.wide, "cov": out.wide_cov}


def _narrow_answers(xp: Namespace, answers: Mapping[str, Array], out: Record) -> None:
    """Writes them in single precision. A fit that overflows there is left as well."""
    x, errors = answers["params"], (answers[name] for name in ("stderr", "cov", "reach"))
    for name, own in zip(_ANSWERS, (x, *widened(xp, x, *errors), answers["rss"]), strict=True):
        getattr(out, name)[...] = own
    if xp.any(overflows := xp.isinf(out.params)):
        out.status[xp.any(overflows, axis=-1)] = OUT_OF_RANGE
