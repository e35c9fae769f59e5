"""The atoms of a chunk of problems, as unit vectors in each problem's own weighted norm."""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.status import OK
from gpulls._portable.elementary import arange, conj, in_c_order, keep, sum_squares
from gpulls._portable.loading import (
    Columns,
    Weighting,
    data_status,
    equilibrate,
    read_weighting,
    weigh,
    with_no_data,
)
from gpulls._portable.scaling import shift

_MANY_ATOMS = 64


class Dictionary(NamedTuple):
    """B dictionaries for P problems, each for a run of P / B of them."""

    atoms: Array  # (B, n, m)
    dual: Array  # (B, m, n): their conjugates
    # Where problems share atoms but not weights, these are applied apart.
    root: Array | None = None  # (P, m), of the weights
    inverse_norm: Array | None = None  # (P, n)
    rough: Array | None = None  # (1, m, n): `dual` in single precision, where that saves time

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


def of_atoms(xp: Namespace, x: Array, indices: Array) -> Array:
    """Takes from x, (B, n, ...), what belongs to each problem's atoms, (P, k)."""
    count, n, *rest = x.shape
    owner = arange(xp, indices.shape[0], like=indices) // (indices.shape[0] // count)
    flat = xp.reshape(indices + (n * owner)[:, None], (-1,))
    return xp.reshape(xp.take(xp.reshape(x, (-1, *rest)), flat, axis=0), (*indices.shape, *rest))


class Atoms(NamedTuple):
    """Atom j is the column times inverse_norm[j]·2^−exponent[j]."""

    dictionary: Dictionary
    inverse_norm: Array  # (B, n); 0 for a column of zeros
    exponent: Array  # (B, n)
    finite: Array  # (B, n)


class Signals(NamedTuple):
    atoms: Atoms
    b: Array  # (P, m), weighted; zero where the problem has failed
    b_exponent: Array  # (P,)
    tol: Array  # (P,), in the scale of b
    n_obs: Array  # (P,)
    status: Array  # (P,)


def _inverse_root(xp: Namespace, squares: Array) -> Array:
    return keep(xp, squares > 0, 1 / xp.sqrt(squares))


def _normalise(xp: Namespace, a: Columns) -> Atoms:
    atoms = in_c_order(xp, a.values.mT)
    inverse = _inverse_root(xp, sum_squares(xp, atoms, axis=2))
    atoms = atoms * inverse[:, :, None]
    return Atoms(Dictionary(atoms, conj(xp, atoms).mT), inverse, a.exponent, a.finite)


def shared_atoms(place: Place, batch: Batch) -> Atoms | None:
    """Without weights, if all problems have the same dictionary, and it is finite."""
    if any(length > 1 for length in batch.a.shape[:-2]):
        return None
    a = place.put(batch.a[(*(0,) * len(batch.grid), None, ...)], batch.precision)
    atoms = _normalise(place.xp, equilibrate(place.xp, a))
    if place.xp is np and a.dtype == np.float64 and batch.n >= _MANY_ATOMS:
        rough = atoms.dictionary.dual.astype(np.float32)
        atoms = atoms._replace(dictionary=atoms.dictionary._replace(rough=rough))
    return atoms if place.xp.all(atoms.finite) else None


def _reweigh(xp: Namespace, shared: Atoms, weighting: Weighting, k: int) -> Atoms | None:
    """The atoms for k problems to each set of weights, or None if those leave too little of an
    atom."""
    sizes, root = xp.abs(shared.dictionary.dual[0, ...]), weighting.root
    root = xp.astype(weighting.present, sizes.dtype) if root is None else root
    squares, limits = (root * root) @ (sizes * sizes), xp.finfo(sizes.dtype)
    covered = xp.astype(root > 0, root.dtype) @ sizes > 0
    if xp.any(covered & (squares < float(limits.smallest_normal / limits.eps**2))):
        return None
    inverse = _inverse_root(xp, squares)
    more = 0.0 if weighting.exponent is None else weighting.exponent[:, None]
    root, own = (xp.repeat(x, k, axis=0) for x in (root, inverse))
    dictionary = shared.dictionary._replace(root=root, inverse_norm=own, rough=None)
    exponent = xp.broadcast_to(shared.exponent + more, squares.shape)
    return Atoms(dictionary, inverse * shared.inverse_norm, exponent, shared.finite)


def load_problems(place: Place, batch: Batch, shared: Atoms | None) -> Signals | None:
    """Shared atoms are not copied for each problem's weights. None if they would have to be."""
    xp = place.xp
    rows = (batch._replace(a=batch.a[..., :0]) if shared else batch).load(place)
    weighting, atoms = read_weighting(xp, rows), shared
    if shared is None:
        atoms = _normalise(xp, weigh(xp, weighting, rows.a))
    elif weighting.present is not None:
        atoms = _reweigh(xp, shared, weighting, batch.k)
    if atoms is None:
        return None
    b = weigh(xp, weighting, rows.b)
    status = data_status(xp, weighting, Columns(None, None, atoms.finite), b)
    status = with_no_data(xp, status, weighting.n_obs[:, None])
    tol, given = xp.zeros_like(b.exponent), batch.load_ridge(place)
    if given is not None:
        tol = xp.astype(shift(xp, given[:, None], xp.astype(-b.exponent, given.dtype)), tol.dtype)

    def by_problem(x: Array) -> Array:
        return xp.reshape(xp.broadcast_to(x, (*status.shape, *x.shape[2:])), (-1, *x.shape[2:]))

    target = in_c_order(xp, by_problem(keep(xp, (status == OK)[:, :, None], b.values.mT)))
    rest = map(by_problem, (b.exponent, tol, weighting.n_obs[:, None], status))
    return Signals(atoms, target, *rest)
