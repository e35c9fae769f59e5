"""The public `robust_lstsq`."""

import functools
from collections.abc import Hashable
from typing import Any, ClassVar, Literal, Self, cast, get_args

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.checks import check_choice, check_count, check_size
from gpulls._core.precision import precision_of
from gpulls._core.records.naming import COEFFICIENT
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, Status
from gpulls._fits.regression.model import pairing_axis, products
from gpulls._fits.reweighted.estimators import Estimator, run_again, run_fit
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.reading.libraries import is_table
from gpulls._intake.regressors import picked_columns
from gpulls._pipeline.fit import SYSTEMS, Fit
from gpulls._pipeline.operation import method

RobustLoss = Literal["huber", "bisquare", "l1"]
_ON_DEMAND = ("weights", "stderr", "cov")


def robust_lstsq(
    a: Any,
    b: DataT,
    *,
    loss: RobustLoss = "huber",
    tuning: float | None = None,
    quantile: float | None = None,
    maxiter: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "RobustResult[DataT]":
    """Fit a·x to b with a loss that resists outliers, for every problem of a batch.

    Each residual is multiplied by the square root of its weight before the loss is applied. The
    work is done in double precision, and the result has the precision of the data.

    Parameters
    ----------
    a, b, weights, nan_policy, axis, dim, groups, device
        As for `lstsq`.
    loss
        - `"huber"`: squares up to `tuning` scales, and absolute values beyond.
        - `"bisquare"`: Tukey's, under which a residual past `tuning` scales has no weight at all.
          It may have several minima, and this finds the one that least squares leads to.
        - `"l1"`: least absolute deviations, or quantile regression, solved exactly. Real data only.
    tuning
        By default 1.345 for `"huber"` and 4.685 for `"bisquare"`, as in statsmodels' `RLM`.
    quantile
        For `"l1"`: between 0 and 1, and by default 0.5.
    maxiter
        The most steps: by default 1,000, and for `"l1"` 50 more for each column. A problem that
        needs more is `NOT_CONVERGED`, and keeps its last x.
    ridge
        As for `lstsq`, in each reweighted solve. Not for `"l1"`.

    Returns
    -------
    RobustResult
        With `x`, `scale`, `n_obs`, `iterations` and `status`; and on demand `stderr`, `cov`,
        `weights` and `predict()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> line = np.column_stack([np.ones(7), np.arange(7)])
    >>> fit = gpulls.robust_lstsq(line, [1, 3, 5, 100, 9, 11, 13], loss="bisquare")
    >>> fit.x.round(9), fit.weights.round(9)
    (array([1., 2.]), array([1., 1., 1., 0., 1., 1., 1.]))
    """
    rule = _checked(loss, tuning, quantile, maxiter, ridge)
    usual = {"nan_policy": nan_policy, "axis": axis, "dim": dim, "groups": groups, "device": device}
    given = {"a": a, "b": b, "weights": weights, "ridge": ridge}, usual | {"rule": rule}
    found: RobustResult[DataT] = ROBUST(given[0], **given[1])
    vars(found)["_given"] = given
    return found


def _checked(loss: Any, tuning: Any, quantile: Any, maxiter: Any, ridge: Any) -> Estimator:
    check_choice("loss", loss, get_args(RobustLoss))
    if quantile is not None and loss != "l1":
        raise ValueError(f'quantile has no meaning with loss="{loss}"; pass loss="l1"')
    for name, x in (("tuning", tuning), ("ridge", ridge)):
        if x is not None and loss == "l1":
            raise ValueError(f'{name} has no meaning with loss="l1"; leave it out')
    tuning, quantile = check_size("tuning", tuning), check_size("quantile", quantile)
    if tuning == 0:
        raise ValueError("tuning must be more than 0")
    if quantile is not None and not 0 < quantile < 1:
        raise ValueError(f"quantile must lie between 0 and 1, not be {quantile}")
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 1)
    return Estimator(Loss(loss, tuning or Loss.usual(loss).tuning, quantile or 0.5), maxiter)


