"""What the fits of an intercept and some regressors share: their names, and prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import Precision, precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records import storing
from gpulls._core.records.naming import COEFFICIENT, Ruler
from gpulls._core.records.outputs import Field, Values
from gpulls._core.records.result import Result
from gpulls._dispatch.engine import Engine
from gpulls._fits.centring import with_column
from gpulls._fits.regression.remainders import joined
from gpulls._intake.arguments import Argument
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.reading.libraries import column_names, is_table, is_tabular
from gpulls._intake.reading.scales import Scale
from gpulls._intake.regressors import Origin, Regressors, read_new_regressors
from gpulls._intake.shapes import Roles
from gpulls._linalg.vectors import Transform, transformed
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import SYSTEMS, Found
from gpulls._portable.elementary import multiply

REGRESSORS = SYSTEMS.replace("b[", "y[")
NEW_ROWS = Roles(b="the slopes", side=-1, if_transposed="")


class Model(NamedTuple):
    intercept: bool
    columns: tuple[Any, ...] = ()  # the names of those of a, if it had any
    responses: tuple[Any, ...] = ()  # the name of y, or those of its columns
    scales: tuple[Scale, ...] = ()  # as in `Regressors`
    origins: tuple[Origin, ...] = ()
    cov_type: str = "nonrobust"
    has_controls: bool = False  # or fixed effects. The root then has a column for all of those.

    @property
    def offsets(self) -> list[float]:
        return Regressors(None, self.scales, self.origins).offsets  # type: ignore[arg-type]


def _names(x: Any) -> tuple[Any, ...]:
    """The names of the columns of a table, or of a vector itself."""
    if len(getattr(x, "shape", ())) == 1 and getattr(x, "name", None) not in (None, ""):
        return (x.name,)
    return tuple(column_names(x) or ())


def with_intercept(n: int, intercept: bool, has_controls: bool = False, **_: Any) -> dict[str, int]:
    return {"p": n + (intercept and not has_controls)}


def with_model(found: Found, request: Request) -> Found:
    read, options = request.design, request.options
    cov_type = options.get("cov_type", "nonrobust")
    model = Model(options["intercept"], (), (), read.scales, read.origins, cov_type)
    if options.get("has_controls"):
        model = model._replace(intercept=False, origins=(), has_controls=True)
    return found | {"model": model} | ({} if model.origins else {"level": None})


def pairing_axis(matrices: Array, x: Array, axis: int) -> int | None:
    """Matrices of right-hand sides, and one problem against a batch, are read without an axis."""
    return None if x.ndim == 1 or matrices.ndim == x.ndim == axis + 2 else axis


def products(
    matrices: Argument, slopes: Array, axis: int | None, precision: Precision, device: str | None
) -> Array:
    """The fitted values of new rows."""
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

    return transformed(batch, outputs, device, EXACT, prepare, all_or_nan=False)


class LinearFit(Result[ArrayT]):
    coef: ArrayT
    _model: Model
    _level: Array  # if the model has origins
    _remainder: Array  # of `coef`, if that is in single precision

    @classmethod
    def _upgrade(cls, given: dict[str, Any], trailing: int | None) -> int | None:
        given["_model"] = model = dict(storing.plain(given["_model"]))
        return int(given["status"].ndim - model.pop("axis"))

    @property
    def _responses_lie_last(self) -> bool:
        return bool(self._naming.trailing)

    def _responses(self) -> Sequence[Any]:
        naming = self._naming
        if self._model.responses or not (naming.library and self._responses_lie_last):
            return self._model.responses
        return () if (labels := self._grid_rulers()[-1].labels()) is None else labels.tolist()

    def _named_after(self, operands: dict[str, Any]) -> Self:
        columns, y = _names(operands["a"]), operands["y"]
        # The columns of most tables are among the labels of the problems.
        is_known = is_table(y) and (is_tabular(y) or not self._responses_lie_last)
        responses = () if is_known else _names(y)
        if not (columns or responses):
            return self
        return self._with(_model=self._model._replace(columns=columns, responses=responses))

    def _picks_columns(self, design: Any) -> bool:
        return bool(self._model.columns and is_table(design))

    def _by_coefficient(self, x: Array) -> Array:
        return namespace(x).expand_dims(x, axis=self._axis)

    def _coefficient_names(self) -> list[Any]:
        (intercept, columns), axis = self._model[:2], self._axis
        count, labels = self.coef.shape[axis] - intercept, self._naming.columns.labels()
        given = columns or (() if labels is None or len(labels) != count else labels.tolist())
        return ["intercept"] * intercept + list(given or (f"x{j}" for j in range(count)))

    def _ruler(self, dim: str) -> Ruler:
        labels = {"bound": ["lower", "upper"]}.get(dim)
        return Ruler.of(dim, self._coefficient_names() if dim.endswith(COEFFICIENT) else labels)

    def _read(self, design: Any) -> Argument:
        if self._model.has_controls:
            raise ValueError(
                "a fit with controls= or absorb= does not keep their coefficients, so it cannot "
                "predict; for its own rows, pass residuals=True and take y - fit.residuals"
            )
        if isinstance(design, Argument):
            return design
        intercept, columns, _, scales, origins, *_ = self._model
        n = self.coef.shape[self._axis] - intercept
        return read_new_regressors(design, n, columns, scales, origins)

    def _to_predict(self, a: Any) -> tuple[Argument, Array, int | None]:
        """The new matrices, the slopes, and the `axis` by which to pair them."""
        intercept, axis, given = self._model.intercept, self._axis, self._read(a)
        values = given.filled()
        slopes = self.coef[(*(slice(None),) * axis, slice(int(intercept), None), ...)]
        return Argument(values, None, given.spelling), slopes, pairing_axis(values, slopes, axis)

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
        fitted = products(matrices, slopes, axis, precision, device)
        if intercept:
            with (home := home_of({"the fit": fitted})).activate(), np.errstate(all="ignore"):
                fitted += home.put(self._constant())
        return fitted
