"""The two sweeps over time, on one chunk of series in the engine's place.

Given `out`, arrays for the answer, a kernel writes there. The portable code makes its own.
"""

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.outputs import STATUS, Field, allocate
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT, cancelled
from gpulls._core.sweeps import Model, Series, Smoothed, States
from gpulls._dispatch.choice import TOO_LARGE, refuse_kernel
from gpulls._dispatch.engine import Engine
from gpulls._portable import kalman, whittaker


def engine_for(engine: Engine, kernel: str, batch: Batch, observed: int) -> Engine:
    kernels, itemsize = engine.kernels, batch.precision.itemsize
    if kernels is None or kernels.holds(kernel, batch.m, batch.n, observed, itemsize):
        return engine
    if engine.insist:
        refuse_kernel(TOO_LARGE)
    return engine.portable()


def smooth(engine: Engine, series: Series, out: Smoothed | None = None) -> Smoothed:
    if engine.kernels is None:
        return whittaker.smooth(engine.place.xp, series)
    fields = Smoothed(Field(series.y.shape[-1:], DOUBLE), STATUS)
    found: Smoothed = out or allocate(engine.place, series.grid, fields)
    engine.kernels.whittaker(series, found)
    return found


def gcv_score(engine: Engine, series: Series) -> Array:
    xp = engine.place.xp
    if engine.kernels is None:
        return whittaker.gcv_score(xp, series)
    engine.kernels.gcv(series, score := xp.empty(series.grid, dtype=xp.float64))
    return score


def state_fields(precision: Precision, m: int, n: int) -> States:
    return States(
        Field((m, n), precision), Field((m, n, n), precision), Field((), precision), STATUS
    )


def smooth_states(engine: Engine, model: Model, status: Array, out: States | None = None) -> States:
    """`status`, that of the model, has all the batch axes."""
    precision = precision_of(model.z)
    noise = cancelled(precision.epsilon)
    if engine.kernels is None:
        return kalman.smooth(engine.place.xp, model, status, noise)
    fields = state_fields(precision, model.z.shape[-2], model.transition.shape[-1])
    found: States = out or allocate(engine.place, status.shape, fields)
    found.status[...] = status
    engine.kernels.kalman(model, EXACT._replace(noise=noise), found)
    return found
