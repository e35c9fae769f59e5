"""How many threads take a problem, and how its work space lies in shared memory."""

from enum import IntEnum
from typing import NamedTuple

from gpulls._kernels.calls import BY_SVD, SWEEPS, WHOLE

WARP = 32
_FOLDS_PER_TRIANGLE = 8  # as in work.h

# A warp whose problems would need more than this gives each a larger team, and so takes fewer.
# Every GPU then holds at least two warps in a multiprocessor, and most hold four to nine.
_WARP_BYTES = 24 << 10
# Right-hand sides up to this long stay in shared memory, and so are read once.
_WHOLE_COLUMN_ROWS = 512


class Form(IntEnum):
    """As in work.h."""

    TALL = 0
    WIDE = 1
    FACTORED = 2
    WHOLE = 3
    WHITTAKER = 4
    KALMAN = 5


class Layout(NamedTuple):
    form: Form
    block_rows: int
    depth: int  # of the stack of triangles
    team: int  # threads for each problem
    pitch: int  # entries from one problem's work space to the next

    def shared_bytes(self, itemsize: int) -> int:
        return WARP // self.team * self.pitch * itemsize


def lay_out(
    kernel: str, m: int, n: int, k: int, penalised: bool, itemsize: int, most_bytes: int
) -> Layout | None:
    """None if even a whole warp for one problem needs more than `most_bytes`."""
    form, rows, depths = _blocks(kernel, m, n, penalised)
    for depth in depths:
        size = _work_size(form, m, n, k, rows, depth, kernel)
        for team in (1, 2, 4, 8, 16, WARP):
            # An odd multiple of the team keeps a warp's threads in different memory banks.
            layout = Layout(form, rows, depth, team, (-(-size // team) | 1) * team)
            limit = most_bytes if team == WARP else min(most_bytes, _WARP_BYTES)
            if layout.shared_bytes(itemsize) <= limit:
                return layout
    return None


def _blocks(kernel: str, m: int, n: int, penalised: bool) -> tuple[Form, int, range]:
    """The form, the rows of a block, and the depths that would do, best first."""
    if kernel == "factored":
        return Form.FACTORED, min(m, _WHOLE_COLUMN_ROWS), range(1, 2)
    if kernel == "kalman":
        return Form.KALMAN, 0, range(1)
    if kernel in SWEEPS:  # any block but the last must have room for a triangle
        return Form.WHITTAKER, min(m, max(8, n * (n + 3) // 2)), range(1)
    if kernel in WHOLE:
        triangles = int(kernel == "factor_cholesky")
        return Form.WHOLE, m, range(triangles, triangles + 1)
    if m < n and (kernel in ("qr", "cholesky", "svd") or (kernel == "nnls" and not penalised)):
        return Form.WIDE, m, range(1, 2)
    # Eight rows fill a 32-byte sector. More pay once they are small beside the triangle.
    rows = min(m, 8 if n <= 4 else 16 if n <= 8 else 32) if kernel not in ("merge", "solve") else 1
    merges = 0 if kernel in ("merge", "solve") else (m - 1) // (rows * _FOLDS_PER_TRIANGLE)
    least = 2 if merges or penalised or kernel == "merge" else 1
    return Form.TALL, rows, range(max(merges.bit_length() + 1, least), least - 1, -1)


def _work_size(form: Form, m: int, n: int, k: int, rows: int, depth: int, kernel: str) -> int:
    """Work::size of work.h. The kernel traps if this is too small."""
    if form is Form.WHITTAKER:
        return (rows | 1) * 2 * (n + 1) + rows + (n + 2) * (n + 5) + n
    if form is Form.KALMAN:
        return (k + 2 * n) * (k + 2 * n + 1) + n * (5 * n + 3) + k * (n + k + 1) + 2 * max(n, k)
    order, by_svd = m if form is Form.WIDE else n, kernel in BY_SVD
    width = n + k if form is Form.TALL else order
    if form is Form.WHOLE:
        block, spare = (m | 1) * (n + k + by_svd * n), n * (2 * n + 1)
    else:
        stride = (n + k if form is Form.WIDE else max(rows, n)) | 1
        block, spare = 0 if form is Form.FACTORED else stride * width, order * n
    triangle = (order + 1) * width - order * (order + 1) // 2
    spare = (order | 1) * (n + 1) + 3 * n if kernel == "nnls" else by_svd * spare
    return block + rows + 4 * (n + k + 1) + k + 3 * order + n + depth * triangle + spare
