"""cuBLAS's `gelsBatched`, called through ctypes as the real one is, and computed by LAPACK."""

import ctypes

import numpy as np

from stand_in.state import CUBLAS_HANDLE, machine

_INT, _ADDRESS = ctypes.c_int, ctypes.c_void_p
# handle, trans, m, n, nrhs, Aarray, lda, Carray, ldc, info, devInfoArray, batchSize
_PROTOTYPE = ctypes.CFUNCTYPE(
    _INT, _ADDRESS, *[_INT] * 4, _ADDRESS, _INT, _ADDRESS, _INT, _ADDRESS, _ADDRESS, _INT
)
_INVALID_VALUE = 7


def _at(address, kind, *shape):
    return np.ctypeslib.as_array(ctypes.cast(int(address), ctypes.POINTER(kind)), shape)


def _gels(kind):
    @_PROTOTYPE
    def gels(handle, trans, m, n, nrhs, of_a, lda, of_c, ldc, info, infos, count):
        if (handle, trans) != (CUBLAS_HANDLE, 0) or not n <= m <= min(lda, ldc):
            return _INVALID_VALUE
        for at_a, at_c in zip(*(_at(x, ctypes.c_int64, count) for x in (of_a, of_c)), strict=True):
            a, c = _at(at_a, kind, n, lda).T[:m], _at(at_c, kind, nrhs, ldc).T[:m]
            c[:n], a[...] = np.linalg.lstsq(a, c)[0], 99
        _at(info, _INT, 1)[...] = _at(infos, _INT, count)[...] = 0
        machine.start(1)
        return 0

    return gels


cublasSgelsBatched, cublasDgelsBatched = _gels(ctypes.c_float), _gels(ctypes.c_double)
