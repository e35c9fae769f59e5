"""The public `ridge_cv`."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.naming import ROWS
from gpulls._core.records.outputs import STATUS, Field, as_fields
from gpulls._core.status import NO_DATA, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._dispatch.systems.routes import factor_then_solve
from gpulls._fitting.regression.leave_one_out import Designs
from gpulls._fitting.regression.model import LinearFit, Model, in_groups, predict_in_groups
from gpulls._fitting.regression.regress import ROLES
from gpulls._fitting.regression.remainders import remainder_field, split
from gpulls._intake.arguments import read_real
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_prediction, of_systems
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.regressors import read_regressors
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._portable.elementary import (
    nan_unless,
)
from gpulls._portable.loading import flag


@any_array(of_systems, grouper=in_groups(fit_groups, may_shift=False))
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
    intercept, ridges = check_flag("intercept", intercept), checked_ridges(ridges)
    regressors = read_regressors(a, may_shift=False)
    batch, outputs = batch_from_arguments(
        regressors.a,
        y,
        weights,
        None,
        nan_policy,
        axis,
        fields=lambda precision, _, n: _Choices.fields(precision, n + intercept),
        roles=ROLES,
    )
    check_columns(batch)
    batch = batch.with_a_row()

    def solver_for(engine: Engine, shared: Batch) -> Compute:
        designs = Designs(engine, shared, intercept, ridges)

        def solve(engine: Engine, part: Batch, _: Box) -> _Choices:
            found = _chosen(engine.place.xp, designs, part.load_b(engine.place), batch.precision)
            return _Choices._make(as_fields(engine.place.xp, found, outputs.fields))

        return solve

    def compute(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        size = engine.memory.work_bytes() // 4
        return factor_then_solve(engine, batch, box, solver_for, lambda _: size)

    wide = batch._replace(precision=batch.precision | DOUBLE)
    found = run(wide, outputs, device, batch.tolerances(None), compute, None)
    check_nan(nan_policy, batch, outputs.home, ROLES, found.status)
    model = Model.of(a, y, intercept, outputs.axis, regressors)
    remainder = None if batch.precision.double else found.remainder
    return RidgeCVResult._make(*found[:-1], model, remainder)


def checked_ridges(ridges: Any) -> list[float]:
    values = np.atleast_1d(to_numpy(read_real("ridges", ridges).unmasked("ridges"))).astype(float)
    if values.ndim != 1 or not values.size or not np.all((values >= 0) & (values < math.inf)):
        raise ValueError(
            "ridges must be 1-D, with one or more values that are finite and at least 0"
        )
    return list(values.tolist())


class _Choices(NamedTuple):
    ridge: Array
    coef: Array
    score: Array
    n_obs: Array
    status: Array
    remainder: Array

    @classmethod
    def fields(cls, precision: Precision, p: int) -> "_Choices":
        coef, score = Field((p,), precision), Field((), precision.real)
        rest = Field((), "int64"), STATUS, remainder_field(coef, precision)
        return cls(Field((), DOUBLE), coef, score, *rest)


def _chosen(xp: Namespace, designs: Designs, y: Array, precision: Precision) -> _Choices:
    (ridge, coef, score, has_score), weighting = designs.choose(y), designs.weighting
    (coef, remainder), n_obs = split(xp, coef, precision), weighting.n_obs[:, None]
    score = nan_unless(xp, has_score, score / xp.astype(n_obs, score.dtype))
    is_finite = designs.is_finite[:, None] & xp.all(xp.isfinite(coef), axis=2)
    status = flag(xp, ~has_score | ((ridge == 0) & ~designs.is_full[:, None]), RANK_DEFICIENT)
    status = xp.where(n_obs == 0, NO_DATA, xp.where(is_finite, status, NONFINITE))
    status = xp.where(weighting.status[:, None] != OK, weighting.status[:, None], status)
    found = (nan_unless(xp, status < NONFINITE, x) for x in (ridge, coef, score))
    return _Choices._make([*found, xp.broadcast_to(n_obs, status.shape), status, remainder])


@dataclass(frozen=True, eq=False, repr=False)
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

    @any_array(of_prediction, grouper=predict_in_groups, gives=(ROWS,))
    def predict(self, a: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted values for these rows, as for `RegressResult.predict`."""
        return cast(ArrayT, self._predicted(a, device))
