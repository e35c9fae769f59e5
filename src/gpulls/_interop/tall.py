"""How a function takes rows that lie in many blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpulls._intake.pairing.axes import Arguments


class Tall(NamedTuple):
    """The steps of a function of `a` and `b` that can also be cut along its rows."""

    digest: Callable[[Arguments], Any]  # of a run of rows
    combine: Callable[[list[Any], str | None], Any]  # several digests into one, on a device
    finish: Callable[[Any, Arguments], Any]  # from that of all the rows to the result
    applies: Callable[[Arguments], bool] = lambda _: True
