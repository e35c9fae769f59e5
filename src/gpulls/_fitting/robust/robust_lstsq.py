"""The public `robust_lstsq`."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast, get_args

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_size
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.records.naming import ROWS
from gpulls._core.records.outputs import STATUS, Field, Values, as_fields
from gpulls._core.records.result import Result
from gpulls._core.status import ADVICE, NONFINITE, NOT_CONVERGED, Status
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import run, side_by_side
from gpulls._dispatch.systems.routes import reduced, solved
from gpulls._fitting.centring import Centring, centring_of, may_be_far, with_column
from gpulls._fitting.curves import narrowed_iterate
from gpulls._fitting.robust.problems import Problems
from gpulls._fitting.robust.reweighting import Loss, Spread, reweighted
from gpulls._fitting.robust.simplex import at_quantile, most_steps
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups, weigh_groups
from gpulls._portable.elementary import Subset, keep, nan_unless

LossName = Literal["huber", "bisquare", "l1"]
_MOST_STEPS = 1000
_HEADROOM = 2.0**40  # that a fit needs above its observations, as when a fill value is among them


def robust_lstsq(
    a: Any,
    b: DataT,
    *,
    loss: LossName = "huber",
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
    given = {"a": a, "b": b, "rule": _checked(loss, tuning, quantile, maxiter, ridge)}
    given |= {"weights": weights, "ridge": ridge, "nan_policy": nan_policy, "axis": axis}
    given |= {"dim": dim, "groups": groups, "device": device}
    found: RobustResult = _fit(**given)
    vars(found)["_given"] = given
    return found


@dataclass(frozen=True)
class _Rule:
    loss: str
    tuning: float
    quantile: float
    maxiter: int | None


def _checked(loss: Any, tuning: Any, quantile: Any, maxiter: Any, ridge: Any) -> _Rule:
    check_choice("loss", loss, get_args(LossName))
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
    return _Rule(loss, tuning or Loss.usual(loss).tuning, quantile or 0.5, maxiter)


class _Fits(NamedTuple):
    x: Array
    scale: Array
    n_obs: Array
    iterations: Array
    status: Array

    @classmethod
    def fields(cls, precision: Precision, _: int, n: int) -> "_Fits":
        counts = Field((), "int64"), Field((), "int32")
        return cls(Field((n,), precision), Field((), precision.real), *counts, STATUS)


def _run(a: Any, b: Any, rule: _Rule, for_weights: bool, *rest: Any) -> tuple[Any, int]:
    """The fits or their weights, and the axis of those. The rest are as in `_fit`."""
    *usual, device = rest
    refuse_gradient("robust_lstsq", {"a": a, "b": b, "weights": usual[0], "ridge": usual[1]})
    fields = (lambda kind, m, _: Values(Field((m,), kind.real))) if for_weights else _Fits.fields
    batch, outputs = batch_from_arguments(a, b, *usual, fields=fields)
    check_columns(batch)
    if rule.loss == "l1" and batch.precision.complex:
        raise TypeError('a and b must be real for loss="l1"; use loss="huber"')
    precision, m, n = batch.precision, batch.m, batch.n

    def compute(engine: Engine, part: Batch) -> Any:
        xp, (fits, weights) = engine.place.xp, _solve(engine, part, rule, precision, for_weights)
        return as_fields(xp, [weights[:, :m]] if for_weights else fits, outputs.fields)

    has_own_matrix = rule.loss == "l1" or not set(batch.a.shape[:-2]) <= {1}
    size = (m + n) * (8 + 3 * n * has_own_matrix) * (precision | DOUBLE).itemsize
    wide = batch.with_a_row()._replace(precision=precision | DOUBLE)
    steps, effort = side_by_side(compute, size), Effort(times=250, launches=3400)
    found = run(wide, outputs, device, batch.tolerances(None), steps, None, effort=effort)
    check_nan(usual[2], batch, outputs.home, LSTSQ, None if for_weights else found.status)
    return found, outputs.axis


def _centred(engine: Engine, batch: Batch) -> tuple[Batch, Triangle, Centring | None]:
    """The batch with any far column centred, if it has a constant one; and its triangles."""
    place, first, epsilon = engine.place, batch.first_problems(), precision_of(batch.a).epsilon
    if not may_be_far(place.xp, t := reduced(engine, first), epsilon):
        return batch, t, None
    whole = reduced(
        engine, first._replace(a=with_column(place.put(first.a, batch.precision), 1, False))
    )
    ridge = batch.load_ridge(place)  # which would shrink the coefficient of the constant
    centring = centring_of(
        engine, whole, batch.n, batch.n, epsilon, None if ridge is None else ridge == 0
    )
    if centring is None:
        return batch, t, None
    batch = batch.with_matrices(centring.applied(place.xp, batch.load_a(place)))
    return batch, reduced(engine, batch.first_problems()), centring


def _with_headroom(engine: Engine, batch: Batch) -> tuple[Batch, Array | None]:
    """The batch, and what the observations of each problem have been divided by."""
    xp, b = engine.place.xp, engine.place.put(batch.b, batch.precision)
    sizes, limit = xp.abs(b), float(xp.finfo(b.dtype).max) / _HEADROOM
    if not xp.any(sizes > limit):
        return batch, None
    is_huge = xp.any(sizes > limit, axis=-1, keepdims=True)
    unit = xp.where(is_huge, _HEADROOM, xp.ones_like(sizes[..., :1]))
    return batch._replace(b=b / unit), xp.reshape(xp.broadcast_to(unit[..., 0], batch.grid), (-1,))


def _solve(
    engine: Engine, batch: Batch, rule: _Rule, precision: Precision, for_weights: bool
) -> tuple[_Fits, Array]:
    """Solves a chunk with one axis of problems."""
    xp, axes, epsilon = engine.place.xp, len(batch.grid), precision_of(batch.b).epsilon
    batch, t, centring = _centred(engine, batch)
    batch, unit = _with_headroom(engine, batch)
    x, _, rank, n_obs, status = (
        xp.reshape(x, (-1, *x.shape[axes:])) for x in solved(engine, batch)
    )
    scale, steps = xp.full_like(n_obs, np.nan, dtype=xp.float64), xp.zeros_like(rank)
    weights = xp.broadcast_to(scale[:, None], (x.shape[0], batch.m)) if for_weights else None
    if sound := Subset(xp, status < NONFINITE):
        problems = Problems.of(engine, batch, t, n_obs).among(sound)
        loss, start = Loss(rule.loss, rule.tuning), sound.take(x)
        if rule.loss == "l1":
            most = min(rule.maxiter or most_steps(batch.n), xp.iinfo(steps.dtype).max)
            *found, is_short = at_quantile(
                engine, problems, start, sound.take(rank), rule.quantile, most
            )
            found.append(xp.where(is_short, NOT_CONVERGED, sound.take(status)))
        else:
            found = reweighted(engine, problems, start, loss, rule.maxiter or _MOST_STEPS, epsilon)
        spread = Spread.at(xp, problems, found[0], epsilon)
        x, steps, status, scale = map(sound.put, (x, steps, status, scale), (*found, spread.scale))
        if for_weights:
            final = loss.weights(xp, *spread)
            final = final if problems.weights is None else keep(xp, problems.weights > 0, final)
            weights = sound.put(weights, final)
    if unit is not None:
        x, scale = x * unit[:, None], scale * unit
    if centring:
        x = xp.reshape(centring.restored(xp, xp.reshape(x, (batch.matrices, batch.k, -1))), x.shape)
    status, has_x = narrowed_iterate(xp, x, status, precision)
    fits = _Fits(nan_unless(xp, has_x, x), nan_unless(xp, has_x, scale), n_obs, steps, status)
    return fits, None if weights is None else nan_unless(xp, has_x, weights)


@any_array(of_systems, grouper=fit_groups)
def _fit(
    a: Any,
    b: Any,
    rule: _Rule,
    *,
    weights: Any,
    ridge: Any,
    nan_policy: NanPolicy,
    axis: int | None,
    device: str | None,
    dim: Hashable | None = None,
    groups: Any = None,
) -> "RobustResult":
    found, at = _run(a, b, rule, False, weights, ridge, nan_policy, axis, device)
    return RobustResult(*found)._ending_in(found.status.ndim - at)


@any_array(of_systems, grouper=weigh_groups, gives=(ROWS,))
def _weights(
    a: Any,
    b: Any,
    rule: _Rule,
    *,
    weights: Any,
    ridge: Any,
    nan_policy: NanPolicy,
    axis: int | None,
    device: str | None,
    dim: Hashable | None = None,
    groups: Any = None,
) -> Array:
    return _run(a, b, rule, True, weights, ridge, nan_policy, axis, device)[0].x


@dataclass(frozen=True, eq=False, repr=False)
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

    _follows_axis: ClassVar[bool] = True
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
        return cast(ArrayT, _weights(**vars(self)["_given"]))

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
