"""The public `robust_lstsq`."""

import functools
import math
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast, get_args

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_size
from gpulls._core.records.outputs import Record
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NONFINITE, Status
from gpulls._core.triangle import Triangle
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.centring import Centring, centring_of, may_be_far, with_column
from gpulls._fits.reweighted.residuals import Gauged
from gpulls._fits.reweighted.reweighting import Loss, Scatter, reweighted
from gpulls._fits.reweighted.simplex import at_quantile, most_steps
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.fit import SYSTEMS, Fit, Found, Problems
from gpulls._pipeline.flat import flat, of_a_few_solves
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, keep

RobustLoss = Literal["huber", "bisquare", "l1"]
_MOST_STEPS = 1000
_HEADROOM = 2.0**40  # that a fit needs above its observations, as when a fill value is among them


def robust_lstsq(
    a: Any,
    b: DataT,
    *,
    loss: RobustLoss = "huber",
    tuning: float | None = None,
    quantile: float | None = None,
    maxiter: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "RobustResult[DataT]":
    """Fit a·x to b with a loss that resists outliers, for every problem of a batch.

    Each residual is multiplied by the square root of its weight before the loss is applied. The
    work is done in double precision, and the result has the precision of the data.

    Parameters
    ----------
    a, b, weights, nan_policy, axis, dim, groups, device
        As for `lstsq`.
    loss
        - `"huber"`: squares up to `tuning` scales, and absolute values beyond.
        - `"bisquare"`: Tukey's, under which a residual past `tuning` scales has no weight at all.
          It may have several minima, and this finds the one that least squares leads to.
        - `"l1"`: least absolute deviations, or quantile regression, solved exactly. Real data only.
    tuning
        By default 1.345 for `"huber"` and 4.685 for `"bisquare"`, as in statsmodels' `RLM`.
    quantile
        For `"l1"`: between 0 and 1, and by default 0.5.
    maxiter
        The most steps: by default 1,000, and for `"l1"` 50 more for each column. A problem that
        needs more is `NOT_CONVERGED`, and keeps its last x.
    ridge
        As for `lstsq`, in each reweighted solve. Not for `"l1"`.

    Returns
    -------
    RobustResult
        With `x`, `scale`, `n_obs`, `iterations`, `status`, `weights` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> line = np.column_stack([np.ones(7), np.arange(7)])
    >>> fit = gpulls.robust_lstsq(line, [1, 3, 5, 100, 9, 11, 13], loss="bisquare")
    >>> fit.x.round(9), fit.weights.round(9)
    (array([1., 2.]), array([1., 1., 1., 0., 1., 1., 1.]))
    """
    rule = _checked(loss, tuning, quantile, maxiter, ridge)
    usual = {"nan_policy": nan_policy, "axis": axis, "dim": dim, "groups": groups, "device": device}
    given = {"a": a, "b": b, "weights": weights, "ridge": ridge}, usual | {"rule": rule}
    found: RobustResult[DataT] = _ROBUST(given[0], **given[1])
    vars(found)["_given"] = given
    return found


class _Estimator(NamedTuple):
    loss: str
    tuning: float
    quantile: float
    maxiter: int | None


def _checked(loss: Any, tuning: Any, quantile: Any, maxiter: Any, ridge: Any) -> _Estimator:
    check_choice("loss", loss, get_args(RobustLoss))
    if quantile is not None and loss != "l1":
        raise ValueError(f'quantile has no meaning with loss="{loss}"; pass loss="l1"')
    for name, x in (("tuning", tuning), ("ridge", ridge)):
        if x is not None and loss == "l1":
            raise ValueError(f'{name} has no meaning with loss="l1"; leave it out')
    tuning, quantile = check_size("tuning", tuning), check_size("quantile", quantile)
    if tuning == 0:
        raise ValueError("tuning must be more than 0")
    if quantile is not None and not 0 < quantile < 1:
        raise ValueError(f"quantile must lie between 0 and 1, not be {quantile}")
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 1)
    return _Estimator(loss, tuning or Loss.usual(loss).tuning, quantile or 0.5, maxiter)


def _run(problems: Problems, rule: _Estimator) -> Record:
    if rule.loss == "l1" and problems.batch.precision.complex:
        raise TypeError('a and b must be real for loss="l1"; use loss="huber"')
    return flat(_solve, _entries)(problems, rule=rule, wanted=problems.outputs.fields._fields)


def _entries(batch: Batch, rule: _Estimator, **_: Any) -> int:
    return of_a_few_solves(batch, copies_matrix=rule.loss == "l1")


