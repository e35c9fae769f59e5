"""The public `regress`."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from gpulls._core.array_types import DataT
from gpulls._core.arrays import Array, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_flag, check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.status import NO_DATA, NONFINITE
from gpulls._dispatch import ragged, stretches
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._fits.centring import far_ratio, with_column
from gpulls._fits.regression import wide
from gpulls._fits.regression.answers import REGRESSION, Regression, Setting
from gpulls._fits.regression.by_rows import Regressing, run_by_rows
from gpulls._fits.regression.designs import Design, Wanted
from gpulls._fits.regression.fused import kernel_model, kernel_outputs
from gpulls._fits.regression.gradient import regression_layer, regression_model, traced_residuals
from gpulls._fits.regression.model import REGRESSORS, with_intercept, with_model
from gpulls._fits.regression.result import RegressResult
from gpulls._fits.regression.robust import CovType, Errors, checked_lags
from gpulls._fits.regression.roots import RootOutputs
from gpulls._fits.regression.routes import inferring
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.grouping.groups import Groups
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.regressors import Regressors, read_regressors
from gpulls._linalg.digest import Digest, combine, digest
from gpulls._pipeline.declaration import Request, Tall
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._pipeline.trees import arrays_in


def regress(
    a: Any,
    y: DataT,
    *,
    intercept: bool = True,
    controls: Any = None,
    absorb: Any = None,
    noise: Any = None,
    cov_type: CovType = "nonrobust",
    maxlags: int | None = None,
    clusters: Any = None,
    residuals: bool = False,
    min_obs: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> RegressResult[DataT]:
    """Linear regression of `y` on the columns of `a`, with its statistics, for a whole batch.

    By default the errors are taken to be independent and normal, with variances σ² / weights.
    Single precision data are fitted in double precision wherever rounding would show in a t value.

    Parameters
    ----------
    a
        As for `lstsq`, or 1-D for one regressor. The columns of a table name the coefficients.
        Times count as days since 1970-01-01 UTC.
    y, weights, rcond, nan_policy, axis, dim, groups, device
        As for `lstsq`, with `y` as `b`.
    intercept
        Whether to fit a constant too. It is the first coefficient.
    controls
        More columns, shared or batched as `a` may be, which are fitted and not reported. The
        intercept joins them, so `coef` has the columns of `a` alone.
    absorb
        Keys as for `clusters`, in any number of columns. The model gets a fixed effect for each
        key, which is treated as a control. No dummy is built.
    noise
        For generalised least squares: the covariance of the errors up to a factor, as (..., m, m).
        Or `"ar1"`, for errors that correlate by ρ^|i − j|, with a ρ estimated for each problem.
    cov_type
        What the standard errors allow for. They are those of statsmodels with `use_t=True`.

        - `"HC0"` to `"HC3"`: unequal variances. `"HC3"` suits small samples.
        - `"HAC"`: serial correlation too, by Newey and West's estimator.
        - `"cluster"`: any correlation within `clusters`.
    maxlags
        For `"HAC"`: the longest lag, counted in the rows that are present. By default it is
        ⌊4·(n_obs / 100)^(2/9)⌋.
    clusters
        For `"cluster"`: a key for each row, 1-D or shaped as `weights` may be. A tuple or a table
        of two columns clusters both ways. A row with a null key is absent.
    residuals
        Whether the result gets `residuals`.
    min_obs
        A problem with fewer rows present gets the status `NO_DATA`.
    ridge
        As for `lstsq`, but the intercept is not penalised. The statistics then describe the scatter
        of the shrunken coefficients, and not their bias.

    Returns
    -------
    RegressResult
        With `coef`, `stderr`, `pvalues`, `conf_int()`, `r2`, `predict()`, `summary()` and more.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.regress([[0], [1], [2]], [1, 2, 4])
    >>> fit.coef.round(4), fit.stderr.round(4)
    (array([0.8333, 1.5   ]), array([0.3727, 0.2887]))
    >>> fit.predict([[3]]).round(4)
    array([5.3333])
    """
    intercept, rcond = check_flag("intercept", intercept), check_rcond(rcond)
    maxlags = checked_lags(cov_type, maxlags, clusters)
    min_obs = 0 if min_obs is None else check_count("min_obs", min_obs, 1)
    if is_autoregressive := isinstance(noise, str):
        check_choice("noise", noise, ("ar1",))
    if noise is not None and absorb is not None:
        raise ValueError(
            "absorb= cannot go with noise=, as whitening mixes the rows of different keys; pass "
            "dummies as controls="
        )
    if noise is not None and groups is not None and not is_autoregressive:
        raise ValueError(
            "a covariance cannot go with groups=, as each group has its own number of rows; pass "
            'noise="ar1", or stack the groups as a batch'
        )
    operands = {"a": a, "y": y, "weights": weights, "ridge": ridge, "clusters": clusters}
    operands |= {
        "controls": controls,
        "absorb": absorb,
        "noise": None if is_autoregressive else noise,
    }
    found: RegressResult[DataT] = _REGRESS(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        intercept=intercept,
        cov_type=cov_type,
        maxlags=maxlags,
        rcond=rcond,
        has_controls=controls is not None or absorb is not None,
        is_autoregressive=is_autoregressive,
        residuals=check_flag("residuals", residuals),
        min_obs=min_obs,
    )
    return found


def read_design(a: Any, intercept: bool, **_: Any) -> Regressors:
    return read_regressors(a, may_shift=intercept)


def setting_of(problems: Problems, intercept: bool) -> Setting:
    batch, offsets = problems.batch, problems.request.design.offsets
    if not intercept:
        check_columns(batch)
    epsilons = precision_of(batch.a).epsilon, precision_of(batch.b).epsilon
    return Setting(intercept, batch.precision, *epsilons, offsets, is_shared=batch.k > 1)


def _regress(
    problems: Problems,
    intercept: bool,
    cov_type: str,
    maxlags: int | None,
    rcond: float | None,
    has_controls: bool,
    is_autoregressive: bool,
    residuals: bool,
    min_obs: int,
) -> Found:
    task, extras = setting_of(problems, intercept and not has_controls), problems.extras
    if not (has_rows := problems.batch.m > 0):  # nothing else can matter then
        extras = {name: tuple(_of_one_row(name, x) for x in each) for name, each in extras.items()}
    problems = problems.on(batch := problems.batch.with_a_row())
    p, errors = batch.n + task.intercept, Errors(cov_type, maxlags)
    limits = batch.tolerances(rcond, columns=p)
    if (groups := problems.request.groups) is not None:
        return _with_enough(_of_groups(problems, task, p, limits, groups), problems, min_obs)
    controls, covariance = (extras.get(name, (None,))[0] for name in ("controls", "noise"))
    design = Design(controls, extras.get("absorb", ()), covariance, is_autoregressive)
    clusters = _checked_ways(extras.get("clusters", ()), design, errors)
    is_plain = not (design.has_controls or design.has_noise or errors.is_robust)
    width = batch.m if is_plain and wide.applies(batch, intercept, rcond is not None) else 0
    if is_plain and not residuals:
        return _with_enough(_infer_all(problems, task, p, limits, width), problems, min_obs)
    if design.absorb:
        given = {"a": batch.a, "y": batch.b, "weights": batch.weights, "controls": controls}
        refuse_gradient("regress with absorb=", given)
    if has_controls:
        task = task._replace(intercept=intercept, offsets=())
    wanted = Wanted(residuals, errors.is_robust, bool(errors.power_of_leverage), width)
    found = run_by_rows(problems, Regressing(task, p, errors, design, clusters, wanted), limits)
    if residuals and not has_rows:
        found["residuals"] = found["residuals"][
            (*(slice(None),) * problems.outputs.axis, slice(0), ...)
        ]
    return _with_enough(found, problems, min_obs)


def _of_one_row(name: str, x: Array) -> Array:
    core = {"controls": (1, x.shape[-1]), "noise": (1, 1)}.get(name, (1,))
    return np.ones((*(1,) * (x.ndim - len(core)), *core), np.int8)


def _checked_ways(clusters: tuple[Array, ...], design: Design, errors: Errors) -> tuple[Array, ...]:
    if len(clusters) > 2:
        raise ValueError(f"clusters has {len(clusters)} columns of keys; give it one or two")
    if len(design.absorb) > 1 and errors.power_of_leverage:
        raise ValueError(
            f'cov_type="{errors.kind}" needs the leverage of each row, which absorb= gives for one '
            'column of keys only; pass cov_type="HC1"'
        )
    return clusters


def _with_enough(found: Found, problems: Problems, min_obs: int) -> Found:
    """Fails the problems that have too few rows."""
    home, axis = problems.outputs.home, problems.outputs.axis
    with home.activate():
        xp, status = home.xp, found["status"]
        if not min_obs or not xp.any(few := (found["n_obs"] < min_obs) & (status < NONFINITE)):
            return found
        names = *Regression._fields, "residuals", "rho", "test_dof"
        blanks: dict[str, float | None] = dict.fromkeys(names, math.nan)
        blanks |= {"rank": -1, "status": NO_DATA, "negligible": 0, "remainder": 0.0, "n_obs": None}
        for name, blank in blanks.items():
            if blank is not None and (x := found.get(name)) is not None:
                own = few if x.ndim == few.ndim else xp.expand_dims(few, axis=axis)
                found[name] = xp.where(
                    own, xp.full((), blank, dtype=x.dtype, device=home.device), x
                )
    return found


def _of_groups(
    problems: Problems, task: Setting, p: int, limits: Tolerances, groups: Groups
) -> Found:
    # It leaves a fit that has lost half its digits, which centring restores.
    model = kernel_model(task, p, 0 if limits.unscaled else far_ratio(DOUBLE.epsilon))
    roots = RootOutputs(problems.batch, problems.outputs, p)

    def fill(engine: Engine, part: Batch, box: Box) -> None:
        with stretches.filling(engine, roots.outputs, roots.box(box.where)) as root:
            stretches.fit_groups(engine, part, model, groups, kernel_outputs(task, box.out, root))

    return roots.beside(problems.run(limits, ragged.by_kernel(model, fill)))


def _is_one_fold(request: Request) -> bool:
    options = request.options
    has_more = any(options[name] for name in ("has_controls", "is_autoregressive", "residuals"))
    return options["cov_type"] == "nonrobust" and not has_more and request.operands["noise"] is None


def _can_digest(request: Request) -> bool:
    """Times and units need the whole of `a`."""
    return _is_one_fold(request) and not request.design.scales


def _digest(request: Request) -> Digest:
    """The digest of `a` with a column of ones: first for an intercept, and else last."""
    (values, mask, _), first = read_argument("a", request.design.a), request.options["intercept"]
    home, stored = home_of({"a": values}), precision_of(values)
    with home.activate():
        values = with_column(home.put(values, stored | DOUBLE), 1, first)
    a = Argument(values, None if mask is None else with_column(mask, 0, first))
    _, y, weights, *_ = request.operands.values()
    usual = request.nan_policy, request.axis, request.device
    return digest(a, y, weights, *usual, _REGRESS.roles, with_logs=True)._replace(
        epsilon=stored.epsilon
    )


def _finish(rows: Digest, request: Request) -> Any:
    intercept, arrays = request.options["intercept"], map(arrays_in, request.operands.values())
    a, y = (precision_of(next(iter(next(arrays).values()))) for _ in range(2))
    p = rows.a.shape[-1] - (not intercept)
    batch, outputs = batch_from_arguments(
        *rows[:3],
        request.operands["ridge"],
        axis=rows.axis,
        fields=lambda _, m, __: Regression.fields(a | y, m, p),
        factors=(rows.n_obs, rows.logs),
    )
    limits = rows.tolerances(request.options["rcond"], n=p)
    task = Setting(intercept, a | y, rows.epsilon, y.epsilon, is_shared=batch.k > 1)
    found = _infer_all(problems := Problems(request, batch, outputs), task, p, limits)
    found = _with_enough(found, problems, request.options["min_obs"])
    return _REGRESS.result_of(found, request, len(outputs.grid) - rows.axis)


def _infer_all(
    problems: Problems, task: Setting, p: int, limits: Tolerances, width: int = 0
) -> Found:
    """Fits and infers p coefficients for the whole batch."""
    # In single precision, the rounding of a large mean would pass for a trend.
    batch = problems.batch._replace(precision=problems.batch.precision | DOUBLE)
    roots = RootOutputs(batch, problems.outputs, p, width)
    return roots.beside(problems.on(batch).run(limits, inferring(task, p, roots)))


_REGRESS = Fit(
    "regress",
    f"""{REGRESSORS}, ridge():size?, clusters[m]:keys?, controls[m,q]:columns?, absorb[m]:keys?,
    noise(M,M):square? -> {REGRESSION}""",
    RegressResult,
    _regress,
    record=Regression,
    read=read_design,
    sizes=with_intercept,
    finish=with_model,
    ragged=_is_one_fold,
    tall=Tall(_digest, combine, _finish, _can_digest),
    layer=regression_layer(regression_model, traced_residuals),
)
