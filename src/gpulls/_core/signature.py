"""The notation in which a function declares its operands and outputs.

offset[m]      belongs to the rows, and is gathered and masked with them. The first such matrix is
               the design, and the first such vector holds the observations.
prior(n)       belongs to the coefficients, and is matched to the columns by its labels.
share()        belongs to the problem, and is matched to the groups by its labels.
?              It may be None.
N, _           A capital marks an axis that keeps its place whatever its name, and _ one that pairs
               with nothing.
:weights       It holds the weights.
:size          It is a number from 0 up, such as a ridge.
:keys, :list   It has a key for each row, or a tuple of numbers for each problem.
:deviations    It has a standard deviation for each row, which `flat` turns into weights.
:clock         It has a time for each row, which stays on the host.
:columns       It is one more matrix in the rows, read as a design is.
:points, :inputs            It is a vector from which the fit makes its own matrices.
:real, :square, :unmasked   It must be so.
:stacked       Its batch axes line up from the right.

An output may have a type, such as :int8, :double or :wide. With :rest it holds digits that only a
result in single precision keeps, and with =0 it starts as 0.
"""

import collections
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

OWNER = "self"  # the operand of a method that is its result
_ENTRY = re.compile(r"(\w+)([(\[])([\w,]*)[)\]](?::(\w+))?(\?|=0)?,?")
_DESIGNS = ("points", "inputs")  # vectors from which a fit makes its own matrices


class Entry(NamedTuple):
    """An operand or an output."""

    name: str
    core: tuple[str, ...]  # its axes within a problem
    kind: str = ""
    in_rows: bool = False  # whether its first axis is that of the observations
    mark: str = ""  # "?" for an operand that may be None, and "=0" for an output that starts as 0
    label: str = ""  # what a message calls it


def entries_of(side: str, labels: Mapping[str, str] = {}) -> dict[str, Entry]:
    found = {}
    for text in side.split():
        if not (parts := _ENTRY.fullmatch(text)):
            raise ValueError(f"{text} is neither an operand nor an output")
        name, core = parts[1], tuple(filter(None, parts[3].split(",")))
        marks = parts[4] or "", parts[2] == "[", parts[5] or ""
        found[name] = Entry(name, core, *marks, labels.get(name, name))
    return found


@functools.cache
def record_of(side: str) -> Any:
    """A named tuple with the entries of these outputs."""
    entries = entries_of(side)
    return collections.namedtuple("Record", entries)(**entries)


class Signature:
    """The operands, and the part that each plays."""

    def __init__(self, text: str, labels: Mapping[str, str] = {}) -> None:
        given, _, self.gives = text.partition("->")
        self.operands, self.outputs = entries_of(given, labels), entries_of(self.gives)
        rows = [x for x in self.operands.values() if x.in_rows]
        self.design = next((x for x in rows if len(x.core) > 1 or x.kind in _DESIGNS), None)
        vectors = (x for x in rows if len(x.core) == 1 and x.kind in ("", "unmasked"))
        self.observed = next(vectors, None)
        self.weights, self.size, self.clock = map(self._of_kind, ("weights", "size", "clock"))
        usual = self.design, self.observed, self.weights, self.size, self.operands.get(OWNER)
        self.extras = tuple(x for x in self.operands.values() if x not in usual)

    def _of_kind(self, kind: str) -> Entry | None:
        return next((x for x in self.operands.values() if x.kind == kind), None)

    @property
    def is_by_row(self) -> bool:
        """Whether each row ends a problem of its own, as it then has its own ridge."""
        return self.size is not None and self.size.in_rows

    @property
    def matrix(self) -> Entry | None:
        """The design, if the caller gives it as matrices."""
        return self.design if self.design and len(self.design.core) > 1 else None