def _centred(chunk: Chunk) -> tuple[Chunk, Triangle, Centring | None]:
    """The chunk with any far column centred, if it has a constant one; and its triangles."""
    engine, xp, first, epsilon = (
        chunk.engine,
        chunk.xp,
        chunk.as_batch().first_problems(),
        chunk.epsilons[0],
    )
    if not may_be_far(xp, t := reduced(engine, first), epsilon):
        return chunk, t, None
    whole = reduced(engine, first._replace(a=with_column(first.a, 1, False)))
    ridge = first.load_ridge(engine.place)  # which would shrink the coefficient of the constant
    may_move = None if ridge is None else ridge == 0
    if (centring := centring_of(engine, whole, first.n, first.n, epsilon, may_move)) is None:
        return chunk, t, None
    chunk = replace(chunk, a=centring.applied(xp, first.load_a(engine.place)))
    return chunk, reduced(engine, chunk.as_batch().first_problems()), centring


def _with_headroom(chunk: Chunk) -> tuple[Chunk, Array | None]:
    """The chunk, and what the observations of each problem have been divided by."""
    xp, sizes = chunk.xp, chunk.xp.abs(chunk.y)
    if not xp.any(is_huge := sizes > float(xp.finfo(sizes.dtype).max) / _HEADROOM):
        return chunk, None
    unit = xp.where(xp.any(is_huge, axis=1), _HEADROOM, xp.ones_like(sizes[:, 0]))
    return replace(chunk, y=chunk.y / unit[:, None]), unit


def _solve(chunk: Chunk, rule: _Estimator, wanted: Collection[str]) -> Found:
    chunk, t, centring = _centred(chunk)
    chunk, unit = _with_headroom(chunk)
    xp, (x, _, rank, _, status) = chunk.xp, chunk.lstsq()
    scale, steps = xp.full_like(rank, math.nan, dtype=xp.float64), xp.zeros_like(rank)
    weights = xp.broadcast_to(scale[:, None], chunk.y.shape)
    if sound := Subset(xp, status < NONFINITE):
        problems, loss, start = Gauged.of(chunk, t), Loss(rule.loss, rule.tuning), sound.take(x)
        problems = problems if sound.is_all else narrowed(problems, sound.indices, x.shape[0])
        if rule.loss == "l1":
            most = min(rule.maxiter or most_steps(x.shape[1]), xp.iinfo(steps.dtype).max)
            found = at_quantile(problems, start, sound.take(rank), rule.quantile, most)
            found = found._replace(status=xp.maximum(found.status, sound.take(status)))
        else:
            found = reweighted(problems, start, loss, rule.maxiter or _MOST_STEPS)
        spread = Scatter.at(xp, problems, found.state)
        x, steps, status, scale = map(sound.put, (x, steps, status, scale), (*found, spread.scale))
        if "weights" in wanted:
            final, present = loss.weights(xp, *spread), problems.chunk.present
            weights = sound.put(weights, final if present is None else keep(xp, present, final))
    if unit is not None:
        x, scale = x * unit[:, None], scale * unit
    if centring:
        by_matrix = xp.reshape(x, (centring.value.shape[0], -1, x.shape[1]))
        x = xp.reshape(centring.restored(xp, by_matrix), x.shape)
    return {"x": x, "scale": scale, "iterations": steps, "status": status, "weights": weights}


@record
class RobustResult(Result[ArrayT]):
    """What `robust_lstsq` returns. `x` and `scale` are NaN where a problem has no answer.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`.
    scale
        The median |residual| over 0.6745, which estimates σ. It is 0 where most rows fit exactly.
    iterations
        The reweighted solves, or the steps of the simplex.
    n_obs, status
        As for `lstsq`.
    """

    x: ArrayT
    scale: ArrayT
    n_obs: ArrayT
    iterations: ArrayT
    status: ArrayT

    _methods: ClassVar[tuple[str, ...]] = ("weights",)
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NOT_CONVERGED: "the fit ran out of steps; raise maxiter"
    }

    @functools.cached_property
    def weights(self) -> ArrayT:
        """The factor from 0 to 1 that the loss gives each row, shaped as the broadcast `b`.

        It is 0 for an absent row. For `"l1"` it is scale / |residual|, but at most 1. The fit is
        run again for it on first use, so the data must not have changed.
        """
        if "_given" not in vars(self):
            raise ValueError(
                "this copy of the result has no data; read weights before you store it"
            )
        operands, keywords = vars(self)["_given"]
        return cast(ArrayT, _WEIGHTS(operands, **keywords))

    def compute(self, **keywords: Any) -> Self:
        """Compute all the Dask arrays of this result in one pass, but leave `weights` lazy."""
        vars(found := super().compute(**keywords)).update(self._extras("_given", "weights"))
        return found

    def _extras(self, *names: str) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name in names}

    def __getstate__(self) -> dict[str, Any]:
        """The state, with the weights if they have been read, but never with the data."""
        return super().__getstate__() | {"read": self._extras("weights")}

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        vars(self).update(state.get("read", {}))


_ROBUST = Fit(
    "robust_lstsq",
    f"{SYSTEMS}, ridge():size? -> x(n), scale():real, n_obs():int64, iterations():int32, "
    "status():int8",
    RobustResult,
    _run,
    has_gradient=False,
)
_WEIGHTS = Fit(
    "RobustResult.weights",
    f"{SYSTEMS}, ridge():size? -> weights[m]:real",
    None,
    _run,
    has_gradient=False,
)
