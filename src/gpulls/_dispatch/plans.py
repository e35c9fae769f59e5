"""Which route a batch takes through the kernels, and the thresholds that decide it."""

import math
from enum import Enum, auto
from typing import NamedTuple

from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._kernels.calls import Kernels
from gpulls._kernels.jobs import LANE_RHS

# The rows of a few tall problems are split into pieces of at least this many rows.
PIECE_ROWS, FEWEST_PIECES = 512, 8

# On the CPU. Past this many columns LAPACK wins; with idle lanes, past the second.
KERNEL_COLUMNS, IDLE_KERNEL_COLUMNS = 512, 200
# The fused kernel spreads more than LANE_RHS right-hand sides over several lanes, each of which
# factors the matrix: that pays up to these orders, by QR and by SVD.
SPREAD_ORDER, SPREAD_SVD_ORDER = 128, 32
SPREAD_ORDERS = {"project": 20, "condition": 64}  # the same, where BLAS would take the vectors
# From these on it is faster to factor a tall matrix once, for which Python takes a millisecond.
BASIS_ROWS, BASIS_ENTRIES = 32, 1 << 20  # the second for all its right-hand sides
# The same where they differ in weights or ridge: their count, and the `lane_work` of all.
FEWEST_IN_BASIS, BASIS_WORK = 16, 60_000_000
PORTABLE_SLOWNESS = 1000  # that work for each entry of a matrix, where there are no kernels
BASIS_MOST_ENTRIES = 1 << 20  # the basis is held whole, and other routes take a slab at a time
SMALL_ENTRIES = 1 << 18  # past this, the time of planning is a small part of the whole
# So few matrices leave most lanes idle, which matters once a lane has this many multiplications:
# about the time that Python takes over any other route.
FEW_MATRICES, LANE_WORK = 3, 4_000_000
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
# Up to this many columns, each warp factors a shared matrix again for a run of right-hand sides.
# Up to the second, each thread does so for one.
SPREAD_COLUMNS, THREAD_COLUMNS = 16, 2
# Real columns for which a shared basis counts fewer instructions than QR, and the same for the SVD.
BASIS_COLUMNS, FEWEST_SPECTRUM_COLUMNS = range(6, 9), 5
BUSY_TEAMS = 8192  # fill a hundred multiprocessors
TEAM_ROWS = 1 << 15  # the most that one team should take by itself
FEW_TEAMS = 256  # too few for that many rows, where cuBLAS can form a Gram matrix instead
# A warp by itself takes an estimated 0.4 ns for each unit of `lane_work`, and so many times more
# for the SVD of its triangle.
JACOBI_SLOWNESS = 30
# In those units, the 200 launches of the portable code, and a column of cuSOLVER's QR and SVD.
CUSOLVER_CALL_WORK, CUSOLVER_COLUMN_WORK, CUSOLVER_SVD_COLUMN_WORK = 6_000_000, 15_000, 125_000


class Route(Enum):
    FUSED = auto()  # one kernel from rows to answers
    TRIANGLES = auto()  # reduce, merge and solve
    FACTORED = auto()  # factor the matrix, then take the right-hand sides a chunk at a time


class Plan(NamedTuple):
    route: Route
    pays: bool  # whether it should beat the portable code


def warp_pays(count: int, m: int, n: int, k: int = 1, by_jacobi: bool = False) -> bool:
    """Whether a warp for each matrix beats cuSOLVER, which gives each in turn the whole GPU."""
    order = min(m, n)
    work = lane_work(m, n, k) + by_jacobi * JACOBI_SLOWNESS * lane_work(order, order)
    column = CUSOLVER_SVD_COLUMN_WORK if by_jacobi else CUSOLVER_COLUMN_WORK
    return work <= CUSOLVER_CALL_WORK + count * order * column or order <= SPREAD_COLUMNS


def takes_factors(kernels: Kernels | None, batch: Batch) -> bool:
    """Whether the kernel should take right-hand sides against Q. On CUDA, one team reads each."""
    return kernels is not None and not (kernels.place.is_cuda and batch.m > TEAM_ROWS)


def is_small(batch: Batch) -> bool:
    """Whether the fused CPU kernel is sure to be the fastest, and to need no chunks."""
    m, n, matrices, k = batch.m, batch.n, batch.matrices, batch.k
    entries = matrices * (m * (n + k) + k * n)
    fits = min(m, n) <= SPREAD_ORDER and lane_work(m, n) <= LANE_WORK
    return fits and m * n * matrices * k > 0 and entries <= SMALL_ENTRIES


