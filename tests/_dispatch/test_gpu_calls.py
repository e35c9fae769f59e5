"""What differs between a GPU and the host: transfers, the shortcut, statuses and callbacks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._core import devices, transfers
from gpulls._dispatch import memory, placement, solving

from helpers import assert_matches, lapack, normal

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("cupy")]


@pytest.fixture
def _small_pieces(monkeypatch, small_card):
    monkeypatch.setattr(transfers, "SMALL_BYTES", 100)
    monkeypatch.setattr(solving, "_SMALL_COPY", 100)
    monkeypatch.setattr(memory, "CUDA_COPY_BYTES", 30_000)
    monkeypatch.setattr(memory, "PORTABLE_DEVICE_BYTES", 4000)


small_pieces = pytest.mark.usefixtures("_small_pieces")
VIEWS = {
    "packed": lambda x: x,
    "transposed": lambda x: x.transpose(2, 0, 1),
    "strided": lambda x: x[::-2, 1:, ::3],
    "broadcast": lambda x: np.broadcast_to(x[:, :1], x.shape),
    "swapped bytes": lambda x: x.astype(x.dtype.newbyteorder()),
    "integers": lambda x: (100 * x).astype(np.int16),
}


@small_pieces
@pytest.mark.parametrize("view", VIEWS)
def test_an_upload_in_pieces(rng, view):
    x = VIEWS[view](normal(rng, (37, 5, 11)))
    assert_array_equal(transfers.upload(x, np.float32).get(), x.astype(np.float32))


@small_pieces
@pytest.mark.parametrize("view", ["packed", "transposed", "strided", "integers"])
def test_a_download_in_pieces(cupy, rng, view):
    targets = [VIEWS[view](np.zeros((37, 5, 11))), np.zeros(()), np.zeros((3, 0)), np.zeros(9)]
    values = [rng.integers(9, size=x.shape).astype(float) for x in targets]
    transfers.download([(cupy.asarray(x), into) for x, into in zip(values, targets, strict=True)])
    for x, into in zip(values, targets, strict=True):
        assert_array_equal(into, x)


def test_an_upload_in_pieces_of_their_real_size(rng):
    a, b = normal(rng, (41, 64, 3)), normal(rng, (41, 64))
    many = gpulls.lstsq(np.tile(a, (70, 1, 1)), np.tile(b, (70, 1)), device="cuda")
    assert 70 * a.nbytes > transfers.SMALL_BYTES
    assert_allclose(many.x, np.tile(lapack(a, b)[0], (70, 1)), rtol=1e-10)


FITS = {
    "lstsq": lambda a, b, w: gpulls.lstsq(a, b, weights=w, nan_policy="omit").x,
    "masked": lambda a, b, w: gpulls.lstsq(a, np.ma.masked_invalid(b), ridge=w[:, 0]).x,
    "time first": lambda a, b, w: gpulls.lstsq(a[1], b.T.copy(), axis=0).x,
    "float32": lambda a, b, w: gpulls.lstsq(a[1:6].astype("f"), b[1:6].astype("f")).x.round(2),
    "regress": lambda a, b, w: gpulls.regress(a, b, weights=w).stderr,
    "polyfit": lambda a, b, w: gpulls.polyfit(w, b, 2, axis=-1).coef,
    "svd": lambda a, b, w: gpulls.svd(a).s,
    "smooth": lambda a, b, w: gpulls.smooth(b, 5, weights=w, axis=-1).values,
}


@small_pieces
@pytest.mark.parametrize("name", FITS)
def test_chunks_that_are_sent_ahead(rng, name):
    a, b, weights = normal(rng, (400, 12, 3)), normal(rng, (400, 12)), 1 + rng.random((400, 12))
    a[::50, :, 1], b[7::90, 2] = 0, np.nan
    with gpulls.options(device="cuda"):
        found = FITS[name](a, b, weights)
    assert_allclose(found, FITS[name](a, b, weights), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "qr", "svd"])
@pytest.mark.parametrize("trouble", [slice(0), slice(3, 4), slice(None)], ids=str)
def test_a_repeated_shape_has_its_own_answers(cupy, rng, method, trouble):
    """The second call has dependent columns, and a scale that the first kernel leaves."""
    for spoilt in (slice(0), trouble, slice(0)):
        a, b = normal(rng, (5, 8, 9, 3)), normal(rng, (5, 8, 9))
        if method != "qr":
            a[spoilt, :4, :, 1] = a[spoilt, :4, :, 0]
        expected = lapack(a, b)
        a[spoilt, 4:] *= 1e200
        b[spoilt, 4:] *= 1e200
        found = gpulls.lstsq(cupy.asarray(a), cupy.asarray(b.mT.copy()), axis=1, method=method)
        assert_allclose(found.x.get().mT, expected[0], rtol=1e-9)
        assert_array_equal(found.rank.get(), expected[2])


def test_the_shortcut_of_each_function(cupy, rng):
    for _ in range(2):
        a, b, weights = normal(rng, (40, 9, 3)), normal(rng, (40, 9)), rng.random((40, 9))
        on_gpu = [cupy.asarray(x) for x in (a, b, weights)]
        found = gpulls.lstsq(*on_gpu[:2], weights=on_gpu[2], ridge=(ridge := rng.random()))
        found = gpulls.LstsqResult(*(x.get() for x in vars(found).values()))
        assert_matches(found, lapack(a, b, weights, ridge))
        assert_allclose(gpulls.nnls(*on_gpu[:2]).x.get(), gpulls.nnls(a, b).x, rtol=1e-9)
        curves = gpulls.polyfit(on_gpu[2], on_gpu[1], 2, axis=-1).predict(cupy.asarray([0.5]))
        expected = [
            np.polyval(np.polyfit(*pair, 2), [0.5]) for pair in zip(weights, b, strict=True)
        ]
        assert_allclose(curves.get(), expected, rtol=1e-9)


def test_a_status_compares_with_a_cupy_array(cupy):
    b = cupy.asarray([[1.0, 3], [1, np.nan]])
    status = gpulls.lstsq(cupy.asarray([[1.0], [1]]), b, axis=-1).status
    for failed in (status != Status.OK, status >= Status.NONFINITE, status > Status.OK):
        assert failed.get().tolist() == [False, True]
    assert (status == Status.OK).get().tolist() == [True, False]


T, SHAPE = np.linspace(0, 1, 9), np.linspace(1, 2, 9) ** 2
CLOSURES = {
    "f": {"f": lambda t, height: height * SHAPE + t},
    "jac": {"f": lambda t, height: height * (1 + t) ** 2 + t, "jac": lambda t, _: [0 * t + SHAPE]},
}


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.parametrize("on_host", [True, False])
def test_a_model_that_closes_over_a_numpy_array(cupy, monkeypatch, name, on_host, is_traced):
    monkeypatch.setattr(placement, "_pays", lambda *_: True)
    y = np.outer([2, 3], SHAPE) + T
    given = {"t": T, "y": y if on_host else cupy.asarray(y), "p0": [1], "axis": -1} | CLOSURES[name]
    fit = gpulls.curve_fit(**given, device="auto")
    assert type(fit.params) is type(given["y"])
    assert_allclose(devices.HOST.put(fit.params), [[2], [3]])
    assert_allclose(devices.HOST.put(fit.predict(T, device="auto")), y)
    if not is_traced:
        with pytest.raises(TypeError, match=rf"{name} works on NumPy arrays, but.*cupy\.asarray"):
            gpulls.curve_fit(**given, device="cuda")
        return
    given["y"][1] *= 1e200  # which the kernel leaves
    fit = gpulls.curve_fit(**given | {"p0": [[1, 1e200]]}, device="cuda")
    assert fit.route == "kernel"
    expected = [[2], [1e200 * (3 + SHAPE @ T / (SHAPE @ SHAPE))]]
    assert_allclose(devices.HOST.put(fit.params), expected, 1e-6)


def test_a_model_that_is_wrong_anywhere_keeps_its_error():
    with pytest.raises(ZeroDivisionError):
        gpulls.curve_fit(lambda t, p: 1 / 0, T, T, [1], device="cuda")


def test_operators_that_close_over_a_numpy_array(rng):
    a, b = normal(rng, (9, 3)), normal(rng, (300, 9))
    operators = (lambda x: x @ a.T), (lambda r: r @ a)
    assert_allclose(gpulls.lsmr(*operators, b, device="auto").x, lapack(a, b)[0], rtol=1e-7)
    with pytest.raises(TypeError, match="rmatvec works on NumPy arrays, but not"):
        gpulls.lsmr(*operators, b, device="cuda")
