"""What the pipeline knows of a function, and a call of one on its way down."""

import functools
import importlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeAlias

from gpulls._core.arrays import is_dask_array
from gpulls._core.signature import OWNER, Entry, Signature
from gpulls._intake.arguments import read_argument, read_real
from gpulls._intake.clocks import read_clock
from gpulls._intake.grouping.clusters import read_clusters
from gpulls._intake.grouping.groups import Groups
from gpulls._intake.pairing.axes import Operands, given
from gpulls._intake.points import read_points
from gpulls._intake.regressors import read_regressors

DECLARED: dict[str, "Declaration"] = {}


class Request(NamedTuple):
    declared: "Declaration"
    operands: Operands  # as the caller gave them, or as they have been read
    axis: Any
    nan_policy: str
    device: str | None
    options: dict[str, Any]  # the function's own, which have been checked
    groups: Groups | None = None  # of the rows, if the function is to read them in place

    def operand(self, entry: Entry | None) -> Any:
        return None if entry is None else self.operands.get(entry.name)

    @property
    def design(self) -> Any:
        return self.operand(self.declared.signature.design)

    def with_design_read(self) -> "Request":
        if (entry := self.declared.signature.design) is None:
            return self
        operands = self.operands | {entry.name: self._design_read(entry)}
        if (clock := self.declared.signature.clock) and self.operand(clock) is not None:
            operands[clock.name] = read_clock(clock.label, operands[clock.name])
        return Request(self.declared, operands, *self[2:])

    def with_all_read(self) -> "Request":
        """Every array in a plain form that can be cut, and that is never read again.

        Those of Dask stay as they are, until each block has come.
        """
        signature, operands = self.declared.signature, dict(self.with_design_read().operands)
        for entry in signature.operands.values():
            if operands.get(entry.name) is None and entry.mark != "?":
                raise TypeError(f"{entry.label} must hold numbers, not None")
        for entry, x in given(signature, operands):
            if entry.kind == "list":
                operands[entry.name] = tuple(_read(entry, item) for item in x)
            elif entry not in (signature.design, signature.clock):
                operands[entry.name] = _read(entry, x)
        return self._replace(operands=operands)

    def _design_read(self, entry: Entry) -> Any:
        if (x := self.operands.get(entry.name)) is None and entry.mark == "?":
            return None
        if OWNER in self.operands:
            return x if is_dask_array(x) else self.operands[OWNER]._read(x)
        if self.declared.read:
            return self.declared.read(x, **self.options)
        return read_points(x) if entry.kind == "points" else _read(entry, x)


def _read(entry: Entry, x: Any) -> Any:
    if entry.kind == "columns":
        return read_regressors(x, False, entry.label).a
    if is_dask_array(x) or (isinstance(x, int | float) and not entry.in_rows):
        return x
    if entry.kind == "keys":
        return read_clusters(entry.label, x)
    return (read_real if entry.kind in ("weights", "size") else read_argument)(entry.label, x)


Stage: TypeAlias = Callable[[Request], Any]


class Tall(NamedTuple):
    """The steps of a fit that can also be cut along its rows."""

    digest: Stage  # of a run of rows
    combine: Callable[[list[Any], str | None], Any]  # several digests into one, on a device
    finish: Callable[[Any, Request], Any]  # from that of all the rows to the result
    applies: Callable[[Request], bool] = lambda _: True


class Callbacks(NamedTuple):
    """Functions of the caller's that a framework must see at work, ahead of a layer."""

    functions: Callable[[Request], Sequence[Callable[..., Any]]]
    points: Callable[[Any, Request], Sequence[Any]]  # their arguments, given the framework
    attach: Callable[[Any, Any], Any] = lambda found, _: found  # them to the answer


class Layer(NamedTuple):
    """How PyTorch and JAX differentiate, map and compile a function."""

    call: Callable[..., Any]  # takes the framework, the request, and any values of callbacks
    applies: Callable[[Request], bool] = lambda _: True
    callbacks: Callbacks | None = None


@dataclass(eq=False, repr=False)
class Declaration(ABC):
    """A function, as the stages of the pipeline see it."""

    name: str  # of the public function, and then any word that tells its variants apart
    text: str  # the signature
    _: KW_ONLY
    labels: Mapping[str, str] = field(default_factory=dict)  # of operands, if not their names
    read: Callable[..., Any] | None = None  # reads the design, given the options
    shortcut: Stage | None = None  # gives the answer of a small call, or None
    ragged: Callable[[Request], bool] | None = None  # whether it can take `Request.groups`
    reads: tuple[
        str, ...
    ] = ()  # for a method that is quick on one row: the only fields that it uses
    tall: Tall | None = None
    layer: Layer | None = None
    may_pad: bool = True  # whether groups of unequal size may be filled up with absent rows
    may_cut: bool = True  # whether Dask may give it some of the problems at a time
    may_thread: bool = True  # whether groups may be solved on several threads

    def __post_init__(self) -> None:
        self.signature, frame = Signature(self.text, self.labels), sys._getframe()
        while frame.f_back and frame.f_globals["__name__"].startswith(_MAKERS):
            frame = frame.f_back
        self._module, DECLARED[self.name] = frame.f_globals["__name__"], self

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, as a function is."""
        return _declared_in, (self._module, self.name)

    @property
    def function(self) -> str:
        return self.name.partition(" ")[0]

    @functools.cached_property
    def with_groups(self) -> Signature:
        return Signature(self.text.replace("->", "groups[m]:keys ->"), self.labels)

    @abstractmethod
    def work(self, request: Request, is_plain: bool = False) -> Any:
        """The answer, for operands that are all in memory, and have no labels left to match.

        `is_plain` says that they are known to be numbers, or arrays of NumPy or CuPy.
        """


_MAKERS = ("gpulls._pipeline.", "dataclasses")


def _declared_in(module: str, name: str) -> Declaration:
    importlib.import_module(module)
    return DECLARED[name]
