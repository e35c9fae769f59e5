"""The two sweeps over time, on one chunk of series in the engine's place.

Given `out`, arrays for the answer, a kernel writes there. The portable code makes its own.
"""

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import cancelled
from gpulls._core.records.outputs import Field, allocate, fields_of
from gpulls._dispatch.engine import Engine
from gpulls._kernels.calls import Call
from gpulls._portable.series import kalman, whittaker
from gpulls._portable.series.sweeps import Series, Smoothed, States, StateSpace

STATES = "mean[m,n], cov[m,n,n], loglike(), status():int8"


def smooth(engine: Engine, series: Series, out: Smoothed | None = None) -> Smoothed:
    if engine.kernels is None:
        return whittaker.smooth(engine.place.xp, series)
    fields = Smoothed(Field(series.y.shape[-1:], DOUBLE), Field((), "int8"))
    found: Smoothed = out or allocate(engine.place, series.grid, fields)
    engine.kernels.run(Call("whittaker", DOUBLE, series._asdict() | found._asdict()))
    return found


def gcv_score(engine: Engine, series: Series) -> Array:
    xp = engine.place.xp
    if engine.kernels is None:
        return whittaker.gcv_score(xp, series)
    score = xp.empty(series.grid, dtype=xp.float64)
    engine.kernels.run(Call("gcv", DOUBLE, series._asdict() | {"score": score}))
    return score


def smooth_states(
    engine: Engine, model: StateSpace, status: Array, out: States | None = None
) -> States:
    """`status`, that of the model, has all the batch axes."""
    precision = precision_of(model.z)
    noise = cancelled(precision.epsilon)
    if engine.kernels is None:
        return kalman.smooth(engine.place.xp, model, status, noise)
    fields = States._make(
        fields_of(STATES, precision, m=model.z.shape[-2], n=model.transition.shape[-1])
    )
    found: States = out or allocate(engine.place, status.shape, fields)
    arrays = model._asdict() | found._asdict() | {"model_status": status}
    engine.kernels.run(Call("kalman", precision, arrays, {"noise": noise}))
    return found
