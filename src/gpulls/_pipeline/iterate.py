"""The one loop of every iteration over a batch, in which each problem ends in its own time."""

import itertools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.progress import report_ahead
from gpulls._core.status import NOT_CONVERGED, OK
from gpulls._core.threads import checkpoint

_Tree = TypeVar("_Tree")
RUNNING = -1  # in the place of a status, for a problem that goes on
# A step costs about as much for this share of a chunk as for one problem. So where there are many
# chunks, that share of each waits for the others, and they start again together.
_STRAGGLING = 64


class Pace:
    """How the problems of one chunk are getting on."""

    def __init__(self, count: int, may_wait: bool) -> None:
        self.count, self.few = count, count // _STRAGGLING if may_wait else 0
        self.waiting: list[Array] = []  # the places of those whose answers are not to be used
        self._finished = 0

    def reach(self, finished: int) -> None:
        """A fit may iterate twice, and only what is more than before is news."""
        if finished > self._finished:
            report_ahead(finished - self._finished)
            self._finished = finished


current_pace: ContextVar[Pace | None] = ContextVar("gpulls pace", default=None)


class End(NamedTuple):
    state: Any
    steps: Array  # int32
    status: Array


def narrowed(x: _Tree, indices: Array, count: int, axis: int = 0) -> _Tree:
    """Some of `count` problems, of an array or a tuple. One that has fewer is shared, and stays."""
    found: Any = x
    if hasattr(x, "narrowed"):
        found = x.narrowed(indices, count)
    elif isinstance(x, tuple):
        items = [narrowed(item, indices, count, axis) for item in x]
        found = type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    elif getattr(found, "ndim", 0) and found.shape[axis] == count:
        found = namespace(x).take(x, indices, axis=axis % found.ndim)
    return found  # type: ignore[no-any-return]


def iterate(
    fixed: Any,
    state: Any,
    step: Callable[[Any, Any, int], tuple[Any, Array]],
    maxiter: int | None,
    *,
    ended: Array | None = None,
    keep: Callable[[Any, Any], Any] = lambda _, state: state,
    spent: Callable[[Any, int], Array] | None = None,
    may_narrow: Callable[[int, int], bool] = lambda _, __: True,
    axis: int = 0,
    pace: Pace | None = None,
) -> End:
    """Repeats `state, ended = step(fixed, state, turn)`, on the problems that have not ended.

    `fixed` and `state` are arrays or tuples, with the problems on `axis`. `ended` is true for a
    problem that is done, or is its status, or `RUNNING`. It may be given for the start too. A
    problem that reaches `maxiter` is `NOT_CONVERGED`. If `fixed` has `places`, its problems are
    those of the chunk under way, whose progress is reported, and whose stragglers may wait. Any
    others report theirs only to a `pace` that is given.

    `keep(fixed, state)` is what is wanted of a problem that ends. `spent(state, turn)` counts its
    steps, if not by the turns. Where a step leaves a problem that has ended as it is,
    `may_narrow(running, count)` may put off dropping it.
    """
    pace = pace if getattr(fixed, "places", None) is None else current_pace.get()
    parts: list[Any] = []
    order, total = None, 0
    for turn in itertools.count(int(ended is None)):
        if turn:
            checkpoint()
            state, ended = step(fixed, state, turn)
        assert ended is not None
        xp, count = namespace(ended), ended.shape[0]
        is_done = ended if ended.dtype == xp.bool else ended != RUNNING
        steps = spent(state, turn) if spent else None
        leaves, total = is_done, total or count
        if maxiter is not None and (steps is not None or turn >= maxiter):
            leaves = xp.ones_like(is_done) if steps is None else is_done | (steps >= maxiter)
        running = count - (leaving := xp.nonzero(leaves)[0]).shape[0]
        if pace:
            pace.reach((total - running) * min(pace.count, total) // total)  # it may have copies
            if 0 < running <= pace.few:
                pace.waiting.append(xp.take(fixed.places, xp.nonzero(~leaves)[0]))
                running = 0
        if running and (running == count or not may_narrow(running, count)):
            continue
        steps = xp.full_like(is_done, turn, dtype=xp.int32) if steps is None else steps
        status = xp.full_like(is_done, OK, dtype=xp.int8) if ended is is_done else ended
        found = End(keep(fixed, state), steps, xp.where(is_done, status, NOT_CONVERGED))
        if not running and not parts:
            return found
        order = xp.cumulative_sum(xp.ones_like(steps, dtype=xp.int64)) if order is None else order
        if not running:
            return _in_order(xp, [*parts, (order, found)], axis)
        parts.append(narrowed((order, found), leaving, count, axis))
        rest = xp.nonzero(~leaves)[0]
        order, fixed, state = narrowed((order, fixed, state), rest, count, axis)
    raise AssertionError


def _in_order(xp: Namespace, parts: list[tuple[Array, End]], axis: int) -> End:
    order = xp.argsort(xp.concat([own for own, _ in parts]))

    def joined(first: Any, *others: Any) -> Any:
        if isinstance(first, tuple):
            items = map(joined, first, *others)
            return type(first)(*items) if hasattr(first, "_fields") else tuple(items)
        if first is None:
            return None
        return xp.take(xp.concat([first, *others], axis=axis), order, axis=axis % first.ndim)

    end: End = joined(*(found for _, found in parts))
    return end
