"""Runs the kernels that take a traced model."""

from collections.abc import Mapping
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE
from gpulls._core.tape import Tape
from gpulls._dispatch.choice import cpu_kernels
from gpulls._dispatch.engine import Engine
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.curves.tape import source_of, words_of

MOST_PARAMETERS = 16  # as in _kernels/curves/model.h
LOSSES = ("linear", "huber", "poisson")  # as in _kernels/curves/observed.h
_MOST_ROWS_OF_FEW = 2048  # on a GPU, where one thread takes all the rows of a series


class Program(NamedTuple):
    """A tape with what it reads. Each array has the axes of the batch first, or 1 for them."""

    tape: Tape
    columns: Array  # (..., c, m)
    numbers: Array  # (..., q): its constants and its literals


def _call(
    kernels: Kernels, name: str, program: Program, arrays: Mapping[str, Array], **settings: float
) -> Call:
    tape, ones = program.tape, (1,) * (program.numbers.ndim - 1)
    words = kernels.place.put(words_of(tape).reshape(*ones, -1))
    given = {"columns": program.columns, "numbers": program.numbers, "tape": words, **arrays}
    settings |= {"scalars": tape.scalars, "slots": tape.slots}
    source = source_of(tape) if kernels.place.is_cuda else ""
    return Call(name, DOUBLE, given, settings, source=source)


def values_of(kernels: Kernels, program: Program, x: Array) -> tuple[Array, Array]:
    """The values, (N, m), and the derivatives, (N, n, m)."""
    xp, m = kernels.place.xp, program.columns.shape[-1]
    values, slopes = xp.empty((x.shape[0], m)), xp.empty((*x.shape, m))
    arrays = {"x": x, "values": values, "slopes": slopes}
    kernels.run(_call(kernels, "curve_values", program, arrays))
    return values, slopes


def values_on_host(program: Program, x: Array) -> tuple[Array, Array]:
    kernels = cpu_kernels(threads=1)
    assert not isinstance(kernels, str)
    return values_of(kernels, program, x)


def obstacle_to(engine: Engine, tape: Tape, problems: int, m: int, c: int, tries: int) -> str:
    """Why the kernel cannot take these series, or "" if it can."""
    if engine.kernels is None:
        return "the kernels cannot read these arrays"
    if isinstance(host := cpu_kernels(), str):  # which checks the trace
        return host
    sizes = {"m": m, "n": tape.n, "c": c, "tries": tries, "words": words_of(tape).size}
    room = {"scalars": tape.scalars, "slots": tape.slots, "has_weights": 1, "loss": 1}
    is_slow = engine.place.is_cuda and not engine.insist and m > max(_MOST_ROWS_OF_FEW, problems)
    if is_slow or not engine.kernels.ends_in_time("curve_fit", DOUBLE, **sizes):
        return "the series are too long for one thread of a GPU"
    return "" if host.has_room("curve_fit", DOUBLE, **sizes, **room) else "the series are too long"


def fit(
    kernels: Kernels, program: Program, arrays: Mapping[str, Array], loss: str, **settings: float
) -> None:
    """A series that the kernel leaves gets the status OUT_OF_RANGE."""
    kernels.run(_call(kernels, "curve_fit", program, arrays, loss=LOSSES.index(loss), **settings))
