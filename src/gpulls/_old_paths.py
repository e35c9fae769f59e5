"""Pickles of results that have no version name their classes by the private modules of that day.

When such a class leaves its module, the module goes into this table. `tests/stored/` has them all.
"""

import importlib
import sys
from types import ModuleType

# For each module that is gone: the one that has its classes today.
_MOVED = {
    "gpulls._core.factors": "gpulls._portable.dense.factors",
    "gpulls._core.points": "gpulls._intake.reading.scales",
    "gpulls._core.results": "gpulls._linalg.result",
    "gpulls._fitting.nnls": "gpulls._fitting.constrained.nnls",
    "gpulls._fitting.regress_result": "gpulls._fitting.regression.result",
    "gpulls._portable.polynomial": "gpulls._portable.series.polynomial",
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # asked by tools that walk through every module
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


sys.modules.update({old: _Forwarder(old) for old in _MOVED})
