import copy
import itertools
import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status, StreamingLstsq
from gpulls._dispatch import memory
from gpulls._linalg.streams import streaming

from calls import OMIT, assert_same
from helpers import (
    ROOT,
    assert_matches,
    eps,
    every_dtype,
    exact,
    lapack,
    normal,
    sliding,
    with_work_space,
)

L, D, Y = [[1, 0], [1, 1], [1, 2]], [[1, 2], [2, 4], [3, 6]], [1, 2, 4]
CUTS = (0, 1, 1, 4, 30, 31, 90, 150)


def streamed(a, b, cuts=CUTS, weights=None, axis=-1, move=np.asanyarray, **keywords):
    stream = StreamingLstsq()
    for rows in itertools.starmap(np.arange, itertools.pairwise(cuts)):
        own = None if weights is None else move(weights.take(rows, axis))
        blocks = move(a.take(rows, -2)), move(b.take(rows, axis))
        assert stream.update(*blocks, weights=own, axis=axis, **keywords) is stream
    return stream


@every_dtype
@pytest.mark.parametrize("shared", [False, True])
def test_against_lapack(lib, rng, dtype, shared):
    a = normal(rng, (150, 4) if shared else (3, 2, 150, 4), dtype)
    b, weights = normal(rng, (3, 2, 150), dtype), rng.uniform(0, 2, (3, 1, 150))
    weights[weights < 0.3] = 0
    with gpulls.options(backend=lib.backend):
        stream = streamed(a, b, weights=weights, move=lib.move)
        for ridge in (0.0, rng.uniform(0, 9, (3, 2))):
            found = lib._brought(stream.solve(ridge=ridge))
            assert (found.x.dtype, found.n_obs.dtype) == (dtype, np.int64)
            assert_matches(found, lapack(a, b, weights, ridge), 200 * eps(dtype))
            assert np.all(found.n_obs == np.count_nonzero(weights, axis=-1))


def test_on_array_api_strict(any_lib, rng):
    a, b = normal(rng, (2, 150, 3)), normal(rng, (2, 150))
    assert_matches(any_lib._brought(streamed(a, b, move=any_lib.move).solve()), lapack(a, b))


def test_after_every_row_it_is_lstsq(backend, rng):
    a, b = normal(rng, (40, 5)), normal(rng, (40, 4))
    b[:12, 1], b[3:, 2], b[:, 3] = np.nan, np.nan, np.nan
    stream = StreamingLstsq()
    for m in range(1, 41):
        found = stream.update(a[m - 1 : m], b[m - 1 : m], **OMIT).solve()
        assert_same(found, expected := gpulls.lstsq(a[:m], b[:m], **OMIT))
        assert_array_equal(found.rss == 0, expected.rss == 0)


@pytest.mark.parametrize("gaps", ["none", "alike", "differ", "masked"])
@pytest.mark.parametrize("count", [3, 300])
def test_a_cube_with_time_first(backend, rng, monkeypatch, gaps, count):
    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 1 << 15)
    a, b = normal(rng, (150, 3)), normal(rng, (150, 2, count))
    absent = np.zeros(b.shape, bool)
    absent[40:50] = gaps != "none"
    absent[100:110, 1, 2] = gaps in ("differ", "masked")
    given = np.ma.masked_array(b, absent) if gaps == "masked" else np.where(absent, np.nan, b)
    found = streamed(a, given, axis=0, **OMIT).solve()
    x, rss, _ = lapack(a, np.moveaxis(b, 0, -1), np.moveaxis(~absent, 0, -1))
    assert_allclose(found.x, np.moveaxis(x, -1, 0), atol=1e-13)
    assert_allclose(found.rss, rss)
    assert_array_equal(found.n_obs, np.sum(~absent, axis=0))


def test_a_shared_matrix_is_held_once(host_backend, rng):
    a, b = normal(rng, (400, 40)), normal(rng, (400, 1000))
    stream = streamed(a, b, (0, 200, 400), axis=0)
    assert len(pickle.dumps(stream)) < 1.1 * 8 * 41 * 1040
    assert_allclose(stream.solve().x, np.linalg.lstsq(a, b)[0], atol=1e-13)


@pytest.mark.parametrize("cuts", [(0, 3), (0, 1, 2, 3), (0, 3, 60, 120)], ids=str)
def test_ranks_and_bad_data(backend, cuts):
    copies = cuts[-1] // 3
    a = np.tile(np.array([L, D, np.zeros((3, 2)), L, L, L, L], float), (1, copies, 1))
    b, weights = np.tile(np.array(Y, float), (7, copies)), np.ones((7, cuts[-1]))
    a[3, -1, 0], b[4, 0], weights[5, -1], weights[6] = np.inf, np.nan, -1, 0
    found = streamed(a, b, cuts, weights).solve()
    assert_array_equal(found.status, [0, 1, 1, 2, 2, Status.NEGATIVE_WEIGHT, Status.NO_DATA])
    assert_array_equal(found.rank, [2, 1, 0, -1, -1, -1, -1])
    assert_allclose(found.x[:3], [[5 / 6, 3 / 2], [17 / 70, 17 / 35], [0, 0]])
    assert_allclose(found.rss[:3] / copies, [1 / 6, 5 / 14, 21])
    assert np.isnan(found.x[3:]).all()


