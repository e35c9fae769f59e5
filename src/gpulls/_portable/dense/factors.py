"""What the factorizations of B matrices give. Each is m×n, and p is min(m, n).

The factors of a matrix that failed are NaN. `rank` is left to the public functions.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.precision import Precision
from gpulls._core.records.outputs import fields_of

QR_FACTORS = "vectors(m,p), gain(p), phase(p), r(p,n), perm(n):int64, status():int8, rank():int32"
CHOLESKY_FACTORS = "lower(n,n), status():int8, logdet():real"
SVD_FACTORS = "u(m,p), s(p):real, vh(p,n), status():int8, rank():int32"


def factor_sizes(m: int, n: int, **_: object) -> dict[str, int]:
    return {"p": min(m, n)}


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
        return cls._make(fields_of(QR_FACTORS, precision, m=m, n=n, p=min(m, n)))


class Cholesky(NamedTuple):
    lower: Array  # (B, n, n)
    status: Array
    logdet: Array

    @classmethod
    def fields(cls, precision: Precision, _: int, n: int) -> "Cholesky":
        return cls._make(fields_of(CHOLESKY_FACTORS, precision, n=n))


class SVD(NamedTuple):
    u: Array  # (B, m, p)
    s: Array  # (B, p), descending
    vh: Array  # (B, p, n)
    status: Array
    rank: Array = None

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "SVD":
        return cls._make(fields_of(SVD_FACTORS, precision, m=m, n=n, p=min(m, n)))
