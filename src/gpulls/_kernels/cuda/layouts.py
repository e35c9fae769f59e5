"""How a kernel's problems are laid over the threads, registers and shared memory of a warp.

docs/cuda.md describes the forms. Their limits come from counts of instructions and registers.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from gpulls._core.precision import Precision
from gpulls._kernels.cuda.compiling import WARP, GpuLimits
from gpulls._kernels.cuda.sizes import Answer, LaunchPlan
from gpulls._kernels.declarations import Kernel

CONSTANT_ROWS = 32  # a longer problem's length is never compiled in
_FOLDS = 16  # kFoldsPerTriangle in support/work.h

# Of a thread's 255 registers: for a triangle and its tile, and for a team's tile and passed column.
_OWN_REGISTERS, _TEAM_REGISTERS = 204, 224
_SLOT_REGISTERS = 8  # beside its rows
# The rows of a tile. Longer ones share each square root and division among more rows.
_LEAST_ROWS, _OWN_ROWS, _LONE_TILE_ROWS, _TEAM_ROWS = 4, 8, 12, 16
# Up to here, a team's kernel keeps its loops and short tiles, to compile quickly.
_QUICK_COLUMNS = 8

# A warp whose problems would need more shared memory gives each a larger team, and so takes fewer.
_WARP_BYTES = 24 << 10
_ALONE_BYTES = 40 << 10
_TILED_NUMBERS = 2432  # beside tiles: 19 KiB of float64, so that eight warps fit an sm_80
_TEAMS = (1, 2, 4, 8, 16, WARP)
_WIDE_LOAD_BYTES = 16


class LayoutRequest(NamedTuple):
    kernel: Kernel
    precision: Precision
    sizes: Mapping[str, int]  # and flags
    ask: Callable[[LaunchPlan | None], Answer]
    limits: GpuLimits
    general: bool = False  # whether to take the kernel that serves every shape, with a warp each
    rescales: bool = True  # as a general kernel always does

    @property
    def m(self) -> int:
        return self.sizes.get("m", 0)

    @property
    def teams(self) -> tuple[int, ...]:
        return (WARP,) if self.general else _TEAMS

    def entries_in(self, registers: int) -> int:
        spare = 40 * (self.limits.architecture >= 100)  # whose compiler needs more for the rest
        return (registers - spare) * 4 // self.precision.itemsize


class Layout(NamedTuple):
    plan: LaunchPlan
    in_registers: bool  # whether the work space is
    pitch: int  # real numbers for a problem's work space
    shared_bytes: int
    known_m: int = 0  # the length, if it is compiled in
    unrolled: bool = False  # whether the loops over the work space are
    slots: int = 0  # of a tile
    lanes: int = 1  # threads that each fold rows of one problem into a triangle of their own


def lay_out(request: LayoutRequest) -> Layout | None:
    """The layout, or None if even a whole warp for one problem needs more shared memory than there
    is."""
    own = request.ask(None).plan._replace(rescales=request.rescales)
    if request.kernel.cuda.alone:
        return _thread_alone(request, own)
    folds = request.kernel.cuda.folds and not own.wide
    by_thread, by_team = (_thread_folds, _team_folds) if folds else (_thread_holds, _team_holds)
    return (None if request.general else by_thread(request, own)) or by_team(request, own)


def _thread_alone(request: LayoutRequest, own: LaunchPlan) -> Layout:
    """The registers are for a pass over the rows. What a thread keeps from one pass to the next
    lies in shared memory, or where that would leave room for few warps, in local memory."""
    pitch, unrolled = request.ask(own).size | 1, request.sizes["n"] <= request.kernel.cuda.unrolled
    size = WARP * pitch * request.precision.real.itemsize
    in_shared = size <= _ALONE_BYTES and not request.kernel.cuda.local
    return Layout(own, not in_shared, pitch, size * in_shared, unrolled=unrolled)


def _known_m(request: LayoutRequest, own: LaunchPlan) -> int:
    return request.m if request.m == own.rows <= CONSTANT_ROWS else 0


def _thread_holds(request: LayoutRequest, own: LaunchPlan) -> Layout | None:
    forms, size = request.kernel.cuda, request.ask(own).size
    order = own.rows if own.wide else request.sizes["n"]
    if order > forms.columns or size > forms.numbers or own.rows > CONSTANT_ROWS:
        return None
    return Layout(own, True, size, 0, _known_m(request, own), unrolled=True)


def _team_holds(request: LayoutRequest, own: LaunchPlan) -> Layout | None:
    unrolled = request.sizes["n"] <= request.kernel.cuda.unrolled and not own.wide
    for team in request.teams:
        if layout := _in_shared_memory(request, own._replace(team=team)):
            shaped = layout._replace(known_m=_known_m(request, own), unrolled=unrolled)
            return layout if request.general else shaped
    return None


def _thread_folds(request: LayoutRequest, own: LaunchPlan) -> Layout | None:
    """A thread for each problem, with the triangle in registers too, if there is room."""
    m, n, k = request.m, request.sizes["n"], request.sizes["k"]
    if request.rescales or n << request.precision.complex > request.kernel.cuda.columns:
        return None
    known_m, ridge = m if m <= CONSTANT_ROWS else 0, request.sizes.get("has_ridge", 0)
    triangle, room = (n + 1) * (2 * k + n) // 2, request.entries_in(_OWN_REGISTERS)
    most = (room - triangle) // (n + k + request.sizes["has_weights"])
    most -= 2 * request.precision.complex  # whose sums under way take more
    merging = 2 * triangle + 3 * (n + k) * ridge if ridge or not known_m else 0
    if most < _LEAST_ROWS or merging > room:
        return None
    rows = _own_rows(known_m, most, max(_WIDE_LOAD_BYTES // request.precision.itemsize, 1))
    rounds = -(-m // (rows * _FOLDS))  # that one lane would take
    lanes = min(1 << (rounds - 1).bit_length(), WARP)
    stack_bytes = ((rounds - 1) // WARP).bit_length() * triangle * request.precision.itemsize
    plan = own._replace(rows=rows, depth=1 + ridge, tiled=True)
    size = request.ask(plan).size
    if size * request.precision.real.itemsize > 8 * request.kernel.cuda.folded_numbers > 0:
        return None
    return Layout(plan, True, size, stack_bytes, known_m, True, n + k, lanes)


def _own_rows(known_m: int, most: int, unit: int) -> int:
    """Each tile starts at a multiple of `unit` rows, for wide loads. The last is best full too."""
    if 0 < known_m <= min(most, _LONE_TILE_ROWS):
        return known_m
    choices = range(min(most, _OWN_ROWS) // unit * unit, _LEAST_ROWS - 1, -unit)
    return min(choices, key=lambda rows: (-(-known_m // rows) * (rows + 2), known_m % rows))


def _team_folds(request: LayoutRequest, own: LaunchPlan) -> Layout | None:
    n, k = request.sizes["n"], request.sizes["k"]
    m = request.m or n
    unrolled = _QUICK_COLUMNS < n <= request.kernel.cuda.unrolled and not request.rescales
    longest = _TEAM_ROWS if max(n, k) > _QUICK_COLUMNS else _OWN_ROWS
    longest = min(longest, 128 // request.precision.itemsize, -(-m // _LEAST_ROWS) * _LEAST_ROWS)
    wanted = _LEAST_ROWS if request.general else longest
    for team in request.teams:
        slots, held = -(-(n + k) // team), -(-(n + k - 1) // team)  # column 0 is done with at once
        room = request.entries_in(
            _TEAM_REGISTERS - _SLOT_REGISTERS * (held + request.precision.complex)
        )
        rows = min(wanted, room // (slots + 1) // 2 * 2)
        if rows < (2 if team == WARP else wanted * 3 // 4):
            continue
        # A ridge and `merge` need a second triangle. The bottom one takes up to eight subtrees.
        leaves = -(-m // (rows * _FOLDS))
        two = leaves > 1 or request.sizes.get("has_ridge") or (own.depth > 1 and not own.rows)
        plan = own._replace(rows=rows, depth=1 + bool(two), team=team, tiled=True)
        if layout := _in_shared_memory(request, plan):
            depths = range((leaves - 1).bit_length() - 1, plan.depth, -1)
            deeper = (_in_shared_memory(request, plan._replace(depth=x), True) for x in depths)
            return next(filter(None, deeper), layout)._replace(unrolled=unrolled, slots=slots)
    return None


def _in_shared_memory(
    request: LayoutRequest, plan: LaunchPlan, at_any_price: bool = False
) -> Layout | None:
    """None if it does not fit, or would leave room for few warps where a larger team would not."""
    # An odd multiple of the team keeps a warp's threads in different memory banks. A team reads the
    # column that it passes by wide loads.
    real_bytes, unit = request.precision.real.itemsize, plan.team
    if plan.tiled and plan.team > 1:
        unit = max(unit, _WIDE_LOAD_BYTES // real_bytes)
    pitch = (-(-request.ask(plan).size // unit) | 1) * unit
    layout = Layout(plan, False, pitch, WARP // plan.team * pitch * real_bytes)
    most = request.limits.shared_bytes
    if plan.team < WARP and not at_any_price:
        most = min(most, _TILED_NUMBERS * real_bytes if plan.tiled else _WARP_BYTES)
    return layout if layout.shared_bytes <= most else None
