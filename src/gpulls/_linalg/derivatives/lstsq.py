"""The derivatives of `lstsq`."""

from collections.abc import Collection

import numpy as np

from gpulls._core.precision import precision_of
from gpulls._linalg.derivatives.plain import Gradients, Seeded, plain_gradients
from gpulls._linalg.derivatives.systems import TracedSystem, as_truncated, system_of
from gpulls._pipeline.frameworks.operators import Arrays, Options, Point
from gpulls._pipeline.layers import modelled


def given_system(point: Point) -> TracedSystem:
    a = point.given["a"]
    return system_of(point, a, precision_of(point.found["x"]), precision_of(a).epsilon)


def answers(point: Point, system: TracedSystem, wanted: Collection[str]) -> Arrays:
    """`x`, and `rss` if it is wanted."""
    found, m = system.solve(system.b), point.given["b"].shape[-1]
    return {"x": found["x"], "rss": system.rss(found["r"][..., :m]) if "rss" in wanted else None}


def lstsq_model(point: Point, wanted: Collection[str]) -> Arrays:
    return answers(point, as_truncated(point, given_system(point)), wanted)


def _shortcut(
    given: Arrays, found: Arrays, seeds: Arrays, options: Options, moving: Collection[str]
) -> Gradients | None:
    zero, x = np.zeros((), np.float32), found["x"]
    of_x = seeds.get("x", np.broadcast_to(zero, (*(1,) * (x.ndim - 1), x.shape[-1])))
    known = Seeded(x, found["status"], of_x, seeds.get("rss"))
    settings = (options[name] for name in ("nan_policy", "rcond", "device"))
    return plain_gradients(given, known, moving, *settings)


LSTSQ_LAYER = modelled(lstsq_model, shortcut=_shortcut)