def has_room(kernels: Kernels, kernel: str, batch: Batch, k: int, **more: int) -> bool:
    precision, penalised = batch.precision, batch.ridge is not None
    for x in (batch.weights, batch.ridge):  # their range may call for float64
        precision = precision if x is None else precision | precision_of(x)
    sizes = {"m": batch.m, "n": batch.n, "k": k, "pivots": True, **more}  # which takes more room
    return kernels.has_room(kernel, precision, has_ridge=penalised, **sizes)


def most_rhs(kernels: Kernels, batch: Batch) -> int:
    """How many right-hand sides a kernel takes with one matrix; 0 if that alone is too large."""
    if kernels.place.is_cuda:
        k = min(batch.k, TEAM_RHS) or 1
        while k and not has_room(kernels, "lstsq_qr", batch, k):
            k //= 2
        return k
    return LANE_RHS if has_room(kernels, "lstsq_qr", batch, min(batch.k, LANE_RHS)) else 0


def spread(kernels: Kernels, batch: Batch) -> int:
    """On CUDA, how many of its many right-hand sides go with each copy of a matrix; or else 0."""
    n, narrow = batch.n, batch.n << batch.precision.complex <= SPREAD_COLUMNS
    if not (kernels.place.is_cuda and batch.k > TEAM_RHS and narrow and n <= batch.m):
        return 0
    return 1 if n <= THREAD_COLUMNS else (TEAM_RHS >> batch.precision.complex) - n


def triangle_rhs(kernels: Kernels, batch: Batch, n: int, insist: bool) -> int:
    """How many right-hand sides go with each triangle of order n; 0 if no kernel should take it."""
    cuda, m = kernels.place.is_cuda, max(batch.m, n, 32)
    k = min(max(GROUP_RHS, 2 * n), TEAM_RHS if cuda else LANE_RHS, max(batch.k, 1))
    # With a second triangle, as for a ridge, this is the largest of their work spaces.
    while k and not kernels.has_room("lstsq_qr", batch.precision, m=m, n=n, k=k, has_ridge=True):
        k //= 2
    most = IDLE_KERNEL_COLUMNS if batch.matrices <= FEW_MATRICES else KERNEL_COLUMNS
    return k if cuda or insist or n <= most else 0


def _order(batch: Batch) -> int:
    """Where LAPACK is the rival: it gains more from complex entries than idle lanes do."""
    return min(batch.m, batch.n) << batch.precision.complex


def fuses(kernels: Kernels, kernel: str, batch: Batch, chunk_bytes: int, **sizes: int) -> bool:
    """Whether a kernel that starts as `lstsq_qr` does should take a tall batch."""
    n, k = batch.n, batch.k
    if not 0 < n <= batch.m:
        return False
    if kernels.place.is_cuda:
        k = spread(kernels, batch) or k
        suits = (
            k <= TEAM_RHS and plan(kernels, batch, True, False, chunk_bytes).route is Route.FUSED
        )
    else:
        few = batch.matrices * k <= FEW_MATRICES and lane_work(batch.m, n) > LANE_WORK
        most = SPREAD_ORDERS.get(kernel, SPREAD_ORDER) if k > n else KERNEL_COLUMNS
        suits = not few and _order(batch) <= most
    # Only the triangles can be taken a slab of rows at a time.
    suits = suits and batch.first_problems().matrix_bytes <= chunk_bytes
    return suits and has_room(kernels, kernel, batch, min(k, LANE_RHS), **sizes)


def problems_per_design(batch: Batch) -> int:
    """How many consecutive problems have the same `a`."""
    axes = len(batch.grid)
    own = max((axis + 1 for axis in range(axes) if batch.a.shape[axis] > 1), default=0)
    return math.prod(batch.grid[own:])


def basis_pays(kernels: Kernels | None, batch: Batch) -> bool:
    """Whether a shared basis is faster, for problems that share `a` but not weights or gaps."""
    m, n, count = batch.m, batch.n, problems_per_design(batch)
    if batch.k > 1 or batch.ridge is not None or m < 2 * n or count < FEWEST_IN_BASIS:
        return False
    if m * n > BASIS_MOST_ENTRIES:
        return False
    if kernels is None:
        return count * m * n >= BASIS_WORK // PORTABLE_SLOWNESS
    if kernels.place.is_cuda and not (
        n << batch.precision.complex in BASIS_COLUMNS and m <= WHOLE_ROWS and count >= BUSY_TEAMS
    ):
        return False
    return count * lane_work(m, n) >= BASIS_WORK


