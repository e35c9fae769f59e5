"""`curve_fit` in one kernel, for a model that can be traced. `chunks.py` takes what it leaves."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST, Place
from gpulls._core.notices import warn
from gpulls._core.options import current_backend
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Record
from gpulls._core.status import NONFINITE, OUT_OF_RANGE
from gpulls._dispatch import curves
from gpulls._dispatch.attempts import attempted, left_in
from gpulls._dispatch.choice import choose_engine
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute
from gpulls._fits.nonlinear.chunks import Recipe, default_starts, widened
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.nonlinear.result import ROUTES
from gpulls._fits.nonlinear.tracing.checks import Sample, program_of
from gpulls._fits.nonlinear.tracing.schedule import Trace
from gpulls._fits.nonlinear.tracing.tracer import traced
from gpulls._fits.nonlinear.watch import current_watch
from gpulls._pipeline.chunk import Unchecked
from gpulls._pipeline.fit import Problems
from gpulls._pipeline.flat import Loader
from gpulls._portable.elementary import keep

_STARTS_CHECKED, _ANSWERS_CHECKED = 3, 8  # of each chunk
_MOST_SERIES = 1 << 20  # of a chunk, so that its progress is reported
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


class _Starts(NamedTuple):
    p0: Array  # (N or 1, n), as the bounds are
    lower: Array
    upper: Array
    starts: Array  # (tries, n), on the host: NaN where p0 holds

    @classmethod
    def of(cls, place: Place, given: Unchecked, method: Recipe) -> "_Starts":
        xp, (p0, lower, upper) = place.xp, (given.extras[x] for x in ("p0", "lower", "upper"))
        p0 = default_starts(xp, p0, lower, upper, method.unset)
        if "args" in given.extras and xp.any(is_bad := xp.isnan(given.extras["args"])):
            p0 = xp.where(xp.any(is_bad, axis=1, keepdims=True), math.nan, p0)
        starts = np.full((method.tries, p0.shape[1]), np.nan)
        for j, values in method.starts:
            starts[:, j] = values
        return cls(p0, lower, upper, starts)

    def among(self, sample: Sample) -> Array:
        """A start for each, or NaN if its bounds leave no room."""
        p0, lower, upper = map(sample.fetched, self[:3])
        tried = self.starts[np.arange(size := len(sample.rows)) * len(self.starts) // size]
        x = np.clip(np.where(np.isnan(tried), p0, tried), lower, upper)
        return np.where(lower <= upper, x, np.nan)


@dataclass
class TracedFit:
    """A `KernelFirst`."""

    method: Recipe
    trace: Trace
    is_trusted: bool = True

    @classmethod
    def of(cls, problems: Problems, method: Recipe, n: int) -> "TracedFit | None":
        if current_backend() == "portable" or 0 in (*problems.batch.grid, problems.batch.m):
            return None
        if isinstance(trace := _trace_of(problems, method, n), str):
            _explain(trace)
            return None
        return cls(method, trace)

    def __call__(
        self, engine: Engine, batch: Batch, box: Box, load: Loader, careful: Compute
    ) -> Iterator[int]:
        sizes = math.prod(batch.grid), batch.m, len(self.trace.columns), self.method.tries
        if obstacle := curves.obstacle_to(engine, self.trace.tape, *sizes):
            _explain(obstacle)
            return careful(engine, batch, box)

        def attempt(engine: Engine, part: Batch, out: Record) -> Array:
            if self.is_trusted and not self._attempt(engine, part, load(engine, part), out):
                self.is_trusted = False
                _explain("the model gives other values than its trace does")
            if self.is_trusted:
                return left_in(out.status, OUT_OF_RANGE)
            return np.arange(math.prod(part.grid))

        def rest(engine: Engine, part: Batch, box: Box) -> Record | Iterator[int]:
            """On the host, as a model that has been traced may not take the arrays of a GPU."""
            if self.is_trusted and engine.place is not HOST:
                engine = choose_engine(part, HOST, engine.method, engine.tolerances)
            return careful(engine, part, box)

        def most() -> int:
            copied = self._copied_bytes(engine, batch, box)
            return min(engine.memory.chunk_bytes(engine.kernels) // copied, _MOST_SERIES)

        return attempted(engine, batch, box, attempt, rest, most, gathers_many=True)

    def _copied_bytes(self, engine: Engine, batch: Batch, box: Box) -> int:
        """At most, for each series."""
        outputs, axes = box.outputs, len(batch.grid)
        assert engine.kernels is not None
        is_in_place = engine.place == outputs.home and engine.kernels.can_read(batch.b, DOUBLE)
        given = (x for x in (batch.weights, *batch.masks, *batch.factors) if x is not None)
        own = [math.prod(x.shape[axes:]) for x in given if math.prod(x.shape[:axes]) > 1]
        numbers = 1 + 2 * sum(own) + batch.n * bool(own)
        numbers += len(self.trace.numbers) * bool(self.method.binding.constants)
        if any(isinstance(x, int) for x in self.trace.columns):
            numbers += batch.m * len(self.trace.columns)
        answers = 0 if is_in_place else sum(field.nbytes for field in outputs.fields)
        return 8 * (numbers + batch.m * (not is_in_place)) + 2 * answers

    def _attempt(self, engine: Engine, batch: Batch, given: Unchecked, out: Record) -> bool:
        """Fills `out`, and gives whether the trace has held at the starts and at the answers."""
        place, method, count = engine.place, self.method, math.prod(batch.grid)
        inputs = ModelInputs(given.t, given.extras.get("args"))
        model = Callee("f", method.f, method.binding, method.form, HOST)
        starts, sample = _Starts.of(place, given, method), Sample.of(place, count, _STARTS_CHECKED)
        if not sample.agrees(model, self.trace, inputs, starts.among(sample)):
            return False
        answers = _room_for_answers(place.xp, out)
        self._launch(engine, batch, given, starts, answers)
        sample = Sample.of(place, count, _ANSWERS_CHECKED)
        where = (*map(place.put, batch.locate(sample.rows)), ...)
        x, status = (to_numpy(answers[name][where]) for name in ("params", "status"))
        x = np.where(status[..., None] == OUT_OF_RANGE, np.nan, x).reshape(-1, batch.n)
        if not sample.agrees(model, self.trace, inputs, x):
            return False
        out.looped[...] = ROUTES.index("kernel")
        if inputs.constants is not None:
            out.constants[...] = batch.on_grid(inputs.constants)
        if place.xp.any(out.status < NONFINITE):
            current_watch.get().errors["f"] = None
        if "reach" in answers:
            _narrow_answers(place.xp, answers, out)
        return True

    def _launch(
        self,
        engine: Engine,
        batch: Batch,
        given: Unchecked,
        starts: _Starts,
        answers: Mapping[str, Array],
    ) -> None:
        assert engine.kernels is not None
        xp, method = engine.place.xp, self.method
        tape, *read = program_of(xp, self.trace, ModelInputs(given.t, given.extras.get("args")))
        flat = starts._asdict() | {"starts": engine.place.put(starts.starts[None])}
        flat["weights"] = _with_points_judged(xp, given, batch.omit_nan)
        arrays = {name: batch.on_grid(x) for name, x in flat.items() if x is not None}
        curves.fit(
            engine.kernels,
            curves.Program(tape, *(batch.on_grid(x) for x in read)),
            {"y": batch.b, **arrays, **answers, "errors": answers["stderr"]},
            method.loss,
            omit_nan=batch.omit_nan,
            bounded=bool(xp.any(starts.lower != -math.inf) | xp.any(starts.upper != math.inf)),
            absolute=method.is_absolute,
            tol=method.tol,
            maxiter=min(method.maxiter, 2**31 - 1),
        )


def _with_points_judged(xp: Namespace, given: Unchecked, omit_nan: bool) -> Array | None:
    """The weights, with 0 for a point that is left out, and NaN for one that fails its fit."""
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
