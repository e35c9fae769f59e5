"""Regressions by the kernel, from rows to statistics. `inference.py` takes those that it leaves."""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Field, Record, Values, allocate
from gpulls._dispatch.attempts import leaves_most, left_in, solve_again, takes, try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._fitting.regression.inference import Regression, Task, infer, ones_tolerances
from gpulls._fitting.regression.rounding import ARITHMETIC, HARMLESS


class Fused(NamedTuple):
    """Its batches have the precision of the answers, unless said otherwise."""

    task: Task
    p: int  # coefficients

    def applies(self, engine: Engine, batch: Batch) -> bool:
        order = batch.n + 1
        if batch.ridge is not None or batch.factors or self.task.offsets or not batch.n:
            return False
        with_ones = batch._replace(a=np.broadcast_to(0.0, (*batch.a.shape[:-1], order)))
        return batch.m > self.p and takes(engine, "regress", with_ones, p=self.p)

    def correlations(self, engine: Engine, batch: Batch) -> Array:
        """Room for them, for a batch that shares no matrix."""
        field = Field((self.p, self.p), batch.precision)
        return allocate(engine.place, batch.grid, Values(field)).x

    def fill(self, engine: Engine, batch: Batch, out: Regression, correlation: Array) -> bool:
        """`correlation` has length 1 on the axes that share a matrix. False if the problems that
        are left had better be solved together."""
        if batch.k == 1:
            left = self.attempt(engine, batch, out, correlation)
            solve_again(engine, batch.apart(), left, self._again, (*out, correlation))
            return True
        if leaves_most(batch, left := self.attempt(engine, batch, out, None)):
            return False
        solve_again(engine, batch.apart(), left, lambda *rest: self._again(*rest)[:-1], out)
        # With a y of zeros, but for its gaps, as no other is sure to be solved.
        first = batch.first_problems().apart()
        xp = namespace(first.b)
        first = first._replace(b=xp.where(xp.isnan(first.b) & batch.omit_nan, np.nan, 0.0))
        return self.fill(engine, first, self._room(engine, first), correlation)

    def _room(self, engine: Engine, batch: Batch) -> Regression:
        fields = Regression.fields(batch.precision, batch.m, self.p)
        room: Regression = allocate(engine.place, batch.grid, fields)
        return room

    def attempt(self, engine: Engine, batch: Batch, out: Regression, correlation: Array) -> Array:
        """Gives the flat NumPy indices of the problems that the kernel leaves."""
        out.negligible[...] = 0
        return try_kernel(
            engine,
            "regress",
            batch,
            out._asdict() | {"errors": out.stderr, "correlation": correlation},
            n=batch.n + 1,
            noise=ones_tolerances(batch.n + 1, self.task.precision).noise,
            y_epsilon=self.task.y_epsilon,
            arithmetic=ARITHMETIC * batch.precision.epsilon,
            harmless=HARMLESS,
        )

    def _again(self, engine: Engine, batch: Batch) -> Record:
        """The answers and the correlations, in double precision if rounding may show in single."""
        wide = batch._replace(precision=batch.precision | DOUBLE)
        if wide.precision == batch.precision or not self.applies(engine, wide):
            return self._composed(engine, wide)
        out = (*self._room(engine, wide), self.correlations(engine, wide))
        left = self.attempt(engine, wide, Regression._make(out[:-1]), out[-1])
        xp = engine.place.xp
        overflows = xp.any(xp.isinf(engine.place.put(out[0], batch.precision)), axis=-1)
        solve_again(engine, wide, np.union1d(left, left_in(overflows, 1)), self._composed, out)
        return out

    def _composed(self, engine: Engine, batch: Batch) -> Record:
        found, correlation = infer(engine.for_triangles(batch, batch.n + 1)[0], batch, self.task)
        return (*found, correlation)
