"""What rows reduce to."""

from typing import NamedTuple

from gpulls._core.arrays import Array


class Triangle(NamedTuple):
    """[R | Qᴴb] for B matrices with K right-hand sides.

    A true column is the one stored times 2^exponent, and rss is scaled with its column. So each
    stored column is zero, or has a norm whose square is far from overflow and underflow. The
    diagonal of R is real and not negative. The entries of a failed problem are finite, and mean
    nothing.
    """

    r: Array  # (B, n, n)
    c: Array  # (B, n, K)
    r_exponent: Array  # (B, n), whole numbers of the real type
    c_exponent: Array  # (B, K)
    rss: Array  # (B, K)
    n_obs: Array  # (B,)
    status: Array  # (B, K): OK, NONFINITE or NEGATIVE_WEIGHT; the larger wins a merge

    def part(self, start: int, stop: int) -> "Triangle":
        return Triangle(*(x[start:stop, ...] for x in self))