@record
class RobustResult(Result[ArrayT]):
    """What `robust_lstsq` returns. `x` and `scale` are NaN where a problem has no answer.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`.
    scale
        The median |residual| over 0.6745, which estimates σ. It is 0 where most rows fit exactly.
    iterations
        The reweighted solves, or the steps of the simplex.
    n_obs, status
        As for `lstsq`.
    """

    x: ArrayT
    scale: ArrayT
    n_obs: ArrayT
    iterations: ArrayT
    status: ArrayT
    _wide: Array = None  # `x` before it was rounded to single precision, if it was

    _methods: ClassVar[tuple[str, ...]] = ("stderr", "cov", "weights", "predict(a)")
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NOT_CONVERGED: "the fit ran out of steps; raise maxiter"
    }

    @functools.cached_property
    def weights(self) -> ArrayT:
        """The factor from 0 to 1 that the loss gives each row, shaped as the broadcast `b`.

        It is 0 for an absent row. For `"l1"` it is scale / |residual|, but at most 1. The fit is
        run again for it on first use, so the data must not have changed.
        """
        return cast(ArrayT, self._again(_WEIGHTS, "weights"))

    @functools.cached_property
    def stderr(self) -> ArrayT:
        """The standard errors, shaped as `x`.

        They are the default ones of statsmodels' `RLM`. For `"l1"` they come from the density of
        the residuals near 0. An error is NaN after a failure, if the data do not determine its
        coefficient, or if they leave no residual. So it is for a quantile that has fewer rows
        beyond it than coefficients. The fit is run again for them, as for `weights`.
        """
        return cast(ArrayT, self._errors("stderr"))

    @functools.cached_property
    def cov(self) -> ArrayT:
        """The covariance matrix that goes with `stderr`, on two axes after those of `status`."""
        return cast(ArrayT, self._errors("cov"))

    def _errors(self, wanted: str) -> Array:
        found = self._again(_ERRORS, wanted)
        vars(self).update(stderr=found.stderr, cov=found.cov)
        return getattr(found, wanted)

    def _again(self, fit: Fit, wanted: str) -> Any:
        if "_given" not in vars(self):
            raise ValueError(
                f"this copy of the result has no data; read {wanted} before you store it"
            )
        operands, keywords = vars(self)["_given"]
        return fit(operands, **keywords)

    @method("a[m,n] -> x[m]")
    def predict(self, a: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted values for these rows, which take the place of the coefficients.

        `a` is one matrix for all the problems, or has batch axes as in the fit. The columns of a
        table are matched by name. With `groups`, each row is given to the fit of its own group.
        """
        given, x = self._read(a), self.x if self._wide is None else self._wide
        rows, n = Argument(given.filled(), None, given.spelling), x.shape[self._axis]
        if (shape := tuple(rows.values.shape))[1:][-1:] != (n,):
            mend = "for one row, pass [a]" if shape == (n,) else "give it the columns of the fit"
            raise ValueError(f"a must have shape (..., m, {n}), not {shape}; {mend}")
        precision = precision_of(rows.values) | precision_of(self.x)
        axis = pairing_axis(rows.values, x, self._axis)
        return cast(ArrayT, products(rows, x, axis, precision, device))

    def _read(self, design: Any) -> Argument:
        return read_argument("a", picked_columns(design, self._columns))

    @property
    def _columns(self) -> list[Any]:
        return [] if (labels := self._naming.columns.labels()) is None else labels.tolist()

    def _picks_columns(self, design: Any) -> bool:
        return bool(self._columns and is_table(design))

    def compute(self, **keywords: Any) -> Self:
        """Compute all the Dask arrays of this result in one pass, but none that is on demand."""
        vars(found := super().compute(**keywords)).update(self._extras("_given", *_ON_DEMAND))
        return found

    def _extras(self, *names: str) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name in names}

    def __getstate__(self) -> dict[str, Any]:
        """The state, with all that has been read on demand, but never with the data."""
        return super().__getstate__() | {"read": self._extras(*_ON_DEMAND)}

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        vars(self).update(state.get("read", {}))


@record
class _RobustErrors(Result[ArrayT]):
    stderr: ArrayT
    cov: ArrayT
    status: ArrayT

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"cov": (COEFFICIENT, COEFFICIENT)}


_RobustErrors.__module__ = __name__  # where a worker of Dask finds it
_OPERANDS = f"{SYSTEMS}, ridge():size?"
ROBUST = Fit(
    "robust_lstsq",
    f"{_OPERANDS} -> x(n), wide(n):wide, scale():real, n_obs():int64, iterations():int32, "
    "status():int8",
    RobustResult,
    run_fit,
    has_gradient=False,
)
_WEIGHTS = Fit(
    "RobustResult.weights", f"{_OPERANDS} -> weights[m]:real", None, run_again, has_gradient=False
)
_ERRORS = Fit(
    "RobustResult.stderr",
    f"{_OPERANDS} -> stderr(n):real, cov(n,n), status():int8",
    _RobustErrors,
    run_again,
    has_gradient=False,
)
