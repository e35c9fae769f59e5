"""Matching pursuit (Mallat and Zhang, 1993) and its orthogonal form (Pati and others, 1993).

All problems of a chunk take their steps together. Each has room for `width` atoms.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, Namespace, assign, device_of
from gpulls._fits.sparse.dictionary import Dictionary
from gpulls._pipeline.iterate import iterate
from gpulls._portable.dense.triangular import solve_upper
from gpulls._portable.elementary import Subset, arange, conj, is_complex, keep, real, zeros

# Gram-Schmidt is repeated for an atom with less than this share of its square left (Daniel and
# others, 1976).
_ONCE_IS_ENOUGH = 0.25


class Pursuit(NamedTuple):
    residual: Array  # (P, m)
    rss: Array  # (P,)
    goal: Array  # (P,): the rss to stop at
    floor: Array  # (P,): a product with an atom of at most this is rounding
    active: Array  # (P,)
    indices: Array  # (P, width)
    coef: Array  # (P, width); for OMP, of the columns of Q
    # For OMP alone, the atoms so far are Q·R.
    q: Array | None = None  # (P, width, m): its columns
    r: Array | None = None  # (P, width, width): its columns


Turn: TypeAlias = Callable[[Namespace, Dictionary, Pursuit, int], Pursuit]


def _squares(xp: Namespace, x: Array) -> Array:
    return real(xp, xp.vecdot(x, x))


def _sizes(xp: Namespace, dictionary: Dictionary, residual: Array) -> Array:
    """(P, n): the size of each atom's product with the residual."""
    products = dictionary.correlate(xp, residual)
    in_place = xp is np and not is_complex(xp, products)
    return np.abs(products, out=products) if in_place else xp.abs(products)


def _first_largest(xp: Namespace, sizes: Array, floor: Array) -> Array:
    """(P, 1). Sizes that are equal to rounding go to the lowest index: which of them comes out
    larger depends on the library's order of summing, and so on the rest of the batch."""
    top = xp.take_along_axis(sizes, xp.argmax(sizes, axis=1, keepdims=True), axis=1)
    # Never one that is rounding itself, while the largest is not.
    margin = xp.minimum(floor[:, None] / 2, (top - floor[:, None]) / 2)
    is_near = sizes >= top - keep(xp, margin > 0, margin)
    return xp.argmax(is_near if xp is np else xp.astype(is_near, xp.int8), axis=1, keepdims=True)


def _nearest_atom(xp: Namespace, dictionary: Dictionary, progress: Pursuit) -> Array:
    """(P, 1). Single precision finds it, unless the next is within the rounding of that."""
    residual, floor = progress.residual, progress.floor
    if dictionary.rough is None:
        return _first_largest(xp, _sizes(xp, dictionary, residual), floor)
    sizes = _sizes(np, dictionary._replace(dual=dictionary.rough), residual.astype(np.float32))
    rows, best = np.arange(len(sizes)), sizes.argmax(axis=1)
    top, sizes[rows, best] = sizes[rows, best], 0
    rounding = (residual.shape[1] + 4) * float(np.finfo(np.float32).eps) * np.sqrt(progress.rss)
    is_close = progress.active & (top - sizes[rows, sizes.argmax(axis=1)] <= rounding + floor)
    if is_close.any():
        sizes = _sizes(np, dictionary, residual[is_close])
        best[is_close] = _first_largest(np, sizes, floor[is_close])[:, 0]
    return best[:, None]


def start(
    xp: Namespace, b: Array, tol: Array, noise: float, width: int, orthogonal: bool
) -> Pursuit:
    (count, m), rss = b.shape, _squares(xp, b)
    indices = xp.full((count, width), -1, dtype=xp.int64, device=device_of(b))
    coef = zeros(xp, (count, width), b)
    found = Pursuit(b, rss, tol * tol, noise * xp.sqrt(rss), rss > tol * tol, indices, coef)
    if not orthogonal:
        return found
    return found._replace(q=zeros(xp, (count, width, m), b), r=zeros(xp, (count, width, width), b))


def pursue(
    xp: Namespace, dictionary: Dictionary, progress: Pursuit, step: Turn, turns: int
) -> Pursuit:
    can_narrow = dictionary.atoms.shape[0] in (1, progress.active.shape[0])

    def take_step(dictionary: Dictionary, progress: Pursuit, turn: int) -> tuple[Pursuit, Array]:
        progress = step(xp, dictionary, progress, turn - 1)
        return progress, ~progress.active

    found: Pursuit = iterate(
        dictionary,
        progress,
        take_step,
        turns,
        ended=~progress.active,
        keep=lambda _, progress: progress._replace(q=None),  # Q has served
        may_narrow=lambda running, count: can_narrow and 2 * running <= count,
    ).state
    return found


