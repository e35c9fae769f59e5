"""The public `glm`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from gpulls._core.array_types import DataT
from gpulls._core.arrays import Array, assign, move_axis
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_flag
from gpulls._core.records.outputs import Outputs
from gpulls._core.status import INFEASIBLE, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.centring import with_column
from gpulls._fits.regression.model import REGRESSORS, with_intercept, with_model
from gpulls._fits.regression.regress import read_design
from gpulls._fits.regression.roots import intercept_at_zero
from gpulls._fits.regression.spread import Spread
from gpulls._fits.reweighted.designs import InverseRoot, centred, uncentred
from gpulls._fits.reweighted.families import FAMILIES, Family, Gamma, NegativeBinomial
from gpulls._fits.reweighted.fused import OneKernel
from gpulls._fits.reweighted.glm_result import GLMResult
from gpulls._fits.reweighted.likelihood import TOLERANCE, Counted, links_of, maximised, sum_over
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._pipeline.flat import flat, of_a_few_solves
from gpulls._portable.elementary import identities, keep, nan_unless

FamilyName = Literal["poisson", "binomial", "negative_binomial", "gamma"]
_MOST_STEPS = 200


def glm(
    a: Any,
    y: DataT,
    *,
    family: FamilyName,
    offset: Any = None,
    dispersion: Any = None,
    intercept: bool = True,
    maxiter: int | None = None,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> GLMResult[DataT]:
    """Fit a generalised linear model by maximum likelihood, for every problem of a batch.

    The work is done in double precision, and the result has the precision of the data.

    Parameters
    ----------
    a, y, intercept, nan_policy, axis, dim, groups, device
        As for `regress`. The data must be real.
    family
        The distribution of `y`. All but the binomial fit the logarithm of its mean μ.

        - `"poisson"`: counts, whose variance is μ.
        - `"negative_binomial"`: counts, whose variance is μ + `dispersion`·μ².
        - `"binomial"`: shares from 0 to 1, with their trials as `weights`. It fits the logit of μ.
        - `"gamma"`: amounts above 0, whose variance is μ² times Pearson's estimate.
    offset
        A known term of each fitted logarithm or logit, such as the logarithm of an exposure or of a
        size factor. It is shaped as `weights`.
    dispersion
        For `"negative_binomial"`: a number from 0 up, or an array shaped as `status`. By default
        each problem gets its own estimate, by maximum likelihood.
    maxiter
        The most steps, by default 200. A problem that needs more is `NOT_CONVERGED`.
    weights
        Each divides the variance of its row. They are shaped as for `lstsq`.

    Returns
    -------
    GLMResult
        With `coef`, `stderr`, `pvalues`, `deviance`, `predict()`, `summary()` and more. A problem
        whose likelihood has no maximum is `UNBOUNDED`. One with a `y` that its family cannot give
        is `INFEASIBLE`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> fit = gpulls.glm([0, 0, 1, 1], [2, 4, 11, 13], family="poisson")
    >>> np.exp(fit.coef).round(6), fit.stderr.round(4)
    (array([3., 4.]), array([0.4082, 0.4564]))
    >>> fit.predict([0, 1]).round(6)
    array([ 3., 12.])
    """
    check_choice("family", family, get_args(FamilyName))
    if dispersion is not None and family != "negative_binomial":
        raise ValueError(
            f'dispersion has no meaning with family="{family}"; pass family="negative_binomial"'
        )
    most = _MOST_STEPS if maxiter is None else min(check_count("maxiter", maxiter, 1), 2**31 - 1)
    operands = {"a": a, "y": y, "weights": weights, "offset": offset, "dispersion": dispersion}
    own = {"family": family, "intercept": check_flag("intercept", intercept), "maxiter": most}
    found: GLMResult[DataT] = _GLM(operands, nan_policy, axis, dim, groups, device, **own)
    return found


def _run(problems: Problems, family: str, intercept: bool, maxiter: int) -> Found:
    if (batch := problems.batch).precision.complex:
        raise TypeError("a and y must be real for glm; fit their real parts, or their sizes")
    if intercept and not batch.n:
        ones = np.ones((*(1,) * len(batch.grid), batch.m, 1))
        problems, intercept = problems.on(batch._replace(a=ones)), False
    kernel = OneKernel.of(batch, family, intercept, maxiter=maxiter, tol=TOLERANCE)
    run = flat(solve, _entries, kernel.effort, kernel)
    found = run(problems, kind=FAMILIES[family], intercept=intercept, maxiter=maxiter)._asdict()
    offsets = problems.request.design.offsets
    return _counted_from_zero(found, offsets, problems.outputs) if offsets else found


def _counted_from_zero(found: Found, offsets: list[float], outputs: Outputs) -> Found:
    """With the intercept for the columns as they were given. `level` is that for their origins."""
    home, axis, xp = outputs.home, outputs.axis, outputs.home.xp
    first, kind = (*(slice(None),) * axis, 0, ...), found["coef"].dtype
    exact = found["coef" if outputs.fields.coef.kind.double else "wide"]
    with home.activate():
        contrast, level = home.put(intercept_at_zero(offsets)), xp.asarray(exact[first], copy=True)
        spread = Spread(found["root"], found["rank"], xp.ones_like(level))
        error = spread.errors(xp, spread.image(xp, contrast[None, :]))[..., 0]
        value = xp.sum(move_axis(exact, axis, exact.ndim - 1) * contrast, axis=-1)
        for name, x in (("coef", value), ("stderr", error)):
            found[name] = assign(found[name], first, xp.astype(x, kind))
    return found | {"level": level}


def _entries(batch: Batch, **_: Any) -> int:
    return 3 * of_a_few_solves(batch) + 10 * (batch.n + 1) ** 2


def _without_misuse(chunk: Chunk, family: Family) -> tuple[Chunk, Array]:
    """Each problem's status from its data. One that has failed gets data that are quick to fit."""
    xp, is_outside, extras = chunk.xp, family.is_outside(chunk.y), dict(chunk.extras)
    fails = xp.any(is_outside if chunk.weights is None else is_outside & chunk.present, axis=1)
    status = keep(xp, fails, xp.full_like(fails, INFEASIBLE, dtype=xp.int8))
    if (given := extras.get("dispersion")) is not None:
        status = xp.where(xp.isinf(given), NONFINITE, xp.where(given < 0, INFEASIBLE, status))
        extras["dispersion"] = keep(xp, status == OK, given)
    return replace(chunk, y=xp.where((status == OK)[:, None], chunk.y, 0.5), extras=extras), status


