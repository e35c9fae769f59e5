"""Pickles of results that have no version name their classes by the private modules of that day.

When such a class leaves its module, the module goes into this table. `tests/stored/` has them all.
"""

import importlib
import sys
from types import ModuleType
from typing import Any, NamedTuple

# For each module that is gone: the one that has its classes today.
_MOVED = {
    "_core.factors": "gpulls._portable.dense.factors",
    "_core.points": "gpulls._intake.reading.scales",
    "_portable.polynomial": "gpulls._portable.series.polynomial",
} | dict.fromkeys(
    (
        *("_core.results", "_scale", "_scale.lsmr", "_sparse", "_sparse.pursuit"),
        *("_fitting", "_fitting.basisfit", "_fitting.nnls", "_fitting.polyfit"),
        *("_fitting.regress_result", "_fitting.rolling"),
        *("_signal", "_signal.fir", "_signal.kalman", "_signal.prediction", "_signal.smooth"),
    ),
    "gpulls",
)


class _OldModel(NamedTuple):
    """What a regression knew of its columns."""

    intercept: bool
    axis: int
    columns: tuple[Any, ...]
    responses: tuple[Any, ...]


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # asked by tools that walk through every module
            raise AttributeError(name)
        home = importlib.import_module(_MOVED[self.__name__.removeprefix("gpulls.")])
        return _OldModel if name == "Model" else getattr(home, name)


sys.modules.update({f"gpulls.{old}": _Forwarder(f"gpulls.{old}") for old in _MOVED})