def ridges_pay(kernels: Kernels | None, batch: Batch) -> bool:
    """Whether one SVD would beat a QR for each ridge, if the problems differ in nothing else."""
    m, n, k = batch.m, batch.n, batch.k
    if batch.ridge is None or batch.matrices < FEWEST_IN_BASIS or min(m, n) < 2:
        return False
    if kernels is None:
        return batch.matrices * m * n >= BASIS_WORK // PORTABLE_SLOWNESS
    saved = lane_work(m + min(m, n), n, k) - k * (m + n) * (min(m, n) + 24)
    suits = not kernels.place.is_cuda or n >= FEWEST_SPECTRUM_COLUMNS
    return suits and batch.matrices * saved >= BASIS_WORK


def jacobi_pays(kernels: Kernels, batch: Batch) -> bool:
    few = batch.matrices <= FEW_MATRICES
    if few and batch.m < batch.n and batch.m * batch.n > WHOLE_ENTRIES // 2:
        return kernels.place.is_cuda
    return kernels.place.is_cuda or _order(batch) <= (IDLE_JACOBI_ORDER if few else JACOBI_ORDER)


def whole_pays(kernels: Kernels, kernel: str, count: int, m: int, n: int, k: int) -> bool:
    """Whether a kernel that holds whole matrices is faster, given that it has the room."""
    if kernels.place.is_cuda:
        return kernel != "factor_svd" or warp_pays(count, m, n, k, by_jacobi=True)
    few = count <= FEW_MATRICES
    if kernel == "factor_svd":
        return n <= (IDLE_SVD_ORDER if few else SVD_ORDER)
    if kernel == "factor_cholesky":
        return n <= (IDLE_CHOLESKY_ORDER if few else KERNEL_COLUMNS)
    lanes_idle = few and lane_work(m, n, k) > LANE_WORK // 2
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


def plan(kernels: Kernels, batch: Batch, by_qr: bool, by_svd: bool, chunk_bytes: int) -> Plan:
    """`by_qr`: whether the problems are tall and start with Householder QR."""
    at_once = min(batch.matrices, chunk_bytes // batch.matrix_bytes)
    can_split = by_qr and pieces(kernels, batch, chunk_bytes) > 1
    if not kernels.place.is_cuda:
        return _plan_lanes(batch, by_qr, by_svd, can_split, few=at_once <= FEW_MATRICES)
    # Few runs of right-hand sides would leave the GPU idle while a warp goes down the rows.
    most_rows = TEAM_ROWS if batch.matrices * batch.k >= FEW_TEAMS * TEAM_RHS else WHOLE_ROWS
    if spread(kernels, batch) and batch.m <= most_rows and not by_svd:
        return Plan(Route.FUSED, pays=True)
    if batch.k > most_rhs(kernels, batch):
        return Plan(Route.FACTORED if by_qr else Route.FUSED, pays=by_qr)
    # A matrix that is larger than a chunk can only be taken a slab at a time.
    if can_split or (by_qr and not at_once):
        return Plan(Route.TRIANGLES, pays=True)
    return Plan(Route.FUSED, pays=by_qr or batch.m <= TEAM_ROWS or at_once >= FEW_TEAMS)


def _plan_lanes(batch: Batch, by_qr: bool, by_svd: bool, can_split: bool, few: bool) -> Plan:
    m, n, k = batch.m, batch.n, batch.k
    order, idle = min(m, n), few and lane_work(m, n) > LANE_WORK
    repays_basis = k > LANE_RHS and m >= BASIS_ROWS and m * k >= BASIS_ENTRIES
    many = k > min(n, LANE_RHS) if idle else repays_basis
    if by_qr and many and not by_svd:
        return Plan(Route.FACTORED, pays=_order(batch) <= KERNEL_COLUMNS)
    if can_split and idle and k <= LANE_RHS:
        return Plan(Route.TRIANGLES, pays=order <= KERNEL_COLUMNS)
    if k > LANE_RHS:
        return Plan(Route.FUSED, pays=order <= (SPREAD_SVD_ORDER if by_svd else SPREAD_ORDER))
    pays = _order(batch) <= IDLE_KERNEL_COLUMNS if idle else order <= KERNEL_COLUMNS
    return Plan(Route.FUSED, pays)


def lane_work(m: int, n: int, k: int = 1) -> int:
    """About the multiplications that it takes to factor a matrix, with loads counted as twelve."""
    return m * (n + k) * (min(m, n) + 12)
