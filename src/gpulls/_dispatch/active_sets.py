"""Whether the kernel "nnls" takes a batch, and in which form."""

from gpulls._core.batch import Batch
from gpulls._dispatch import plans
from gpulls._dispatch.engine import Engine

# A few problems of so many columns are not reduced in a lane each, which would leave the others
# idle, if they have up to so many rows for each column.
_WHOLE_COLUMNS, _WHOLE_ROWS = 16, 4
_FEWEST_PASSIVE, _LEAST_ROOM = 16, 2048  # on a GPU; and on the CPU, for a wide problem with a ridge


def _is_few(batch: Batch) -> bool:
    return batch.matrices * batch.k <= plans.FEW_MATRICES


def stays_whole(batch: Batch) -> bool:
    """On the CPU: whether the active set should take the rows as they are."""
    return _is_few(batch) and batch.n >= _WHOLE_COLUMNS and batch.m <= _WHOLE_ROWS * batch.n


def reduces_first(engine: Engine, batch: Batch) -> bool:
    """Whether the rows are so many that the kernel should be given their triangles."""
    if engine.kernels is None or not _is_few(batch) or batch.m <= _WHOLE_ROWS * batch.n:
        return False
    return engine.pieces(batch) > 1 or plans.lane_work(batch.m, batch.n) > plans.LANE_WORK


def settings_for(engine: Engine, batch: Batch, k: int, **known: int) -> dict[str, int] | None:
    """The kernel's own options, for k right-hand sides to a matrix; None if it has no room.

    Most answers leave few columns free. So where the factor of them all would not fit, the kernel
    gets room for the `most` that do, and leaves any problem that needs more. Where the lanes of the
    CPU cannot hold the rows, it reads them `in_place`.
    """
    if (kernels := engine.kernels) is None:
        return None
    settings = known | {"whole": int(not engine.place.is_cuda and stays_whole(batch)), "most": 0}
    if not (engine.place.is_cuda or plans.has_room(kernels, "nnls", batch, k, **settings)):
        return settings | {"in_place": 1, "most": max(4 * batch.m, _LEAST_ROOM)}
    while not plans.has_room(kernels, "nnls", batch, k, **settings):
        settings["most"] = (settings["most"] or batch.n) * 3 // 4
        if settings["most"] < _FEWEST_PASSIVE:
            return None
    return settings
