"""The conditions for a constrained minimum, and for its being the only one, by SciPy's solvers."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

INF = np.inf


class Constrained(NamedTuple):
    """One problem of `constrained_lstsq`, or a batch."""

    a: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    c: np.ndarray
    d: np.ndarray
    g: np.ndarray
    h: np.ndarray
    l1: np.ndarray

    @classmethod
    def of(cls, a, b, bounds=(-INF, INF), equality=None, inequality=None, l1=0):
        """One problem, from the arguments of the function."""
        n, rows = a.shape[1], []
        for c, d in (pair or (np.zeros((0, n)), 0) for pair in (equality, inequality)):
            rows += [c := np.atleast_2d(c) * 1.0, np.zeros(len(c)) + d]
        return cls(a, b, *(np.zeros(n) + x for x in bounds), *rows, np.zeros(n) + l1)

    def solved_by(self, lib, **more):
        limits = {"bounds": self[2:4], "equality": self[4:6], "inequality": self[6:8]}
        l1 = self.l1 if self.l1.any() else None
        return lib.constrained_lstsq(self.a, self.b, **limits, l1=l1, **more)

    def each(self):
        return map(Constrained._make, zip(*self, strict=True))

    def objective(self, x):
        return np.sum((self.a @ x - self.b) ** 2) + self.l1 @ np.abs(x)

    def assert_optimal(self, x, tolerance):
        """The gradient must be a sum of the normals of what holds x. It must be exactly at any
        bound that does, and exactly 0 where `l1` does."""
        a, b, lower, upper, c, d, g, h, l1 = self
        assert np.all((lower <= x) & (x <= upper))
        slack, reach = h - g @ x, tolerance * (np.abs(x) + 1)
        assert np.all(np.abs(c @ x - d) <= np.abs(c) @ reach)
        assert np.all(slack >= -np.abs(g) @ reach)
        eye, is_kink = np.eye(len(x)), (x == 0) & (l1 > 0)
        normals = np.r_[c, -c, g[slack <= np.abs(g) @ reach], -eye[x == lower], eye[x == upper]].T
        normals = np.c_[normals / np.maximum(np.linalg.norm(normals, axis=0), 1e-300), 0 * x]
        gradient, size = a.T @ (a @ x - b) + l1 / 2 * np.sign(x), np.linalg.norm(a)
        size = size * (size * (1 + np.linalg.norm(x)) + np.linalg.norm(b)) + np.linalg.norm(l1)
        if is_kink.any():  # the slope there is u − l1 / 2, for u + v = l1 with u, v ≥ 0
            kinks, shares = eye[:, is_kink], np.eye(is_kink.sum())
            none = np.zeros((len(shares), normals.shape[1]))
            normals = np.block([[normals, kinks, 0 * kinks], [none, shares, shares]])
            gradient = np.r_[gradient - l1 / 2 * is_kink, -l1[is_kink]]
        # A column that only rounding tells from the others can stop SciPy short, so twice.
        shares, left = scipy.optimize.nnls(normals, -gradient, maxiter=100_000)
        left = max(left, np.linalg.norm(normals @ shares + gradient))
        if left > tolerance * size:
            found = scipy.optimize.lsq_linear(normals, -gradient, (0, INF), "bvls", 1e-15)
            left = np.linalg.norm(found.fun)
        assert left <= tolerance * size

    def _programme(self, cost, **more):
        """A linear programme in (x, u), with |x| ≤ u."""
        eye, rows = np.eye(len(self.l1)), more.get("fit", (self.a[:0], self.b[:0]))
        g = np.block([[self.g, 0 * self.g], [eye, -eye], [-eye, -eye], [0 * self.l1, self.l1]])
        h = np.r_[np.minimum(self.h, 1e9), np.zeros(2 * len(eye)), more.get("l1", 1e9)]
        c, d = np.r_[self.c, rows[0]], np.r_[self.d, rows[1]]
        box = [*zip(self.lower, self.upper, strict=True), *[(0, None)] * len(eye)]
        return scipy.optimize.linprog(np.r_[cost, 0 * cost], g, h, np.c_[c, 0 * c], d, box)

    def is_feasible(self):
        return self._programme(0 * self.l1).status != 2

    def spread(self, x, rng):
        """How far the minimisers reach in a random direction. All have the same fit and penalty."""
        direction = rng.normal(size=len(x))
        same = {"fit": (self.a, self.a @ x), "l1": self.l1 @ np.abs(x) + 1e-12}
        ends = [self._programme(sign * direction, **same) for sign in (1, -1)]
        return -ends[0].fun - ends[1].fun if all(end.status == 0 for end in ends) else INF


def hard_problems(rng, count, turn, most=8):
    """Half are of small whole numbers, which have ties and degenerate vertices everywhere.

    They have repeated columns and columns of zeros, and rows that repeat or oppose each other.
    """
    m, n = rng.integers(1, most + 5), rng.integers(max(most - 7, 1), most + 1)
    q, r = turn % 4, rng.integers(1, 2 * n + 2) * (turn // 8 % 2)

    def draw(*shape):
        if turn % 8 < 4:
            return rng.integers(-2, 3, (count, *shape)) * 1.0
        return rng.normal(size=(count, *shape))

    a, b, c, g, inside = draw(m, n), 3 * draw(m), draw(q, n), draw(r, n), draw(n)
    a[::3, :, -1], a[1::7, :, 0], c[::4, -1:] = a[::3, :, 0], 0, 2 * c[::4, :1]
    g[::5, -1:], g[1::5, -1:], g[2::5, -1:] = (
        0.3 * g[::5, :1],
        -g[1::5, :1],
        g[2::5, :2].sum(1, keepdims=True)[:, :r],
    )
    b[3::8] = np.einsum("kmn,kn->km", a, inside)[3::8]
    room = np.abs([draw(n), draw(n)]) * rng.choice([0, 1, 1, 1], (2, count, n))
    room[rng.random(room.shape) < 0.2 + 0.6 * (r > 0)] = INF
    d, h = (np.einsum("kqn,kn->kq", x, inside) for x in (c, g))
    h += np.abs(draw(r)) * rng.choice([0, 1], h.shape) * (np.arange(count) % 4 > 0)[:, None]
    l1 = np.abs(draw(n)) * rng.choice([0, 1, 4], (count, 1)) * (turn // 16 % 2)
    return Constrained(a, b, inside - room[0], inside + room[1], c, d, g, h, l1)
