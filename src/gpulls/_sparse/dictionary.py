"""The atoms of a chunk of problems, as unit vectors in each problem's own weighted norm."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.status import NO_DATA, OK
from gpulls._portable.elementary import Subset, arange, conj, in_c_order, keep, sum_squares
from gpulls._portable.loading import Columns, data_status, equilibrate, read_weighting, weigh


class Dictionary(NamedTuple):
    """B dictionaries for P problems, each for a run of P / B of them."""

    atoms: Array  # (B, n, m)
    dual: Array  # (B, m, n): their conjugates
    # Where problems share atoms but not weights, these are applied apart.
    root: Array | None = None  # (P, m), of the weights
    inverse_norm: Array | None = None  # (P, n)

    def correlate(self, xp: Namespace, residual: Array) -> Array:
        """(P, m) to its product with each atom, (P, n)."""
        count, m, n = self.dual.shape
        residual = residual if self.root is None else residual * self.root
        found = xp.reshape(xp.reshape(residual, (count, -1, m)) @ self.dual, (-1, n))
        return found if self.inverse_norm is None else found * self.inverse_norm

    def atom(self, xp: Namespace, index: Array) -> Array:
        """(P,) to (P, m)."""
        found = of_atoms(xp, self.atoms, index[:, None])[:, 0, :]
        if self.root is None:
            return found
        return found * self.root * xp.take_along_axis(self.inverse_norm, index[:, None], axis=1)

    def can_narrow(self, problems: int) -> bool:
        return self.atoms.shape[0] in (1, problems)

    def narrowed(self, subset: Subset) -> "Dictionary":
        shared = self.atoms.shape[0] == 1
        own = self[:2] if shared else map(subset.take, self[:2])
        return Dictionary(*own, *map(subset.take, self[2:]))


def of_atoms(xp: Namespace, x: Array, indices: Array) -> Array:
    """From x, (B, n, ...), what belongs to each problem's atoms, (P, k)."""
    count, n, *rest = x.shape
    owner = arange(xp, indices.shape[0], like=indices) // (indices.shape[0] // count)
    flat = xp.reshape(indices + (n * owner)[:, None], (-1,))
    return xp.reshape(xp.take(xp.reshape(x, (-1, *rest)), flat, axis=0), (*indices.shape, *rest))


class Problems(NamedTuple):
    """Atom j is the user's column times inverse_norm[j]·2^−a_exponent[j]."""

    dictionary: Dictionary
    inverse_norm: Array  # (B or P, n); 0 for a column of zeros
    a_exponent: Array  # (B or P, n)
    b: Array  # (P, m), weighted; zero where the problem has failed
    b_exponent: Array  # (P,)
    n_obs: Array  # (P,)
    status: Array  # (P,)


def shares_atoms(batch: Batch) -> bool:
    return all(length == 1 for length in batch.a.shape[:-2])


def load_problems(place: Place, batch: Batch, apart: bool) -> Problems | None:
    """With `apart`, the one dictionary is not copied for each problem's weights. That gives None
    unless it is finite, and keeps all its digits under those weights."""
    xp = place.xp
    rows = (batch._replace(a=batch.a[..., :0]) if apart else batch).load(place)
    weighting = read_weighting(xp, rows)
    b = weigh(xp, weighting, rows.b)
    if apart:
        a = equilibrate(
            xp, place.put(batch.a[(*(0,) * len(batch.grid), None, ...)], batch.precision)
        )
    else:
        a = weigh(xp, weighting, rows.a)
    atoms = in_c_order(xp, a.values.mT)
    squares, root = sum_squares(xp, atoms, axis=2), None
    if apart and weighting.present is not None:
        root = (
            xp.astype(weighting.present, squares.dtype)
            if weighting.root is None
            else weighting.root
        )
        weighted, limits = (root * root) @ xp.abs(a.values[0, ...]) ** 2, xp.finfo(squares.dtype)
        covered = xp.astype(root > 0, root.dtype) @ xp.astype(a.values[0, ...] != 0, root.dtype) > 0
        lost = covered & (weighted < float(limits.smallest_normal / limits.eps**2))
        if xp.any(lost) or not xp.all(a.finite):
            return None
        squares, more = weighted, 0.0 if weighting.exponent is None else weighting.exponent[:, None]
        a = Columns(a.values, xp.broadcast_to(a.exponent + more, squares.shape), a.finite)
    inverse = keep(xp, squares > 0, 1 / xp.sqrt(squares))
    status = data_status(xp, weighting, a, b)
    status = xp.where((weighting.n_obs == 0)[:, None] & (status == OK), NO_DATA, status)

    def by_problem(x: Array) -> Array:
        return xp.reshape(xp.broadcast_to(x, (*status.shape, *x.shape[2:])), (-1, *x.shape[2:]))

    if root is None:
        atoms = atoms * inverse[:, :, None]
        dictionary = Dictionary(atoms, conj(xp, atoms).mT)
    else:
        own = (by_problem(x[:, None, :]) for x in (root, inverse))
        dictionary = Dictionary(atoms, conj(xp, atoms).mT, *own)
    targets = (
        keep(xp, (status == OK)[:, :, None], b.values.mT),
        b.exponent,
        weighting.n_obs[:, None],
    )
    target, *rest = map(by_problem, (*targets, status))
    return Problems(dictionary, inverse, a.exponent, in_c_order(xp, target), *rest)
