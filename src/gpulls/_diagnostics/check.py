"""Holds every kernel of a device to the portable code on the CPU.

The kernels are called by themselves: through `lstsq`, the portable code would cover for them.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST, DeviceError, Place, workplace
from gpulls._core.intake import take_in
from gpulls._core.options import current_threads, options
from gpulls._core.outputs import Solution, allocate
from gpulls._core.rank import Tolerances, tolerances
from gpulls._dispatch.choice import cpu_backend
from gpulls._kernels.calls import Kernels
from gpulls._kernels.cuda.backend import CudaKernels
from gpulls._linalg.lstsq import lstsq
from gpulls._portable.factored import Factored

_PROBLEMS = 77  # leaves the last vector and the last warp part empty
_ROUNDINGS = 300  # the error allowed, in units of ε; the problems are well conditioned


class _Case(NamedTuple):
    name: str
    run: Callable[[Kernels, Batch, str, Tolerances], Solution]
    method: str
    m: int
    n: int
    weighted: bool = False  # and with gaps and a ridge


def _room(kernels: Kernels, batch: Batch) -> Solution:
    fields = Solution.fields(batch.precision, batch.m, batch.n)
    return Solution(*allocate(kernels.place, batch.grid, fields))


def _fused(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    out = _room(kernels, batch)
    kernels.lstsq(batch, method, limits, out)
    return out


def _by_triangles(kernels: Kernels, batch: Batch, _: str, limits: Tolerances) -> Solution:
    spans = (0, batch.m // 2), (batch.m // 2, batch.m)
    triangle = kernels.merge(*(kernels.reduce(batch.rows_between(*span)) for span in spans))
    return kernels.solve(triangle, batch.load_ridge(kernels.place), limits)


def _factored(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    place = kernels.place
    factors = Factored(np, batch.load(HOST), None, method, limits).explicit()
    assert factors is not None
    out = _room(kernels, batch)
    kernels.lstsq_factored(batch, place.put(factors[0]), place.put(factors[1]), None, out)
    return out._replace(n_obs=np.full(batch.grid, batch.m))


_CASES = (
    _Case("qr", _fused, "qr", 8, 2),
    _Case("qr", _fused, "qr", 150, 7, weighted=True),
    _Case("qr", _fused, "qr", 300, 32),
    _Case("qr, wide", _fused, "qr", 4, 12, weighted=True),
    _Case("cholesky", _fused, "cholesky", 300, 12, weighted=True),
    _Case("cholesky, wide", _fused, "cholesky", 3, 12),
    _Case("reduce, merge, solve", _by_triangles, "qr", 200, 3, weighted=True),
    _Case("factored", _factored, "qr", 160, 7),
)


def _problems(case: _Case, dtype: type) -> dict[str, Array]:
    """Random, and among them bad data, a zero column, and a scale whose square overflows."""
    rng, shape = np.random.default_rng(case.m), (_PROBLEMS, case.m)
    a, b = rng.standard_normal((*shape, case.n)), rng.standard_normal(shape)
    weights, ridge = rng.uniform(0.5, 2, shape), rng.uniform(0.5, 2, _PROBLEMS)
    b[3, 0], b[5, -1] = np.inf, np.nan
    weights[:, 1], weights[7, 0], weights[9] = 0, -1, 0
    if case.run is _factored:
        a = a[:1]
    elif case.m > case.n:
        a[11, :, 0] = 0
        a[13, case.m // 2 :, 0] *= float(np.finfo(dtype).max) ** 0.6
    arrays = {"a": a, "b": b} | ({"weights": weights, "ridge": ridge} if case.weighted else {})
    return {name: x.astype(dtype) for name, x in arrays.items()}


def _compare(case: _Case, dtype: type, kernels: Kernels | None, device: str) -> tuple[bool, str]:
    """With no kernels, a call of `lstsq` from the top is what is checked."""
    arrays, epsilon = _problems(case, dtype), float(np.finfo(dtype).eps)
    gaps = "omit" if case.weighted else "propagate"
    keywords: dict[str, Any] = {"method": case.method, "nan_policy": gaps}
    with options(backend="portable", progress=False):
        expected = lstsq(**arrays, **keywords, device="cpu")
    if kernels is None:
        with options(backend="kernel", progress=False):
            found = Solution(*vars(lstsq(**arrays, **keywords, device=device)).values())
    else:
        a, b, weights, ridge = map(arrays.get, ("a", "b", "weights", "ridge"))
        batch, _ = take_in(a, b, weights, ridge, gaps, None)
        limits = tolerances(case.m, case.n, epsilon, epsilon, None, case.method)
        with kernels.place.activate(), np.errstate(all="ignore"):
            found = case.run(kernels, batch, case.method, limits)
    x, rss, *counts = (to_numpy(y).reshape(_PROBLEMS, -1) for y in found)
    for name, actual in zip(Solution._fields[2:], counts, strict=True):
        wanted = getattr(expected, name)
        if (wrong := np.flatnonzero(actual[:, 0] != wanted)).size:
            i = wrong[0]
            return False, f"{name} of problem {i} is {actual[i, 0]}, not {wanted[i]}"
    error = max(_error(x, expected.x), _error(rss, expected.rss[:, None])) / epsilon
    return error <= _ROUNDINGS, f"error {error:.0f} eps, of {_ROUNDINGS} allowed"


def _error(actual: Array, expected: Array) -> float:
    """Relative to each problem's largest entry, or to 1. Infinite unless the NaNs agree."""
    solved = ~np.isnan(expected[:, 0])
    if not np.array_equal(np.isnan(actual), np.isnan(expected)):
        return np.inf
    scale = np.abs(expected[solved]).max(axis=1, keepdims=True, initial=1)
    return float(np.max(np.abs(actual[solved] - expected[solved]) / scale))


