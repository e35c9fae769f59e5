"""Standard errors that allow for unequal variances, serial correlation or clusters.

With U = √W·A·G, whose columns are orthonormal, and e the weighted residuals over σ, row i has the
score sᵢ = eᵢ·uᵢᴴ. The covariance is σ²·G·M·Gᴴ, where M is a sum of squares of the scores: each
alone, or summed over a window or a cluster. M is well conditioned whatever A is.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.batch import Rows
from gpulls._core.checks import check_choice, check_count
from gpulls._fitting.regression.inference import Regression
from gpulls._fitting.regression.spread import Spread
from gpulls._portable.elementary import (
    adjoint,
    arange,
    conj,
    keep,
    nan_unless,
    nonzero_or_one,
    sum_squares,
)
from gpulls._portable.loading import presence

CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster"]
_EXACT_ROW = 1e-10  # a row whose leverage is this near 1 is fitted exactly, and shows no variance


class Errors(NamedTuple):
    kind: str
    maxlags: int | None = None

    @classmethod
    def checked(cls, cov_type: Any, maxlags: Any, clusters: Any) -> "Errors":
        check_choice("cov_type", cov_type, get_args(CovType))
        for name, x, kind in (("maxlags", maxlags, "HAC"), ("clusters", clusters, "cluster")):
            if x is not None and cov_type != kind:
                raise ValueError(
                    f'{name} has no meaning with cov_type="{cov_type}"; pass cov_type="{kind}"'
                )
        if cov_type == "cluster" and clusters is None:
            raise ValueError('cov_type="cluster" needs a key for each row; pass them as clusters=')
        return cls(cov_type, None if maxlags is None else check_count("maxlags", maxlags, 0))

    @property
    def is_robust(self) -> bool:
        return self.kind != "nonrobust"

    @property
    def copies(self) -> int:
        """How many copies of the scores it holds at once."""
        return 1 if self.kind.startswith("HC") else 5

    def middle(
        self,
        xp: Namespace,
        rows: Rows,
        clusters: Sequence[Array],
        found: Regression,
        g: Array,
    ) -> tuple[Array, Array]:
        """M, (B, K, p, p), and the degrees of freedom of a test, (B, K). Clusters are (B, m).

        `found` has the coefficients for the columns as they are in `rows`.
        """
        present, dof = presence(xp, rows), found.dof
        u, e = _bases_and_residuals(xp, rows, present, found, g)
        if self.kind in ("HC2", "HC3"):
            rest = 1 - sum_squares(xp, u, axis=1)[:, None, :]
            rest = xp.where(rest > _EXACT_ROW, rest, math.nan)
            e = e / (rest if self.kind == "HC3" else xp.sqrt(rest))
        scores = conj(xp, u)[:, None, :, :] * e[:, :, None, :]  # (B, K, p, m)
        n_obs = xp.astype(found.n_obs, dof.dtype)
        if self.kind == "HAC":
            return _by_windows(xp, scores, present, self._lags(xp, n_obs[:, 0])), dof
        if self.kind != "cluster":
            middle = _squares(xp, scores)
            return middle * (n_obs / dof)[:, :, None, None] if self.kind == "HC1" else middle, dof
        middle, count = _by_clusters(xp, scores, present, clusters[0])
        if len(clusters) > 1:  # the second way, less the clusters that the two have in common
            other, others = _by_clusters(xp, scores, present, clusters[1])
            middle = middle + other - _by_clusters(xp, scores, present, clusters[2])[0]
            count = xp.minimum(count, others)
        spare = n_obs - g.shape[2]
        correction = nan_unless(xp, (spare > 0) & (count[:, None] > 1), (n_obs - 1) / spare)
        return middle * correction[:, :, None, None], count[:, None] - 1 + 0 * dof

    def _lags(self, xp: Namespace, n_obs: Array) -> Array:
        if self.maxlags is None:  # the rule of Newey and West (1994)
            return xp.floor(4 * (n_obs / 100) ** (2 / 9))
        return xp.full_like(n_obs, float(self.maxlags))


def with_errors(
    xp: Namespace, found: Regression, spread: Spread, shift: Array | None
) -> Regression:
    """The answers with the standard errors of this spread, for the coefficients that had any."""
    stderr = spread.errors(xp, spread.of_coefficients(xp, shift))
    stderr = xp.where(found.negligible != 0, xp.maximum(stderr, xp.abs(found.coef)), stderr)
    return found._replace(stderr=nan_unless(xp, ~xp.isnan(found.stderr), stderr))


def _bases_and_residuals(
    xp: Namespace, rows: Rows, present: Array | None, found: Regression, g: Array
) -> tuple[Array, Array]:
    """Uᵀ, (B, p, m), and e, (B, K, m). Both are zero in a row that is absent."""
    p, first = g.shape[2], g.shape[2] - rows.a.shape[2]
    factors = xp.concat([g.mT, found.coef], axis=1)
    both = factors[:, :, first:] @ rows.a.mT
    if first:
        both = both + factors[:, :, :1]
    u, e = both[:, :p, :], rows.b.mT - both[:, p:, :]
    e = e / nonzero_or_one(xp, found.sigma)[:, :, None]
    if rows.weights is not None:
        root = xp.sqrt(rows.weights)[:, None, :]
        u, e = u * root, e * root
    if present is None:
        return u, e
    return keep(xp, present[:, None, :], u), keep(xp, present[:, None, :], e)


def _squares(xp: Namespace, scores: Array) -> Array:
    return scores @ adjoint(xp, scores)


def _pick(xp: Namespace, x: Array, places: Array) -> Array:
    """Along the rows of (B, K, p, m), at places (B, count)."""
    return xp.take_along_axis(x, places[:, None, None, :], axis=3)


def _first(xp: Namespace, condition: Array) -> Array:
    """(B, m): the places where it holds, in order, and then the others."""
    return xp.argsort(xp.astype(~condition, xp.int8), axis=1, stable=True)


def _by_windows(xp: Namespace, scores: Array, present: Array | None, lags: Array) -> Array:
    """Two rows that are k apart share L + 1 − k of the windows of L + 1 rows, so the mean square of
    the windows' sums has Bartlett's weights. Lags count the rows that are present."""
    m = scores.shape[3]
    if present is not None:
        scores = _pick(xp, scores, _first(xp, present))
    totals = xp.cumulative_sum(scores, axis=3, include_initial=True)
    reach = xp.where(lags < m, lags, float(m))
    ends = 1 + arange(xp, m + int(xp.max(reach)), like=scores)[None, :]
    starts = ends - 1 - xp.astype(reach, ends.dtype)[:, None]
    sums = _pick(xp, totals, xp.clip(ends, 0, m)) - _pick(xp, totals, xp.clip(starts, 0, m))
    # Any more windows hold all the rows.
    whole = _squares(xp, totals[..., -1:]) * (lags - reach)[:, None, None, None]
    return (_squares(xp, sums) + whole) / (lags + 1)[:, None, None, None]


def _by_clusters(
    xp: Namespace, scores: Array, present: Array | None, keys: Array
) -> tuple[Array, Array]:
    """The squares of the sums of C clusters, times C / (C − 1); and C."""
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
    count = xp.astype(count, xp.float64)
    return _squares(xp, sums) * (count / (count - 1))[:, None, None, None], count
