"""What the results of the rolling fits share: a warm-up, in which no window can be full."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, to_numpy
from gpulls._core.records.result import Result
from gpulls._core.status import ADVICE, OK, Status
from gpulls._fits.rolling.windows import Rolling
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Found


def with_warm_up(found: Found, request: Request, coef: Array) -> Found:
    return found | {"warm_up": Rolling(*request.options["rolling"]).fewest(coef.shape[-1]) - 1}


@dataclass(frozen=True, eq=False, repr=False)
class ByWindows(Result[ArrayT]):
    _after_rows: int = 0  # how many axes of `status` follow that of the rows
    _warm_up: int = 0
    _early: Array = None  # with groups: whether a row is within the warm-up of its own

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NO_DATA: "the window has too few rows present; lower min_obs"
    }

    @classmethod
    def _upgrade(cls, given: dict[str, Any], trailing: int | None) -> int | None:
        super()._upgrade(given, trailing)
        given["_after_rows"] = given["status"].ndim - 1 - given.get("_row_axis", given.get("_axis"))
        return 0

    @property
    def _responses_lie_last(self) -> bool:
        return bool(self._after_rows)

    def _at_places(self, places: Array) -> Self:
        return replace(self, _early=(places < self._warm_up).astype(np.int8))

    def _checked_status(self) -> Array:
        """With OK for the rows that come too early in their series or their group."""
        status = super()._checked_status().copy()
        if self._early is not None:
            return np.where(to_numpy(self._early) != 0, OK, status)
        status[(..., slice(self._warm_up), *(slice(None),) * self._after_rows)] = OK
        return status
