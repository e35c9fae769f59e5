"""Runs a race, on a CPU or a GPU. A time counts only if the answers agree."""

import functools
import inspect
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from racing.race import Data, Prepares, Race, Ready, Side, is_by_problem

SECONDS = 0.2  # of one turn
LONG_CALL = 0.5  # seconds, past which a call is not repeated within its turn, nor gets another


class Timed(NamedTuple):
    answer: Any
    figures: dict[str, float]  # with `seconds` among them


Clock: TypeAlias = Callable[[Ready], Timed]
Row: TypeAlias = dict[str, Any]  # the figures, `problems` and `digest`; or an `error`


def best_time(ready: Ready) -> Timed:
    """The first call may import or compile, so it is always repeated."""
    times: list[float] = []
    while len(times) < 2 or (times[-1] < LONG_CALL and sum(times[1:]) < SECONDS):
        answer = None  # so that its memory is reused
        ready.before()
        start = time.perf_counter()
        answer = ready.call()
        times.append(time.perf_counter() - start)
    return Timed(answer, {"seconds": min(times)})


def prepare(side: Side, data: Data, count: int) -> Ready:
    def given(name: str) -> Any:
        x = data[name]
        return x[: side.sample] if side.sample and is_by_problem(name, x, count) else x

    if isinstance(side.run, str):
        import gpulls

        code = compile(side.run, "a race", "eval")
        names = {name: getattr(gpulls, name) for name in code.co_names if name in gpulls.__all__}
        names |= {name: given(name) for name in code.co_names if name in data}
        return Ready(lambda: eval(code, names))
    function = side.run.function if isinstance(side.run, Prepares) else side.run
    wanted = inspect.signature(function).parameters
    call = functools.partial(function, **{name: given(name) for name in wanted if name in data})
    return call() if isinstance(side.run, Prepares) else Ready(call)


def measure(race: Race, side: Side, data: Data, clock: Clock = best_time) -> Row:
    """One turn of one side, in this process."""
    settings: Any = nullcontext()
    if side.options:
        import gpulls

        settings = gpulls.options(**side.options)
    with settings:
        answer, figures = clock(ready := prepare(side, data, race.count))
        digest = None if side.tolerance is None else race.digest(ready.read(answer), data)
    if digest is not None:
        digest = np.asarray(digest).astype(complex).ravel().view(float).tolist()
    return figures | {"problems": min(side.sample or race.count, race.count), "digest": digest}


def check(side: Side, found: Row, expected: Row) -> None:
    if side.tolerance is not None:
        limits = side.tolerance, side.tolerance
        np.testing.assert_allclose(found["digest"], expected["digest"], *limits, equal_nan=False)


def contest(
    sides: Sequence[Side], turn: Callable[[Side], Row], rounds: int = 1, expected: Row | None = None
) -> Iterator[tuple[Side, Row]]:
    """The sides take turns, and each is held to `expected`, or else to the first. Gives each one's
    best turn, or its error, as soon as it has had its last."""
    best: dict[str, Row] = {}
    for number in range(rounds):
        for side in sides:
            known = best.get(side.label, {"seconds": np.inf})
            if not number or known.get("seconds", np.inf) < LONG_CALL:
                try:
                    found = turn(side)
                    check(side, found, expected or best.get(sides[0].label, found))
                    best[side.label] = min(found, known, key=lambda row: row["seconds"])
                except Exception:  # the other sides may still be had
                    best[side.label] = {"error": traceback.format_exc(limit=-4)[-1500:]}
            if number == rounds - 1:
                yield side, {key: x for key, x in best[side.label].items() if key != "digest"}
