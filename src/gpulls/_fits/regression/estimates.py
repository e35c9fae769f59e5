"""What coefficients with standard errors have on demand: covariances, limits, tests, a summary."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import (
    Array,
    Namespace,
    constant,
    move_axis,
    to_numpy,
)
from gpulls._core.checks import check_integer
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.naming import unlabelled
from gpulls._core.records.outputs import Field
from gpulls._core.shapes import inserted
from gpulls._dispatch.runner import run_arrays
from gpulls._fits.regression import uncertainty
from gpulls._fits.regression.gradient import covariances, t_values
from gpulls._fits.regression.hypotheses import (
    Evidence,
    FTestResult,
    Hypotheses,
    TTestResult,
    log_two_tails,
    read_hypotheses,
    shared,
)
from gpulls._fits.regression.model import LinearFit
from gpulls._fits.regression.summary import table
from gpulls._pipeline.layers import by_steps
from gpulls._pipeline.operation import cached, method
from gpulls._pipeline.trees import map_arrays


class _Tests(NamedTuple):
    effect: Array
    stderr: Array
    tvalues: Array
    pvalues: Array
    log_pvalues: Array


class _JointTest(NamedTuple):
    fvalues: Array
    pvalues: Array
    log_pvalues: Array


class Estimates(LinearFit[ArrayT]):
    """Its private fields are as in `RegressResult`. A fit may lack those that are None here."""

    stderr: ArrayT
    _negligible = _blur = _root_remainder = _middle = _plus = _minus = _blind = _floor = cast(
        Array, None
    )

    _derived: ClassVar[tuple[str, ...]] = ("tvalues", "pvalues")
    _title: ClassVar[str] = "Regression"
    _statistic: ClassVar[str] = "t"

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
        raise NotImplementedError

    def _description(self) -> list[str]:
        """For one problem: the lines above the table of its summary."""
        raise NotImplementedError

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
        return self._from_log_p(lambda xp, log_p: xp.exp(log_p))

    @cached
    @method("-> x(n)")
    def log_pvalues(self) -> ArrayT:
        """The natural logarithms of `pvalues`, which keep their digits where those underflow."""
        return self._from_log_p(lambda _, log_p: log_p)

    def _from_log_p(self, change: Callable[[Namespace, Array], Array]) -> ArrayT:
        def work(xp: Namespace, t: Array, dof: Array) -> Array:
            return change(xp, log_two_tails(xp, t, shared(xp, dof)))

        dof = self._by_coefficient(self._dof_of_tests)
        return cast(ArrayT, self._map(work, self.tvalues, dof, real=True))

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

        `c` has an entry for each coefficient, or is (q, p) for q separate tests. It may be a
        mapping from names, or a list of those, and the names that it leaves out get 0. A contrast
        that the data determine has its answer even if the design is rank-deficient.
        """
        given = self._hypotheses(c, value)
        core, precision = given.value.shape * (not given.is_one), precision_of(self.coef)
        kinds = precision, precision.real, precision, precision.real, precision.real
        fields = _Tests(*(Field(core, kind) for kind in kinds))
        found = uncertainty.run_test(self, Evidence.t_test, given, fields)._asdict()
        return TTestResult(**found, status=self.status)._named(unlabelled(self._naming.trailing))

    @method("-> x()")
    def f_test(self, c: Any, value: Any = 0) -> FTestResult[ArrayT]:
        """Test whether c·coef = value for all the rows of `c` at once, in every problem.

        A row that follows from the others is dropped.
        """
        given = self._hypotheses(c, value)
        fields = _JointTest(*[Field((), precision_of(self.stderr))] * 3)
        found = uncertainty.run_test(self, Evidence.f_test, given.independent(), fields)
        return FTestResult(**found._asdict(), status=self.status)

    def summary(self, index: int | tuple[int, ...] = ()) -> str:
        """A table of the one problem at this index of `status`, to print."""
        return self._bare._summary(_check_index(index, tuple(self.status.shape)))

    def _summary(self, index: tuple[int, ...]) -> str:
        def own(_: Any, x: Array) -> Array:
            where = inserted(index, self._axis, slice(None)) if x.ndim == len(index) + 1 else index  # type: ignore[arg-type]
            pairs = zip(where, x.shape, strict=False)
            return x[(*(0 if n == 1 and isinstance(i, int) else i for i, n in pairs), ...)]

        one = map_arrays(own, self._without_rows())._named(unlabelled(0)).compute()
        title, responses = self._title, self._responses()
        if responses:
            title += f" of {responses[index[-1] if len(responses) > 1 else 0]}"
        title += f" at {index}" * bool(index)
        if self.groups is not None:
            title += f", group {self.groups[index[0]]}"
        names = [str(name) for name in self._coefficient_names()]
        return table(map_arrays(lambda _, x: to_numpy(constant(x)), one), title, names)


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
