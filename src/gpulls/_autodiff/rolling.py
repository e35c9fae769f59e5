"""The rolling fits in a framework. For a derivative, each window is a problem of its own."""

from collections.abc import Callable, Collection
from typing import Any

from gpulls._autodiff import lstsq, regress
from gpulls._autodiff.arguments import Problems, line_up
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.checks import check_flag
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fitting.regression.model import Model
from gpulls._fitting.regression.regress import ROLES
from gpulls._fitting.regression.rolling import RollingRegressResult, rolling_regress
from gpulls._fitting.rolling import RollingResult, rolling_lstsq
from gpulls._fitting.runs import decay
from gpulls._fitting.windows import Rolling
from gpulls._intake.regressors import read_regressors
from gpulls._intake.shapes import LSTSQ, Roles
from gpulls._portable.elementary import arange, keep

_Model = Callable[[Point, Collection[str]], Arrays]


def _rolling(options: Any) -> Rolling:
    return Rolling.checked(options["window"], options["min_obs"], options["halflife"])


def _by_windows(model: _Model) -> _Model:
    """The same model, with one more batch axis for the windows."""

    def windowed(point: Point, wanted: Collection[str]) -> Arrays:
        framework, (window, _, halflife) = point.framework, _rolling(point.options)
        xp, given = framework.xp, {name: framework.array(x) for name, x in point.given.items()}
        axis, m = given["b"].ndim - 1, given["b"].shape[-1]
        ends = arange(xp, m, like=given["b"])[:, None]
        rows = ends.mT  # which the windows share, if they all start at the first
        if window is not None and window < m:
            rows = ends - arange(xp, window, like=ends)[None, :]
        is_inside = ((rows >= 0) & (rows <= ends))[(*(None,) * axis, ...)]

        def gathered(x: Array) -> Array:
            found = xp.take(x, xp.reshape(keep(xp, rows > 0, rows), (-1,)), axis=axis)
            return xp.reshape(found, (*x.shape[:axis], *rows.shape, *x.shape[axis + 1 :]))

        precision = precision_of(point.found["rss"]) | (
            DOUBLE if halflife else precision_of(given["b"]).real
        )
        weights = framework.array(is_inside, precision)
        if halflife:
            weights = weights * decay(xp, framework.array(xp.abs(ends - rows), precision), halflife)
        if given["weights"] is not None:
            weights = weights * keep(xp, is_inside, gathered(given["weights"]))
        own = {"a": gathered(given["a"]), "b": gathered(given["b"]), "weights": weights}
        return model(point._replace(given=given | own), wanted)

    return windowed


def _lstsq(**arguments: Any) -> tuple[Array, ...]:
    found = rolling_lstsq(**arguments, axis=-1)
    return found.x, found.rss, found.rank, found.n_obs, found.status


def _regress(a: Array, b: Array, scales: Any, origins: Any, **rest: Any) -> tuple[Array, ...]:
    return regress.outputs_of(
        rolling_regress(regress.regressors(a, scales, origins), b, **rest, axis=-1)
    )


def _operator(name: str, like: Operator, run: Callable[..., Any]) -> Operator:
    """Each output of `like`, and its ridge, for each row."""
    assert like.model is not None
    outputs = ", ".join(f"{own}({','.join('m' + core)})" for own, core in like.outputs.items())
    signature = f"a(m,n), b(m), weights(m), ridge(m) -> {outputs}"
    return Operator(name, signature, run, model=_by_windows(like.model), per_matrix=like.per_matrix)


_LSTSQ = _operator("rolling_lstsq", lstsq.LSTSQ, _lstsq)
_REGRESS = _operator("rolling_regress", regress.REGRESS, _regress)


def _lined_up(framework: Framework, roles: Roles, *arguments: Any) -> Problems:
    a, b, weights, ridge, nan_policy, axis = arguments
    problems = line_up(
        framework, a, b, weights, ridge, nan_policy, axis, roles._replace(by_row=True)
    )
    if (ridge := problems.arrays["ridge"]) is not None:
        shape = (*ridge.shape[:-1], problems.arrays["b"].shape[-1])
        problems.arrays["ridge"] = namespace(ridge).broadcast_to(ridge, shape)
    return problems


def _placed(problems: Problems, found: Arrays) -> Arrays:
    return {
        name: move_axis(x, problems.arrays["b"].ndim - 1, problems.axis)
        for name, x in found.items()
    }


def traced_lstsq(
    framework: Framework, a: Any, b: Any, weights: Any, ridge: Any, axis: int | None, **options: Any
) -> RollingResult:
    rolling = _rolling(options)
    problems = _lined_up(framework, LSTSQ, a, b, weights, ridge, options["nan_policy"], axis)
    found = _placed(problems, _LSTSQ(framework, problems.arrays, **options))
    return RollingResult._make(
        *found.values(), problems.axis, rolling.fewest(found["x"].shape[-1]) - 1
    )


def traced_regress(
    framework: Framework, a: Any, y: Any, weights: Any, ridge: Any, axis: int | None, **options: Any
) -> RollingRegressResult:
    rolling, intercept = _rolling(options), check_flag("intercept", options["intercept"])
    read = read_regressors(a, may_shift=intercept)
    problems = _lined_up(framework, ROLES, read.a, y, weights, ridge, options["nan_policy"], axis)
    found = _placed(
        problems,
        _REGRESS(framework, problems.arrays, scales=read.scales, origins=read.origins, **options),
    )
    model = Model.of(a, y, intercept, problems.axis, read)._replace(axis=found["status"].ndim)
    fields = regress.fields_of(framework, found, model, ridge)
    warm_up = rolling.fewest(found["coef"].shape[-1]) - 1
    return RollingRegressResult(*fields, _row_axis=problems.axis, _warm_up=warm_up)  # type: ignore[misc]
