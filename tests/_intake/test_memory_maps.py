"""Files are read a chunk at a time. The chunks are made small here, so that the files can be."""

import numpy as np
import pytest

import gpulls
from gpulls._dispatch import memory

from calls import OMIT, assert_same
from helpers import with_work_space

STEPS, PIXELS = 200, (100, 250)
FILE_BYTES = 4 * STEPS * PIXELS[0] * PIXELS[1]
T = np.arange(STEPS, dtype=np.float32)
A = np.stack([T**0, T], axis=1)

CALLS = {
    "lstsq": lambda y, axis, _: gpulls.lstsq(A, y, axis=axis, **OMIT),
    "lstsq, promoted": lambda y, axis, _: gpulls.lstsq(A.astype(float), y, axis=axis),
    "lstsq, weights": lambda y, axis, w: gpulls.lstsq(A, y, axis=axis, weights=w, **OMIT),
    "polyfit": lambda y, axis, _: gpulls.polyfit(T, y, 1, axis=axis, **OMIT),
    "polyfit, own points": lambda y, axis, w: gpulls.polyfit(w, y, 1, axis=axis, **OMIT),
    "basisfit": lambda y, axis, w: gpulls.basisfit([np.cos], T, y, axis=axis, weights=w),
    "regress": lambda y, axis, w: gpulls.regress(A[:, 1:], y, axis=axis, weights=w, **OMIT),
    "nnls": lambda y, axis, w: gpulls.nnls(A, y, axis=axis, weights=w, **OMIT),
    "linear_prediction": lambda y, axis, _: gpulls.linear_prediction(y, 2, axis=axis, **OMIT),
    "fir_fit": lambda y, axis, w: gpulls.fir_fit(w, y, 2, axis=axis, **OMIT),
    "smooth": lambda y, axis, w: gpulls.smooth(y, 10, axis=axis, weights=w),
    "omp": lambda y, axis, _: gpulls.omp(A, y, 1, axis=axis),
    "project": lambda y, axis, _: gpulls.project(A, y, axis=axis),
    "stream": lambda y, axis, w: gpulls.StreamingLstsq().update(A, y, axis=axis, **OMIT).solve(),
}


@pytest.fixture(scope="module", params=[0, -1], ids=["time first", "time last"])
def files(request, tmp_path_factory):
    """Values with gaps in float32, their axis of time, and weights in float64."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("maps")
    shape = (*PIXELS, STEPS) if request.param else (STEPS, *PIXELS)
    y = rng.random(shape, np.float32)
    y[y < 0.002] = np.nan
    np.save(folder / "y.npy", y)
    np.save(folder / "w.npy", 1 + rng.random(shape))
    y, w = (np.load(folder / name, mmap_mode="r") for name in ("y.npy", "w.npy"))
    return y, request.param, w


@pytest.mark.parametrize("name", CALLS)
def test_a_file_is_never_copied_whole(files, monkeypatch, name):
    for constant in ("PORTABLE_HOST_BYTES", "KERNEL_COPY_BYTES", "KERNEL_BYTES"):
        monkeypatch.setattr(memory, constant, getattr(memory, constant) // 16)
    found, work_space = with_work_space(lambda: CALLS[name](*files))
    assert work_space < 0.6 * FILE_BYTES
    monkeypatch.undo()
    y, axis, w = files
    assert_same(found, CALLS[name](np.array(y), axis, np.array(w)), 1e-4)


def test_a_file_beside_dask_arrays_is_not_copied(files):
    import dask
    import dask.array as da

    y, axis, _ = files
    weights = da.ones(y.shape, chunks=50, dtype=np.float32)
    with dask.config.set({"array.chunk-size": "4 MB"}, scheduler="synchronous"):
        found, work_space = with_work_space(
            lambda: gpulls.lstsq(A, y, axis=axis, weights=weights).compute()
        )
    assert work_space < 0.6 * FILE_BYTES
    assert_same(found, gpulls.lstsq(A, y, axis=axis), 1e-4)
