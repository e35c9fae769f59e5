"""Finds the fastest way to call a model that gives each series the values that it has alone."""

import numpy as np

from gpulls._core.arrays import Array, Namespace, is_array, to_numpy
from gpulls._core.callbacks import NeedsHostError, for_place
from gpulls._core.devices import HOST
from gpulls._core.precision import precision_of
from gpulls._core.threads import checkpoint
from gpulls._fits.nonlinear.model import Callee, ModelInputs, Way, one_at_a_time
from gpulls._fits.nonlinear.watch import current_watch
from gpulls._pipeline.iterate import narrowed
from gpulls._pipeline.trees import map_arrays

_VARIATION = 0.03  # of each parameter, from one series of a check to the next
_FIRST_TRIES = 8  # series, before a batch of one is tried in the place of scalars


def routed(
    callee: Callee, inputs: ModelInputs, x: Array, bounds: tuple[Array, Array] | None = None
) -> Callee | None:
    """None if it fails for every series, which the watch notes. With `bounds`, x is a start."""
    errors = current_watch.get().errors
    if isinstance(found := _first_success(callee, inputs, x), Exception):
        errors.setdefault(callee.name, found)
        return None
    errors[callee.name] = None
    (callee, first), place, count = found, callee.place, x.shape[0]
    # They are never as many as the points, which would hide a mix-up of the axes.
    rows = [first, count // 2, count - 1, count // 3][: 3 + (inputs.t[0].shape[1] == 3)]
    sample = place.xp.asarray(rows, device=place.device)
    inputs, x, bounds = narrowed((inputs, x, bounds), sample, count)
    return _fastest(callee, inputs, _varied(place.xp, x, *bounds) if bounds else x)


def _fastest(callee: Callee, inputs: ModelInputs, x: Array) -> Callee:
    """By its values for these few series."""
    place = callee.place
    ways: list[Way] = ["apart", "checked"] if place.xp is np or place.is_cuda else ["checked"]
    refusal = None
    for way, spreads in ((way, spreads) for way in ways for spreads in (False, True)):
        trial = callee._replace(way=way, spreads_points=spreads)
        watched = for_place(callee.name, callee.function, place) if way == "checked" else None
        try:
            with one_at_a_time():
                values = trial._replace(function=watched or callee.function).batched(inputs, x)
        except MemoryError:
            raise
        except Exception as error:
            refusal = error if isinstance(error, NeedsHostError) else refusal
            continue
        if trial.agrees(inputs, x, values):
            return trial
    if refusal:  # which is no loss for a model that would take the loop on the host too
        on_host = map_arrays(lambda _, y: to_numpy(y), (inputs, x))
        if _fastest(callee._replace(place=HOST), *on_host).way != "loop":
            raise refusal
    return callee


def _first_success(callee: Callee, inputs: ModelInputs, x: Array) -> tuple[Callee, int] | Exception:
    """How it takes one series, and the first for which it does."""
    xp, (count, n), m = callee.place.xp, x.shape, inputs.t[0].shape[1]
    count = 1 if inputs.is_shared and xp.all(x == x[:1, :]) else count
    errors: list[Exception] = []
    for rows in (range(min(count, _FIRST_TRIES)), range(_FIRST_TRIES, count)):
        for trial in (callee, callee._replace(takes_scalars=False)):
            call = trial.calls(inputs, x)
            for i in rows:
                checkpoint()
                try:
                    with one_at_a_time():
                        trial.read_one(found := call(i), m, n)
                except MemoryError:
                    raise
                except Exception as error:
                    errors = errors or [error]
                    continue
                if is_array(found):
                    trial = trial._replace(epsilon=precision_of(to_numpy(found)).epsilon)
                return trial, i
    return errors[0]


def _varied(xp: Namespace, x: Array, lower: Array, upper: Array) -> Array:
    """Parameters near x that differ in each row, since equal rows would hide any mixing."""
    shares = xp.cumulative_sum(xp.full_like(x, _VARIATION), axis=0) - _VARIATION
    size = xp.where(x == 0, 1.0, xp.abs(x))
    up, down = xp.minimum(size, upper - x), xp.minimum(size, x - lower)
    return x + shares * xp.where(up >= down, up, -down)
