"""Every function on every way that an array can lie in memory. `make test-sanitizers` runs these
with the rest, so each array here fills an allocation of its own to the very ends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls
from gpulls._kernels.cpu import backend as cpu

from calls import CALLS, assert_same
from helpers import assert_matches, lapack, normal


def strided(x, steps, offset=0):
    """A copy with axis i `steps[i]` times as far apart as it must be, from an offset in bytes."""
    strides, reach = [], x.itemsize
    for length, step in zip(x.shape[::-1], steps[::-1], strict=True):
        strides.insert(0, reach * step)
        reach += abs(strides[0]) * max(length - 1, 0)
    start = sum(-s * max(n - 1, 0) for s, n in zip(strides, x.shape, strict=True) if s < 0)
    view = np.ndarray(x.shape, x.dtype, np.empty(offset + reach, np.uint8), offset + start, strides)
    view[...] = x
    return view


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def in_records(x):
    """Strides that are no multiple of the size of an entry."""
    records = np.empty(x.shape, [("x", x.dtype), ("tag", np.int8)])
    records["x"] = x
    return records["x"]


def with_odd_unit_strides(x):
    """NumPy calls this aligned, as no step is ever taken along an axis of length 1."""
    x = strided(x, [2] * x.ndim)
    strides = [3 if n == 1 else s for n, s in zip(x.shape, x.strides, strict=True)]
    return np.lib.stride_tricks.as_strided(x, strides=strides, writeable=False)


LAYOUTS = {
    "reversed": lambda x: strided(x, [-1] * x.ndim),
    "odd steps": lambda x: strided(x, [3, -1, 1, -5, 1][: x.ndim]),
    "Fortran": lambda x: x.copy(order="F"),
    "off the vector's alignment": lambda x: strided(x, [1] * x.ndim, x.itemsize),
    "unaligned": lambda x: strided(x, [1] * x.ndim, 1),
    "records": in_records,
    "odd unit strides": with_odd_unit_strides,
    "swapped bytes": lambda x: x.astype(x.dtype.newbyteorder()),
    "read-only": read_only,
}


@pytest.mark.parametrize("name", CALLS)
def test_every_function(name):
    expected = CALLS[name](lambda x: x)
    for layout in LAYOUTS.values():
        assert_same(CALLS[name](layout), expected)


@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_lstsq_at_the_edges_of_vectors(rng, monkeypatch, instruction_set, dtype, layout):
    monkeypatch.setattr(cpu, "DEFAULT_SET", instruction_set)
    lay, tolerance = LAYOUTS[layout], 2e4 * np.finfo(dtype).eps
    sizes = [(1, 1, 1), (17, 3, 1), (5, 1, 4), (9, 7, 3), (3, 35, 5), (2, 3, 9), (1, 270, 2)]
    for count, m, n in sizes:
        a, b = normal(rng, (count, m, n), dtype), normal(rng, (count, m, 19), dtype)
        weights = rng.uniform(1, 2, (count, m, 1)).astype(dtype)
        expected = lapack(a[:, None], b.mT, weights.mT)
        for k, ridge in ((1, None), (19, None), (19, 0)):  # a ridge takes the planned route
            found = gpulls.lstsq(lay(a), lay(b[..., :k]), weights=lay(weights), ridge=ridge)
            found = gpulls.LstsqResult(found.x.mT, *list(vars(found).values())[1:])
            assert_matches(found, [x[:, :k] for x in expected], tolerance)


@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_series_with_time_first(rng, monkeypatch, instruction_set, dtype):
    """The kernels read these by tiles. Lines of 83 end inside a tile, and inside a vector."""
    monkeypatch.setattr(cpu, "DEFAULT_SET", instruction_set)
    a, cube = normal(rng, (1030, 2), dtype), normal(rng, (1030, 13, 90), dtype)[..., :83]
    weights, tolerance = 1 + cube**2, 100 * np.finfo(dtype).eps
    shared = np.linalg.lstsq(a.astype(float), cube.reshape(1030, -1))[0].reshape(2, 13, 83)
    assert_allclose(gpulls.lstsq(a, cube, axis=0).x, shared, atol=tolerance)
    gram = np.einsum("mi,mj,mpq->pqij", a, a, weights, dtype=float)
    weighted = np.linalg.solve(gram, ((weights * cube).transpose(1, 2, 0) @ a)[..., None])[..., 0]
    found = gpulls.lstsq(a, cube, weights=weights, axis=0)
    assert_allclose(found.x.transpose(1, 2, 0), weighted, atol=tolerance)
    time_last = gpulls.smooth(cube.transpose(1, 2, 0).copy(), 9).values
    assert_allclose(
        gpulls.smooth(cube, 9, axis=0).values.transpose(1, 2, 0), time_last, atol=tolerance
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("count", "m", "n"), [(0, 4, 2), (3, 0, 2), (3, 4, 0), (0, 0, 0)])
def test_empty_arrays(layout, count, m, n):
    a, b = (LAYOUTS[layout](np.ones(shape)) for shape in ((count, m, n), (count, m)))
    found, p = gpulls.lstsq(a, b), min(m, n)
    assert found.x.shape == (count, n)
    assert np.all(found.status == (gpulls.Status.OK if m else gpulls.Status.NO_DATA))
    assert gpulls.qr(a).q().shape == gpulls.svd(a).u.shape == (count, m, p)
    assert gpulls.pinv(a).shape == (count, n, m)
    assert gpulls.cholesky(a[:, :p, :p]).lower.shape == (count, p, p)
