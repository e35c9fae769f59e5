"""What `regress` returns, and what is derived from it on demand."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, cast

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import (
    Array,
    Namespace,
    constant,
    move_axis,
    to_numpy,
)
from gpulls._core.checks import check_choice, check_integer
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.naming import unlabelled
from gpulls._core.records.outputs import Field
from gpulls._core.records.result import record
from gpulls._dispatch.runner import run_arrays
from gpulls._fits.regression import uncertainty
from gpulls._fits.regression.gradient import covariances, predicted_values, t_values
from gpulls._fits.regression.hypotheses import (
    Evidence,
    FTestResult,
    Hypotheses,
    TTestResult,
    read_hypotheses,
    shared,
    two_tails,
)
from gpulls._fits.regression.model import LinearFit, Model
from gpulls._fits.regression.summary import table
from gpulls._pipeline.layers import by_steps
from gpulls._pipeline.operation import cached, method
from gpulls._pipeline.trees import map_arrays


class _Tests(NamedTuple):
    effect: Array
    stderr: Array
    tvalues: Array
    pvalues: Array


class _JointTest(NamedTuple):
    fvalues: Array
    pvalues: Array


@record
class RegressResult(LinearFit[ArrayT]):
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
        `n_obs − rank`, as a float. With a ridge, `n_obs` less the trace of the hat matrix.
    rss, rank, n_obs, status
        As for `lstsq`.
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

    _derived: ClassVar[tuple[str, ...]] = ("tvalues", "pvalues")
    _methods: ClassVar[tuple[str, ...]] = (
        "cov",
        "tvalues",
        "pvalues",
        "conf_int(level)",
        "t_test(c)",
        "f_test(c)",
        "predict(a)",
        "predict_interval(a)",
        "summary(index)",
    )

    @property
    def _may_have_corners(self) -> bool:
        return self._root is not None

    @property
    def _home(self) -> Place:
        return home_of({"the fit": self.coef})

    def _map(self, function: Callable[..., Array], *arrays: Array, real: bool = False) -> Array:
        precision = precision_of(self.stderr if real else self.coef)
        return run_arrays(function, arrays, self._home, None, Field((), precision))

    @property
    def _parts(self) -> int:
        """How many real numbers an observation has."""
        return 1 + precision_of(self.coef).complex

    @property
    def _dof_of_tests(self) -> Array:
        return self.dof if self._test_dof is None else self._test_dof

    def _hypotheses(self, c: Any, value: Any) -> Hypotheses:
        is_named = bool(self._model.columns or self._naming.columns.keys)
        return read_hypotheses(c, value, self._coefficient_names(), is_named, self._parts == 2)

    def _last(self, x: Array) -> Array:
        return move_axis(x, self._axis, self.status.ndim)

    @cached
    @method("-> x(n,other_coefficient)", layer=by_steps(covariances))
    def cov(self) -> ArrayT:
        """The covariance matrix of the coefficients, on two axes after those of `status`."""
        stderr = self._last(self.stderr)
        answer: ArrayT = self._map(
            lambda _, x, y, z: x * y * z,
            stderr[..., :, None],
            uncertainty.correlations(self),
            stderr[..., None, :],
        )
        return answer

    @cached
    @method("-> x(n)", layer=by_steps(t_values))
    def tvalues(self) -> ArrayT:
        """`coef / stderr`, but NaN for a coefficient that the rounding of `y` can explain."""
        if self._negligible is None:
            return cast(ArrayT, self._map(lambda _, x, y: x / y, self.coef, self.stderr))

        def ratio(xp: Namespace, coef: Array, stderr: Array, negligible: Array) -> Array:
            return xp.where(negligible != 0, math.nan, coef / stderr)

        return cast(ArrayT, self._map(ratio, self.coef, self.stderr, self._negligible))

    @cached
    @method("-> x(n)")
    def pvalues(self) -> ArrayT:
        """The two-sided p value for the hypothesis that each coefficient is 0."""
        dof = self._by_coefficient(self._dof_of_tests)
        answer: ArrayT = self._map(
            lambda xp, t, dof: two_tails(xp, t, shared(xp, dof)), self.tvalues, dof, real=True
        )
        return answer

    @method("-> x[n,bound]")
    def conf_int(self, level: float = 0.95) -> ArrayT:
        """The lower and upper confidence limits of each coefficient, on a last axis of 2.

        The real and imaginary parts of a complex coefficient each have their own.
        """
        answer: ArrayT = uncertainty.limits_of(
            self, self.coef, self.stderr, self._by_coefficient(self._dof_of_tests), level
        )
        return answer

    @method("-> x(contrast)")
    def t_test(self, c: Any, value: Any = 0) -> TTestResult[ArrayT]:
        """Test whether c·coef = value, in every problem.

        `c` has an entry for each coefficient, or is (q, p) for q separate tests. A contrast that
        the data determine has its answer even if the design is rank-deficient.
        """
        given = self._hypotheses(c, value)
        core, precision = given.value.shape * (not given.is_one), precision_of(self.coef)
        fields = _Tests(*(Field(core, x) for x in (precision, precision.real) * 2))
        found = uncertainty.run_test(self, Evidence.t_test, given, fields)
        return TTestResult(*found, self.status)._named(unlabelled(self._naming.trailing))  # type: ignore[call-arg]

    @method("-> x()")
    def f_test(self, c: Any, value: Any = 0) -> FTestResult[ArrayT]:
        """Test whether c·coef = value for all the rows of `c` at once, in every problem.

        A row that follows from the others is dropped.
        """
        given = self._hypotheses(c, value)
        fields = _JointTest(*[Field((), precision_of(self.stderr))] * 2)
        fvalues, pvalues = uncertainty.run_test(self, Evidence.f_test, given.independent(), fields)
        return FTestResult(fvalues, pvalues, self.status)

    @method("a[m,n] -> x[m]", layer=by_steps(predicted_values))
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

    def summary(self, index: int | tuple[int, ...] = ()) -> str:
        """A table of the one problem at this index of `status`, to print."""
        return self._bare._summary(_check_index(index, tuple(self.status.shape)))

    def _summary(self, index: tuple[int, ...]) -> str:
        axis, responses = self._axis, self._responses()
        where = (*index[:axis], slice(None), *index[axis:])
        numbers = [getattr(self, name)[(*index, ...)] for name in self._names()[2:]]
        negligible = None if self._negligible is None else self._negligible[where]
        own: Any = self.coef[where], self.stderr[where], *numbers, None, self._model, negligible
        one = replace(RegressResult(*own), _test_dof=self._dof_of_tests[(*index, ...)])
        one = map_arrays(lambda _, x: to_numpy(constant(x)), one.compute())
        title = "Regression"
        if responses:
            title += f" of {responses[index[-1] if len(responses) > 1 else 0]}"
        title += f" at {index}" * bool(index)
        if self.groups is not None:
            title += f", group {self.groups[index[0]]}"
        return table(one, title, [str(name) for name in self._coefficient_names()])


def _check_index(index: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = tuple(
        check_integer("index", i) for i in (index if isinstance(index, tuple) else (index,))
    )
    if len(index) != len(shape) or any(not -n <= i < n for i, n in zip(index, shape, strict=True)):
        raise ValueError(
            f"index={index} does not pick one problem from a batch of shape {shape}; pass one "
            f"like index={(0,) * len(shape)}"
        )
    return tuple(i % n for i, n in zip(index, shape, strict=True))
