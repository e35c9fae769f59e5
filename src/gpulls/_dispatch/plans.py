"""Which route a batch takes through the kernels, and the thresholds that decide it."""

from enum import Enum, auto
from typing import NamedTuple

from gpulls._core.arrays import precision_of
from gpulls._core.batch import Batch
from gpulls._kernels.calls import Kernels

# The rows of a few tall problems are split into pieces of at least this many rows.
PIECE_ROWS, FEWEST_PIECES = 512, 8

# On the CPU. Past this many columns LAPACK wins; with idle lanes, past the second.
KERNEL_COLUMNS, IDLE_KERNEL_COLUMNS = 512, 200
# With more right-hand sides than this, they go across the lanes instead of down one.
LANE_RHS = 256
# So few matrices leave most lanes idle, which matters once a lane has this many multiplications:
# about the time that Python takes over any other route.
FEW_MATRICES, LANE_WORK = 3, 4_000_000
SMALL_ENTRIES, SMALL_COLUMNS = 1 << 15, 32  # of all the problems: well under that work
LANE_PIECES, LANE_PIECE_BYTES = 128, 30 << 20  # at most; the second for all their triangles

# As KERNEL_COLUMNS: for least squares by the SVD, for the SVD itself, and for a Cholesky factor.
JACOBI_ORDER, IDLE_JACOBI_ORDER = 256, 128
SVD_ORDER, IDLE_SVD_ORDER = 80, 24
IDLE_CHOLESKY_ORDER = 300
WHOLE_ENTRIES = 1 << 18  # past this, whole matrices in the lanes are far out of the cache

# Where a shared matrix must give a triangle, it is reduced once for at least this many right-hand
# sides. Its own columns are then a small part of the work, and the groups fill the lanes.
GROUP_RHS = 32

# The sums down a longer column would be too inexact to decide a rank by.
WHOLE_ROWS = 2048

# On CUDA, from the sizes of GPUs and not from measurements.
TEAM_RHS = 64  # as LANE_RHS
BUSY_TEAMS = 8192  # fill a hundred multiprocessors
TEAM_ROWS = 1 << 15  # the most that one team should take by itself
FEW_TEAMS = 256  # too few for that many rows, where cuBLAS can form a Gram matrix instead


class Route(Enum):
    FUSED = auto()  # one kernel from rows to answers
    TRIANGLES = auto()  # reduce, merge and solve
    FACTORED = auto()  # factor the matrix, then take the right-hand sides a chunk at a time


class Plan(NamedTuple):
    route: Route
    pays: bool  # whether it should beat the portable code


def is_small(m: int, n: int, problems: int, k: int) -> bool:
    """Whether `plan` is sure to give a batch to the fused CPU kernel, in one piece."""
    return 0 < m * n * problems <= SMALL_ENTRIES and n <= SMALL_COLUMNS and k <= LANE_RHS


def holds(kernels: Kernels, kernel: str, batch: Batch, k: int) -> bool:
    precision, penalised = batch.precision, batch.ridge is not None
    for x in (batch.weights, batch.ridge):  # their range may call for float64
        precision = precision if x is None else precision | precision_of(x)
    return kernels.holds(kernel, batch.m, batch.n, k, precision.itemsize, penalised)


def most_rhs(kernels: Kernels, batch: Batch) -> int:
    """How many right-hand sides a kernel takes with one matrix; 0 if that alone is too large."""
    if kernels.place.is_cuda:
        k = min(batch.k, TEAM_RHS) or 1
        while k and not holds(kernels, "qr", batch, k):
            k //= 2
        return k
    return LANE_RHS if holds(kernels, "qr", batch, min(batch.k, LANE_RHS)) else 0


def triangle_rhs(kernels: Kernels, batch: Batch, n: int, insist: bool) -> int:
    """How many right-hand sides go with each triangle of order n; 0 if no kernel should take it."""
    cuda, itemsize = kernels.place.is_cuda, batch.precision.itemsize
    k = min(max(GROUP_RHS, 2 * n), TEAM_RHS if cuda else LANE_RHS, max(batch.k, 1))
    # With a second triangle, as for a ridge, this is the largest of their work spaces.
    while k and not kernels.holds("qr", max(batch.m, n, 32), n, k, itemsize, penalised=True):
        k //= 2
    most = IDLE_KERNEL_COLUMNS if batch.matrices <= FEW_MATRICES else KERNEL_COLUMNS
    return k if cuda or insist or n <= most else 0


def jacobi_pays(kernels: Kernels, count: int, order: int) -> bool:
    most = IDLE_JACOBI_ORDER if count <= FEW_MATRICES else JACOBI_ORDER
    return kernels.place.is_cuda or order <= most


def whole_pays(kernels: Kernels, kernel: str, count: int, m: int, n: int, k: int) -> bool:
    """For a kernel that holds whole matrices, and has the room."""
    if kernels.place.is_cuda:
        return True
    few = count <= FEW_MATRICES
    if kernel == "factor_svd":
        return n <= (IDLE_SVD_ORDER if few else SVD_ORDER)
    if kernel == "factor_cholesky":
        return n <= (IDLE_CHOLESKY_ORDER if few else KERNEL_COLUMNS)
    lanes_idle = few and m * (n + k) * (min(m, n) + 12) > LANE_WORK // 2
    return not lanes_idle and m * (n + k) <= WHOLE_ENTRIES


def pieces(kernels: Kernels, batch: Batch, chunk_bytes: int) -> int:
    """A power of two: into how many runs of rows to split each problem, to keep the device busy."""
    m, n = batch.m, batch.n
    at_once = max(min(batch.matrices, chunk_bytes // batch.matrix_bytes), 1)
    entry_bytes = n * (n + batch.k + 1) * batch.precision.itemsize * at_once
    if kernels.place.is_cuda:
        wanted = max(BUSY_TEAMS // at_once, FEWEST_PIECES * m // TEAM_ROWS)
        most = min(wanted, chunk_bytes // (16 * entry_bytes))  # a slab has 16·n rows of each
    else:
        most = min(LANE_PIECES, LANE_PIECE_BYTES // entry_bytes)
    most = min(most, m // max(PIECE_ROWS, 4 * n))
    return 1 << (most.bit_length() - 1) if most >= FEWEST_PIECES else 1


def plan(kernels: Kernels, batch: Batch, by_qr: bool, chunk_bytes: int) -> Plan:
    """`by_qr`: whether the problems are tall and go by Householder QR."""
    m, n, k = batch.m, batch.n, batch.k
    at_once = min(batch.matrices, chunk_bytes // batch.matrix_bytes)
    many_rhs = k > most_rhs(kernels, batch)
    if kernels.place.is_cuda:
        # A matrix that is larger than a chunk can only be taken a slab at a time.
        split = by_qr and not many_rhs and (not at_once or pieces(kernels, batch, chunk_bytes) > 1)
        too_large = not by_qr and m > TEAM_ROWS and at_once < FEW_TEAMS
    else:
        lanes_idle = at_once <= FEW_MATRICES and m * (n + k) * (min(m, n) + 12) > LANE_WORK
        many_rhs = many_rhs or (lanes_idle and k > n)
        split = by_qr and lanes_idle and not many_rhs and pieces(kernels, batch, chunk_bytes) > 1
        idle = lanes_idle and not (split or many_rhs)
        too_large = min(m, n) > (IDLE_KERNEL_COLUMNS if idle else KERNEL_COLUMNS)
    route = Route.TRIANGLES if split else Route.FACTORED if many_rhs and by_qr else Route.FUSED
    return Plan(route, pays=not too_large and (by_qr or not many_rhs))
