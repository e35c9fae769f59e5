"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, by Golub-Kahan bidiagonalisation.

Vectors are (B, length), and the numbers of the recurrences (B, 1). All problems step together. One
that has stopped keeps its x, and has zeros for its other vectors.
"""

import math
from collections.abc import Callable

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import keep, nonzero_or_one, real
from gpulls._portable.scaling import exponent_of, peak, power_of_two


def _length(xp: Namespace, x: Array, active: Array) -> Array:
    """‖x‖, scaled first only if a square has left the range."""
    squares, limits = real(xp, xp.vecdot(x, x))[:, None], xp.finfo(x.dtype)
    in_range = (squares > limits.smallest_normal / limits.eps**2) & (squares < math.inf)
    if xp.all(in_range | ~active):
        return xp.sqrt(squares)
    size = peak(xp, x, axis=1)[:, None]
    factor = power_of_two(xp, -keep(xp, size > 0, exponent_of(xp, size)))
    x = x * factor
    return xp.sqrt(real(xp, xp.vecdot(x, x)))[:, None] / factor


def _normalised(xp: Namespace, x: Array, active: Array) -> tuple[Array, Array]:
    length = _length(xp, x, active)
    usable = active & (length > 0) & (length < math.inf)
    x = x / length
    return length, x if xp.all(usable) else keep(xp, usable, x)


def _rotation(xp: Namespace, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The cosine and sine that take (a, b) to (r, 0), and r."""
    r = xp.hypot(a, b)
    return xp.where(r == 0, 1.0, a / nonzero_or_one(xp, r)), b / nonzero_or_one(xp, r), r


class _Residual:
    """The norm of the residual with its penalty, by the recurrences of the paper's section 3."""

    def __init__(self, xp: Namespace, one: Array) -> None:
        self._xp, self._beta_ddot, self._rho_dot = xp, one, one
        self._beta_dot = self._tau = self._theta = self._zeta = self._left_behind = 0 * one

    def step(
        self,
        damping: tuple[Array, Array],
        first: tuple[Array, Array],
        theta_bar: Array,
        rho_bar: Array,
        zeta: Array,
    ) -> Array:
        """Takes a step, from the cosines and sines of two rotations, and the new column of the
        second factor."""
        xp, (c_hat, s_hat), (c, s) = self._xp, damping, first
        self._left_behind = xp.hypot(self._left_behind, s_hat * self._beta_ddot)
        beta_hat, self._beta_ddot = c * c_hat * self._beta_ddot, -s * c_hat * self._beta_ddot
        c_tilde, s_tilde, rho_tilde = _rotation(xp, self._rho_dot, theta_bar)
        self._tau = (self._zeta - self._theta * self._tau) / rho_tilde
        self._theta, self._rho_dot, self._zeta = s_tilde * rho_bar, c_tilde * rho_bar, zeta
        self._beta_dot = c_tilde * beta_hat - s_tilde * self._beta_dot
        tau_dot = (zeta - self._theta * self._tau) / self._rho_dot
        return xp.hypot(xp.hypot(self._beta_dot - tau_dot, self._beta_ddot), self._left_behind)


class Bidiagonalisation:
    """Minimises ‖A·x − b‖² + damping²·‖x‖², for the problems that are `active`."""

    def __init__(
        self,
        xp: Namespace,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        b: Array,
        damping: Array,
        active: Array,
    ) -> None:
        self._xp, self._forward, self._backward, self._damping = xp, forward, backward, damping
        self._b_length, self._u = _normalised(xp, b, active)  # all else is for a b of length 1
        self._alpha, self._v = _normalised(xp, backward(self._u), active)
        self.failed = active & ~xp.isfinite(self._alpha)
        self.active = active & ~self.failed & (self._alpha > 0)
        self.steps = xp.zeros_like(active, dtype=xp.int64)
        one = xp.ones_like(self._alpha)
        self._alpha_bar = self._zeta_bar = self._a_norm = self._alpha
        self._rho = self._rho_bar = self._c_bar = one
        self._s_bar, self._residual = 0 * one, _Residual(xp, one)
        self._h, self._h_bar, self._x = self._v, xp.zeros_like(self._v), xp.zeros_like(self._v)

    @property
    def x(self) -> Array:
        return self._x * keep(self._xp, self.steps > 0, self._b_length)

    def asymmetry(self) -> Array:
        """Before any step: |⟨u, A·v⟩ − ⟨Aᴴ·u, v⟩| / ‖A·v‖, which is rounding for a true adjoint."""
        xp, image = self._xp, self._forward(self._v)
        gap = xp.abs(real(xp, xp.vecdot(self._u, image))[:, None] - self._alpha)
        return keep(xp, self.active, gap / _length(xp, image, self.active))

    def step(self, atol: float, btol: float) -> None:
        xp, active = self._xp, self.active
        beta, self._u = _normalised(xp, self._forward(self._v) - self._alpha * self._u, active)
        alpha, self._v = _normalised(xp, self._backward(self._u) - beta * self._v, active)
        sound = active & xp.isfinite(alpha) & xp.isfinite(beta)

        c_hat, s_hat, alpha_hat = _rotation(xp, self._alpha_bar, self._damping)
        c, s, rho = _rotation(xp, alpha_hat, beta)
        theta, theta_bar = s * alpha, self._s_bar * rho
        self._c_bar, self._s_bar, rho_bar = _rotation(xp, self._c_bar * rho, theta)
        zeta, self._zeta_bar = self._c_bar * self._zeta_bar, -self._s_bar * self._zeta_bar

        # Ratios first, as a product of two entries of a very large or small A is out of range.
        carry = keep(xp, sound, theta_bar / self._rho * (rho / self._rho_bar))
        self._h_bar = self._h - carry * self._h_bar
        self._x = self._x + keep(xp, sound, zeta / rho / rho_bar) * self._h_bar
        self._h = self._v - keep(xp, sound, theta / rho) * self._h
        self._alpha, self._alpha_bar = keep(xp, sound, alpha), c * alpha
        self._rho, self._rho_bar = rho, rho_bar

        residual = self._residual.step((c_hat, s_hat), (c, s), theta_bar, rho_bar, zeta)
        a_norm = xp.hypot(self._a_norm, beta)  # of the bidiagonal so far
        self._a_norm = xp.hypot(a_norm, alpha)
        consistent = residual <= btol + atol * (a_norm * _length(xp, self._x, sound))
        orthogonal = xp.abs(self._zeta_bar) / a_norm <= atol * residual
        self.steps = self.steps + xp.astype(active, xp.int64)
        self.failed = self.failed | (active & ~sound)
        self.active = sound & ~(consistent | orthogonal)
