"""Holds a trace to the model itself, on a sample of the series of a chunk."""

import random
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.devices import Place
from gpulls._dispatch import curves
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.nonlinear.tracing.schedule import Trace
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import keep


def program_of(xp: Namespace, trace: Trace, inputs: ModelInputs) -> curves.Program:
    """Its arrays have a row for each series, or one for all."""
    given = trace.columns or [np.zeros(inputs.t[0].shape[1])]
    own = [inputs.t[x] if isinstance(x, int) else xp.asarray(x[None, :]) for x in given]
    columns = xp.stack(xp.broadcast_arrays(*own), axis=1) if own[1:] else own[0][:, None, :]
    numbers = xp.asarray(trace.numbers[None, :])
    if (constants := inputs.constants) is not None:
        numbers = xp.broadcast_to(numbers, (constants.shape[0], numbers.shape[1]))
        numbers = xp.concat([constants, numbers], axis=1)
    return curves.Program(trace.tape, columns, numbers)


class Sample(NamedTuple):
    place: Place  # of the chunk
    total: int  # of its series
    rows: Array  # on the host

    @classmethod
    def of(cls, place: Place, total: int, size: int) -> "Sample":
        rows = random.Random(total).sample(range(total), min(size, total))
        return cls(place, total, np.sort(rows))

    def fetched(self, x: Array) -> Array:
        """Its rows of an array of the chunk, or the one row that they share."""
        if x.shape[0] > 1:
            x = narrowed(x, self.place.put(self.rows), self.total)
        return to_numpy(x)

    def agrees(self, model: Callee, trace: Trace, inputs: ModelInputs, x: Array) -> bool:
        """Whether the two give the same values, at the rows of x, (size, n), that are finite."""
        if not (rows := np.flatnonzero(np.isfinite(x).all(axis=1))).size:
            return True
        own, x = self._replace(rows=self.rows[rows]), x[rows]
        constants = None if inputs.constants is None else own.fetched(inputs.constants)
        inputs = ModelInputs(tuple(map(own.fetched, inputs.t)), constants)
        values, slopes = curves.values_on_host(program_of(np, trace, inputs), x)
        terms = np.abs(slopes * x[:, :, None]).sum(axis=1)  # which may cancel, in another order
        return model.agrees(inputs, x, values, keep(np, np.isfinite(terms), terms))
