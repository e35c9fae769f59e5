"""Factors matrices once, to solve for any number of right-hand sides a chunk at a time."""

from functools import cached_property

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OK
from gpulls._core.triangle import Triangle
from gpulls._portable.dense.householder import qr, stiff_qr
from gpulls._portable.elementary import inner, multiply, real, sum_squares, zeros
from gpulls._portable.loading import Columns, data_status, read_weighting, weigh
from gpulls._portable.scaling import shift
from gpulls._portable.solvers.by_qr import certify_tall, penalise
from gpulls._portable.solvers.methods import METHODS, Targets, answer, conclude
from gpulls._portable.solvers.system import Solver, make_system


class Factored:
    """Of the right-hand sides in `rows`, only the gaps are read: later ones must share them."""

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
        self._system = make_system(xp, matrix, a.exponent, ridge)

    @cached_property
    def _solver(self) -> Solver:
        """Made on demand: a kernel that takes the `explicit` factors has no use for it."""
        return METHODS[self._method](self._xp, self._system, self._tolerances)

    def reduce(self, b: Array) -> Triangle:
        """Where the matrix was not factored, its rows stand in the place of R."""
        xp, q = self._xp, self._q
        columns = weigh(xp, self.weighting, b)
        c, rss = columns.values, xp.zeros_like(columns.exponent)
        if q is not None:
            c = inner(xp, q, columns.values)
            # Transposed, the product lies in memory as b mostly does.
            rss = sum_squares(xp, columns.values - multiply(xp, c.mT, q.mT).mT, axis=1)
        status = data_status(xp, self.weighting, self._a, columns)
        return self.triangle(c, columns.exponent, rss, status)

    def triangle(self, c: Array, exponent: Array, rss: Array, status: Array) -> Triangle:
        r, r_exponent = self._system[:2]
        return Triangle(r, c, r_exponent, exponent, rss, self.weighting.n_obs, status)

    def solve(self, b: Array) -> Solution:
        t = self.reduce(b)
        targets = Targets(t.c, t.c_exponent, t.rss, t.n_obs, t.status)
        return answer(self._xp, self._system, self._solver, targets, self._m)

    def explicit(self) -> tuple[Array, Array, Array | None] | None:
        """Q, R and √weight, unscaled, with x = R⁻¹·Qᴴ·(√weight·b) and the fit Q·R·x.

        None unless every matrix is tall, sound, certified and of a moderate scale.
        """
        xp, system, weighting, q = self._xp, self._system, self.weighting, self._q
        if q is None:
            return None
        # One verdict, and so one wait for a GPU.
        fit = xp.all(self._a.finite, axis=1) & (weighting.status == OK) & (weighting.n_obs > 0)
        ridge_q, r, exponent = penalise(xp, system)
        if ridge_q is not None:
            q = q @ ridge_q
        root = weighting.root
        if root is not None and weighting.exponent is not None:
            root = shift(xp, root, weighting.exponent[:, None])
            fit = fit & ~xp.any(((root == 0) & weighting.present) | xp.isinf(root), axis=1)
        elif weighting.present is not None:
            root = xp.astype(weighting.present, exponent.dtype)
        moderate = xp.all(xp.abs(exponent) < xp.finfo(r.dtype).bits, axis=1)
        if not xp.all(fit & moderate & certify_tall(xp, r, exponent, self._tolerances)):
            return None
        return q, shift(xp, r, exponent[:, None, :]), root


def solve_empty(xp: Namespace, rows: Rows) -> Solution:
    """For m = 0, which is no data, and for n = 0, whose residual is b."""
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
