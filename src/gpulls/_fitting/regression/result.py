"""What `regress` returns, and what is derived from it on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpulls._core.arrays import Array, Namespace, constant, namespace, to_numpy, tracks_gradient
from gpulls._core.batch import Batch
from gpulls._core.checks import check_integer
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Field, Values
from gpulls._core.records.result import Result
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import run_arrays
from gpulls._fitting.regression.summary import table
from gpulls._intake.arguments import Argument
from gpulls._intake.pairing.axes import of_coefficients, of_prediction, of_result
from gpulls._intake.problems import take_in
from gpulls._intake.reading.libraries import column_names
from gpulls._intake.reading.scales import Scale
from gpulls._intake.regressors import Origin, Regressors, read_new_regressors
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array, cached
from gpulls._interop.trees import map_arrays
from gpulls._linalg.vectors import Transform, transformed
from gpulls._portable.elementary import multiply
from gpulls._portable.statistics import student

NEW_ROWS = Roles(b="the slopes", side=-1, if_transposed="")


class Model(NamedTuple):
    intercept: bool
    axis: int  # of the coefficients
    columns: tuple[Any, ...]  # the names of those of a, if it had any
    responses: tuple[Any, ...]  # the name of y, or those of its columns
    scales: tuple[Scale, ...] = ()  # as in `Regressors`
    origins: tuple[Origin, ...] = ()

    @classmethod
    def of(cls, a: Any, y: Any, intercept: bool, axis: int, read: Regressors) -> "Model":
        responses = _names(y) if axis == 0 or column_names(y) is None else ()
        return cls(intercept, axis, _names(a), responses, read.scales, read.origins)


def _names(x: Any) -> tuple[Any, ...]:
    """Of the columns of a table, or of a vector itself."""
    if len(getattr(x, "shape", ())) == 1 and getattr(x, "name", None) not in (None, ""):
        return (x.name,)
    return tuple(column_names(x) or ())


@dataclass(frozen=True, eq=False, repr=False)
class RegressResult(Result):
    """What `regress` returns. All but `rank`, `n_obs` and `status` are NaN where a problem failed.

    Attributes
    ----------
    coef, stderr
        The coefficients, the intercept first, in place of the observations of `y`; and their
        standard errors. One is NaN if the data do not determine it, or leave no degree of freedom.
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

    coef: Array
    stderr: Array
    r2: Array
    r2_adj: Array
    variance: Array
    variance_ml: Array
    loglike: Array
    dof: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array
    _correlation: Array
    _model: Model
    _negligible: Array = None  # as in `Regression`
    _level: Array = None  # if the model has origins

    _remembers: ClassVar[str | None] = "n"
    _methods: ClassVar[tuple[str, ...]] = (
        "cov",
        "tvalues",
        "pvalues",
        "conf_int(level)",
        "predict(a)",
        "summary(index)",
    )

    @property
    def _axis(self) -> int:
        return self._model.axis

    def _with_axis(self, axis: int) -> Self:
        return replace(self, _model=self._model._replace(axis=axis))

    @property
    def _home(self) -> Place:
        return home_of({"the fit": self.coef})

    def _map(self, function: Callable[..., Array], *arrays: Array, real: bool = False) -> Array:
        precision = precision_of(self.stderr if real else self.coef)
        return run_arrays(function, arrays, self._home, None, Field((), precision))

    def _by_coefficient(self, x: Array) -> Array:
        return namespace(x).expand_dims(x, axis=self._axis)

    @property
    def _parts(self) -> int:
        """How many real numbers an observation has."""
        return 1 + precision_of(self.coef).complex

    @cached
    @any_array(of_result)
    def cov(self) -> Array:
        """The covariance of the coefficients: the shape of `status`, and then two axes for them."""
        stderr = namespace(self.stderr).moveaxis(self.stderr, self._axis, self.status.ndim)
        return self._map(
            lambda _, x, y, z: x * y * z,
            stderr[..., :, None],
            self._correlation,
            stderr[..., None, :],
        )

    @cached
    @any_array(of_result)
    def tvalues(self) -> Array:
        """`coef / stderr`, but NaN for a coefficient that the rounding of `y` can explain."""
        if self._negligible is None:
            return self._map(lambda _, x, y: x / y, self.coef, self.stderr)

        def ratio(xp: Namespace, coef: Array, stderr: Array, negligible: Array) -> Array:
            return xp.where(negligible != 0, math.nan, coef / stderr)

        return self._map(ratio, self.coef, self.stderr, self._negligible)

    @cached
    @any_array(of_result)
    def pvalues(self) -> Array:
        """The chance of so large a |t| if the coefficient were 0."""
        is_complex = self._parts == 2

        def two_tails(xp: Namespace, t: Array, dof: Array) -> Array:
            t, dof = xp.astype(xp.abs(t), xp.float64), xp.astype(dof, xp.float64)
            if is_complex:  # |t|² is F(2, 2·dof)
                return xp.exp(-dof * xp.log1p(t * t / dof))
            return student.two_tails(xp, t, dof)

        return self._map(two_tails, self.tvalues, self._by_coefficient(self.dof), real=True)

    @any_array(of_coefficients)
    def conf_int(self, level: float = 0.95) -> Array:
        """The shape of `coef`, and then an axis for the lower and upper confidence limits.

        The real and imaginary parts of a complex coefficient each have their own.
        """
        if isinstance(level, bool) or not isinstance(level, Real):
            raise TypeError(f"level must be one real number, such as 0.95, not {level!r}")
        if not 0 < float(level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
        parts = self._parts

        def critical(xp: Namespace, dof: Array) -> Array:
            known = xp.where(dof > 0, xp.astype(dof, xp.float64), 0.0)
            if tracks_gradient(known):  # which PyTorch cannot take through `unique`
                return student.critical_value(xp, float(level), parts * known)
            values, inverse = xp.unique_inverse(xp.reshape(known, (-1,)))
            found = student.critical_value(xp, float(level), parts * values)
            return xp.reshape(xp.take(found, inverse), dof.shape)

        def limits(_: Namespace, coef: Array, stderr: Array, t: Array, side: Array) -> Array:
            return coef + side * (t * stderr)

        t = self._map(critical, self._by_coefficient(self.dof), real=True)
        side = np.array([-1.0, 1.0]) * (1 if parts == 1 else (1 + 1j) / math.sqrt(2))
        side = side.astype(precision_of(self.coef).dtype(np)).reshape(*(1,) * t.ndim, 2)
        return self._map(limits, *(x[..., None] for x in (self.coef, self.stderr, t)), side)

    @any_array(of_prediction)
    def predict(self, a: Any, *, device: str | None = None) -> Array:
        """The fitted values for these rows, which take the place of the coefficients.

        `a` is one matrix for all the problems, or has batch axes as in the fit. It has no column
        for the intercept. The columns of a table are matched by name.
        """
        matrices, slopes, axis = self._to_predict(a)
        batch, outputs = take_in(
            matrices,
            slopes,
            axis=axis,
            fields=lambda precision, m, _: Values(Field((m,), precision)),
            roles=NEW_ROWS,
        )

        def prepare(engine: Engine, part: Batch) -> Transform:
            matrices = part.load_a(engine.place)
            return lambda slopes: multiply(engine.place.xp, matrices, slopes)

        fitted = transformed(batch, outputs, device, EXACT, prepare, all_or_nan=False)
        if self._model.intercept:
            with outputs.home.activate(), np.errstate(all="ignore"):
                fitted += outputs.home.put(self._constant())
        return fitted

    def _to_predict(self, a: Any) -> tuple[Argument, Array, int | None]:
        """The new matrices, the slopes, and the `axis` by which to pair them."""
        intercept, axis, columns, _, scales, origins = self._model
        given = read_new_regressors(a, self.coef.shape[axis] - intercept, columns, scales, origins)
        values = given.filled()
        slopes = self.coef[(*(slice(None),) * axis, slice(int(intercept), None), ...)]
        # Matrices of right-hand sides, and one problem against a batch, are read without an axis.
        plain = self.coef.ndim == 1 or (values.ndim == self.coef.ndim == axis + 2)
        return Argument(values, None, given.spelling), slopes, None if plain else axis

    def _constant(self) -> Array:
        """The intercept, for the columns as `_to_predict` gives them."""
        first = self._by_coefficient(self._level) if self._model.origins else self.coef
        return first[(*(slice(None),) * self._axis, slice(1), ...)]

    def summary(self, index: int | tuple[int, ...] = ()) -> str:
        """A table of the one problem at this index of `status`, to print."""
        index = _check_index(index, tuple(self.status.shape))
        intercept, axis, columns, responses = self._model[:4]
        where = (*index[:axis], slice(None), *index[axis:])
        numbers = [getattr(self, name)[(*index, ...)] for name in self._names()[2:]]
        negligible = None if self._negligible is None else self._negligible[where]
        one = RegressResult._make(
            self.coef[where],
            self.stderr[where],
            *numbers,
            None,
            self._model._replace(axis=0),
            negligible,
        )
        one = map_arrays(lambda _, x: to_numpy(constant(x)), one.compute())
        names = ["intercept"] * intercept + list(
            columns or (f"x{j}" for j in range(len(one.coef) - intercept))
        )
        title = "Regression"
        if responses:
            title += f" of {responses[index[-1] if len(responses) > 1 else 0]}"
        return table(one, title + f" at {index}" * bool(index), [str(name) for name in names])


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