def solve(chunk: Chunk, kind: type[Family], intercept: bool, maxiter: int) -> Found:
    xp = chunk.xp
    chunk, misuse = _without_misuse(chunk, kind(xp))
    chunk, _, centring = centred(
        replace(chunk, a=with_column(chunk.a, 1, True)) if intercept else chunk
    )
    (x, dispersion), steps, status = maximised(problems := Counted.of(chunk), kind, maxiter)

    y, link, family = chunk.y, links_of(chunk, x), kind(xp, dispersion[:, None])
    information, half = family.summary(y, link)
    t = reduced(chunk.engine, chunk.as_batch(None, information).apart())
    root, rank, used = InverseRoot.of(chunk, t, centring)
    variance, half = xp.ones_like(dispersion), sum_over(chunk, half)
    if isinstance(family, Gamma):
        dof = xp.astype(chunk.n_obs, xp.float64) - used
        variance = nan_unless(xp, dof > 0, sum_over(chunk, (family.ratio(y, link) - 1) ** 2) / dof)
        family = Gamma(xp, variance[:, None])
    elif kind is NegativeBinomial and "dispersion" not in chunk.extras:
        dispersion = nan_unless(xp, problems.total > 0, dispersion)
    prior = xp.ones_like(y[:1, :]) if chunk.weights is None else chunk.weights

    status = xp.where(misuse == OK, status, misuse)
    root = root * nan_unless(xp, status == OK, xp.sqrt(variance))[:, None, None]
    spread, n = Spread(root, rank, xp.ones_like(variance)), x.shape[1]
    return {
        "coef": (x := uncentred(xp, x, centring)),
        "wide": x,
        "stderr": spread.errors(xp, spread.image(xp, identities(xp, n, like=root))),
        "root": root,
        "deviance": 2 * half,
        "loglike": xp.sum(family.saturated(y, prior), axis=1) - half / variance,
        "dispersion": dispersion if kind is NegativeBinomial else variance,
        "rank": xp.where((misuse == OK) & (status != NONFINITE), rank, -1),
        "iterations": keep(xp, misuse == OK, steps),
        "status": xp.where((status == OK) & (rank < n), RANK_DEFICIENT, status),
    }


def _finish(found: Found, request: Request) -> Found:
    return with_model(found, request) | {"family": request.options["family"]}


_GLM = Fit(
    "glm",
    f"{REGRESSORS}, offset[m]:real?, dispersion():real? -> coef(p), wide(p):wide, stderr(p), "
    "root(p,p):double, deviance(), loglike(), dispersion(), rank():int32, n_obs():int64, "
    "iterations():int32, status():int8",
    GLMResult,
    _run,
    read=read_design,
    sizes=with_intercept,
    finish=_finish,
    has_gradient=False,
)