def _kernels_of(place: Place) -> dict[str, Kernels]:
    if place.is_cuda:
        return {f"cuda:{place.device.id}": CudaKernels(place)}
    if isinstance(backend := cpu_backend(), ImportError):
        raise DeviceError(f"the CPU kernels are missing ({backend})")
    return {name: backend.CpuKernels(current_threads(), name) for name in backend.INSTRUCTION_SETS}


def _report(where: str, kernels: Kernels | None, case: _Case, dtype: type) -> tuple[bool, str]:
    try:
        passed, detail = _compare(case, dtype, kernels, where if "cuda" in where else "cpu")
    except Exception as error:  # the other cases may tell more
        passed, detail = False, f"{type(error).__name__}: {error}"
    verdict, shape = "ok" if passed else "FAILED", f"{case.m}x{case.n}{' weighted' * case.weighted}"
    return passed, f"{verdict:<7}{where:<9}{case.name:<21}{dtype.__name__:<8}{shape:<16}{detail}"


def check(device: str) -> bool:
    """Prints a line for each case, and returns whether all passed."""
    start, agreed = time.perf_counter(), 0
    try:
        every, threads = _kernels_of(workplace(device, HOST)), current_threads()
    except (DeviceError, ValueError) as error:
        print(f"\nFAILED: {error}")
        return False
    runs: list[tuple[str, Kernels | None, _Case, type]] = [
        (where, kernels, case, dtype)
        for where, kernels in every.items()
        for dtype in (np.float64, np.float32)
        for case in _CASES
    ]
    runs.append((next(iter(every)), None, _CASES[1]._replace(name="lstsq"), np.float64))
    print()
    with ThreadPoolExecutor(min(threads, 8)) as pool:  # nearly all of the time goes to NVRTC
        for passed, line in pool.map(lambda run: _report(*run), runs):
            agreed += passed
            print(line, flush=True)
    print(f"\n{agreed} of {len(runs)} cases agree, in {time.perf_counter() - start:.1f} s")
    return agreed == len(runs)
