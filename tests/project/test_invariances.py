"""What must not change the answer or the status of any fit in `fits.py`.

`make stress` sets GPULLS_STRESS, and then each test draws far more.
"""

import inspect
import os

import numpy as np
import pytest
from fits import FITS, OTHERS, Data
from numpy.testing import assert_array_equal

import gpulls
from gpulls import Status

from helpers import Through, eps

DRAWS = 20 if os.environ.get("GPULLS_STRESS") else 1
# Each takes another route: a matrix for each problem, one with gaps for each, and one for many.
LAYOUTS = ("own", "gaps", "shared")
N = 4
every_real = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def every_fit(invariance, among=FITS):
    fits = [fit for fit in among if invariance not in fit.excused]
    return pytest.mark.parametrize("fit", fits, ids=str)


def test_every_public_fit_is_listed():
    public = {name: getattr(gpulls, name) for name in gpulls.__all__}
    functions = {name for name, x in public.items() if inspect.isfunction(x)}
    assert functions - OTHERS | {"StreamingLstsq"} == {fit.function for fit in FITS}
    for fit in FITS:
        has_groups = "groups" in inspect.signature(public[fit.function]).parameters
        assert not has_groups or any(x.takes_groups for x in FITS if x.function == fit.function)


def draw(rng, layout, dtype, m, many):
    """Noisy planes with outliers, on a grid that float32 holds exactly."""
    count = many if layout == "shared" else 5
    a = rng.normal(size=(count, m, N) if layout == "own" else (m, N))
    a[..., 0], a[..., 1] = 1, np.argsort(a[..., 1]) // 2 - 7
    a = np.round(a * 256) / 256
    y = a @ [3, 1.5, 1, 0.5] + rng.normal(size=(count, m)) + 9 * (rng.random((count, m)) < 0.05)
    weights = None
    if layout != "shared":
        weights = rng.integers(4, 16, y.shape) / 8 * (rng.random(y.shape) < 0.95)
        weights[:, [0, -3]], weights[:, 2:5] = 0, 1
    return Data(
        *(x if x is None else x.astype(dtype) for x in (a, np.round(y * 4096) / 4096, weights))
    )


def draws(lib, rng, fit, dtype, layouts=LAYOUTS):
    many = 260 if lib.move is Through.move else 5  # only the host has a route for so many
    return (draw(rng, layout, dtype, fit.rows, many) for _ in range(DRAWS) for layout in layouts)


def answer(fit, lib, d):
    """The status, and the other arrays in the units of the data as they were drawn."""
    found = fit.call(lib, d)
    like_x = [np.ldexp(x[..., :N].astype(float), d.columns[:N] - d.unit) for x in found.like_x]
    like_y = [np.ldexp(x.astype(float), -d.unit) for x in found.like_y]
    return found.status, like_x, [*like_y, *found.pure]


def assert_same(fit, found, expected, rounding, problems=slice(None), first=0):
    """Each array is held to its own largest entry in a problem, or to 1 if that is more."""
    assert_array_equal(found[0][problems], expected[0][problems])
    assert (expected[0][problems] <= Status.RANK_DEFICIENT).all()
    arrays = ([x[..., first:] for x in own[1]] + own[2] for own in (found, expected))
    for i, pair in enumerate(zip(*arrays, strict=True)):
        x, y = (own[problems].reshape(len(own[problems]), -1) for own in pair)
        errors = np.abs(x - y).max(axis=1) / np.maximum(np.abs(y).max(axis=1), 1)
        assert errors.max() <= max(1000 * rounding, fit.tolerance), (i, errors.max())


def in_other_units(rng, fit, d, share):
    """With exponents that go this share of the way to the ends of the range."""
    # The data and the answers must still be held exactly.
    reach, n = int(share * (-np.finfo(d.y.dtype).minexp - 14)), d.a.shape[-1]
    unit = int(rng.choice([-reach, rng.integers(-reach, reach), reach]))
    ends = max(unit - reach, -reach), min(unit + reach, reach)
    columns = np.where(rng.random(8) < 0.5, rng.choice(ends, 8), rng.integers(*ends, 8))
    if fit.function == "constrained_lstsq":  # whose rows hold the ratios of the units
        columns = np.clip(columns, columns[1] - 500, columns[1] + 500)
    columns[0] *= not fit.adds_ones
    rows = rng.integers(-reach, reach, 2) // 2 * (abs(unit - columns[1]) < 500)
    a, y = np.ldexp(d.a, columns[:n]), np.ldexp(d.y, unit)
    return d._replace(a=a, y=y, columns=columns, unit=unit, rows=rows)


@every_real
@every_fit("units")
def test_units(lib, rng, fit, dtype):
    for d in draws(lib, rng, fit, dtype):
        expected = answer(fit, lib, d)
        for share in (1, rng.uniform(0.05, 0.7)):
            found = answer(fit, lib, in_other_units(rng, fit, d, share))
            assert_same(fit, found, expected, eps(dtype))


