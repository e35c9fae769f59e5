"""What `glm` returns."""

from typing import Any, ClassVar, cast

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, Namespace
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Field
from gpulls._core.records.result import record
from gpulls._core.shapes import broadcast
from gpulls._core.status import ADVICE, Status
from gpulls._dispatch.runner import run_arrays
from gpulls._fits.regression.estimates import Estimates
from gpulls._fits.regression.model import Model
from gpulls._fits.reweighted.families import FAMILIES
from gpulls._intake.arguments import read_real
from gpulls._pipeline.operation import method
from gpulls._portable.statistics.student import AS_NORMAL


@record
class GLMResult(Estimates[ArrayT]):
    """The coefficients and statistics from `glm`.

    Its tests and limits are Wald's, by the normal distribution. A problem that is `UNBOUNDED` or
    `NOT_CONVERGED` keeps its last `coef`, `deviance`, `loglike` and `dispersion`, and has NaN for
    its errors. After any other failure they are all NaN.

    Attributes
    ----------
    coef, stderr
        The coefficients, the intercept first, in place of the observations of `y`; and their
        standard errors, from Fisher's information. An error is NaN if the data do not determine its
        coefficient.
    deviance
        Twice what the log-likelihood falls short of that of an exact fit, for a gamma with a
        dispersion of 1.
    loglike
        The log-likelihood, with its constants.
    dispersion
        That of the negative binomial, which is NaN if it was to be estimated from counts that are
        all 0; Pearson's estimate for the gamma; and else 1.
    iterations
        The number of steps that were tried.
    rank, n_obs, status
        As for `regress`.
    """

    coef: ArrayT
    stderr: ArrayT
    deviance: ArrayT
    loglike: ArrayT
    dispersion: ArrayT
    rank: ArrayT
    n_obs: ArrayT
    iterations: ArrayT
    status: ArrayT
    _family: str
    _model: Model
    _root: Array  # as in `Spread`, with σ in it, for the columns less their origins
    _wide: Array = None  # `coef` for those columns, if that has been rounded to single precision
    _level: Array = None  # if the model has origins

    _title: ClassVar[str] = "Generalised linear model"
    _statistic: ClassVar[str] = "z"
    _methods: ClassVar[tuple[str, ...]] = (
        "cov",
        "tvalues",
        "pvalues",
        "log_pvalues",
        "conf_int(level)",
        "t_test(c)",
        "f_test(c)",
        "predict(a)",
        "summary(index)",
    )
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: (
            "the data, the offset or the dispersion hold NaN or infinity, or the fit overflows; "
            'nan_policy="omit" drops rows with NaN, and a row whose offset is log(0) needs weight 0'
        ),
        Status.NOT_CONVERGED: "the fit ran out of steps; raise maxiter",
        Status.INFEASIBLE: (
            "a count or the dispersion is below 0, a share lies outside 0 to 1, or a gamma's y is "
            "not above 0; give that row weight 0, or for a binomial pass y / trials with "
            "weights=trials"
        ),
        Status.UNBOUNDED: (
            "the likelihood rises without end, as the columns separate the outcomes, or the counts "
            "are all 0 in one cell of the design; drop that column, or give that problem weight 0"
        ),
    }

    @property
    def _sigma(self) -> Array:
        return np.ones((1,) * self.status.ndim)

    @property
    def _dof_of_tests(self) -> Array:
        return self._map(lambda xp, x: xp.full_like(x, AS_NORMAL), self.deviance)

    def _exact_coef(self) -> Array:
        return self.coef if self._wide is None else self._wide

    def _description(self) -> list[str]:
        return [
            f"family {self._family}, observations {self.n_obs}, rank {self.rank}",
            f"deviance {self.deviance:.6g}, log-likelihood {self.loglike:.6g}, "
            f"dispersion {self.dispersion:.4g}",
        ]

    def predict(
        self, a: Any, *, offset: Any = None, groups: Any = None, device: str | None = None
    ) -> ArrayT:
        """The means of `y` for these rows, which take the place of the coefficients.

        `a` and `groups` are as for `RegressResult.predict`. `offset` has an entry for each row, or
        is shaped as the answer. It is 0 by default, whatever it was in the fit.
        """
        return cast(ArrayT, self._means(a, offset, groups=groups, device=device))

    @method("a[m,n], offset[m]:real? -> x[m]", called="predict")
    def _means(self, a: Any, offset: Any, *, groups: Any = None, device: Any = None) -> Array:
        def mean(xp: Namespace, *terms: Array) -> Array:
            return FAMILIES[self._family](xp).mean(sum(terms))

        terms = [links := self._predicted(a, device)]
        if offset is not None:
            axis = self._axis if self.status.ndim else links.ndim - 1
            terms.append(_lined_up(read_real("offset", offset).filled(), tuple(links.shape), axis))
        home = home_of({"the fit": links, "offset": terms[-1]})
        return run_arrays(mean, terms, home, device, Field((), precision_of(links)), 64)


def _lined_up(offset: Array, shape: tuple[int, ...], axis: int) -> Array:
    given = tuple(offset.shape)
    if offset.ndim < 2:
        offset = offset[(*(None,) * axis, ..., *(None,) * (len(shape) - axis - offset.ndim))]
    if broadcast(tuple(offset.shape), shape) != shape:
        raise ValueError(
            f"offset of shape {given} must be a scalar, or have shape {(shape[axis],)}, or "
            f"broadcast on as many axes to {shape}"
        )
    return offset
