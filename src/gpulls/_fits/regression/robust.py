"""Standard errors that allow for unequal variances, serial correlation or clusters.

With U = √W·A·G, whose columns are orthonormal, and e the weighted residuals over σ, row i has the
score sᵢ = eᵢ·uᵢᴴ. The covariance is σ²·G·M·Gᴴ, where M is a sum of squares of the scores: each
alone, or summed over a window or a cluster. It is kept as a factor, whose variances keep twice
the digits.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from gpulls._core.arrays import Array, Namespace, constant, device_of, tracks_gradient
from gpulls._core.batch import Rows
from gpulls._core.checks import check_choice, check_count
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.outputs import Field
from gpulls._core.status import OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.regression.answers import Regression
from gpulls._fits.regression.rounding import ARITHMETIC, CLEAR
from gpulls._fits.regression.spread import Spread
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import (
    adjoint,
    arange,
    conj,
    keep,
    nan_unless,
    nonzero_or_one,
    short_squares,
    sum_of_sizes,
)
from gpulls._portable.loading import presence
from gpulls._portable.scaling import shift

CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster"]
_COV_TYPES = get_args(CovType)
_EXACT_ROW = 1e-10  # a row whose leverage is this near 1 is fitted exactly, and shows no variance
_BY_LEVERAGE = ("HC2", "HC3")


class Middle(NamedTuple):
    """As in `Spread`, for (B, K) problems."""

    plus: Array
    minus: Array | None
    blind: Array | None
    floor: Array
    dof: Array  # of a test

    def squared(self, engine: Engine) -> "Middle":
        """With M itself as `plus`. A triangle would have no derivative where it is singular."""
        xp, plus, minus, blind = engine.place.xp, *self[:3]
        middle = plus @ adjoint(xp, plus) - (0.0 if minus is None else minus @ adjoint(xp, minus))
        blind = (
            blind
            if blind is None
            else xp.broadcast_to(_square(engine, constant(blind)), middle.shape)
        )
        return self._replace(plus=middle, minus=None, blind=blind)

    def compressed(self, engine: Engine) -> "Middle":
        """With factors that are square."""
        xp, shape = engine.place.xp, (*self.plus.shape[:3], self.plus.shape[2])
        factors = (x if x is None else xp.broadcast_to(_square(engine, x), shape) for x in self[:3])
        return Middle._make([*factors, *self[3:]])


def _square(engine: Engine, factor: Array) -> Array:
    """A triangle T with T·Tᴴ = F·Fᴴ, from the QR of Fᵀ."""
    xp, (count, k, p, width) = engine.place.xp, factor.shape
    rows = xp.reshape(factor, (count * k, p, width)).mT
    t = reduced(engine, batch_of(rows, rows[:, :, :1]))
    r = shift(xp, t.r, t.r_exponent[:, None, :]) if xp.any(t.r_exponent != 0) else t.r
    r = r if xp.all(t.status == OK) else nan_unless(xp, t.status[:, 0] == OK, r)
    return xp.reshape(r.mT, (count, k, p, p))


def checked_lags(cov_type: Any, maxlags: Any, clusters: Any) -> int | None:
    """`maxlags`, if the three go together."""
    check_choice("cov_type", cov_type, _COV_TYPES)
    for name, x, kind in (("maxlags", maxlags, "HAC"), ("clusters", clusters, "cluster")):
        if x is not None and cov_type != kind:
            raise ValueError(
                f'{name} has no meaning with cov_type="{cov_type}"; pass cov_type="{kind}"'
            )
    if cov_type == "cluster" and clusters is None:
        raise ValueError('cov_type="cluster" needs a key for each row; pass them as clusters=')
    return None if maxlags is None else check_count("maxlags", maxlags, 0)


class SummedScores(NamedTuple):
    factor: Array  # (B, K, p, any), whose square is that of the sums of the scores
    clusters: Array  # (B,): their count, if there are any


class Errors(NamedTuple):
    kind: str
    maxlags: int | None = None

    @property
    def is_robust(self) -> bool:
        return self.kind != "nonrobust"

    @property
    def copies(self) -> int:
        """How many copies of the scores it holds at once."""
        return 1 if self.kind.startswith("HC") else 5

    def fields(self, precision: Precision, p: int, ways: int) -> Middle:
        """For so many arrays of clusters. A factor that this kind has no use for is empty."""
        widths = p, p * (ways > 1), p * (self.kind in _BY_LEVERAGE)
        factors = (Field((p, width), precision | DOUBLE, is_zeroed=True) for width in widths)
        return Middle._make([*factors, Field((), DOUBLE), Field((), precision.real)])

    @property
    def power_of_leverage(self) -> int:
        """To which each squared residual is divided by 1 − h."""
        return 1 + _BY_LEVERAGE.index(self.kind) if self.kind in _BY_LEVERAGE else 0

    def middle(
        self,
        xp: Namespace,
        rows: Rows,
        clusters: Sequence[Array],
        found: Regression,
        g: Array,
        leverage: Array | None,
    ) -> Middle:
        """With factors of any width, for the fields of a `Scored`. Clusters are (B, m)."""
        present, blind = presence(xp, rows), None
        u, e, floor = _bases_and_residuals(xp, rows, present, found, g)
        if self.power_of_leverage:
            rest = 1 - short_squares(xp, u, axis=-2)[:, None, :]
            rest = rest if leverage is None else rest - leverage[:, None, :]
            if xp.any(is_exact := rest <= _EXACT_ROW + 4 * floor.of_basis[:, None, None]):
                blind = keep(xp, is_exact, conj(xp, u))[:, None, :, :]
                rest = xp.where(is_exact, math.inf, rest)
            e = e / (rest if self.kind == "HC3" else xp.sqrt(rest))
        scores = conj(xp, u)[:, None, :, :] * e[:, :, None, :]  # (B, K, p, m)
        if self.kind == "HAC":
            lags = self.lags(xp, xp.astype(found.n_obs[:, 0], found.dof.dtype))
            scores = _by_windows(xp, scores, present, lags)
        sums = [_by_clusters(xp, scores, present, keys) for keys in clusters] or [
            SummedScores(scores, None)
        ]
        return self.joined(xp, sums, found, floor.of_scores)._replace(blind=blind)

    def joined(
        self, xp: Namespace, sums: Sequence[SummedScores], found: Regression, floor: Array
    ) -> Middle:
        """With the corrections for small samples. Two ways of clustering have a third set of sums,
        for the clusters that they have in common."""
        dof, n_obs = found.dof, xp.astype(found.n_obs, found.dof.dtype)
        if self.kind != "cluster":
            gain = _root(xp, n_obs, dof)[:, :, None, None] if self.kind == "HC1" else None
            plus = sums[0].factor
            return Middle(plus if gain is None else plus * gain, None, None, floor, dof)
        count = functools.reduce(xp.minimum, (x.clusters for x in sums[:2]))[:, None]
        gain = _root(xp, n_obs - 1, keep(xp, count > 1, n_obs - xp.astype(found.rank, dof.dtype)))
        gains = (gain * _root(xp, x.clusters, x.clusters - 1)[:, None] for x in sums)
        plus, *others = (
            x.factor * own[:, :, None, None] for x, own in zip(sums, gains, strict=True)
        )
        plus = xp.concat([plus, others[0]], axis=3) if others else plus
        return Middle(plus, others[1] if others else None, None, floor, count - 1 + 0 * dof)

    def lags(self, xp: Namespace, n_obs: Array) -> Array:
        if self.kind == "HAC" and self.maxlags is None:  # the rule of Newey and West (1994)
            return xp.floor(4 * (n_obs / 100) ** (2 / 9))
        return xp.full_like(n_obs, float(self.maxlags or 0))


def _root(xp: Namespace, top: Array, bottom: Array) -> Array:
    return nan_unless(xp, bottom > 0, xp.sqrt(top / nonzero_or_one(xp, bottom)))


def with_errors(
    xp: Namespace, found: Regression, spread: Spread, middle: Middle, shift: Array | None
) -> Regression:
    """The answers with robust standard errors, for the coefficients that had any."""
    spread = spread._replace(plus=middle.plus, minus=middle.minus, blind=middle.blind)
    stderr = spread._replace(floor=middle.floor).errors(xp, spread.of_coefficients(xp, shift))
    stderr = xp.where(found.negligible != 0, xp.maximum(stderr, xp.abs(found.coef)), stderr)
    return found._replace(stderr=nan_unless(xp, ~xp.isnan(found.stderr), stderr))


class _Floor(NamedTuple):
    """How far rounding may have moved U, (B,), and the sum of any scores, (B, K)."""

    of_basis: Array
    of_scores: Array


def _bases_and_residuals(
    xp: Namespace, rows: Rows, present: Array | None, found: Regression, g: Array
) -> tuple[Array, Array, _Floor]:
    """Uᵀ, (B, p, m), and e, (B, K, m). Both are zero in a row that is absent."""
    (a, b, weights, _), p, first = rows, g.shape[2], g.shape[1] - rows.a.shape[2]
    if present is not None and any(map(tracks_gradient, rows[:3])):  # as 0·NaN would reach it
        a, b = (keep(xp, present[:, :, None], x) for x in (a, b))
        weights = None if weights is None else xp.where(present, weights, 1.0)
    factors = xp.concat([g.mT, found.coef], axis=1)
    both = factors[:, :, first:] @ a.mT
    if first:
        both = both + factors[:, :, :1]
    u, e = both[:, :p, :], b.mT - both[:, p:, :]
    sigma = nonzero_or_one(xp, found.sigma)[:, :, None]
    e = e / sigma
    root = None if weights is None else keep(xp, present, xp.sqrt(weights))[:, None, :]

    def weighted(x: Array) -> Array:
        if root is not None and xp.isfinite(xp.sum(x := x * root)):
            return x
        return x if present is None else keep(xp, present[:, None, :], x)

    # Each entry of U and e is a sum of terms, and has their rounding.
    of_g = sum_of_sizes(xp, g)[:, None, :]
    sizes = constant(xp.concat([of_g, of_g + xp.abs(found.coef) / sigma], axis=1))
    terms = sizes[:, :, first:] @ xp.abs(constant(a)).mT
    terms = constant(weighted(terms + sizes[:, :, :1] if first else terms))
    terms = xp.sqrt(short_squares(xp, terms))
    floor = _Floor(ARITHMETIC * DOUBLE.epsilon * terms[:, 0], floor_of(xp, terms[:, 1:], found))
    return weighted(u), weighted(e), floor


def floor_of(xp: Namespace, terms: Array, found: Regression) -> Array:
    """For scores whose terms have this norm, and which are then summed."""
    errors = ARITHMETIC * DOUBLE.epsilon * (terms + xp.sqrt(xp.astype(found.n_obs, terms.dtype)))
    # Where rounding is all the noise that there is, `blur` says which effects stand clear of it.
    return keep(xp, (found.blur == 0) & (found.sigma > 0), CLEAR * errors)


def _pick(xp: Namespace, x: Array, places: Array) -> Array:
    """Along the rows of (B, K, p, m), at places (B, count)."""
    return xp.take_along_axis(x, places[:, None, None, :], axis=3)


def _first(xp: Namespace, condition: Array) -> Array:
    """(B, m): the places where it holds, in order, and then the others."""
    return xp.argsort(xp.astype(~condition, xp.int8), axis=1, stable=True)


def _by_windows(xp: Namespace, scores: Array, present: Array | None, lags: Array) -> Array:
    """Two rows that are k apart share L + 1 − k of the windows of L + 1 rows, so the mean square of
    the windows' sums has Bartlett's weights. These are the terms of that, before they are squared.

    Lags count the rows that are present.
    """
    m = scores.shape[3]
    if present is not None:
        scores = _pick(xp, scores, _first(xp, present))
    totals = xp.cumulative_sum(scores, axis=3, include_initial=True)
    reach = xp.where(lags < m, lags, float(m))
    ends = 1 + arange(xp, m + int(xp.max(reach)), like=scores)[None, :]
    starts = ends - 1 - xp.astype(reach, ends.dtype)[:, None]
    sums = _pick(xp, totals, xp.clip(ends, 0, m)) - _pick(xp, totals, xp.clip(starts, 0, m))
    # Any more windows hold all the rows.
    whole = totals[..., -1:] * xp.sqrt(lags - reach)[:, None, None, None]
    return xp.concat([sums, whole], axis=3) / xp.sqrt(lags + 1)[:, None, None, None]


def _by_clusters(xp: Namespace, scores: Array, present: Array | None, keys: Array) -> SummedScores:
    keys = keys if present is None else xp.where(present, keys, -1)
    order = xp.argsort(keys, axis=1, stable=True)
    keys = xp.take_along_axis(keys, order, axis=1)
    last = xp.ones((keys.shape[0], 1), dtype=xp.bool, device=device_of(keys))
    is_end = xp.concat([keys[:, 1:] != keys[:, :-1], last], axis=1) & (keys >= 0)
    count = xp.sum(xp.astype(is_end, xp.int64), axis=1)
    ends = _first(xp, is_end)[:, : max(int(xp.max(count)), 1)]
    ends = xp.where(arange(xp, ends.shape[1], like=ends) < count[:, None], ends, keys.shape[1] - 1)
    totals = _pick(xp, xp.cumulative_sum(_pick(xp, scores, order), axis=3), ends)
    sums = xp.concat([totals[..., :1], totals[..., 1:] - totals[..., :-1]], axis=3)
    return SummedScores(sums, xp.astype(count, xp.float64))