def with_an_offset(fit, d):
    """Julian days, or seconds since 1970; and the rounding that they leave to this fit."""
    dtype = d.y.dtype
    offset = 1.7e9 if dtype == np.float64 else 2.46e6 if fit.centres else 2000
    rounding = max(eps(dtype), eps(np.float64 if fit.centres else dtype) * offset / 100)
    return d._replace(a=d.a + (offset * np.eye(d.a.shape[-1])[1]).astype(dtype)), rounding


@every_real
@every_fit("offset")
def test_an_offset(lib, rng, fit, dtype):
    for d in draws(lib, rng, fit, dtype):
        moved, rounding = with_an_offset(fit, d)
        assert_same(fit, answer(fit, lib, moved), answer(fit, lib, d), rounding, first=1)


@every_real
@every_fit("absent")
def test_absent_rows(lib, rng, fit, dtype):
    limits = np.finfo(dtype)
    finite = np.array([limits.max, -limits.max, limits.max**0.7, limits.smallest_subnormal, 1e6])
    for d in draws(lib, rng, fit, dtype, LAYOUTS[:2]):
        expected, absent = answer(fit, lib, d), d.weights == 0
        for values in (finite, np.r_[finite, np.nan, np.inf]):
            rows = absent if d.a.ndim == 3 else absent.all(axis=0)
            a = np.where(rows[..., None], rng.choice(values, d.a.shape), d.a).astype(dtype)
            y = np.where(absent, rng.choice(values, d.y.shape), d.y).astype(dtype)
            with np.errstate(all="ignore"):
                assert_same(fit, answer(fit, lib, d._replace(a=a, y=y)), expected, eps(dtype))


@every_real
@every_fit("zeros")
def test_a_column_of_zeros(lib, rng, fit, dtype):
    """In other units or with an offset too, as a deficient rank takes a route of its own."""
    for d in draws(lib, rng, fit, dtype):
        wider = d._replace(a=np.concatenate([d.a, 0 * d.a[..., :1]], axis=-1))
        cases = [(in_other_units(rng, fit, wider, rng.choice([0.1, 1])), eps(dtype))]
        cases += [] if "offset" in fit.excused else [with_an_offset(fit, wider)]
        expected = answer(fit, lib, d)
        for first, (changed, rounding) in enumerate(cases):
            status, *found = answer(fit, lib, changed)
            assert (status <= Status.RANK_DEFICIENT).all()
            assert_same(fit, (expected[0], *found), expected, rounding, first=first)


def spoil(rng, x):
    """The same rows, as each of the bad neighbours would hold them."""
    limits = np.finfo(x.dtype)
    factors = [np.nan, 0, limits.max / 64, limits.smallest_normal * 64, np.inf, 1e6]
    with np.errstate(all="ignore"):
        return x * rng.choice(factors, (len(x), *(1,) * (x.ndim - 1))).astype(x.dtype)


@every_real
@every_fit("neighbours")
def test_neighbours_in_the_batch(lib, rng, fit, dtype):
    for d in draws(lib, rng, fit, dtype):
        a, y, others = d.a.copy(), d.y.copy(), np.arange(len(d.y)) % 4 != 0
        y[others] = spoil(rng, y[others])
        if a.ndim == 3:
            a[others] = spoil(rng, a[others])
        with np.errstate(all="ignore"):
            found = answer(fit, lib, d._replace(a=a, y=y))
        assert_same(fit, found, answer(fit, lib, d), eps(dtype), ~others)


@every_real
@every_fit("neighbours", [fit for fit in FITS if fit.takes_groups])
def test_the_next_group(lib, rng, fit, dtype):
    """The first group is the shorter, so it is padded to the length of the second."""
    for d in draws(lib, rng, fit, dtype, LAYOUTS[:1]):
        first = [x[0, :24] for x in d[:3]]
        second = spoil(rng, d.a[1:2])[0], spoil(rng, d.y[1:2])[0], d.weights[1]
        table = Data(*map(np.concatenate, zip(first, second, strict=True)))
        with np.errstate(all="ignore"):
            found = answer(fit, lib, table._replace(keys=np.repeat([0, 1], [24, fit.rows])))
        expected = answer(fit, lib, Data(*first, keys=np.zeros(24, int)))
        assert_same(fit, found, expected, eps(dtype), slice(1))


@every_fit("precision")
def test_single_against_double_precision(lib, rng, fit):
    for d in draws(lib, rng, fit, np.float32):
        # A level that takes most of the digits of y, for the fits that work in double precision.
        for y in (d.y, d.y + np.float32(1e5))[: 1 + fit.centres]:
            wide = Data(*(x if x is None else x.astype(float) for x in (d.a, y, d.weights)))
            expected = answer(fit, lib, wide)
            assert_same(fit, answer(fit, lib, d._replace(y=y)), expected, eps(np.float32))
