"""The first derivative of `lstsq` by one kernel, where every problem is plain or has failed."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.options import options
from gpulls._core.precision import Precision
from gpulls._core.records.outputs import Field, allocate
from gpulls._dispatch.attempts import folds_once, in_place, try_one_fold
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run, walk
from gpulls._intake.problems import batch_from_arguments

_KNOWN = ("x", "given_status", "of_x", "of_rss")  # the batch's factors


class Gradients(NamedTuple):
    """The gradients of each problem, whatever it shares. One that is not wanted may be empty."""

    a: Array
    b: Array
    weights: Array
    ridge: Array

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int, wanted: Collection[str]) -> "Gradients":
        return cls(
            Field((m * ("a" in wanted), n), precision),
            Field((m,), precision),
            Field((m * ("weights" in wanted),), precision.real),
            Field((), precision.real),
        )


class _NotPlainError(Exception):
    pass


def plain_gradients(
    given: Mapping[str, Array],
    known: tuple[Array, ...],
    wanted: Collection[str],
    nan_policy: str,
    rcond: float | None,
    device: str | None,
) -> Gradients | None:
    """`given` has a, b, weights and ridge, with the same batch axes first. `known` has the x and
    the status that `lstsq` found, and the gradients of its x and its rss."""
    a, grid = given["a"], known[1].shape
    if a.shape[:-2] != grid and ("a" in wanted or given["weights"] is None):
        return None  # problems that share a matrix are better taken together
    if not math.prod(grid):
        return None
    batch, outputs = batch_from_arguments(
        **given,
        nan_policy=nan_policy,
        axis=-1,
        fields=lambda precision, m, n: Gradients.fields(precision, m, n, wanted),
    )
    batch = batch.apart()._replace(factors=tuple(map(outputs.in_order, known)))

    def compute(engine: Engine, part: Batch, box: Box) -> Gradients:
        out: Gradients = box.out or allocate(engine.place, part.grid, outputs.fields)
        if try_one_fold(engine, "lstsq_gradient", part, kernel_arrays(part, out)).size:
            raise _NotPlainError
        return out

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        if not folds_once(engine, "lstsq_gradient", batch):
            raise _NotPlainError
        return walk(in_place(engine, batch, box), batch, box, compute)

    with suppress(_NotPlainError), options(progress=False):
        found: Gradients = run(batch, outputs, device, batch.tolerances(rcond), steps, None)
        return found
    return None


def kernel_arrays(batch: Batch, out: Gradients) -> dict[str, Array]:
    known = dict(zip(_KNOWN, batch.factors, strict=True))
    with (place := home_of({"out": out.b})).activate():
        known["given_status"] = place.put(known["given_status"])
    return known | {f"of_{name}": x for name, x in out._asdict().items() if x.size}
