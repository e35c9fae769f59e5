"""Factors matrices once, to solve for any number of right-hand sides a chunk at a time."""

from functools import cached_property

import numpy as np

from gpulls._core.arrays import Array, Namespace, device_of, is_cupy_namespace, tracks_gradient
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OK
from gpulls._core.triangle import Triangle
from gpulls._portable.dense.householder import qr, stiff_qr
from gpulls._portable.elementary import inner, keep, multiply, real, sum_squares, zeros
from gpulls._portable.loading import Columns, data_status, read_weighting, weigh
from gpulls._portable.scaling import in_range, shift
from gpulls._portable.solvers.by_qr import certify_tall, penalise
from gpulls._portable.solvers.methods import METHODS, Targets, answer, conclude
from gpulls._portable.solvers.plain import MOST_ROWS
from gpulls._portable.solvers.system import Solver, make_system


class Factored:
    """Matrices that are factored once.

    Of the right-hand sides in `rows` it reads only the gaps, which later ones must share.
    """

    def __init__(
        self, xp: Namespace, rows: Rows, ridge: Array | None, method: str, tolerances: Tolerances
    ) -> None:
        self._xp, self._method, self._tolerances = xp, method, tolerances
        _, self._m, n = rows.a.shape
        self.weighting = read_weighting(xp, rows)
        a = weigh(xp, self.weighting, rows.a)
        self._q, matrix = None, a.values
        if self._m >= n and method != "cholesky":
            factor = stiff_qr if self.weighting.is_stiff(xp, a.exponent) else qr
            self._q, matrix = factor(xp, matrix)
        self._a = a._replace(values=None)
        self.system = make_system(xp, matrix, a.exponent, ridge)

    @cached_property
    def _solver(self) -> Solver:
        """Made on demand: a kernel that takes the `explicit` factors has no use for it."""
        return METHODS[self._method](self._xp, self.system, self._tolerances)

    def reduce(self, b: Array) -> Triangle:
        """Where the matrix was not factored, its rows stand in the place of R."""
        xp, q = self._xp, self._q
        if q is not None and (plain := self._reduce_unscaled(q, b)):
            return plain
        columns = weigh(xp, self.weighting, b)
        c, rss = columns.values, xp.zeros_like(columns.exponent)
        if q is not None:
            c = inner(xp, q, columns.values)
            # Transposed, the product lies in memory as b mostly does.
            rss = sum_squares(xp, columns.values - multiply(xp, c.mT, q.mT).mT, axis=1)
        status = data_status(xp, self.weighting, self._a, columns)
        return self.triangle(c, columns.exponent, rss, status)

    def _reduce_unscaled(self, q: Array, b: Array) -> Triangle | None:
        """None if any right-hand side turns out to need scaling, or is not finite."""
        xp, (present, _, root, exponent, _, _) = self._xp, self.weighting
        if tracks_gradient(b) or tracks_gradient(q) or is_cupy_namespace(xp):  # which would stall
            return None
        b = b if present is None else keep(xp, present[:, :, None], b)
        b = b if root is None else b * root[:, :, None]
        c = inner(xp, q, b)
        by_dots = xp is np and b.strides[1] == b.itemsize and b.shape[1] <= MOST_ROWS
        squares = np.vecdot(b.mT, b.mT).real if by_dots else sum_squares(xp, b, axis=1)
        if not xp.all(in_range(xp, squares)):
            return None
        rss = squares - sum_squares(xp, c, axis=1)
        if xp.any(16 * rss < squares):  # that has cancelled four bits
            rss = sum_squares(xp, b - multiply(xp, c.mT, q.mT).mT, axis=1)
        scale = xp.zeros_like(rss) + (0.0 if exponent is None else exponent[:, None])
        finite = Columns(b, scale, xp.ones_like(rss, dtype=xp.bool))
        return self.triangle(c, scale, rss, data_status(xp, self.weighting, self._a, finite))

    def triangle(self, c: Array, exponent: Array, rss: Array, status: Array) -> Triangle:
        r, r_exponent = self.system[:2]
        return Triangle(r, c, r_exponent, exponent, rss, self.weighting.n_obs, status)

    def solve(self, b: Array) -> Solution:
        t = self.reduce(b)
        targets = Targets(t.c, t.c_exponent, t.rss, t.n_obs, t.status)
        return answer(self._xp, self.system, self._solver, targets, self._m)

    def unscaled(self) -> tuple[Array | None, Array | None, Array]:
        """Q, unless the matrices are wide; √weight; and (B,): whether both are fit to use."""
        xp, weighting = self._xp, self.weighting
        fit = xp.all(self._a.finite, axis=1) & (weighting.status == OK) & (weighting.n_obs > 0)
        root = weighting.root
        if root is not None and weighting.exponent is not None:
            root = shift(xp, root, weighting.exponent[:, None])
            fit = fit & ~xp.any(((root == 0) & weighting.present) | xp.isinf(root), axis=1)
        elif weighting.present is not None:
            root = xp.astype(weighting.present, self._a.exponent.dtype)
        return self._q, root, fit

    def explicit(self) -> tuple[Array, Array, Array | None] | None:
        """Q, R and √weight, unscaled, with x = R⁻¹·Qᴴ·(√weight·b) and the fit Q·R·x.

        None unless every matrix is tall, sound, certified and of a moderate scale.
        """
        xp, (q, root, fit) = self._xp, self.unscaled()
        if q is None:
            return None
        ridge_q, r, exponent = penalise(xp, self.system)
        moderate = xp.all(xp.abs(exponent) < xp.finfo(r.dtype).bits, axis=1)
        # One verdict, and so one wait for a GPU.
        if not xp.all(fit & moderate & certify_tall(xp, r, exponent, self._tolerances)):
            return None
        return q if ridge_q is None else q @ ridge_q, shift(xp, r, exponent[:, None, :]), root


def solve_empty(xp: Namespace, rows: Rows) -> Solution:
    """The answers for m = 0, which is no data, and for n = 0, whose residual is b."""
    (batch, m, n), k, device = rows.a.shape, rows.b.shape[2], device_of(rows.a)
    rank = xp.zeros(batch, dtype=xp.int32, device=device)
    if m == 0:
        rss = real(xp, zeros(xp, (batch, k), rows.b))
        n_obs, status = (
            xp.astype(rank, xp.int64),
            xp.zeros((batch, k), dtype=xp.int8, device=device),
        )
    else:
        weighting = read_weighting(xp, rows)
        b = weigh(xp, weighting, rows.b)
        rss = shift(xp, sum_squares(xp, b.values, axis=1), 2 * b.exponent)
        no_columns = Columns(rows.a, b.exponent[:, :0], b.finite[:, :0])
        n_obs, status = weighting.n_obs, data_status(xp, weighting, no_columns, b)
    x = zeros(xp, (batch, n, k), rows.b)
    return conclude(xp, x, rss, rank, Targets(x, rss, rss, n_obs, status), full_rank=0)
