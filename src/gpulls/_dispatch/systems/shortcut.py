"""Repeats the jobs of a call where to find them costs more than to run them.

That is a small call on NumPy arrays, and one of almost any size on CuPy arrays.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array, patch
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice
from gpulls._core.devices import HOST, Place, gpu_place, wanted_device, workplace
from gpulls._core.options import current_backend, current_progress, current_threads
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Outputs
from gpulls._core.shapes import Shape
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch import active_sets, plans
from gpulls._dispatch.attempts import attempting, left_in
from gpulls._dispatch.choice import choose_engine, cpu_kernels
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._dispatch.plans import SMALL_ENTRIES, is_small
from gpulls._dispatch.runner import run
from gpulls._dispatch.solving import FUSED_KERNELS, fused_call
from gpulls._dispatch.systems.designs import route_for
from gpulls._dispatch.systems.routes import solve_batch
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NAN_POLICIES
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.calls import Call, KernelError, Kernels
from gpulls._kernels.declarations import declarations
from gpulls._kernels.jobs import Job

_MOST_KNOWN = 1024
_LEAST_RIDGE, _MOST_RIDGE = 1e-30, 1e30  # well within float32


class SmallCall(NamedTuple):
    """The arguments of a call whose kernel has the inputs a, b, weights and ridge."""

    a: Argument
    b: Argument
    weights: Argument | None
    ridge: Any
    nan_policy: str
    axis: int | None

    @property
    def trailing(self) -> int:
        """How many axes of `b` follow that of the observations."""
        ndim: int = self.b.values.ndim
        return (
            int(ndim == self.a.values.ndim)
            if self.axis is None
            else ndim - 1 - int(self.axis) % ndim
        )


Lesson: TypeAlias = tuple[Call, Outputs] | None  # None if the call must take the long way
# Takes the arguments in as any call does. The engine has the kernels, and no tolerances yet.
Learn: TypeAlias = Callable[[Engine, SmallCall], Lesson]
# Solves the problems that the jobs have left in these fields. Without it, the call starts again.
Finish: TypeAlias = Callable[[list[Array]], list[Array]]


class _Known(NamedTuple):
    dtypes: list[Any] | None  # for a, b and the weights, unless they have them
    real: Any
    fields: list[tuple[Callable[..., Array], Shape, Any]]  # each with the function that makes it
    absent: list[None]  # for each input of the kernel that comes after the ridge
    written: list[int]  # the field of each of its outputs, of which the last is the status
    jobs: list[Job]


_known: dict[Hashable, _Known | None] = {}


def _learn(kernels: Kernels, given: SmallCall, arrays: list[Array], learn: Learn) -> _Known | None:
    """The intake makes views that start where the arguments do, so the jobs serve any like them."""
    place, precision = kernels.place, precision_of(arrays[0]) | precision_of(arrays[1])
    kinds = [precision, precision, precision.real][: len(arrays)]
    dtypes, real = [kind.dtype(np) for kind in kinds], precision.real.dtype(np)
    is_cast = any(x.dtype != dtype for x, dtype in zip(arrays, dtypes, strict=True))
    # Weights that are wider than the data need a look at their range.
    wider = precision_of(arrays[-1]) | precision != precision
    is_large = max(x.size for x in arrays) > SMALL_ENTRIES
    if wider or (is_large and (is_cast or place is HOST)):
        return None
    cast = [x.astype(dtype, copy=False) for x, dtype in zip(arrays, dtypes, strict=True)]
    new: list[Any] = [
        x and x._replace(values=y) for x, y in zip(given[:3], [*cast, None], strict=False)
    ]
    ridge = None if given.ridge is None else np.ones((), real)
    engine = Engine(place, kernels, "auto", EXACT, False, Memory(place))
    lesson = learn(engine, given._replace(a=new[0], b=new[1], weights=new[2], ridge=ridge))
    if not (lesson and all(map(kernels.can_read, cast, kinds))):
        return None
    (call, outputs), places = lesson, [id(x) for x in lesson[1].arrays]
    operands = declarations()[call.kernel].operands
    written = [places.index(id(call.arrays[x.name])) for x in operands if x.written]
    return _Known(
        dtypes if is_cast else None,
        real,
        [
            (place.xp.empty if i in written else place.xp.zeros, x.shape, x.dtype)
            for i, x in enumerate(outputs.result())
        ],
        [None] * (len(operands) - len(written) - 4),
        written,
        kernels.prepare(call)[0],
    )


@functools.cache
def _gpu_kernels(number: int) -> Kernels:
    from gpulls._kernels.cuda.backend import CudaKernels  # not for every import of gpulls

    return CudaKernels(gpu_place(number))


def repeat(
    what: Hashable, given: SmallCall, device: str | None, learn: Learn, finish: Finish | None = None
) -> list[Array] | None:
    """The fields of the outputs; None if the call must take the long way. `what` tells apart all
    that `learn` depends on beside the arguments that are given."""
    a, b, weights, ridge, nan_policy, axis = given
    on_gpu, backend = (kind := type(a.values)) is not np.ndarray, current_backend()
    if on_gpu and not is_cupy_array(a.values):
        return None
    arrays, key = [], [what, nan_policy, axis, ridge is None]
    for x, mask, _ in (a, b) if weights is None else (a, b, weights):
        if type(x) is not kind or mask is not None or not (on_gpu or x.flags.aligned):
            return None
        arrays.append(x)
        key += x.shape, x.strides, x.dtype, on_gpu and x.device.id
    if on_gpu:
        kernels: Kernels | str = _gpu_kernels(arrays[0].device.id)
    else:  # one problem has no use for threads, and to count the cores takes microseconds
        kernels = cpu_kernels(int(arrays[1].ndim == 1 and arrays[0].ndim <= 2))
    if (
        not (
            ridge is None or (isinstance(ridge, float | int) and _LEAST_RIDGE < ridge < _MOST_RIDGE)
        )
        or not (type(nan_policy) is str and (axis is None or type(axis) is int))
        or backend == "portable"
        or current_progress()
        or isinstance(kernels, str)
        or (wanted_device(device) and workplace(device, kernels.place, False) != kernels.place)
    ):
        return None
    if not on_gpu:
        return _repeat((kernels.target, *key), kernels, given, arrays, learn, None)
    try:
        with kernels.place.activate():
            return _repeat((kernels.target, backend, *key), kernels, given, arrays, learn, finish)
    except KernelError:  # which the long way reports
        return None


def _repeat(
    name: Hashable,
    kernels: Kernels,
    given: SmallCall,
    arrays: list[Array],
    learn: Learn,
    finish: Finish | None,
) -> list[Array] | None:
    if (known := _known.get(name, False)) is False:
        current_threads()  # a bad setting is reported, even for a call with no use for threads
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        with np.errstate(all="ignore"):
            known = _known[name] = _learn(kernels, given, arrays, learn)
    if not isinstance(known, _Known):
        return None
    if known.dtypes:
        with np.errstate(all="ignore"):  # bad data are reported by status
            arrays = [x.astype(y, copy=False) for x, y in zip(arrays, known.dtypes, strict=True)]
    found, xp = [make(shape, dtype=dtype) for make, shape, dtype in known.fields], kernels.place.xp
    ridge = None if given.ridge is None else xp.asarray(float(given.ridge), dtype=known.real)
    operands = (*(*arrays, None)[:3], ridge, *known.absent, *[found[i] for i in known.written])
    for job in known.jobs:
        kernels.attempt(job, operands)
    status, raises = found[known.written[-1]], given.nan_policy == "raise"
    # Bytes are searched faster than NumPy finds a maximum.
    worst = 0 if xp is np and not status.tobytes().strip(b"\0") else int(status.max())
    if worst < (NONFINITE if raises else SINGULAR):
        return found
    return finish(found) if finish and not raises else None


def solve_small(
    given: SmallCall, method: str, rcond: float | None, device: str | None
) -> list[Array] | None:
    """`repeat`, for a method of `lstsq` or for "nnls"."""
    if method not in FUSED_KERNELS and method != "nnls":
        return None

    def learn(engine: Engine, cast: SmallCall) -> Lesson:
        assert engine.kernels is not None
        a, b, weights, ridge, nan_policy, axis = cast
        check_choice("nan_policy", nan_policy, NAN_POLICIES)
        batch, outputs = batch_from_arguments(a, b, weights, ridge, axis=axis)
        if nan_policy == "omit":  # each right-hand side may have gaps of its own
            batch = batch.apart()._replace(omit_nan=True)
        suits = (
            _is_one_call(engine.place, batch, method) if engine.place.is_cuda else is_small(batch)
        )
        if not suits or (method == "nnls" and batch.precision.complex):
            return None
        limits = batch._replace(a=given.a.values).tolerances(rcond, method)
        call = fused_call(engine.kernels, batch, method, limits, outputs.arrays)
        if method == "nnls" and not engine.place.is_cuda:
            call = call._replace(
                settings={**call.settings, "whole": active_sets.stays_whole(batch)}
            )
        return call, outputs

    def finish(found: list[Array]) -> list[Array]:
        batch, outputs = batch_from_arguments(*given)
        patch(outputs.result(), ..., tuple(found))
        steps = attempting(lambda *_: True, lambda _, __, out: left_in(out.status), solve_batch)
        return list(
            run(batch, outputs, device, batch.tolerances(rcond, method), steps, None, method)
        )

    return repeat((method, rcond), given, device, learn, None if method == "nnls" else finish)


def _is_one_call(place: Place, batch: Batch, method: str) -> bool:
    """Whether a GPU would take the batch by one call of the fused kernel, whatever its values."""
    may_share = batch.omit_nan and plans.problems_per_design(batch) > 1  # if the gaps are alike
    if 0 in (*batch.grid, batch.m, batch.n) or (may_share and not is_small(batch)):
        return False
    engine = choose_engine(batch, place, method, EXACT)
    if method == "nnls":
        if not is_small(batch) or batch.k > plans.GROUP_RHS:
            return False
        settings = active_sets.settings_for(engine, batch, batch.k)
        return bool(
            settings and not settings["most"] and not active_sets.reduces_first(engine, batch)
        )
    if not engine.kernels or route_for(engine, batch):
        return False
    engine, route = engine.plan(batch)
    return (
        bool(engine.kernels and route is plans.Route.FUSED)
        and batch.k <= engine.most_rhs(batch)
        and batch.matrices * batch.matrix_bytes <= engine.chunk_bytes(batch)
    )
