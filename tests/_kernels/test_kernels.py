"""The kernels: each primitive alone, and every size of tile and group."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls._core.arrays import to_numpy
from gpulls._core.devices import HOST
from gpulls._core.precision import precision_of
from gpulls._core.rank import definite_tolerances, tolerances
from gpulls._core.records.outputs import Field, Solution, Values
from gpulls._dispatch import factoring, solving
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.declarations import TYPES
from gpulls._portable.dense.factors import QR, SVD, Cholesky

from helpers import (
    assert_matches,
    assert_near,
    eps,
    lapack,
    loss_of_orthogonality,
    normal,
    size,
    wider,
    with_singular_values,
)

every_dtype = pytest.mark.parametrize("dtype", TYPES)


def batch_of(a, b, weights=None, ridge=None):
    return batch_from_arguments(a, b, weights, ridge, "propagate", None)[0]


def limits(n, dtype, method="qr"):
    return tolerances(n, n, eps(dtype), eps(dtype), None, method)


def on_host(record):
    return type(record)(*map(to_numpy, record))


def unscaled(t):
    r_scale, c_scale = (2.0 ** e.astype(float) for e in (t.r_exponent, t.c_exponent))
    return t.r * r_scale[:, None, :], t.c * c_scale[:, None, :], np.sqrt(t.rss) * c_scale


def assert_same_triangle(actual, expected, dtype):
    actual = on_host(actual)
    for x, y in zip(unscaled(actual), unscaled(expected), strict=True):
        scale = np.abs(y).max(axis=1, keepdims=True)
        assert_allclose(x / scale, y / scale, rtol=0, atol=200 * eps(dtype))
    assert_array_equal(actual.n_obs, expected.n_obs)
    assert_array_equal(actual.status, expected.status)


@every_dtype
@pytest.mark.parametrize(("m", "n", "k"), [(20, 3, 1), (700, 9, 3)])
def test_primitives_match_the_portable_code(kernels, rng, dtype, m, n, k):
    a, b = normal(rng, (19, m, n), dtype), normal(rng, (19, m, k), dtype)
    weights, ridge = (rng.random(count, np.finfo(dtype).dtype) for count in (m, 19))
    weights[1] = 0
    a[4] *= np.finfo(dtype).max ** 0.7
    b[5, : m // 2] *= np.finfo(dtype).smallest_normal ** 0.7
    batch = batch_of(a, b, weights)
    portable = Engine(HOST, None, "qr", limits(n, dtype), insist=False, memory=Memory(HOST))
    with np.errstate(all="ignore"):
        whole = portable.reduce(batch)
        halves = [
            solving.reduce(kernels, batch.rows_between(*span))[0]
            for span in ((0, m // 2), (m // 2, m))
        ]
        merged = solving.merge(kernels, *halves)
        assert_same_triangle(solving.reduce(kernels, batch)[0], whole, dtype)
        assert_same_triangle(merged, whole, dtype)
        assert_same_triangle(portable.merge(*map(on_host, halves)), whole, dtype)
        expected = portable.solve(whole, ridge, m)
    # Either back end solves the other's triangles.
    put = kernels.place.put
    for triangle in (type(whole)(*map(put, whole)), merged):
        solution = on_host(solving.solve(kernels, triangle, put(ridge), portable.tolerances))
        for actual, wanted in zip(solution, expected, strict=True):
            assert_allclose(actual, wanted, rtol=300 * eps(dtype), atol=300 * eps(dtype))


def test_reduce_gives_the_r_of_lapack(kernels, rng):
    a, b = normal(rng, (9, 40, 6)), normal(rng, (9, 40))
    r = np.linalg.qr(a, mode="r")
    assert_allclose(
        to_numpy(solving.reduce(kernels, batch_of(a, b))[0].r),
        r * np.sign(np.diagonal(r, 0, 1, 2))[..., None],
        atol=1e-13,
    )


def guarded(kernels, grid, fields, fill):
    """What `fill` writes into outputs that have a margin all round."""
    padded = [
        kernels.place.put(np.full(np.add((*grid, *x.core), 2), 99, x.dtype(np))) for x in fields
    ]
    out = fields._make(x[(slice(1, -1),) * x.ndim] for x in padded)
    fill(out)
    result = fields._make(to_numpy(x).copy() for x in out)
    for inside, whole in zip(out, padded, strict=True):
        inside[...] = 99
        assert np.all(to_numpy(whole) == 99)
    return result


def run_guarded(kernels, method, a, b, **keywords):
    """The kernel alone, with no fallback."""
    batch, tolerances = batch_of(a, b, **keywords), limits(a.shape[-1], a.dtype, method)
    fields = Solution.fields(batch.precision, batch.m, batch.n)
    fill = functools.partial(solving.fused, kernels, batch, method, tolerances)
    return gpulls.LstsqResult(*guarded(kernels, batch.grid, fields, fill))


def factor_guarded(kernels, a):
    """Q and R; U, σ and Vᴴ; and the Cholesky factor of aᴴa + I: by the kernels alone."""
    (count, m, n), precision, put = a.shape, precision_of(a), kernels.place.put
    tolerances = definite_tolerances(n, eps(a.dtype))
    engine = Engine(kernels.place, kernels, "auto", tolerances, True, Memory(kernels.place))

    def run(kind, rows, factor, matrix):
        fields = kind.fields(precision, rows, n)
        found = guarded(kernels, (count,), fields, lambda out: factor(engine, put(matrix), out=out))
        assert not found.status.any()
        return found

    qr, svd = run(QR, m, factoring.qr, a), run(SVD, m, factoring.svd, a)
    gram = (wider(a).conj().mT @ a + np.eye(n)).astype(a.dtype)
    cholesky = run(Cholesky, n, factoring.cholesky, gram)
    (q,) = guarded(
        kernels,
        (count,),
        Values(Field((m, min(m, n)), precision)),
        lambda out: factoring.form_q(
            engine, "householder", qr.q._make(map(put, qr.q)), min(m, n), out.x
        ),
    )
    return q, qr.r, svd.u, svd.s, svd.vh, cholesky.lower


@every_dtype
def test_factors_of_batches_that_leave_lanes_empty(kernels, rng, dtype):
    a = normal(rng, (19, 7, 3), dtype)
    full = factor_guarded(kernels, a)
    for count in (1, 2, 3, 5, 8, 9, 17):
        for part, whole in zip(factor_guarded(kernels, a[-count:]), full, strict=True):
            assert_array_equal(part, whole[-count:])


@every_dtype
def test_factors_of_every_size_of_tile_and_store(kernels, rng, dtype):
    sizes = [(n + 2 * (n % 3) - 2 * (n > 2), n) for n in range(1, 14)] + [(1, 5), (33, 2), (70, 17)]
    for m, n in sizes:
        a, unit = normal(rng, (2, m, n), dtype), 20 * eps(dtype)
        q, r, u, s, vh, lower = map(wider, factor_guarded(kernels, a))
        assert_near(q @ r, a, unit * size(a))
        assert_near(u * s[:, None] @ vh, a, unit * size(a))
        assert_near(
            lower @ lower.conj().mT, wider(a).conj().mT @ a + np.eye(n), unit * (size(a) ** 2 + 1)
        )
        assert max(loss_of_orthogonality(x).max() for x in (q, u, vh.mT)) < unit
        assert_array_equal(r, np.triu(r))
        assert_array_equal(lower, np.tril(lower))


@every_dtype
def test_the_svd_kernel_itself_solves_at_every_rank(kernels, rng, dtype):
    for m, n in [(1, 3), (3, 2), (4, 4), (5, 8), (40, 7), (300, 9)]:
        spectra = (np.linspace(1, 0.2, rank + 1) for rank in range(min(m, n)))
        a = np.concatenate([with_singular_values(rng, 1, m, n, s, dtype) for s in spectra])
        # Well inside the range: the error of any solver grows with the angle to it.
        b = normal(rng, (len(a), m, 2), dtype) + 10 * np.linalg.svd(a, False).U[:, :, :1]
        expected = lapack(a[:, None], b.mT, rcond=1e-4)
        assert_matches(run_guarded(kernels, "svd", a, b), expected, 300 * eps(dtype))


@pytest.mark.parametrize("every", [1, 3])
def test_deficient_problems_stay_in_the_kernels(rng, monkeypatch, every):
    a, b = normal(rng, (50, 32, 8)), normal(rng, (50, 32))
    a[::every, :, 7] = a[::every, :, 0]
    monkeypatch.delattr(np.linalg, "svd")
    assert_matches(gpulls.lstsq(a, b), lapack(a, b))


@every_dtype
@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_batches_that_leave_lanes_empty(kernels, rng, dtype, method):
    a, b = normal(rng, (35, 19, 3), dtype), normal(rng, (35, 19), dtype)
    full = run_guarded(kernels, method, a, b)
    assert_matches(full, lapack(a, b), 200 * eps(dtype))
    for count in range(1, 35):
        assert_array_equal(run_guarded(kernels, method, a[-count:], b[-count:]).x, full.x[-count:])


@every_dtype
@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_every_size_of_tile_and_block(kernels, rng, dtype, method):
    sizes = [
        (m, n, k) for n in range(1, 14) for m, k in ((1, 2), (n // 2 + 1, 1), (n + 2, n % 7 + 2))
    ]
    sizes += [(m, 5, 1) for m in (31, 32, 33, 64, 65, 256, 257, 513, 769, 1800, 4097)] + [
        (600, 70 if kernels.place.on_host else 40, 2)
    ]
    for m, n, k in sizes:
        a, b = normal(rng, (3, m, n), dtype), normal(rng, (3, m, k), dtype)
        result = run_guarded(kernels, method, a, b, ridge=1.0)
        expected = [np.squeeze(x, 1) if k == 1 else x for x in lapack(a[:, None], b.mT, ridge=1.0)]
        if k == 1:
            result = gpulls.LstsqResult(*(np.squeeze(x, 1) for x in vars(result).values()))
        assert_matches(result, expected, 1000 * eps(dtype))


@every_dtype
def test_the_kernel_itself_settles_bad_and_badly_scaled_data(kernels, rng, dtype):
    a, b = normal(rng, (6, 50, 3), dtype), normal(rng, (6, 50), dtype)
    a[0] *= np.finfo(dtype).max ** 0.9
    b[1] *= np.finfo(dtype).smallest_normal ** 0.9
    b[2], b[3, 0], a[4, :, 1] = 0, np.nan, 0
    status = run_guarded(kernels, "qr", a, b).status
    assert [gpulls.Status(code).name for code in status] == ["OK"] * 3 + [
        "NONFINITE",
        "SINGULAR",
        "OK",
    ]


@pytest.mark.parametrize("k", [1, 300])
def test_threads_do_not_change_a_bit(rng, k):
    a, b = normal(rng, (30_000 // k, 24, 4)), normal(rng, (30_000 // k, 24, k))
    a[::70, :, 1] = 0
    results = []
    for threads in (1, 2, 7):
        with gpulls.options(threads=threads):
            fit, qr, svd = gpulls.lstsq(a, b), gpulls.qr(a), gpulls.svd(a)
            lower = gpulls.cholesky(a.mT @ a).lower
            results.append((fit.x, fit.rss, qr.r, qr.q(), svd.u, svd.s, svd.vh, lower))
    for other in results[1:]:
        for x, first in zip(other, results[0], strict=True):
            assert_array_equal(x, first)
