"""The public `ridge_cv`.

With the centred, weighted A = U·S·Vᴴ and c = Uᴴy, a ridge λ leaves the residual e + U·(f·c), where
e is that of no ridge and f = λ / (s² + λ). Leaving row i out divides its residual by 1 − hᵢ. The
sum of their squares is a quadratic form in f·c, so no residual is formed for any ridge.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.naming import ROWS
from gpulls._core.records.outputs import STATUS, Field, as_fields
from gpulls._core.status import NO_DATA, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._dispatch.systems.routes import factor_then_solve
from gpulls._fitting.regression.model import LinearFit, Model, in_groups, predict_in_groups
from gpulls._fitting.regression.regress import ROLES
from gpulls._intake.arguments import read_real
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_prediction, of_systems
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.regressors import read_regressors
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._portable.elementary import (
    adjoint,
    conj,
    count,
    keep,
    leading,
    nan_unless,
    nonzero_or_one,
    real,
)
from gpulls._portable.loading import flag, read_weighting
from gpulls._portable.scaling import peak, power_of_two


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
    intercept, ridges = check_flag("intercept", intercept), _checked(ridges)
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
        spectrum = _Spectrum(engine, shared, intercept, ridges)

        def solve(engine: Engine, part: Batch, _: Box) -> _Choices:
            found = spectrum.choose(part.load_b(engine.place), batch.precision)
            return _Choices._make(as_fields(engine.place.xp, found, outputs.fields))

        return solve

    def compute(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        size = engine.memory.work_bytes() // 4
        return factor_then_solve(engine, batch, box, solver_for, lambda _: size)

    wide = batch._replace(precision=batch.precision | DOUBLE)
    found = run(wide, outputs, device, batch.tolerances(None), compute, None)
    check_nan(nan_policy, batch, outputs.home, ROLES, found.status)
    return RidgeCVResult._make(*found, Model.of(a, y, intercept, outputs.axis, regressors))


def _checked(ridges: Any) -> list[float]:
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

    @classmethod
    def fields(cls, precision: Precision, p: int) -> "_Choices":
        score = Field((), precision.real)
        return cls(Field((), DOUBLE), Field((p,), precision), score, Field((), "int64"), STATUS)


class _Spectrum:
    """The SVD of B matrices, in a scale where their largest entries and weights are near 1."""

    def __init__(self, engine: Engine, batch: Batch, intercept: bool, ridges: list[float]) -> None:
        xp, rows = engine.place.xp, batch.first_problems().load(engine.place)
        self._xp, self._intercept, self._ridges = xp, intercept, engine.place.put(np.array(ridges))
        self._weighting = weighting = read_weighting(xp, rows)
        ones = xp.ones_like(real(xp, rows.a[:, :, 0]))
        root = ones if weighting.root is None else weighting.root
        root = root if weighting.present is None else keep(xp, weighting.present, root)
        self._root = root[:, :, None]
        self._unit = (
            ones[:, 0] if weighting.exponent is None else power_of_two(xp, weighting.exponent)
        )
        self._is_finite = xp.all(xp.isfinite(a := self._present(rows.a)), axis=(1, 2))
        a, self._mean, self._size = self._centred(keep(xp, self._is_finite[:, None, None], a), True)
        found = factoring.svd(engine, a)
        kept = found.s > engine.tolerances.noise * found.s[:, :1]
        kept = kept & leading(xp, weighting.n_obs - int(intercept), found.s.shape[1])
        self._u, self._s = keep(xp, kept[:, None, :], found.u), xp.where(kept, found.s, 1.0)
        self._v, self._is_full = adjoint(xp, found.vh), count(xp, kept) == batch.n
        self._squares = real(xp, self._u * conj(xp, self._u))
        # 1 − h with no ridge. A row that is then fitted exactly has only rounding there, and in e.
        rest = 1 - xp.sum(self._squares, axis=2, keepdims=True) - int(intercept) * self._shares()
        self._rest = keep(xp, rest > 4 * (batch.n + 8) * DOUBLE.epsilon, rest)

    def _present(self, x: Array) -> Array:
        present = self._weighting.present
        return x if present is None else keep(self._xp, present[:, :, None], x)

    def _shares(self) -> Array:
        weights = self._root * self._root
        return weights / nonzero_or_one(self._xp, self._xp.sum(weights, axis=1, keepdims=True))

    def _centred(self, x: Array, is_matrix: bool) -> tuple[Array, Array, Array]:
        """The columns less their means, weighted and over their size; the means; and that size."""
        xp = self._xp
        mean = xp.astype(self._shares().mT * int(self._intercept), x.dtype) @ x
        x = x - mean if self._weighting.present is None else (x - mean) * self._root
        size = peak(xp, x, axis=1)[:, None, :]
        size = nonzero_or_one(xp, xp.max(size, axis=2, keepdims=True) if is_matrix else size)
        return x / size, mean, size

    def choose(self, y: Array, precision: Precision) -> _Choices:
        """The best ridges for targets (B, m, K)."""
        xp, u, s, weighting = self._xp, self._u, self._s[:, :, None], self._weighting
        y, mean, size = self._centred(self._present(y), False)
        c = adjoint(xp, u) @ y
        e = keep(xp, self._rest > 0, y - u @ c)
        e_squares, scale = real(xp, e * conj(xp, e)), (self._size * self._unit[:, None, None]) ** 2
        best, choice = xp.full_like(real(xp, mean), math.inf), xp.zeros_like(mean, dtype=xp.int64)
        for i in range(self._ridges.shape[0]):
            f = 1 / (1 + s * s * (scale / self._ridges[i]))
            gain = keep(xp, self._root > 0, (self._rest + self._squares @ f) ** -2)
            weighted, g = adjoint(xp, u * gain), f * c
            cross = xp.sum(
                conj(xp, g) * (2 * (weighted @ e) + (weighted @ u) @ g), axis=1, keepdims=True
            )
            score = gain.mT @ e_squares + real(xp, cross)
            choice, best = xp.where(score < best, i, choice), xp.where(score < best, score, best)
        ridge = xp.reshape(xp.take(self._ridges, xp.reshape(choice, (-1,))), choice.shape)
        coef = self._v @ (c / (s + ridge / scale / s)) * (size / self._size)
        if self._intercept:
            coef = xp.concat([mean - self._mean @ coef, coef], axis=1)
        n_obs, has_score = weighting.n_obs[:, None], best[:, 0, :] < math.inf
        score = xp.abs(best) * (size * self._unit[:, None, None]) ** 2
        score = nan_unless(xp, has_score, score[:, 0, :] / xp.astype(n_obs, score.dtype))
        coef, ridge = xp.astype(coef.mT, precision.dtype(xp)), ridge[:, 0, :]
        is_finite = self._is_finite[:, None] & xp.all(xp.isfinite(coef), axis=2)
        status = flag(xp, ~has_score | ((ridge == 0) & ~self._is_full[:, None]), RANK_DEFICIENT)
        status = xp.where(n_obs == 0, NO_DATA, xp.where(is_finite, status, NONFINITE))
        status = xp.where(weighting.status[:, None] != OK, weighting.status[:, None], status)
        found = (nan_unless(xp, status < NONFINITE, x) for x in (ridge, coef, score))
        return _Choices._make([*found, xp.broadcast_to(n_obs, status.shape), status])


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

    _methods: ClassVar[tuple[str, ...]] = ("predict(a)",)

    @any_array(of_prediction, grouper=predict_in_groups, gives=(ROWS,))
    def predict(self, a: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted values for these rows, as for `RegressResult.predict`."""
        return cast(ArrayT, self._predicted(a, device))
