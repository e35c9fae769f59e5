"""What the fits of an intercept and some regressors share: their names, and prediction."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, is_dask_array, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.naming import COEFFICIENT, Ruler
from gpulls._core.records.outputs import Field, Values
from gpulls._core.records.result import Result
from gpulls._dispatch.engine import Engine
from gpulls._fitting.centring import with_column
from gpulls._fitting.regression.remainders import joined
from gpulls._intake.arguments import Argument
from gpulls._intake.pairing.axes import Arguments
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.reading.libraries import column_names
from gpulls._intake.reading.scales import Scale
from gpulls._intake.regressors import Origin, Regressors, read_new_regressors, read_regressors
from gpulls._intake.shapes import Roles
from gpulls._interop.grouped import Call, Grouper, predict_groups
from gpulls._linalg.vectors import Transform, transformed
from gpulls._portable.elementary import multiply

NEW_ROWS = Roles(b="the slopes", side=-1, if_transposed="")


class Model(NamedTuple):
    intercept: bool
    axis: int  # of the coefficients
    columns: tuple[Any, ...]  # the names of those of a, if it had any
    responses: tuple[Any, ...]  # the name of y, or those of its columns
    scales: tuple[Scale, ...] = ()  # as in `Regressors`
    origins: tuple[Origin, ...] = ()
    cov_type: str = "nonrobust"

    @classmethod
    def of(cls, a: Any, y: Any, intercept: bool, axis: int, read: Regressors) -> "Model":
        responses = _names(y) if axis == 0 or column_names(y) is None else ()
        return cls(intercept, axis, _names(a), responses, read.scales, read.origins)

    @property
    def offsets(self) -> list[float]:
        return Regressors(None, self.scales, self.origins).offsets  # type: ignore[arg-type]


def _names(x: Any) -> tuple[Any, ...]:
    """The names of the columns of a table, or of a vector itself."""
    if len(getattr(x, "shape", ())) == 1 and getattr(x, "name", None) not in (None, ""):
        return (x.name,)
    return tuple(column_names(x) or ())


def predict_in_groups(call: Call, arguments: Arguments, keys: Any) -> Array:
    """The new rows are read once, by the fit's names and scales, and are then plain numbers."""
    fit = arguments["self"]
    plain = replace(fit, _model=fit._model._replace(columns=(), scales=()))._named(fit._naming)
    return predict_groups(call, arguments | {"self": plain, "a": fit._read(arguments["a"])}, keys)


class LinearFit(Result[ArrayT]):
    coef: ArrayT
    _model: Model
    _level: Array  # if the model has origins
    _remainder: Array  # of `coef`, if that is in single precision

    _remembers: ClassVar[str | None] = "n"

    @property
    def _axis(self) -> int:
        return self._model.axis

    def _with_axis(self, axis: int) -> Self:
        return replace(self, _model=self._model._replace(axis=axis))  # type: ignore[type-var]

    def _by_coefficient(self, x: Array) -> Array:
        return namespace(x).expand_dims(x, axis=self._axis)

    def _coefficient_names(self) -> list[Any]:
        intercept, axis, columns = self._model[:3]
        count, labels = self.coef.shape[axis] - intercept, self._naming.columns.labels()
        given = columns or (() if labels is None or len(labels) != count else labels.tolist())
        return ["intercept"] * intercept + list(given or (f"x{j}" for j in range(count)))

    def _ruler(self, dim: str) -> Ruler:
        labels = {"bound": ["lower", "upper"]}.get(dim)
        return Ruler.of(dim, self._coefficient_names() if dim.endswith(COEFFICIENT) else labels)

    def _read(self, a: Any) -> Argument:
        intercept, axis, columns, _, scales, origins = self._model[:6]
        return read_new_regressors(a, self.coef.shape[axis] - intercept, columns, scales, origins)

    def _to_predict(self, a: Any) -> tuple[Argument, Array, int | None]:
        """The new matrices, the slopes, and the `axis` by which to pair them."""
        (intercept, axis), given = self._model[:2], self._read(a)
        values = given.filled()
        slopes = self.coef[(*(slice(None),) * axis, slice(int(intercept), None), ...)]
        # Matrices of right-hand sides, and one problem against a batch, are read without an axis.
        plain = self.coef.ndim == 1 or (values.ndim == self.coef.ndim == axis + 2)
        return Argument(values, None, given.spelling), slopes, None if plain else axis

    def _constant(self) -> Array:
        """The intercept, for the columns as `_to_predict` gives them."""
        first = self._by_coefficient(self._level) if self._model.origins else self.coef
        return first[(*(slice(None),) * self._axis, slice(1), ...)]

    def _exact_coef(self) -> Array:
        return joined(self.coef, self._remainder)

    def _predicted(self, a: Any, device: str | None) -> Array:
        (matrices, slopes, axis), intercept = self._to_predict(a), self._model.intercept
        precision = precision_of(matrices.values) | precision_of(slopes)
        if (exact := self._exact_coef()) is not self.coef:  # all the terms may cancel
            values = with_column(matrices.values, 1, True) if intercept else matrices.values
            matrices, slopes, intercept = matrices._replace(values=values), exact, False
        batch, outputs = batch_from_arguments(
            matrices,
            slopes,
            axis=axis,
            fields=lambda _, m, __: Values(Field((m,), precision)),
            roles=NEW_ROWS,
        )

        def prepare(engine: Engine, part: Batch) -> Transform:
            matrices = part.load_a(engine.place)
            return lambda x: engine.place.put(multiply(engine.place.xp, matrices, x), precision)

        fitted = transformed(batch, outputs, device, EXACT, prepare, all_or_nan=False)
        if intercept:
            with outputs.home.activate(), np.errstate(all="ignore"):
                fitted += outputs.home.put(self._constant())
        return fitted


def in_groups(grouper: Grouper, may_shift: bool = True) -> Grouper:
    """The same grouper, with the regressors read once, so that all the groups have the same
    origins."""

    def grouped(call: Call, arguments: Arguments, keys: Any) -> Any:
        a, y = arguments["a"], arguments["y"]
        intercept = check_flag("intercept", arguments["intercept"])
        if is_dask_array(a):
            read = Regressors(Argument(a[:, None] if a.ndim == 1 else a, None), (), ())
        else:
            is_lazy = any(map(is_dask_array, arguments.values()))
            read = read_regressors(a, may_shift=may_shift and intercept and not is_lazy)

        def with_origins(given: Arguments) -> Any:
            return call(given | {"a": read._replace(a=Argument(given["a"], None))})

        found: Any = grouper(
            with_origins if read.origins else call, arguments | {"a": read.a}, keys
        )
        model = Model.of(a, y, intercept, int(arguments["axis"] or 0), read)
        model = model._replace(axis=found._axis, cov_type=found._model.cov_type)
        return replace(found, _model=model)._named(found._naming)

    return grouped
