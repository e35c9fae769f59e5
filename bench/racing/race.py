"""A race is some data, a call of gpulls, its peers, and how their answers are compared."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

CHECKED = 5  # the first problems, whose answers are compared
OURS = "gpulls"

# Seeded, so that every process makes the same. Names in capitals are constants, which no side
# cuts, copies or moves to a GPU.
Data: TypeAlias = Mapping[str, Any]


def first(answer: Any, _: Data) -> Any:
    return answer[:CHECKED] if np.ndim(answer) else answer


def sizes(answer: Any, _: Data) -> Any:
    """Without the signs, which a factorization is free to choose."""
    return np.abs(answer[:CHECKED])


class Ready(NamedTuple):
    """A call whose data are in its own kind of table or array. Only `call` is timed."""

    call: Callable[[], Any]
    read: Callable[[Any], Any] = lambda answer: answer  # lays its answer out as that of gpulls
    before: Callable[[], Any] = lambda: None


class Prepares(NamedTuple):
    """Marks a function that gives a `Ready`, in place of the answer."""

    function: Callable[..., Ready]


class Side(NamedTuple):
    label: str
    # An expression of the names in gpulls and in the data, or a function that takes data by name.
    run: str | Callable[..., Any] | Prepares
    sample: int = 0  # if not 0, it is a loop, and is timed on so many problems
    tolerance: float | None = (
        1e-7  # more if it stops short of the answer; None if it solves nothing
    )
    # Its environment. The one with gpulls has PyTorch and JAX, and the other every other peer.
    where: Literal["gpulls", "peers"] = "peers"
    options: Mapping[str, Any] = {}  # of gpulls

    @property
    def is_rival(self) -> bool:
        """Whether a user could take it instead of gpulls."""
        return not isinstance(self.run, str) and self.tolerance is not None


class Race(NamedTuple):
    job: str  # what the docs call it
    data: Callable[[int], Data]  # for so many problems
    count: int
    call: str | Prepares
    peers: tuple[Side, ...]
    digest: Callable[[Any, Data], Any] = first  # the numbers on which all sides must agree
    options: Mapping[str, Any] = {}
    on_gpu: bool = False  # whether a GPU runs it too; the problems must be on the first axis

    @property
    def ours(self) -> Side:
        return Side(OURS, self.call, where="gpulls", options=self.options)


def variant(label: str, call: str, tolerance: float | None = None, **options: Any) -> Side:
    """Another call of gpulls, which shows what a feature costs."""
    return Side(label, call, tolerance=tolerance, where="gpulls", options=options)


def is_by_problem(name: str, x: Any, count: int) -> bool:
    return isinstance(x, np.ndarray) and not name.isupper() and x.shape[:1] == (count,)
