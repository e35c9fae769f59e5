"""How the noise in the data reaches the coefficients, and any combination of them."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._portable.elementary import (
    adjoint,
    arange,
    conj,
    keep,
    nan_unless,
    nonzero_or_one,
    norm,
    real,
)
from gpulls._portable.scaling import peak

_SUM_ROUNDINGS = 16  # a variance of less than this many ε of its terms is rounding alone


class Image(NamedTuple):
    """Contrasts c, as c·G = size·unit."""

    unit: Array  # (..., q, p)
    size: Array  # (..., q); NaN where the data do not determine the contrast


class Spread(NamedTuple):
    """The covariance is σ²·G·M·Gᴴ. Each array has the axes of the problems first, with length 1
    where they share it.

    G is the first `rank` columns of `root`. The others span the null space, and are scaled so that
    the data determine c·x if c has no more in them than in G. A variance from G loses half as many
    digits as one from the covariance would.

    A fit that has no root, as it was traced or comes from an old file, gives its standard errors as
    the diagonal of G, no rank, and its correlations as M.
    """

    root: Array  # (..., p, p), or (..., p) with no rank
    rank: Array | None
    middle: Array | None  # M, if it is not the identity
    sigma: Array

    @property
    def cell_bytes(self) -> int:
        """What the image of a contrast holds for each problem: nothing if they all share it."""
        is_shared = self.middle is None and math.prod(self.root.shape[:-2]) == 1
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
        return keep(xp, self._in_range(xp), x)

    def through_middle(self, xp: Namespace, unit: Array) -> Array:
        if self.middle is None:
            return unit
        middle = (
            keep(xp, xp.isfinite(self.middle), self.middle) if self.rank is None else self.middle
        )
        return unit @ xp.astype(middle, unit.dtype)

    def errors(self, xp: Namespace, image: Image) -> Array:
        """(..., q): the standard errors of the contrasts."""
        length = image.size * self.sigma[..., None]
        if self.middle is None:
            return length
        unit = image.unit
        share = real(xp, xp.sum(self.through_middle(xp, unit) * conj(xp, unit), axis=-1))
        floor = _SUM_ROUNDINGS * xp.finfo(self.middle.dtype).eps
        if self.rank is None:
            return length * xp.sqrt(nan_unless(xp, (share > floor) | (image.size == 0), share))
        return length * xp.sqrt(xp.where((share < 0) & (share > -floor), 0.0, share))

    def of_coefficients(self, xp: Namespace, shift: Array | None) -> Image:
        """`shift`, (p,), is the contrast that stands in the place of the first, if any."""
        g = xp.astype(self.kept(xp, self.root), (precision_of(self.root) | DOUBLE).dtype(xp))
        if shift is not None:
            first = xp.astype(shift, g.dtype)[None, :] @ g
            g = xp.concat([first, g[..., 1:, :]], axis=-2)
        return _normalised(xp, g)

    def correlation(self, xp: Namespace, shift: Array | None) -> Array:
        unit = self.of_coefficients(xp, shift).unit
        product = self.through_middle(xp, unit) @ adjoint(xp, unit)
        if self.middle is not None:
            length = nonzero_or_one(xp, xp.sqrt(xp.abs(xp.linalg.diagonal(product))))
            product = product / length[..., :, None] / length[..., None, :]
        identity = xp.eye(unit.shape[-1], dtype=unit.dtype, device=device_of(unit))
        return xp.where(identity == 0, (product + adjoint(xp, product)) / 2, identity)

    def distance(self, xp: Namespace, image: Image, effect: Array) -> Array:
        """dᴴ·V⁻¹·d for effects d, (..., q), of covariance V. NaN unless V has full rank.

        By modified Gram-Schmidt on the images, which problems share where they share G and M.
        """
        unit, rest = image.unit, effect / image.size / self.sigma[..., None]
        floor = _SUM_ROUNDINGS * xp.finfo(self.root.dtype).eps
        if self.middle is None:
            floor = floor * floor
        else:
            floor = floor * peak(xp, xp.linalg.diagonal(self.middle), axis=-1)[..., None]
        total = 0.0
        for _ in range(unit.shape[-2]):
            first, own = unit[..., :1, :], rest[..., :1]
            products = (unit @ adjoint(xp, self.through_middle(xp, first)))[..., 0]
            square = real(xp, products[..., :1])
            square = xp.where(square > floor, square, math.nan)
            total = total + xp.abs(own) ** 2 / square
            share = products[..., 1:] / square
            unit, rest = unit[..., 1:, :] - share[..., None] * first, rest[..., 1:] - share * own
        return xp.squeeze(total, axis=-1)


def _normalised(xp: Namespace, rows: Array) -> Image:
    """The directions and lengths of the rows, with no square that could overflow."""
    largest = peak(xp, rows, axis=-1)
    rows = rows / nonzero_or_one(xp, largest)[..., None]
    length = norm(xp, rows, axis=-1)
    return Image(rows / nonzero_or_one(xp, length)[..., None], largest * length)
