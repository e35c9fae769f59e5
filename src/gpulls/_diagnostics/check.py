"""Holds every kernel of a device to the portable code on the CPU.

The kernels are called by themselves: through `lstsq`, the portable code would cover for them.
"""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpulls._core.devices import HOST, DeviceError, Place, workplace
from gpulls._core.options import current_threads
from gpulls._diagnostics.comparison import Case, compare
from gpulls._diagnostics.curve_cases import CURVE_CASES
from gpulls._diagnostics.factor_cases import FACTOR_CASES
from gpulls._diagnostics.fit_cases import FIT_CASES
from gpulls._diagnostics.regression_cases import REGRESSION_CASES
from gpulls._diagnostics.reweighted_cases import REWEIGHTED_CASES
from gpulls._diagnostics.solver_cases import SOLVER_CASES
from gpulls._diagnostics.stretch_cases import STRETCH_CASES
from gpulls._diagnostics.sweep_cases import SWEEP_CASES
from gpulls._dispatch.choice import cpu_backend
from gpulls._kernels.calls import Kernels
from gpulls._kernels.cuda.backend import CudaKernels

CASES = SOLVER_CASES + FACTOR_CASES + FIT_CASES + SWEEP_CASES + CURVE_CASES + REWEIGHTED_CASES
CASES += STRETCH_CASES + REGRESSION_CASES
_ON_GPU = [case for case in CASES if not (case.is_extra or case.own_types)]
_IN_TURN = "float64", "float32", "complex128", "complex64"


def _kernels_of(place: Place) -> list[Kernels]:
    if place.is_cuda:
        return [CudaKernels(place)]
    if isinstance(backend := cpu_backend(), ImportError):
        raise DeviceError(f"the CPU kernels are missing ({backend})")
    return [backend.CpuKernels(current_threads(), name) for name in backend.INSTRUCTION_SETS]


def types_to_check(case: Case, on_gpu: bool) -> tuple[str, ...]:
    """On a GPU each takes a compilation, so the cases take them in turn."""
    if on_gpu and case not in _ON_GPU:
        return () if case.is_extra else case.own_types
    in_turn = [name for name in _IN_TURN if name in case.types]
    return (in_turn[_ON_GPU.index(case) % len(in_turn)],) if on_gpu else case.types


def _report(kernels: Kernels, dtype: str, case: Case) -> tuple[bool, str]:
    try:
        with kernels.place.activate(), np.errstate(all="ignore"):
            passed, detail = compare(*case.answers(kernels, dtype), dtype)
    except Exception as error:  # the other cases may tell more
        passed, detail = False, f"{type(error).__name__}: {error}"
    columns = f"{kernels.target:<9}{case.kernel:<16}{dtype:<11}{case.shape:<27} "
    return passed, f"{'ok' if passed else 'FAILED':<7}{columns}{detail}"


def check(device: str) -> bool:
    """Prints a line for each case, and returns whether all passed."""
    start, agreed = time.perf_counter(), 0
    try:
        every, threads = _kernels_of(workplace(device, HOST)), current_threads()
    except (DeviceError, ValueError) as error:
        print(f"\nFAILED: {error}")
        return False
    runs = [
        (kernels, dtype, case)
        for kernels in every
        for case in CASES
        for dtype in types_to_check(case, kernels.place.is_cuda)
    ]
    print()
    with ThreadPoolExecutor(min(threads, 16)) as pool:  # nearly all of the time goes to NVRTC
        for passed, line in pool.map(lambda run: _report(*run), runs):
            agreed += passed
            print(line, flush=True)
    print(f"\n{agreed} of {len(runs)} cases agree, in {time.perf_counter() - start:.1f} s")
    return agreed == len(runs)
