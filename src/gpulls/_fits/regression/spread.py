"""How the noise in the data reaches the coefficients, and any combination of them."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._portable.elementary import (
    adjoint,
    arange,
    conj,
    dot,
    keep,
    nan_unless,
    nonzero_or_one,
    real,
    short_squares,
    sum_of_sizes,
)
from gpulls._portable.scaling import peak

_SUM_ROUNDINGS = 16  # a variance of less than this many ε of its terms is rounding alone


class Image(NamedTuple):
    """Contrasts c, as c·G = size·unit."""

    unit: Array  # (..., q, p)
    size: Array  # (..., q); NaN where the data do not determine the contrast


class _Sides(NamedTuple):
    """The covariance of some images is left·rightᴴ."""

    left: Array
    right: Array
    floor: Array | float  # (..., q or 1): a smaller variance than this may be rounding alone


class Spread(NamedTuple):
    """The covariance is σ²·G·M·Gᴴ. Each array has the axes of the problems first, with length 1
    where they share it.

    G is the first `rank` columns of `root`. The others span the null space, and are scaled so that
    the data determine c·x if c has no more in them than in G. A variance from G loses half as many
    digits as one from the covariance would. For the same reason, the M of robust errors is held as
    `plus`·`plus`ᴴ − `minus`·`minus`ᴴ. Otherwise it is the identity.

    Robust errors give M itself, as `middle`, if they have a gradient or come from an old file. A
    fit that has no root, as it was traced or comes from an older file, gives its standard errors as
    the diagonal of G, no rank, and its correlations as M.
    """

    root: Array  # (..., p, any), or (..., p) with no rank
    rank: Array | None
    sigma: Array
    middle: Array | None = None
    plus: Array | None = None
    minus: Array | None = None
    blind: Array | None = None  # its columns span the images whose variance no residual shows
    floor: Array | None = None  # how far rounding may have moved `plus`

    @property
    def is_plain(self) -> bool:
        return self.middle is None and self.plus is None

    @property
    def cell_bytes(self) -> int:
        """What the image of a contrast holds for each problem: nothing if they all share it."""
        is_shared = self.is_plain and math.prod(self.root.shape[:-2]) == 1
        return 0 if is_shared else 64 * int(self.root.shape[-1])

    def image(self, xp: Namespace, c: Array) -> Image:
        """The images of contrasts (..., q, p), which broadcast with the problems."""
        if self.rank is None:
            return _normalised(xp, keep(xp, c != 0, c * self.root[..., None, :]))
        product = c @ xp.astype(self.root, xp.result_type(c, self.root))
        found, is_null = _normalised(xp, self.kept(xp, product)), ~self._in_range(xp)
        outside = peak(xp, keep(xp, is_null, product), axis=-1)
        return found._replace(size=nan_unless(xp, outside <= found.size, found.size))

    def _in_range(self, xp: Namespace) -> Array:
        assert self.rank is not None
        return arange(xp, self.root.shape[-1], like=self.root) < self.rank[..., None, None]

    def kept(self, xp: Namespace, x: Array) -> Array:
        """Without the columns that belong to the null space."""
        assert self.rank is not None
        return x if xp.all(self.rank >= x.shape[-1]) else keep(xp, self._in_range(xp), x)

    def _sides(self, xp: Namespace, unit: Array) -> _Sides:
        floor = 0.0 if self.floor is None else self.floor[..., None] ** 2
        if self.blind is not None:
            is_seen = short_squares(xp, unit @ self.blind) <= floor + DOUBLE.epsilon
            floor = xp.where(is_seen, floor, math.inf)
        if (middle := self.middle) is not None:
            middle = keep(xp, xp.isfinite(middle), middle) if self.rank is None else middle
            size = peak(xp, xp.linalg.diagonal(middle), axis=-1)[..., None]
            floor = floor + _SUM_ROUNDINGS * xp.finfo(middle.dtype).eps * size
            return _Sides(unit @ xp.astype(middle, unit.dtype), unit, floor)
        left = unit if self.plus is None else unit @ self.plus
        if self.minus is None:
            return _Sides(left, left, floor)
        less = unit @ self.minus
        floor = floor + _SUM_ROUNDINGS * DOUBLE.epsilon * short_squares(xp, less)
        return _Sides(xp.concat([left, -less], axis=-1), xp.concat([left, less], axis=-1), floor)

    def errors(self, xp: Namespace, image: Image) -> Array:
        """(..., q): the standard errors of the contrasts. NaN where no residual shows one."""
        length = image.size * self.sigma[..., None]
        if self.is_plain:
            return length
        left, right, floor = self._sides(xp, image.unit)
        share = real(xp, dot(xp, left, conj(xp, right)))
        is_known = (share >= floor) | (image.size == 0)
        return nan_unless(xp, is_known, length * xp.sqrt(xp.where(is_known, share, 1.0)))

    def of_coefficients(self, xp: Namespace, shift: Array | None) -> Image:
        """`shift`, (p,), is the contrast that stands in the place of the first, if any."""
        g = xp.astype(self.kept(xp, self.root), (precision_of(self.root) | DOUBLE).dtype(xp))
        if shift is not None:
            first = xp.astype(shift, g.dtype)[None, :] @ g
            g = xp.concat([first, g[..., 1:, :]], axis=-2)
        return _normalised(xp, g)

    def correlation(self, xp: Namespace, shift: Array | None) -> Array:
        unit = self.of_coefficients(xp, shift).unit
        left, right, _ = self._sides(xp, unit)
        product = left @ adjoint(xp, right)
        if not self.is_plain:
            length = xp.sqrt(nonzero_or_one(xp, xp.abs(xp.linalg.diagonal(product))))
            product = product / length[..., :, None] / length[..., None, :]
        identity = xp.eye(unit.shape[-2], dtype=unit.dtype, device=device_of(unit))
        return xp.where(identity == 0, (product + adjoint(xp, product)) / 2, identity)

    def distance(self, xp: Namespace, image: Image, effect: Array) -> Array:
        """dᴴ·V⁻¹·d for effects d, (..., q), of covariance V. NaN unless V has full rank.

        The images are made orthonormal first, so that the rank of M is judged by itself.
        """
        floor = (_SUM_ROUNDINGS * float(xp.finfo(self.root.dtype).eps)) ** 2
        rest = effect / image.size / self.sigma[..., None]
        unit, rest = _whitened(xp, _Sides(image.unit, image.unit, floor), rest)
        if not self.is_plain:
            sides = self._sides(xp, xp.concat(unit, axis=-2))
            rest = _whitened(xp, sides, xp.concat(rest, axis=-1))[1]
        return xp.squeeze(sum(xp.abs(own) ** 2 for own in rest), axis=-1)


def _whitened(xp: Namespace, sides: _Sides, effect: Array) -> tuple[list[Array], list[Array]]:
    """Combinations of the rows of `left`, and of their effects, whose covariance is the identity.

    By modified Gram-Schmidt, which problems share where they share the sides.
    """
    (left, right, floor), rows, effects = sides, [], []
    floor = floor if isinstance(floor, float) else xp.max(floor, axis=-1, keepdims=True)
    for _ in range(left.shape[-2]):
        first, other, own = left[..., :1, :], right[..., :1, :], effect[..., :1]
        products = (left @ adjoint(xp, other))[..., 0]
        square = real(xp, products[..., :1])
        square = xp.where(square > floor, square, math.nan)
        share, length = products[..., 1:] / square, xp.sqrt(square)
        rows.append(first / length[..., None])
        effects.append(own / length)
        is_same, effect = right is left, effect[..., 1:] - share * own
        left = left[..., 1:, :] - share[..., None] * first
        right = left if is_same else right[..., 1:, :] - share[..., None] * other
    return rows, effects


def _normalised(xp: Namespace, rows: Array) -> Image:
    """The directions and lengths of the rows, with no square that could overflow."""
    size = sum_of_sizes(xp, rows)
    rows = rows / nonzero_or_one(xp, size)[..., None]
    length = xp.sqrt(nonzero_or_one(xp, short_squares(xp, rows)))
    return Image(rows / length[..., None], size * length)