def _subtract(xp: Namespace, progress: Pursuit, useful: Array, part: Array) -> Pursuit:
    residual = progress.residual - part
    rss = _squares(xp, residual)
    return progress._replace(residual=residual, rss=rss, active=useful & (rss > progress.goal))


def matching_step(
    xp: Namespace, dictionary: Dictionary, progress: Pursuit, _: int, stop_when_full: bool
) -> Pursuit:
    """A problem with no room for another atom stops, or else goes on with those that it has."""
    indices = progress.indices
    if stop_when_full:
        best = _nearest_atom(xp, dictionary, progress)
    else:
        sizes = _sizes(xp, dictionary, progress.residual)
        own = xp.take_along_axis(sizes, keep(xp, indices >= 0, indices), axis=1)
        among = xp.take_along_axis(indices, _first_largest(xp, own, progress.floor), axis=1)
        best = xp.where(indices[:, -1:] >= 0, among, _first_largest(xp, sizes, progress.floor))
    atom = dictionary.atom(xp, best[:, 0])
    gain = xp.vecdot(atom, progress.residual)[:, None]
    useful = progress.active & (xp.abs(gain[:, 0]) > progress.floor)
    gain = keep(xp, useful[:, None], gain)
    # The unused places come last, so this is the atom's own, or else the first of those.
    place = xp.argmax(xp.astype((indices == best) | (indices < 0), xp.int8), axis=1, keepdims=True)
    here = (arange(xp, indices.shape[1], like=indices) == place) & useful[:, None]
    indices, coef = xp.where(here, best, indices), progress.coef + keep(xp, here, gain)
    useful = useful & (indices[:, -1] < 0) if stop_when_full else useful
    progress = progress._replace(indices=indices, coef=coef)
    return _subtract(xp, progress, useful, gain * atom)


def _project_out(xp: Namespace, q: Array, v: Array) -> tuple[Array, Array]:
    """v less its part along the rows of q, and the coordinates of that part."""
    along = conj(xp, q @ conj(xp, v)[:, :, None])
    return v - (along.mT @ q)[:, 0, :], along[:, :, 0]


def orthogonal_step(
    xp: Namespace, dictionary: Dictionary, progress: Pursuit, k: int, noise: float
) -> Pursuit:
    """Extends Q and R by column k."""
    assert progress.q is not None
    assert progress.r is not None
    best = _nearest_atom(xp, dictionary, progress)
    v, r, every = dictionary.atom(xp, best[:, 0]), progress.r, slice(None)
    useful = progress.active & (xp.abs(xp.vecdot(v, progress.residual)) > progress.floor)
    if k:
        q = progress.q[:, :k, :]
        v, along = _project_out(xp, q, v)
        if again := Subset(xp, useful & (_squares(xp, v) < _ONCE_IS_ENOUGH)):
            mended, more = _project_out(xp, again.take(q), again.take(v))
            v, along = again.put(v, mended), again.put(along, again.take(along) + more)
        r = assign(r, (every, k, slice(k)), along)
    length = xp.sqrt(_squares(xp, v))
    useful = useful & (length > noise)
    v = v * keep(xp, useful, 1 / length)[:, None]
    gain = xp.vecdot(v, progress.residual)
    progress = progress._replace(
        indices=assign(progress.indices, (every, k), xp.where(useful, best[:, 0], -1)),
        coef=assign(progress.coef, (every, k), gain),
        q=assign(progress.q, (every, k, every), v),
        r=assign(r, (every, k, k), xp.astype(length, v.dtype)),
    )
    return _subtract(xp, progress, useful, gain[:, None] * v)


def orthogonal_coef(xp: Namespace, progress: Pursuit) -> Array:
    """The coefficients of the atoms."""
    assert progress.r is not None
    used, coef = progress.indices >= 0, progress.coef
    if not (k := int(xp.sum(xp.astype(xp.any(used, axis=0), xp.int64)))):
        return coef
    eye = xp.eye(k, dtype=coef.dtype, device=device_of(coef))
    r = xp.where(used[:, None, :k], progress.r[:, :k, :k].mT, eye)
    return assign(coef, (slice(None), slice(k)), solve_upper(xp, r, coef[:, :k, None])[:, :, 0])
