"""What the factorizations, and all that is built on them, have in common with `lstsq`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import memory

from helpers import adjoint, eps, every_dtype, normal, sliding, with_work_space

# Each takes gpulls, a and b. With it: the powers of a and of b by which the answer scales.
OF_MATRICES = {
    "r": (lambda g, a, _: g.qr(a).r, 1, 0),
    "q": (lambda g, a, _: g.qr(a).q(), 0, 0),
    "s": (lambda g, a, _: g.svd(a).s, 1, 0),
    "u·vh": (lambda g, a, _: (f := g.svd(a)).u @ f.vh, 0, 0),
    "lower": (lambda g, a, _: g.cholesky(a).lower, 0.5, 0),
    "pinv": (lambda g, a, _: g.pinv(a), -1, 0),
    "cond": (lambda g, a, _: g.cond(a), 0, 0),
    "cond, fro": (lambda g, a, _: g.cond(a, "fro"), 0, 0),
    "projector": (lambda g, a, _: g.projector(a), 0, 0),
}
OF_VECTORS = {
    "apply_q": (lambda g, a, b, **k: g.qr(a).apply_q(b, **k), 0, 1),
    "givens": (lambda g, a, b, **k: g.qr(a, method="givens").solve(b, **k), -1, 1),
    "mgs": (lambda g, a, b, **k: g.qr(a, method="mgs").solve(b, **k), -1, 1),
    "cgs": (lambda g, a, b, **k: g.qr(a, method="cgs").solve(b, **k), -1, 1),
    "qr": (lambda g, a, b, **k: g.qr(a).solve(b, **k), -1, 1),
    "pivoted": (lambda g, a, b, **k: g.qr(a, pivoting=True).solve(b, **k), -1, 1),
    "svd": (lambda g, a, b, **k: g.svd(a).solve(b, **k), -1, 1),
    "cholesky": (lambda g, a, b, **k: g.cholesky(a).solve(b, **k), -1, 1),
    "triangular": (lambda g, a, b, **k: g.solve_triangular(a, b, **k), -1, 1),
    "project": (lambda g, a, b, **k: g.project(a, b, **k), 0, 1),
    "row": (lambda g, a, b, **k: g.project(transposed(a), b, onto="row", **k), 0, 1),
}
CALLS = OF_MATRICES | OF_VECTORS | {"bound": (lambda g, a, b: g.error_bound(a, b) * 1e6, 0, 0)}
SQUARE = ("lower", "cholesky", "triangular")
every_call = pytest.mark.parametrize("name", CALLS)


def transposed(a):
    return np.swapaxes(a, -1, -2)


def problems(rng, name, grid, dtype=np.float64):
    a = normal(rng, (*grid, 6, 3), dtype) + 3 * np.eye(6, 3, dtype=dtype)
    a = adjoint(a) @ a if name in SQUARE else a
    return a, normal(rng, a.shape[:-1], dtype)


def assert_same(actual, expected, units=200):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    assert_allclose(actual, expected, atol=units * eps(actual.dtype) * np.abs(expected).max())


@every_call
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_batch_is_a_loop(any_lib, rng, name, dtype):
    call, (a, b) = CALLS[name][0], problems(rng, name, (2, 3), dtype)
    found = call(any_lib, a, b)
    with gpulls.options(backend="portable"):
        for i in np.ndindex(2, 3):
            assert_same(found[i], call(gpulls, a[i], b[i]))


@every_call
def test_bad_data_and_extreme_scales_keep_to_themselves(lib, rng, name):
    (call, of_a, of_b), (a, b) = CALLS[name], problems(rng, name, (6,))
    expected, scales = call(lib, a, b), np.array([1, 1e200, 1e-200, 1, 1, 1])
    a, b = a * scales[:, None, None], b * scales[:, None]
    a[3, 0, 1], a[4, 1, 1] = np.nan, np.inf
    given = a.copy(), b.copy()
    found = call(lib, a, b)
    assert_same((found.T / scales ** (of_a + of_b)).T[[0, 1, 2, 5]], expected[[0, 1, 2, 5]])
    assert np.isnan(found[3:5]).all()
    assert_array_equal(a, given[0])
    assert_array_equal(b, given[1])
    if name not in OF_MATRICES:
        b[5, -1] = np.inf
        assert np.isnan(call(lib, a, b)[5]).all()


@every_dtype
def test_statuses(lib, dtype):
    largest = np.finfo(dtype).max
    a = np.array([np.eye(2), [[1, np.nan], [0, 1]], np.ones((2, 2)), [[largest] * 2] * 2], dtype)
    for found in (lib.qr(a), lib.qr(a, method="mgs"), lib.qr(a, pivoting=True), lib.svd(a)):
        assert [Status(x).name for x in found.status[:3]] == ["OK", "NONFINITE", "RANK_DEFICIENT"]
        assert found.status[3] == Status.NONFINITE  # the factor overflows
        assert found.rank.tolist() == [2, -1, 1, -1]
        with pytest.raises(gpulls.LinAlgError, match="2 NONFINITE at 1, 3: the matrix holds NaN"):
            found.check()
    assert lib.cholesky(a).status.tolist() == [0, Status.NONFINITE, *[Status.SINGULAR] * 2]
    assert lib.matrix_rank(a).tolist() == [2, -1, 1, 1]


@pytest.mark.parametrize("name", OF_VECTORS)
def test_b_is_read_as_lstsq_reads_it(backend, rng, name):
    call, (a, _) = CALLS[name][0], problems(rng, name, (2, 1))
    m = a.shape[-2]
    b = normal(rng, (2, 3, m, 4))
    with gpulls.options(device="cpu", backend="portable"):
        expected = call(gpulls, a, np.eye(m)[None, None]) @ b
    assert_same(call(gpulls, a, b), expected)
    assert_same(call(gpulls, a, b[..., 0]), expected[..., 0])
    assert_same(call(gpulls, a[0, 0], b[0], axis=1), expected[0])
    assert_same(call(gpulls, a, b[..., 0].mT, axis=1), expected[..., 0].mT)
    assert_same(call(gpulls, a, b[0, 0, :, 0])[0, 0], expected[0, 0, :, 0])
    assert_same(call(gpulls, a[0, 0], b[0, 0] * 1j), expected[0, 0] * 1j)
    with pytest.raises(ValueError, match="pass axis=-1"):
        call(gpulls, a[0, 0], np.ones((5, m)))


@every_call
def test_chunks_strides_and_progress(backend, rng, monkeypatch, small_card, name):
    call, (a, b) = CALLS[name][0], problems(rng, name, (3, 4))
    expected, reports = call(gpulls, a, b), []
    for constant in (
        "PORTABLE_HOST",
        "PORTABLE_DEVICE",
        "KERNEL",
        "KERNEL_COPY",
        "CUDA",
        "CUDA_COPY",
    ):
        monkeypatch.setattr(memory, f"{constant}_BYTES", 1500)
    monkeypatch.setattr(memory, "_LENT_CHUNKS", 1)
    a = np.asfortranarray(a[::-1].astype(">f8"))[::-1]
    a.flags.writeable = False
    with gpulls.options(progress=lambda *report: reports.append(report)):
        assert_same(call(gpulls, a, b.tolist()), expected)
    assert reports[0] < reports[-1] == (12, 12)


@every_call
def test_an_empty_batch(lib, rng, name):
    call, (a, b) = CALLS[name][0], problems(rng, name, (2,))
    assert call(lib, a[:0], b[:0]).shape == call(gpulls, a, b)[:0].shape


@pytest.mark.parametrize(("m", "n"), [(0, 0), (0, 2), (3, 0)])
def test_empty_matrices(any_lib, m, n):
    a, b, lib = np.ones((2, m, n)), np.ones((2, m)), any_lib
    for found in (*(lib.qr(a, method=x) for x in ("givens", "cgs")), lib.qr(a, pivoting=True)):
        assert (found.r.shape, found.q().shape) == ((2, 0, n), (2, m, 0))
        assert_array_equal(found.solve(b), np.zeros((2, n)), strict=True)
    assert_array_equal(lib.qr(a).check().q("complete"), [np.eye(m)] * 2)
    assert_array_equal(lib.svd(a).check().solve(b), np.zeros((2, n)), strict=True)
    assert lib.matrix_rank(a).tolist() == lib.svd(a).rank.tolist() == [0, 0]
    assert lib.pinv(a).shape == (2, n, m)
    assert_array_equal(lib.project(a, b, onto="left_null"), b)
    assert_array_equal(lib.projector(a, onto="null"), [np.eye(n)] * 2)
    assert np.isnan([lib.cond(a), lib.error_bound(a, b)]).all()
    if m == n:
        assert lib.cholesky(a).check().logdet.tolist() == [0, 0]
        assert lib.cholesky(a).solve(b).shape == lib.solve_triangular(a, b).shape == (2, 0)


@every_call
def test_a_masked_row_is_zero_or_raises(backend, rng, name):
    call, (a, b) = CALLS[name][0], problems(rng, name, (2,))
    masked = np.ma.masked_array(a.copy(), mask=False)
    assert_same(call(gpulls, masked, np.ma.masked_array(b, mask=False)), call(gpulls, a, b))
    masked[0, -1, 0] = np.nan
    masked[0, -1, 0] = np.ma.masked
    if name in SQUARE:
        with pytest.raises(ValueError, match=r"[st] has masked entries"):
            call(gpulls, masked, b)
        return
    a[(0, ..., 0) if name == "row" else (0, -1)] = 0
    b[0, -1] *= name != "bound"
    assert_same(call(gpulls, masked, b), call(gpulls, a, b))
    if name in OF_VECTORS:
        with pytest.raises(ValueError, match=r"[bv] has masked entries"):
            call(gpulls, a, np.ma.masked_greater(b, 0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gpulls.qr([1, 2]), ValueError, r"a must have shape \(..., m, n\)"),
        (lambda: gpulls.qr([["a"]]), TypeError, "a must hold numbers"),
        (lambda: gpulls.qr([[1]], method="gram"), ValueError, "method must be one of"),
        (lambda: gpulls.qr([[1]], pivoting=1), TypeError, "pivoting must be True or False"),
        (lambda: gpulls.qr([[1]]).q("full"), ValueError, "mode must be one of"),
        (lambda: gpulls.qr([[1]]).solve([1, 2]), ValueError, "has 1 rows, but b"),
        (lambda: gpulls.svd([[1]], rcond=-1), ValueError, "rcond must be finite"),
        (lambda: gpulls.svd([[1]], device="gpu"), ValueError, "device"),
        (lambda: gpulls.cholesky([[1, 2]]), ValueError, "s must be square"),
        (lambda: gpulls.solve_triangular([[1, 2]], [1]), ValueError, "t must be square"),
        (lambda: gpulls.solve_triangular([[1]], [1], lower="L"), TypeError, "lower must be"),
        (lambda: gpulls.cond([[1]], -1), ValueError, 'p must be 1, 2, inf or "fro"'),
        (lambda: gpulls.cond([[1]], [1]), ValueError, "p must be"),
        (lambda: gpulls.projector([[1]], onto="kernel"), ValueError, "onto must be one of"),
        (lambda: gpulls.error_bound([[1]], [1], perturbation=-1), ValueError, "perturbation"),
        (lambda: tuple(gpulls.qr([[1]])), TypeError, r"\.r, \.perm, \.rank, \.status, \.q\(\)"),
        (lambda: tuple(gpulls.svd([[1]])), TypeError, r"\.u, \.s, \.vh"),
        (lambda: gpulls.cholesky([[1]])[0], TypeError, r"\.lower"),
    ],
)
def test_misuse_names_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_backend_kernel_raises_where_none_applies():
    with gpulls.options(backend="kernel"):
        assert_allclose(gpulls.svd([[2]]).solve([4]), [2])
        for call in (
            lambda: gpulls.qr([[1]], method="mgs"),
            lambda: gpulls.svd(np.ones((5000, 2))),
        ):
            with pytest.raises(ValueError, match='backend="kernel" does not apply'):
                call()


@pytest.mark.parametrize("factor", [gpulls.qr, gpulls.svd, gpulls.cholesky])
def test_a_factorization_can_be_sent_and_outlives_its_matrix(factor):
    a = np.array([[4.0, 2], [2, 10]])
    found = factor(a)
    a[...] = 0
    assert_allclose(pickle.loads(pickle.dumps(found)).solve([6, 12]), 1)
    assert repr(found).startswith(f"{type(found).__name__}: 1 OK")


@pytest.mark.parametrize("name", ["rank", "cond", "svd", "project", "deficient"])
def test_memory_does_not_grow_with_the_batch(rng, name):
    a = sliding(rng, 45_000, (100, 8), np.int16)  # 288 MB in float64
    if name == "deficient":
        a = sliding(rng, 45_000, (100, 1), np.float64) * np.ones(8)
        a[0, 0, 0] = 1
    call = {
        "rank": lambda: gpulls.matrix_rank(a),
        "cond": lambda: gpulls.cond(a, "fro"),
        "svd": lambda: gpulls.svd(a),
        "project": lambda: gpulls.project(a[0], a.mT[:, 0, :], axis=-1),
        "deficient": lambda: gpulls.lstsq(a, np.ones(100)),
    }[name]
    assert with_work_space(call)[1] < 100e6
