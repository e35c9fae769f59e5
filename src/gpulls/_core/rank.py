"""The thresholds of the rank decision, which every back end shares."""

import math
from typing import NamedTuple


class Tolerances(NamedTuple):
    # With the columns scaled to unit norm, a singular value of at most `noise` times the largest
    # counts as zero. It is 0 when the caller gave an rcond, which applies to the unscaled matrix.
    noise: float
    rcond: float
    # The same scaled triangle is certified to have full rank if ‖R⁻¹‖_F < 1 / rank_tolerance, and
    # to be fit for the normal equations if ‖R⁻¹‖_F < 1 / gram_tolerance.
    rank_tolerance: float
    gram_tolerance: float

    @property
    def unscaled(self) -> bool:
        return self.noise == 0

    @property
    def cut(self) -> float:
        """Whichever of the two applies."""
        return max(self.noise, self.rcond)


EXACT = Tolerances(0.0, 0.0, 0.0, 0.0)  # for work that decides no rank


def tolerances(
    m: int, n: int, data_epsilon: float, working_epsilon: float, rcond: float | None, method: str
) -> Tolerances:
    # What rounding leaves in a singular direction. It does not grow with the rows, which are
    # reduced pairwise; NumPy's m·ε would drop real directions of a tall float32 problem.
    units = 10 + 2 * math.sqrt(n) + min(m, n) / 4
    noise = units * data_epsilon if rcond is None else 0.0
    # σ_max ≤ √n, with a margin for the rounding of the certificate itself.
    rank_tolerance = 1.25 * math.sqrt(n) * noise
    # The normal equations err by about ε·‖R⁻¹‖², which this holds under a hundredth.
    gram_tolerance = math.sqrt(16 * units * working_epsilon) if method == "cholesky" else 0.0
    return Tolerances(noise, rcond or 0.0, rank_tolerance, gram_tolerance)


def for_one_sum(limits: Tolerances, m: int, epsilon: float) -> Tolerances:
    """Where m rows are not reduced pairwise: the errors must not pass for rank."""
    tolerance = max(limits.rank_tolerance, 16 * epsilon) * max(m / 256, 1)
    return limits._replace(rank_tolerance=tolerance)


def numpy_rcond(m: int, n: int, epsilon: float, rcond: float | None) -> float:
    """The cut for the factors of an unscaled matrix: the caller's, or that of `matrix_rank` in
    NumPy."""
    return max(m, n) * epsilon if rcond is None else rcond


def cancelled(epsilon: float) -> float:
    """What is left of terms that cancel counts as zero under this share of them, where an exact
    zero decides a question. It allows for rounding that builds up over many steps."""
    return float(epsilon ** (2 / 3))


def definite_tolerances(n: int, epsilon: float) -> Tolerances:
    """The tolerances of `cholesky`, for the matrix scaled to a unit diagonal.

    An entry may differ from its mirror image by `noise`. The smallest eigenvalue must be above
    `gram_tolerance`², which is what rounding can leave of a zero one.
    """
    return Tolerances(1e-3, 0.0, 0.0, math.sqrt((1 + math.sqrt(n)) * epsilon))
