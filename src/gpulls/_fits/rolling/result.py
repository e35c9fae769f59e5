"""The results of the rolling fits. They share a warm-up, in which no window can be full."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, to_numpy
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NONFINITE, OK, Status
from gpulls._fits.regression.result import RegressResult
from gpulls._fits.rolling.spans import Rolling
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

    _without_groups: ClassVar[str] = (
        "a rolling fit is for each row, and not for each group; leave groups= out, or for the "
        "error of each row under its own window, fit with residuals=True"
    )

    @classmethod
    def _upgrade(cls, given: dict[str, Any], trailing: int | None) -> int | None:
        super()._upgrade(given, trailing)
        given["_after_rows"] = given["status"].ndim - 1 - given.get("_row_axis", given.get("_axis"))
        return 0

    @property
    def _responses_lie_last(self) -> bool:
        return bool(self._after_rows)

    def _in_groups(self, first_rows: Callable[[int], Array]) -> Self:
        return self._with(_early=first_rows(self._warm_up))

    def _checked_status(self) -> Array:
        """With OK for the rows that come too early in their series or their group."""
        status = super()._checked_status().copy()
        if self._early is not None:
            return np.where(to_numpy(self._early) != 0, OK, status)
        status[(..., slice(self._warm_up), *(slice(None),) * self._after_rows)] = OK
        return status


def _dof(fit: Any) -> Array:
    return np.where(fit.status < NONFINITE, fit.n_obs - fit.rank, math.nan)


def _loglike(fit: Any) -> Array:
    dof, share = _dof(fit), 1.0 if fit.coef.dtype.kind == "c" else 0.5
    logs = np.where(
        dof == 0, -math.inf, 2 * np.log(fit._sigma, dtype=float) + np.log(dof / fit.n_obs)
    )
    return -share * fit.n_obs * (logs + math.log(math.pi / share) + 1)


def _squares_over(fit: Any, count: Array) -> Array:
    dof = _dof(fit)
    return np.where(dof == 0, 0.0, fit._sigma * (fit._sigma * (dof / count)))


# With an intercept, and no weights, ridge or decay, these follow from the other fields. To write
# them for every window would take a third of the time.
_FORMULAS: dict[str, Callable[[Any], Array]] = {
    "r2_adj": lambda fit: (
        1 - (1 - fit.r2) * (fit.n_obs - 1) / np.where(_dof(fit) > 0, _dof(fit), math.nan)
    ),
    "variance": lambda fit: fit._sigma**2,
    "variance_ml": lambda fit: _squares_over(fit, fit.n_obs),
    "loglike": _loglike,
    "dof": _dof,
    "rss": lambda fit: _squares_over(fit, 1),
}
DERIVED = tuple(_FORMULAS)


def _on_demand(name: str) -> Any:
    def field(fit: Any) -> Array:
        with np.errstate(all="ignore"):
            return _FORMULAS[name](fit).astype(fit.r2.dtype, copy=False)

    return functools.cached_property(field)


@record
class RollingRegressResult(ByWindows[ArrayT], RegressResult[ArrayT]):
    """What `rolling_regress` returns: a `RegressResult` for the window that ends at each row.

    Its `check()` ignores the rows that come too early for any window to have `min_obs`. With a
    `halflife`, `variance` and `dof` allow for the decay, and `variance` is then not `rss / dof`.
    """

    _asked_forecast_errors: Array = None
    _of_rows: ClassVar[tuple[str, ...]] = ()  # as each row is a problem here

    r2_adj, variance, variance_ml, loglike, dof, rss = map(_on_demand, DERIVED)

    def __post_init__(self) -> None:
        for name in DERIVED:
            if vars(self)[name] is None:
                del vars(self)[name]

    @property
    def residuals(self) -> ArrayT:
        """With `residuals=True`: each `y` less its value by the window that ends at its row.

        It has the shape of `status`, and is NaN for a row that is absent.
        """
        return cast(ArrayT, self._asked("residuals", "residuals=True"))

    @property
    def forecast_errors(self) -> ArrayT:
        """As `residuals`, but by the window of the row before, which has not seen this one."""
        return cast(ArrayT, self._asked("forecast_errors", "residuals=True"))
