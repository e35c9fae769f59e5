"""What `regress` returns, and what is derived from it on demand."""

from typing import Any, ClassVar, Literal, Self, cast

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import (
    Array,
    device_of,
    namespace,
)
from gpulls._core.checks import check_choice
from gpulls._core.records.result import record
from gpulls._core.status import ADVICE, Status
from gpulls._fits.regression import uncertainty
from gpulls._fits.regression.estimates import Estimates
from gpulls._fits.regression.gradient import predicted_values
from gpulls._fits.regression.model import Model
from gpulls._pipeline.layers import by_steps
from gpulls._pipeline.operation import method


@record
class RegressResult(Estimates[ArrayT]):
    """The coefficients and statistics from `regress`.

    If a problem failed, all its fields but `rank`, `n_obs` and `status` are NaN.

    Attributes
    ----------
    coef, stderr
        The coefficients, the intercept first, in place of the observations of `y`; and their
        standard errors. An error is NaN if the data do not determine its coefficient, or leave no
        residual to estimate it from.
    r2, r2_adj
        The share of the weighted sum of squares that the fit explains, plain and adjusted for
        `dof`. That sum is about the mean if the model can fit a constant, and else about 0.
    variance, variance_ml
        σ², as `rss / dof` and as `rss / n_obs`.
    loglike
        The normal log-likelihood, at `variance_ml`.
    dof
        `n_obs − rank`, as a float, less the rank of any controls and fixed effects. With a ridge,
        `n_obs` less the trace of the hat matrix.
    rss, rank, n_obs, status
        As for `lstsq`. Beside controls or fixed effects, `rank` is what the columns of `a` add.
    """

    coef: ArrayT
    stderr: ArrayT
    r2: ArrayT
    r2_adj: ArrayT
    variance: ArrayT
    variance_ml: ArrayT
    loglike: ArrayT
    dof: ArrayT
    rss: ArrayT
    rank: ArrayT
    n_obs: ArrayT
    status: ArrayT
    _correlation: Array  # None unless the fit has no root
    _model: Model
    _negligible: Array = None  # as in `Regression`
    _level: Array = None  # if the model has origins
    _sigma: Array = None
    _blur: Array = None
    _root: Array = None  # as in `Spread`, for the columns less their origins
    _middle: Array = None
    _test_dof: Array = None  # if a test has other degrees of freedom than `dof`
    _plus: Array = None
    _minus: Array = None
    _blind: Array = None
    _floor: Array = None
    _remainder: Array = None
    _root_remainder: Array = None
    _asked_residuals: Array = None
    _asked_rho: Array = None

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.SINGULAR: "the covariance in noise= is not positive definite; add to its diagonal",
        Status.NOT_CONVERGED: "the keys of absorb= are too loosely connected; pass the dummies of "
        "the smallest as controls=",
    }
    _of_rows: ClassVar[tuple[str, ...]] = ("residuals",)
    _methods: ClassVar[tuple[str, ...]] = (
        "cov",
        "tvalues",
        "pvalues",
        "log_pvalues",
        "conf_int(level)",
        "t_test(c)",
        "f_test(c)",
        "predict(a)",
        "predict_interval(a)",
        "summary(index)",
    )

    @property
    def residuals(self) -> ArrayT:
        """With `residuals=True`: `y` less its fitted values, and NaN for an absent row."""
        return cast(ArrayT, self._asked("residuals", "residuals=True"))

    @property
    def rho(self) -> ArrayT:
        """With `noise="ar1"`: the correlation of neighbouring errors in each problem."""
        return cast(ArrayT, self._asked("rho", 'noise="ar1"'))

    def _for_stacking(self) -> Self:
        """The root of a wide design has a column for each row, and here gets the usual number."""
        if self._root is None or (lacking := self._root.shape[-2] - self._root.shape[-1]) <= 0:
            return self

        def square(x: Array) -> Array:
            xp, shape = namespace(x), (*x.shape[:-1], lacking)
            return xp.concat([x, xp.zeros(shape, dtype=x.dtype, device=device_of(x))], axis=-1)

        with self._home.activate():
            rest = None if self._root_remainder is None else square(self._root_remainder)
            return self._with(_root=square(self._root), _root_remainder=rest)

    @property
    def _may_have_corners(self) -> bool:
        return self._root is not None

    @property
    def _dof_of_tests(self) -> Array:
        return self.dof if self._test_dof is None else self._test_dof

    @method(
        "a[m,n] -> x[m]", layer=by_steps(predicted_values), reads=("coef", "_level", "_remainder")
    )
    def predict(self, a: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted values for these rows, which take the place of the coefficients.

        `a` is one matrix for all the problems, or has batch axes as in the fit. It has no column
        for the intercept. The columns of a table are matched by name. With `groups`, each row is
        given to the fit of its own group, and one whose key was not fitted gives NaN.
        """
        return cast(ArrayT, self._predicted(a, device))

    @method("a[m,n] -> x[m,bound]")
    def predict_interval(
        self,
        a: Any,
        level: float = 0.95,
        *,
        kind: Literal["observation", "mean"] = "observation",
        groups: Any = None,
        device: str | None = None,
    ) -> ArrayT:
        """The lower and upper limits of each value of `predict(a)`, on a last axis of 2.

        They are for a new observation of weight 1, or with `kind="mean"` for its mean. They are NaN
        for a row whose fitted value the data do not determine.
        """
        check_choice("kind", kind, ("observation", "mean"))
        return cast(ArrayT, uncertainty.prediction_limits(self, self._read(a), level, kind, device))

    def _description(self) -> list[str]:
        lines = [
            f"observations {self.n_obs}, rank {self.rank}, degrees of freedom {self.dof:.10g}",
            f"R-squared {self.r2:.4f}, adjusted {self.r2_adj:.4f}",
            f"residual variance {self.variance:.6g}, log-likelihood {self.loglike:.6g}",
        ]
        if self._asked_rho is not None:
            lines.append(f"AR(1) noise, rho {self.rho:.4f}")
        if (kind := self._model.cov_type) != "nonrobust":
            dof = self._dof_of_tests
            lines.append(f"{kind} standard errors, tests with {dof:.10g} degrees of freedom")
        return lines
