"""Reweighted fits in one kernel. The portable code takes the problems that it leaves."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import Record
from gpulls._core.status import OUT_OF_RANGE
from gpulls._dispatch import reweighted
from gpulls._dispatch.attempts import attempted, left_in
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import Box, Compute
from gpulls._fits.centring import with_column
from gpulls._fits.reweighted.designs import centred, uncentred
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.flat import Loader
from gpulls._pipeline.iterate import End

_FEWEST_SHARING = 10  # problems, for which a basis is worth its fixed cost
_OPERANDS = {"coef": "x", "stderr": "errors", "dispersion": "scale"}  # of outputs, if not the same


@dataclass(frozen=True)
class OneKernel:
    """A `KernelFirst`."""

    loss: str
    settings: Mapping[str, float]
    intercept: bool = False

    effort: ClassVar[Effort] = Effort(times=30)

    @classmethod
    def of(cls, batch: Batch, loss: str, intercept: bool = False, **settings: float) -> "OneKernel":
        """For the batch as the caller gave it."""
        largest = float(np.finfo(batch.precision.dtype(np)).max)
        stored = {"largest": largest, "y_epsilon": precision_of(batch.b).epsilon}
        return cls(loss, settings | stored, intercept)

    def __call__(
        self, engine: Engine, batch: Batch, box: Box, load: Loader, careful: Compute
    ) -> Iterator[int]:
        if (design := self.design(engine, batch, precision_of(batch.a).epsilon)) is None:
            return careful(engine, batch, box)

        def attempt(engine: Engine, part: Batch, out: Record) -> Array:
            _, weights, extras = load(engine, part)
            given = {"weights": weights, **extras}
            arrays = {name: part.on_grid(x) for name, x in given.items() if x is not None}
            self.fill(engine, part, design, arrays, out._asdict())
            return left_in(out.status, OUT_OF_RANGE)

        def most() -> int:
            memory, swept = engine.memory, 8 * batch.m * (batch.n + 2)
            copied = _copied_bytes(engine, batch, box)
            return min(memory.chunk_bytes(engine.kernels) // copied, memory.in_place_bytes // swept)

        return attempted(engine, batch, box, attempt, careful, most, gathers_many=True)

    def answers(self, chunk: Chunk) -> End | None:
        """For clean problems, with OUT_OF_RANGE for those that are left. None if all would be."""
        engine, batch, count = chunk.engine, chunk.as_batch(), chunk.y.shape[0]
        if (design := self.design(engine, batch, chunk.epsilons[0])) is None:
            return None
        kinds = {"scale": float, "n_obs": np.int64, "iterations": np.int32, "status": np.int8}
        out = {name: chunk.xp.empty(count, dtype=kind) for name, kind in kinds.items()}
        out["x"] = chunk.xp.empty((count, batch.n))
        self.fill(engine, batch, design, {"weights": chunk.weights}, out)
        return End(out["x"], out["iterations"], out["status"])

    def design(self, engine: Engine, batch: Batch, epsilon: float) -> dict[str, Array] | None:
        """The basis that all the problems share, if any. None if the kernel cannot take them."""
        count, n = math.prod(batch.grid), batch.n + self.intercept
        takes = functools.partial(reweighted.takes, engine, self.loss, count, batch.m, n)
        takes_each, is_shared = takes(is_shared=False), math.prod(batch.a.shape[:-2]) == 1
        if is_shared and (count >= _FEWEST_SHARING or not takes_each) and takes(is_shared=True):
            a = to_numpy(batch.a).astype(float).reshape(1, batch.m, batch.n)
            if np.isfinite(a).all():
                return self._basis(engine, a, epsilon)
        return {} if takes_each else None

    def _basis(self, engine: Engine, a: Array, epsilon: float) -> dict[str, Array] | None:
        """It is found on the host, as one small matrix would take a GPU hundreds of launches."""
        assert engine.kernels is not None
        a, restore = (
            with_column(a, 1, True) if self.intercept else a,
            np.eye(a.shape[2] + self.intercept),
        )
        host = engine._replace(place=HOST, kernels=None, memory=Memory(HOST))
        one = Chunk(host, a, np.zeros(a.shape[:2]), None, None, None, epsilons=(epsilon, 0))
        one, _, centring = centred(one)
        restore = uncentred(np, restore[None], centring)[0].T
        return reweighted.shared_design(engine.kernels, one.a, restore, engine.tolerances)

    def fill(
        self,
        engine: Engine,
        batch: Batch,
        design: Mapping[str, Array],
        given: Mapping[str, Array],
        out: Mapping[str, Array],
    ) -> None:
        """The kernel works in double precision."""
        out = {_OPERANDS.get(name, name): x for name, x in out.items()}
        narrow = {name: x for name, x in out.items() if x.dtype == np.float32}
        wide = {
            name: out["wide"] if name == "x" else engine.place.xp.empty(x.shape)
            for name, x in narrow.items()
        }
        arrays = {name: batch.on_grid(x) for name, x in design.items()} or {"a": batch.a}
        arrays |= {"y": batch.b, **given, **out, **wide}
        reweighted.fit(engine, arrays, self.loss, omit_nan=batch.omit_nan, **self.settings)
        for name, x in narrow.items():
            x[...] = wide[name]


def _copied_bytes(engine: Engine, batch: Batch, box: Box) -> int:
    """At most, for each problem. What the kernel can read where it lies is not copied."""
    kernels, outputs, axes = engine.kernels, box.outputs, len(batch.grid)
    assert kernels is not None

    def copied(x: Array, is_flattened: bool) -> int:
        shape = x.shape[:axes]
        stays = kernels.can_read(x, DOUBLE) and not (is_flattened and (axes > 1 or batch.masks))
        return 0 if stays or math.prod(shape) == 1 else math.prod(x.shape[axes:])

    rest = (x for x in (batch.weights, *batch.masks, *batch.factors) if x is not None)
    numbers = (
        copied(batch.a, False) + copied(batch.b, False) + 2 * sum(copied(x, True) for x in rest)
    )
    is_lent = engine.place == outputs.home and not outputs.fields.wide.core[-1]
    return 8 * (1 + numbers) + (0 if is_lent else 2 * sum(x.nbytes for x in outputs.fields))