@pytest.mark.parametrize(
    ("dtype", "scale", "weight"),
    [
        (float, 1e200, 1),
        (float, 1e-200, 1),
        (float, 1e307, 1e300),
        (float, 1e-300, 1e-300),
        (np.float32, 1e30, 1e60),
        (np.float32, 1e-30, 1e-60),
    ],
)
def test_extreme_scales(backend, dtype, scale, weight):
    a, b = (np.tile(x, 50).T.astype(dtype) * dtype(scale) for x in (np.transpose(L), Y))
    found = streamed(a, b, weights=np.full(150, float(weight))).solve()
    assert_allclose(found.x, [5 / 6, 3 / 2], rtol=30 * eps(dtype))


def test_rcond_and_exact_arithmetic(backend, rng):
    a, b = normal(rng, (150, 3)) * [1e9, 1, 1e-9], normal(rng, 150)
    stream = streamed(a, b)
    assert_allclose(stream.solve().x, exact(a, b)[0], rtol=1e-12)
    assert_matches(stream.solve(rcond=1e-12), lapack(a, b, rcond=1e-12))


def test_many_float32_blocks_keep_their_digits_and_rank(rng):
    t, dummy = np.arange(1_000_000, dtype=np.float32), rng.integers(0, 2, 1_000_000)
    a = np.stack([np.stack([t**0, t, 0 * t], 1), np.stack([t**0, dummy, 1 - dummy], 1)], dtype="f4")
    stream = StreamingLstsq()
    for i in range(0, 1_000_000, 1000):
        stream.update(a[:, i : i + 1000], 100 + 2 * t[i : i + 1000])
    found = stream.solve()
    assert_array_equal(found.rank, [2, 2])
    assert abs(found.x[0, 0] - 100) < 2
    assert_allclose(found.x[0, 1], 2, rtol=1e-6)


def test_precisions_mix_and_the_coarsest_decides_the_rank(rng):
    u, b = normal(rng, (150, 1)), normal(rng, 150, complex)
    a = np.hstack([u, 3 * u])
    found = StreamingLstsq().update(a[:70].astype("f4"), b[:70].real.astype("f4"))
    found = found.update(a[70:], b[70:]).solve()
    assert (found.x.dtype, found.rank) == (np.complex128, 1)
    assert_allclose(found.x, lapack(a, np.r_[b[:70].real, b[70:]])[0], rtol=1e-5)


def test_memory_grows_with_the_logarithm(rng):
    a, b, stream, sizes = normal(rng, (30, 8)), normal(rng, 30), StreamingLstsq(), []
    for count in range(1, 256):
        stream.update(a, b)
        if count in (15, 255):  # every level is full
            sizes.append(len(pickle.dumps(stream)))
    assert sizes[1] < 2.1 * sizes[0]


def test_an_update_holds_little_beyond_its_state(host_backend, rng):
    a, b = normal(rng, (100, 2)), sliding(rng, 360_000, (100,), np.int16).T  # 288 MB in float64
    assert with_work_space(lambda: StreamingLstsq().update(a, b, axis=0))[1] < 100e6


def test_merge(backend, rng):
    a, b = normal(rng, (2, 150, 3)), normal(rng, (2, 150))
    first, second = streamed(a, b, (0, 20, 40, 70)), streamed(a, b, (70, 71, 100, 150))
    before = pickle.dumps(second)
    assert first.merge(second).merge(StreamingLstsq()) is first
    assert pickle.dumps(second) == before
    assert_matches(first.solve(), (expected := lapack(a, b)))
    twice = first.merge(first).solve()
    assert_matches(twice, (expected[0], 2 * expected[1], expected[2]))
    assert np.all(twice.n_obs == 300)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, StreamingLstsq().merge])
def test_a_copy_goes_its_own_way(duplicate):
    stream = StreamingLstsq().update(L, Y)
    assert duplicate(stream).update(L, Y).solve().n_obs > 3
    assert stream.solve().n_obs == 3


