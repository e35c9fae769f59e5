"""A device that has no float64, as Apple's GPUs: array-api-strict has two that refuse it."""

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls

from calls import CALLS, A, B, public_arrays
from helpers import lapack


@pytest.fixture(params=["no_float64", "no_x64"])
def device(request):
    try:
        return strict.Device(request.param)
    except ValueError:
        pytest.skip("this array-api-strict has no such device")


def on(device):
    return lambda x: strict.asarray(np.asarray(x, np.float32), device=device)


def values(x, device):
    assert x.device == device
    return np.from_dlpack(x.to_device(strict.Device("CPU_DEVICE")))


def test_it_refuses_float64(device):
    with pytest.raises(ValueError, match="float64"):
        strict.astype(on(device)(B), strict.float64)


@pytest.mark.parametrize("name", CALLS)
def test_every_call(device, name):
    found, expected = CALLS[name](on(device)), CALLS[name](lambda x: x.astype(np.float32))
    for x, y in zip(public_arrays(found), public_arrays(expected), strict=True):
        assert_allclose(values(x, device), y, rtol=1e-4, atol=1e-4)


def test_integers_time_stamps_and_printing(device):
    y, t = strict.asarray([1, 3, 5, 7], dtype=strict.int32, device=device), 1.7e9 + np.arange(4)
    fit = gpulls.polyfit(t, y, 1).check()
    assert_allclose(values(fit.predict(t[-1:] + 1), device), 9, 1e-6)
    assert repr(fit).startswith("PolyfitResult: 1 OK")


def test_callbacks_and_streams(device):
    a, b, expected = on(device)(A[0, 0]), on(device)(B), lapack(A[0, 0], B)[0]
    stream = gpulls.StreamingLstsq().update(a, b, axis=-1)
    for found in (gpulls.lsmr(lambda x: x @ a.T, lambda y: y @ a, b), stream.solve()):
        assert_allclose(values(found.x, device), expected, atol=1e-4)
    fit = gpulls.basisfit([strict.sin], a[:, 0], b, axis=-1)
    assert_allclose(values(fit.coef, device), lapack(np.sin(A[0, 0, :, :1]), B)[0], atol=1e-5)
