"""Picks the kernels for a call, or finds why none apply."""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, NoReturn, cast

from gpulls._core.batch import Batch
from gpulls._core.devices import HOST, DeviceError, Place
from gpulls._core.notices import warn_once
from gpulls._core.options import current_backend, current_threads
from gpulls._core.progress import Tally
from gpulls._core.rank import Tolerances
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._dispatch.plans import has_room, most_rhs
from gpulls._dispatch.solving import FUSED_KERNELS
from gpulls._intake.grouping.sorting import Dealer
from gpulls._kernels.calls import KernelError, Kernels

if TYPE_CHECKING:
    from gpulls._kernels.cpu.backend import CpuKernels

TOO_LARGE = "the matrices are too large for the kernels"


@functools.cache
def cpu_backend() -> ModuleType | ImportError:
    try:
        from gpulls._kernels.cpu import backend
    except ImportError as error:
        return error
    return backend


def cpu_kernels(threads: int = 0) -> "CpuKernels | str":
    """The kernels, by default with the threads of the options; or the obstacle."""
    if isinstance(backend := cpu_backend(), ImportError):
        return (
            f"gpulls runs without its compiled kernels, many times slower ({backend}); "
            "install GCC or Clang (on Windows, MinGW), then reinstall it with pip's "
            "--no-cache-dir --force-reinstall"
        )
    kernels: CpuKernels = backend.kernels_for(threads or current_threads(), backend.DEFAULT_SET)
    return kernels


def dealer() -> Dealer | None:
    """The compiled passes of a counting sort, if they may be used."""
    if current_backend() == "portable" or isinstance(backend := cpu_backend(), ImportError):
        return None
    return cast(Dealer, backend.deal)


def choose_engine(batch: Batch, place: Place, method: str, tolerances: Tolerances) -> Engine:
    """For a method of `lstsq`, or for "nnls". The place's device must be the current one."""
    wanted = current_backend()
    insist, by_svd = wanted == "kernel", FUSED_KERNELS.get(method) == "lstsq_svd"
    engine = Engine(
        place,
        None,
        "auto" if method == "nnls" else method,
        tolerances,
        insist,
        Memory(place),
        by_svd,
    )
    try:
        found = "" if wanted == "portable" else _kernels_for(batch, place, method, wanted)
    except KernelError as error:  # asked for its size
        return _after_failure(engine, error)
    if isinstance(found, str) and insist:
        refuse_kernel(found)
    return engine if isinstance(found, str) else engine._replace(kernels=found)


def refuse_kernel(obstacle: str) -> NoReturn:
    raise ValueError(f'backend="kernel" does not apply: {obstacle}; use backend="auto"')


def _kernels_for(batch: Batch, place: Place, method: str, wanted: str) -> Kernels | str:
    """The kernels, or the obstacle."""
    kernels: Kernels | str
    if place.is_cuda:
        from gpulls._kernels.cuda.backend import CudaKernels  # not for every import of gpulls

        kernels = CudaKernels(place)
    elif place is not HOST:
        return "the kernels cannot read these arrays, or this call has no gradient by them"
    elif isinstance(kernels := cpu_kernels(), str):
        if wanted == "auto":
            warn_once("cpu", kernels)
        return kernels
    if method == "nnls" and not place.is_cuda:  # whose kernel takes any size
        return kernels
    if method not in (*FUSED_KERNELS, "nnls"):
        return f'there is no kernel for method="{method}"'
    if batch.m == 0 or batch.n == 0:
        return kernels
    by_svd = FUSED_KERNELS.get(method) == "lstsq_svd"
    fits = most_rhs(kernels, batch) and (not by_svd or has_room(kernels, "lstsq_svd", batch, 1))
    return kernels if fits else TOO_LARGE


def with_fallback(engine: Engine, steps: Callable[[Engine], Iterator[int]]) -> Iterator[int]:
    """Where a CUDA kernel fails, start again without kernels."""
    if not engine.place.is_cuda:
        yield from steps(engine)
        return
    tally = Tally()
    try:
        yield from tally.news(steps(engine))
        return
    except KernelError as error:
        engine = _after_failure(engine, error)
    yield from tally.news(steps(engine))


def _after_failure(engine: Engine, error: KernelError) -> Engine:
    """The engine to go on with, once a CUDA kernel has failed to compile or to start."""
    advice = '"python -m gpulls check --device cuda" prints a report to send us'
    if engine.insist:
        raise DeviceError(
            f'A CUDA kernel failed; use backend="auto", and note that {advice}. The cause: {error}'
        ) from error
    warn_once(
        "cuda",
        f"A CUDA kernel failed, so gpulls uses its slower portable code; {advice}. "
        f"The cause: {error}",
    )
    return engine.portable()