def test_no_block_or_result_is_shared_with_the_state():
    a, b, weights = np.array(L, float), np.array(Y, float), np.ones(3)
    stream = StreamingLstsq().update(a, b, weights=weights)
    for x in (a, b, weights, *vars(stream.solve()).values()):
        x[...] = 0
    assert_allclose(stream.solve().x, [5 / 6, 3 / 2])
    assert stream.solve().n_obs == 3


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda s: s.update(np.ones((3, 4)), Y), ValueError, "4 columns.* the stream has 2 col"),
        (lambda s: s.update([L, L], Y), ValueError, r"problems of shape \(2,\)"),
        (lambda s: s.update(L, [1, 2]), ValueError, "3 rows"),
        (lambda s: s.update(L, [1, 2, np.nan], nan_policy="raise"), ValueError, "b holds NaN"),
        (lambda s: s.update(np.ones((3, 0)), Y), ValueError, "no columns"),
        (lambda s: s.update(L, Y, device="cuda:99"), gpulls.DeviceError, "CUDA|cuda"),
        (lambda s: s.merge(StreamingLstsq().update([L], Y)), ValueError, "other has 2 columns"),
        (lambda s: s.merge((L, Y)), TypeError, "other must be a StreamingLstsq"),
        (lambda s: s.solve(ridge=[1, 2]), ValueError, "ridge of shape"),
        (lambda s: s.solve(rcond=-1), ValueError, "rcond must be"),
        (lambda _: StreamingLstsq().solve(), ValueError, r"call update\(a, b\)"),
    ],
)
def test_misuse_leaves_it_as_it_was(misuse, error, message):
    stream = StreamingLstsq().update(L, Y)
    before = pickle.dumps(stream)
    with pytest.raises(error, match=message):
        misuse(stream)
    assert pickle.dumps(stream) == before


def test_an_interrupt_between_merges_leaves_it_as_it_was(monkeypatch):
    stream, calls = StreamingLstsq().update(L, Y).update(L, Y).update(L, Y), itertools.count()

    def combine(digests, _):
        if next(calls):
            raise KeyboardInterrupt
        return digests[0]

    before = pickle.dumps(stream)
    monkeypatch.setattr(streaming, "combine", combine)
    with pytest.raises(KeyboardInterrupt):
        stream.update(L, Y)
    assert pickle.dumps(stream) == before


def test_a_block_of_no_rows_or_problems(backend):
    stream = StreamingLstsq().update(np.ones((0, 2)), [])
    assert stream.solve().status == Status.NO_DATA
    assert_allclose(stream.update(L, Y).solve().x, [5 / 6, 3 / 2])
    assert repr(stream).startswith("StreamingLstsq: 3 rows, 2 columns")
    assert streamed(np.ones((0, 150, 2)), np.ones((0, 150))).solve().x.shape == (0, 2)


def test_a_pickle_names_nothing_private(lib, rng):
    a, b = normal(rng, (2, 150, 3)), normal(rng, (2, 150))
    data = pickle.dumps(streamed(a, b, CUTS[:-1], move=lib.move))
    assert not [x for _, x, _ in pickletools.genops(data) if str(x).startswith("gpulls.")]
    assert_matches(pickle.loads(data).update(a[:, 90:], b[:, 90:]).solve(), lapack(a, b))


def test_a_file_of_format_1_opens():
    """It has three blocks of [L, D] and Y: 60 rows, 30 rows with weight 2, and 3 rows."""
    stream = pickle.loads((ROOT / "tests/stored/stream-1.pickle").read_bytes())
    found = stream.update([L, D], Y).solve()
    assert_allclose(found.x, [[5 / 6, 3 / 2], [17 / 70, 17 / 35]])
    assert_allclose(found.rss, [42 / 6, 42 * 5 / 14])
    assert_array_equal([found.rank, found.n_obs], [[2, 1], [96, 96]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state.update(version=4), "format 4.*upgrade gpulls"),
        (lambda state: state.pop("version"), "damaged"),
        (lambda state: state.update(levels=[]), "damaged"),
        (lambda state: state["levels"][0].pop("weights"), "damaged"),
        (lambda state: state["levels"][0].update(b=np.ones(4)), "damaged"),
        (lambda state: state["levels"][0].update(axis=3), "damaged"),
        (lambda state: state["levels"][0].update(a=np.ones((3, 5))), "damaged"),
    ],
)
def test_a_state_that_cannot_be_read_raises(change, message):
    state = StreamingLstsq().update(L, Y).update(L, Y).update(L, Y).__getstate__()
    change(state)
    with pytest.raises(ValueError, match=message):
        StreamingLstsq().__setstate__(state)


@pytest.mark.parametrize("deficient", [False, True])
def test_many_right_hand_sides_of_every_kind(backend, rng, monkeypatch, deficient):
    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 1 << 12)
    a, b, weights = normal(rng, (150, 3)), normal(rng, (150, 80)), rng.random(150)
    a[:, 2] = a[:, 0] if deficient else a[:, 2]
    scale = np.r_[1e200, 1e-200, np.ones(78)]
    given = b * scale
    given[7, 40] = np.nan
    found = streamed(a, given, (0, 130, 150), weights, axis=0).solve()
    x, rss, _ = lapack(a, b.T, weights)
    x[40], rss[[0, 1, 40]] = np.nan, (np.inf, 0, np.nan)
    assert_allclose(found.x / scale, x.T, atol=1e-14)
    assert_allclose(found.rss, rss)
