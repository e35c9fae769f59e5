"""Least squares by the compact QR of Intel's MKL, which also gives each problem a SIMD lane."""

import ctypes
import functools
import importlib.metadata
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

ROW_MAJOR, NO_TRANSPOSE, UPPER, NOT_UNIT, LEFT = 101, 111, 121, 131, 141
LANES = {181: 2, 182: 4, 183: 8}  # of float64, in each compact format
CHUNK_BYTES = 1 << 19


@functools.cache
def library() -> ctypes.CDLL:
    os.environ["MKL_THREADING_LAYER"] = "SEQUENTIAL"  # each of our threads takes chunks of its own
    files = importlib.metadata.files("mkl") or []
    return ctypes.CDLL(str(next(x for x in files if "mkl_rt." in x.name).locate()))


def lanes() -> int:
    return LANES[library().mkl_get_format_compact()]


def _at(x: np.ndarray, entries: int = 0) -> ctypes.c_void_p:
    return ctypes.c_void_p(x.ctypes.data + entries * x.itemsize)


def solver(a: Any, b: Any, threads: int) -> Callable[[], np.ndarray]:
    """It packs [a | b], factors that, and solves R·z = (0, ..., 0, 1), so that z ∝ (−x, 1)."""
    mkl, (count, m, n), width = library(), a.shape, lanes()
    form, pool = mkl.mkl_get_format_compact(), ThreadPoolExecutor(threads)
    groups = max(CHUNK_BYTES // (8 * m * (n + 1) * width), 1)
    pointers = [x.ctypes.data + x.strides[0] * np.arange(count) for x in (a, b)]

    def solve(span: range, x: np.ndarray) -> None:
        packed, z = np.zeros((groups, m, n + 1, width)), np.empty((groups, n + 1, width))
        r, tau, info = np.empty((groups, n + 1, n + 1, width)), np.empty_like(z), np.zeros(1, "i")
        work = np.empty(64 * (m + n + 1) * width)
        for start in range(span.start, span.stop, groups * width):
            size = min(groups * width, span.stop - start)
            for given, columns, first in ((pointers[0], n, 0), (pointers[1], 1, n)):
                source = ROW_MAJOR, m, columns, _at(given, start), columns
                mkl.mkl_dgepack_compact(*source, _at(packed, first * width), n + 1, form, size)
            space = _at(tau), _at(work), work.size, _at(info)
            mkl.mkl_dgeqrf_compact(ROW_MAJOR, m, n + 1, _at(packed), n + 1, *space, form, size)
            r[...], z[...] = packed[:, : n + 1], 0
            z[:, n] = 1
            kind = ROW_MAJOR, LEFT, UPPER, NO_TRANSPOSE, NOT_UNIT, n + 1, 1, ctypes.c_double(1)
            mkl.mkl_dtrsm_compact(*kind, _at(r), n + 1, _at(z), 1, form, size)
            for lane in range(width):
                own = x[start + lane : start + size : width]
                np.divide(z[: len(own), :n, lane], -z[: len(own), n:, lane], out=own)

    def call() -> np.ndarray:
        x, edges = np.empty((count, n)), np.linspace(0, count, threads + 1).astype(int).tolist()
        list(pool.map(solve, map(range, edges, edges[1:]), [x] * threads))
        return x

    return call
