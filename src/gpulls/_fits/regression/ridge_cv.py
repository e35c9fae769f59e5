"""The public `ridge_cv`."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, ClassVar, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, to_numpy, uncompiled
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.outputs import Record, as_fields
from gpulls._core.records.result import record
from gpulls._core.status import NO_DATA, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute
from gpulls._dispatch.systems.routes import factor_then_solve
from gpulls._fits.regression.gradient import predicted_values
from gpulls._fits.regression.leave_one_out import Designs
from gpulls._fits.regression.model import REGRESSORS, LinearFit, Model, with_intercept, with_model
from gpulls._fits.regression.remainders import split
from gpulls._fits.regression.ridge_gradient import RIDGE_LAYER
from gpulls._intake.arguments import read_real
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.problems import check_columns
from gpulls._intake.regressors import read_regressors
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.layers import by_steps
from gpulls._pipeline.operation import method
from gpulls._portable.elementary import (
    nan_unless,
)
from gpulls._portable.loading import flag


def ridge_cv(
    a: Any,
    y: DataT,
    ridges: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "RidgeCVResult[DataT]":
    """Ridge regression, with the best of `ridges` for each problem by exact leave-one-out error.

    One SVD of each matrix serves all its targets and all the ridges. The work is done in double
    precision.

    Parameters
    ----------
    a, y, intercept
        As for `regress`. The intercept is not penalised.
    ridges
        The values of λ ≥ 0 to try: 1-D, and the same for every problem. The first wins a tie.
    weights, nan_policy, axis, dim, groups, device
        As for `lstsq`, with `y` as `b`.

    Returns
    -------
    RidgeCVResult
        With `ridge`, `coef`, `score`, `n_obs`, `status`, `predict()` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> targets = [[0, 1, 2, 3], [1, -1, -1, 1]]
    >>> gpulls.ridge_cv([0, 1, 2, 3], targets, [0.1, 100], axis=-1).ridge
    array([  0.1, 100. ])
    """
    intercept, ridges = check_flag("intercept", intercept), _checked_ridges(ridges)
    operands = {"a": a, "y": y, "weights": weights}
    found: RidgeCVResult[DataT] = _RIDGE_CV(
        operands, nan_policy, axis, dim, groups, device, intercept=intercept, ridges=ridges
    )
    return found


def _choose(problems: Problems, intercept: bool, ridges: Sequence[float]) -> Record:
    check_columns(problems.batch)
    batch, outputs = problems.batch.with_a_row(), problems.outputs

    def solver_for(engine: Engine, shared: Batch) -> Compute:
        designs = Designs(engine, shared, intercept, list(ridges))

        def solve(engine: Engine, part: Batch, _: Box) -> tuple[Array, ...]:
            found = _chosen(engine.place.xp, designs, part.load_b(engine.place), batch.precision)
            return tuple(as_fields(engine.place.xp, found, outputs.fields))

        return solve

    def compute(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        size = engine.memory.work_bytes() // 4
        return factor_then_solve(engine, batch, box, solver_for, lambda _: size)

    wide = batch._replace(precision=batch.precision | DOUBLE)
    return problems.on(wide).run(batch.tolerances(None), compute)


def _as_list(ridges: Any) -> Any:
    return np.atleast_1d(to_numpy(read_real("ridges", ridges).unmasked("ridges"))).tolist()


def _checked_ridges(ridges: Any) -> tuple[float, ...]:
    """Plain numbers stay out of NumPy, whose values torch.compile would not know."""
    if not (isinstance(ridges, list | tuple) and all(type(x) in (int, float) for x in ridges)):
        ridges = uncompiled(_as_list)(ridges)
    if not ridges or not all(not isinstance(x, list) and 0 <= x < math.inf for x in ridges):
        raise ValueError(
            "ridges must be 1-D, with one or more values that are finite and at least 0"
        )
    return tuple([float(x) for x in ridges])


def _chosen(xp: Namespace, designs: Designs, y: Array, precision: Precision) -> list[Array]:
    (ridge, coef, score, has_score), weighting = designs.choose(y), designs.weighting
    (coef, remainder), n_obs = split(xp, coef, precision), weighting.n_obs[:, None]
    score = nan_unless(xp, has_score, score / xp.astype(n_obs, score.dtype))
    is_finite = designs.is_finite[:, None] & xp.all(xp.isfinite(coef), axis=2)
    status = flag(xp, ~has_score | ((ridge == 0) & ~designs.is_full[:, None]), RANK_DEFICIENT)
    status = xp.where(n_obs == 0, NO_DATA, xp.where(is_finite, status, NONFINITE))
    status = xp.where(weighting.status[:, None] != OK, weighting.status[:, None], status)
    found = (nan_unless(xp, status < NONFINITE, x) for x in (ridge, coef, score))
    return [*found, xp.broadcast_to(n_obs, status.shape), status, remainder]


@record
class RidgeCVResult(LinearFit[ArrayT]):
    """What `ridge_cv` returns. All but `n_obs` and `status` are NaN where a problem failed.

    Attributes
    ----------
    ridge
        The best of the ridges, in float64.
    coef
        The coefficients at that ridge, the intercept first, in place of the observations of `y`.
    score
        The mean, over the rows present, of the weight times the squared leave-one-out error.
    n_obs, status
        As for `lstsq`. A problem with too few rows for any score is `RANK_DEFICIENT`, and takes
        the first ridge.
    """

    ridge: ArrayT
    coef: ArrayT
    score: ArrayT
    n_obs: ArrayT
    status: ArrayT
    _model: Model
    _remainder: Array = None

    _methods: ClassVar[tuple[str, ...]] = ("predict(a)",)

    @method("a[m,n] -> x[m]", layer=by_steps(predicted_values))
    def predict(self, a: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted values for these rows, as for `RegressResult.predict`."""
        return cast(ArrayT, self._predicted(a, device))


_RIDGE_CV = Fit(
    "ridge_cv",
    f"{REGRESSORS} -> ridge():double, coef(p), score():real, n_obs():int64, status():int8, "
    "remainder(p):rest=0",
    RidgeCVResult,
    _choose,
    read=lambda a, **_: read_regressors(a, may_shift=False),
    sizes=with_intercept,
    finish=with_model,
    layer=RIDGE_LAYER,
)
