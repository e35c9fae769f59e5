"""How a kernel's problems are laid over the threads, registers and shared memory of a warp.

docs/cuda.md describes the forms. Their limits come from counts of instructions and registers.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from gpulls._core.precision import Precision
from gpulls._kernels.cuda.compiling import WARP, Limits
from gpulls._kernels.cuda.sizes import Answer, Plan
from gpulls._kernels.declarations import Declaration

CONSTANT_ROWS = 32  # a longer problem's length is never compiled in
FOLDS = 16  # kFoldsPerTriangle in support/work.h

# Of a thread's 255 registers: for a triangle and its tile, and for a team's tile and passed column.
_OWN_REGISTERS, _TEAM_REGISTERS = 204, 192
_OWN_TILE_ROWS, _TEAM_TILE_ROWS = 8, 16
_QUICK_COLUMNS = 8  # up to here, a team's kernel keeps short tiles and its loops, to compile quickly
# A warp whose problems would need more shared memory gives each a larger team, and so takes fewer.
_WARP_BYTES = 24 << 10
_TILED_NUMBERS = 2432  # 19 KiB of float64, so that eight warps fit the 164 KiB of sm_80
_TEAMS = (1, 2, 4, 8, 16, WARP)


class Request(NamedTuple):
    kernel: Declaration
    precision: Precision
    sizes: Mapping[str, int]  # and flags
    ask: Callable[[Plan | None], Answer]
    limits: Limits
    general: bool = False  # whether to take the kernel that serves every shape, with a warp each
    rescales: bool = True

    @property
    def m(self) -> int:
        return self.sizes.get("m", 0)

    def entries_in(self, registers: int) -> int:
        spare = 40 * (self.limits.architecture >= 100)  # whose compiler needs more for the rest
        return (registers - spare) * 4 // self.precision.itemsize


class Layout(NamedTuple):
    plan: Plan
    in_registers: bool  # whether the work space is
    pitch: int  # real numbers for a problem's work space
    shared_bytes: int
    known_m: int = 0  # the length, if it is compiled in
    unrolled: bool = False  # whether the loops over the work space are
    slots: int = 0  # of a tile
    lanes: int = 1  # threads that each fold rows of one problem into a triangle of their own


def lay_out(request: Request) -> Layout | None:
    """None if even a whole warp for one problem needs more shared memory than there is."""
    forms, n = request.kernel.cuda, request.sizes["n"]
    own = request.ask(None).plan._replace(rescales=request.rescales)
    if forms.folds and not own.wide:
        return (None if request.general else _thread_folds(request)) or _team_folds(request, own)
    if request.general:
        layout = _in_shared_memory(request, own._replace(team=WARP))
        return layout if _fits(request, layout) else None
    known_m = request.m if request.m == own.rows <= CONSTANT_ROWS else 0
    size, narrow = request.ask(own).size, (own.rows if own.wide else n) <= forms.columns
    if narrow and size <= forms.numbers and own.rows <= CONSTANT_ROWS:
        return Layout(own, True, size, 0, known_m, unrolled=True)
    layouts = (_in_shared_memory(request, own._replace(team=team)) for team in _TEAMS)
    found = next((x for x in layouts if _fits(request, x)), None)
    return found and found._replace(known_m=known_m, unrolled=n <= forms.unrolled and not own.wide)


def _thread_folds(request: Request) -> Layout | None:
    """With the triangle in registers too, if there is room."""
    m, n, k = request.m, request.sizes["n"], request.sizes["k"]
    ridge = request.sizes.get("has_ridge", 0)
    known_m = m if m <= CONSTANT_ROWS else 0
    if (request.rescales and m) or n << request.precision.complex > request.kernel.cuda.columns:
        return None
    triangle, room = (n + 1) * (2 * k + n) // 2, request.entries_in(_OWN_REGISTERS)
    weighted = request.sizes.get("has_weights", 0)
    rows = min((room - triangle) // (n + k + weighted), _OWN_TILE_ROWS)
    merging = 2 * triangle + 3 * (n + k) * ridge if ridge or not known_m else 0
    if rows < 4 or merging > room:
        return None
    # So that each tile starts where a wide load can.
    unit = max(16 // request.precision.itemsize, 1)
    rows -= rows % unit
    if known_m:
        tiles = -(-m // rows)
        rows = m if tiles == 1 else -(-m // (tiles * unit)) * unit
    lanes = min(_power_of_two_from(-(-m // (rows * FOLDS))), WARP)
    stack = (max(m - 1, 0) // (lanes * rows * FOLDS)).bit_length() * triangle
    plan = Plan(rows, 2 if ridge or not m else 1, False, 1, True, request.rescales)
    shared_bytes = stack * request.precision.itemsize
    return Layout(plan, True, request.ask(plan).size, shared_bytes, known_m, True, n + k, lanes)


def _team_folds(request: Request, own: Plan) -> Layout | None:
    n, k = request.sizes["n"], request.sizes["k"]
    m, width = request.m or n, n + k
    unrolled = _QUICK_COLUMNS < n <= request.kernel.cuda.unrolled
    unrolled = unrolled and not (request.rescales or request.general)
    most = _TEAM_TILE_ROWS if max(n, k) > _QUICK_COLUMNS else _OWN_TILE_ROWS
    wanted = 4 if request.general else min(most, 128 // request.precision.itemsize, -(-m // 4) * 4)
    for team in _TEAMS[-request.general :]:
        slots = -(-width // team)
        rows = min(wanted, request.entries_in(_TEAM_REGISTERS) // (slots + 1) // 2 * 2)
        if rows < (2 if team == WARP else wanted * 3 // 4):
            continue
        # The bottom of the stack takes up to eight subtrees, one after another.
        leaves = -(-m // (rows * FOLDS))
        least = 2 if leaves > 1 or request.sizes.get("has_ridge") or own[:2] == (0, 2) else 1
        layout = _in_shared_memory(request, Plan(rows, least, False, team, True, request.rescales))
        if not _fits(request, layout):
            continue
        for depth in range((leaves - 1).bit_length() - 1, least, -1):
            deeper = _in_shared_memory(request, layout.plan._replace(depth=depth))
            if deeper.shared_bytes <= request.limits.shared_bytes:
                layout = deeper
                break
        return layout._replace(unrolled=unrolled, slots=slots)
    return None


def _in_shared_memory(request: Request, plan: Plan) -> Layout:
    # An odd multiple of the team keeps a warp's threads in different memory banks. A team reads the
    # column that it passes 16 bytes at a time.
    real_bytes = request.precision.real.itemsize
    unit = max(plan.team, 16 // real_bytes) if plan.tiled and plan.team > 1 else plan.team
    pitch = (-(-request.ask(plan).size // unit) | 1) * unit
    return Layout(plan, False, pitch, WARP // plan.team * pitch * real_bytes)


def _fits(request: Request, layout: Layout) -> bool:
    most, tiled = request.limits.shared_bytes, _TILED_NUMBERS * request.precision.real.itemsize
    wanted = tiled if layout.plan.tiled else _WARP_BYTES
    return layout.shared_bytes <= (most if layout.plan.team == WARP else min(most, wanted))


def _power_of_two_from(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()
