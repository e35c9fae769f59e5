"""What the factorizations of B matrices give. Each is m×n, and p is min(m, n).

The factors of a matrix that failed are NaN. `rank` is left to the public functions.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.precision import Precision
from gpulls._core.records.outputs import RANK, STATUS, Field


class ImplicitQ(NamedTuple):
    """Q = G_0 ⋯ G_(p−1)·diag(phase, 1, …), where G_j leaves the first j rows alone.

    Householder's G_j is I − gain[j]·v·vᴴ, for the column v = vectors[:, j], which is 1 in row j.
    Givens keeps its rotations in `vectors`, and Gram-Schmidt the reduced Q itself.
    """

    vectors: Array  # (B, m, p)
    gain: Array  # (B, p)
    phase: Array  # (B, p)


class QR(NamedTuple):
    vectors: Array
    gain: Array
    phase: Array
    r: Array  # (B, p, n), with a real diagonal that is not negative
    perm: Array  # (B, n)
    status: Array
    rank: Array = None

    @property
    def q(self) -> ImplicitQ:
        return ImplicitQ(self.vectors, self.gain, self.phase)

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "QR":
        p = min(m, n)
        factors = (Field(core, precision) for core in ((m, p), (p,), (p,), (p, n)))
        return cls._make([*factors, Field((n,), "int64"), STATUS, RANK])


class Cholesky(NamedTuple):
    lower: Array  # (B, n, n)
    status: Array
    logdet: Array

    @classmethod
    def fields(cls, precision: Precision, _: int, n: int) -> "Cholesky":
        return cls(Field((n, n), precision), STATUS, Field((), precision.real))


class SVD(NamedTuple):
    u: Array  # (B, m, p)
    s: Array  # (B, p), descending
    vh: Array  # (B, p, n)
    status: Array
    rank: Array = None

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "SVD":
        p = min(m, n)
        u, vh = Field((m, p), precision), Field((p, n), precision)
        return cls(u, Field((p,), precision.real), vh, STATUS, RANK)
