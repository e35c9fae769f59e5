"""Traced models against the models themselves, and their derivatives against differences."""

import inspect
import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from curves import P0, T, assert_as_scipy, by_scipy, decay, decays, peak
from lmfit import lineshapes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import gpulls
from gpulls._dispatch import curves
from gpulls._fits.nonlinear.parameters import Binding
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.tracing import formulas
from gpulls._fits.nonlinear.tracing.tracer import traced
from gpulls._kernels.cpu import backend as cpu
from gpulls._kernels.curves.tape import operations, source_of

from helpers import normal


def trace_of(f, t, n):
    trace = traced(f, Binding(), Form(), [t], n, len(t))
    assert not isinstance(trace, str), trace
    return trace


def by_tape(f, t, x, instruction_set=cpu.DEFAULT_SET):
    trace = trace_of(f, t, x.shape[1])
    program = curves.Program(trace.tape, np.array([trace.columns or [t]]), trace.numbers[None])
    return curves.values_of(cpu.CpuKernels(1, instruction_set), program, x)


def assert_traced(f, t, x, least_share=1.0):
    """Derivatives are compared where two sizes of difference agree, and so not at a jump."""

    def each(x):
        return np.array([np.broadcast_to(f(t.copy(), *row), t.shape) for row in x], float)

    def differences(step):
        moves = step * np.eye(x.shape[1])
        return np.stack([each(x + move) - each(x - move) for move in moves], axis=1) / (2 * step)

    values, slopes = by_tape(f, t, x)
    with np.errstate(all="ignore"):
        expected, coarse, fine = each(x), differences(2e-5), differences(1e-5)
        size = 1 + np.abs(expected[:, None]) + np.abs(fine)
        is_smooth = np.abs(coarse - fine) < 1e-7 * size
        assert_allclose(values, expected, 1e-10, 1e-11)
        assert np.all((np.abs(slopes - fine) < 1e-6 * size)[is_smooth])
    assert is_smooth.mean() >= least_share


def ufunc_named(name):
    return getattr(np, name, None) or getattr(special, name)


NAMES = sorted({*formulas.OF_TAPE, *formulas.UFUNCS} - {"clip", "matmul"})


@pytest.mark.parametrize("name", NAMES)
def test_each_function_and_its_derivatives(rng, name):
    function = ufunc_named(name)

    def model(t, a, b):
        return 1.0 * function(*(a * t, b - t / 5)[: function.nin])

    t = np.r_[np.linspace(-2.9, 3.1, 21), 14.3]
    assert_traced(model, t, rng.uniform(0.8, 1.2, (5, 2)), least_share=0.13)


def test_every_operation_of_the_tape_can_be_reached():
    made_by_us = {"copy", "where", "firm_times", "multiply_add", "multiply_subtract"}
    made_by_us |= {"subtract_multiple", "exp_of_product"}
    assert set(operations()) == {*formulas.OF_TAPE.values(), *made_by_us}


OF_ONE = [
    *(np.negative, np.abs, np.square, np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.sinc),
    *(special.erf, special.expit, special.ndtr),
    lambda x: np.exp(np.clip(x, -4, 2)),
    lambda x: np.log(1 + x * x),
    lambda x: np.sqrt(2 + np.sin(x)),
    lambda x: x**3,
    lambda x: (1.5 + np.cos(x)) ** -1.5,
    lambda x: (1 + x**2) ** 0.3,
    lambda x: 2 ** np.sin(x),
]
OF_TWO = [
    *(np.add, np.subtract, np.multiply) * 4,
    *(np.maximum, np.minimum, np.hypot, np.logaddexp),
    lambda x, y: x / (1 + y * y),
    lambda x, y: (1.1 + np.sin(x)) ** np.tanh(y),
    lambda x, y: np.where(x > 0.1, np.log(x - 0.05), y),
    lambda x, y: (x < 0.37) * y,
    lambda x, y: (x if x > 0.83 else y) if np.ndim(x) == 0 else x - y,
]


def random_model(rng, n, steps):
    """Each step takes earlier results, mostly recent ones, so the graph shares its parts."""
    constants, plan = [*rng.uniform(-2, 2, 2), 2.0, rng.uniform(-1, 1, 9)], []
    for count in range(n + 5, n + 5 + steps):
        table, arity = (OF_ONE, 1) if rng.random() < 0.35 else (OF_TWO, 2)
        places = [count - 1 - int(count * rng.random() ** 2) for _ in range(arity)]
        plan.append((table[rng.integers(len(table))], places))

    def model(t, *params):
        values = [*constants, t, *params]
        for function, places in plan:
            values.append(function(*(values[i] for i in places)))
        return values[-1] + params[0] * values[-2] - values[-3]

    return model


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        model = random_model(rng, n := int(rng.integers(1, 6)), int(rng.integers(3, 16)))
        assert_traced(model, np.linspace(-1.3, 1.7, 9), rng.uniform(0.3, 1.5, (5, n)), 0.5)


def peaks_by_a_loop(t, *params):
    y = np.zeros_like(t)
    for i in range(0, len(params), 3):
        y += peak(t, *params[i : i + 3])
    return y


def in_place(t, a, b, c):
    y = np.exp(-b * t)
    y *= a
    b += c
    y[t > 3] = b
    y[y < 0.2] = 0.2
    y[:3] += c * t[:3]
    return y


def branches(t, a, b, c):
    if a > b:
        a, b = b, a
    elif c > 1 and a < 1:
        return c * t
    return a * np.exp(-t / max(b, 1e-3, min(c, 1.1))) + abs(c - 1)


def guarded(t, a, k):
    assert a > 0
    if k <= 0:
        raise ValueError("the rate must be positive")
    return a * np.exp(-k * t)


BASELINE, CENTRES = np.sin(3 * T), np.array([1.0, 2.0, 3.0])
IDIOMS = {
    "peaks by +=": (peaks_by_a_loop, 6),
    "peaks by sum": (lambda t, *p: sum(peak(t, *p[i : i + 3]) for i in (0, 3)), 6),
    "peaks by numpy.sum": (lambda t, *p: np.sum([peak(t, *p[:3]), peak(t, *p[3:])], axis=0), 6),
    "peaks on an axis": (lambda t, a, w: peak(t[:, None], a, CENTRES, w).sum(axis=1), 2),
    "a product with a vector": (lambda t, w: np.exp(-w * np.outer(t, CENTRES)) @ CENTRES, 1),
    "in place": (in_place, 3),
    "branches": (branches, 3),
    "guards": (guarded, 2),
    "an array of its own": (lambda t, a, b: a * BASELINE + b * np.gradient(BASELINE, t), 2),
    "any function of t": (lambda t, a, k: a * np.exp(-k * (t - t.mean()) / np.ptp(t)), 2),
    "a normalised curve": (lambda t, a, k: a * (y := np.exp(-k * t)) / y[0] + y[::-1], 2),
    "polyval": (lambda t, *p: np.polyval(p, t) + np.polyval([1, 2], p[0] * t), 3),
    "clip and select": (lambda t, a, b: np.clip(t, a, 2 + b) + np.select([t < a], [b * t], a), 2),
    "a stretched decay from 0": (lambda t, a, k, b: a * np.exp(-((k * t) ** b)), 3),
    "a power law from 0": (lambda t, a, b: a * t**b + np.sqrt(b * t), 2),
    "a dose of 0": (lambda t, a, k, h: a / (1 + (k / t) ** h), 3),
    "a steep sigmoid": (lambda t, a, c: a / (1 + np.exp(900 * (t - c))), 2),
    "a constant": (lambda _, a: a * a, 1),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_idioms(rng, name):
    model, n = IDIOMS[name]
    assert_traced(model, T, rng.uniform(0.5, 1.5, (9, n)), least_share=0.95)


def test_little_is_left_for_each_row():
    def spot(t, height, centre, width, level):
        return height * np.exp(-((t - centre) ** 2) / (2 * width**2)) / (np.pi * width) + level

    tape = trace_of(spot, T, 4).tape
    names = [x.operation for x in tape.values + tape.slopes]
    assert (len(names), names.count("exp_of_product"), names.count("divide")) == (9, 1, 0)


def test_other_constants_give_the_same_source():
    def source(scale, baseline):
        return source_of(trace_of(lambda t, a, k: a * np.exp(-k * t / scale) + baseline, T, 2).tape)

    assert source(2.0, BASELINE) == source(1234.5, T**2)
    assert "1234" not in source(1234.5, T)


def test_lmfit_line_shapes(rng):
    routes, t = {}, np.linspace(0.1, 3, 40)
    for name in lineshapes.functions:
        f = getattr(lineshapes, name)
        given = [*inspect.signature(f).parameters.values()][1:]
        given = {x.name: x.default for x in given if isinstance(x.default, int | float)}
        given = {key: x + rng.uniform(0.2, 0.4) for key, x in given.items() if key != "y"}
        constants = {"y": t[::-1]} if name == "gaussian2d" else {}

        def model(t, *params, f=f, names=tuple(given), constants=constants):
            return f(t, **constants, **dict(zip(names, params, strict=True)))

        truth = np.array([*given.values()])
        if not isinstance(traced(model, Binding(), Form(), [t], len(truth), len(t)), str):
            assert_traced(model, t, truth * rng.uniform(0.9, 1.1, (3, len(truth))), 0.9)
            # The second series is blank, which the kernel finds even where no fit has full rank.
            y = [model(t, *truth), t * np.nan]
            fit = gpulls.curve_fit(model, t, y, 1.05 * truth, axis=1)
            assert_allclose(fit.predict(t)[0], y[0], 1e-6, 1e-9)
            routes[name] = fit.route
    assert len(lineshapes.functions) >= 30
    assert [*routes.values()].count("kernel") >= 23


def sums_the_series(t, a, k, c):
    return np.cumsum(decay(t, a, k, c))


def hides_from_the_trace(t, a, k, c):
    return decay(t, a, k, c) + isinstance(a, np.floating | np.ndarray)


def differs_only_at_the_end(t, a, k, c):
    return decay(t, a, k, c) + (isinstance(a, np.floating | np.ndarray) and np.maximum(a - 2, 0))


@pytest.mark.parametrize(
    ("model", "more", "reason"),
    [
        (lambda t, a, k, c: decay(t, math.exp(a), k, c), {}, "makes a parameter a Python number"),
        (sums_the_series, {}, "calls numpy.cumsum"),
        (lambda t, a, k, c: a * special.j0(k * t) + c, {}, "calls j0"),
        (lambda t, a, k, c: np.real(a * np.exp(1j * k * t)) + c, {}, "type complex128"),
        (lambda t, *p: decay(t, *p).astype("f4"), {}, "stores its values as float32"),
        (decay, {"loss": "l1"}, 'none for loss="l1"'),
    ],
)
def test_what_is_not_traced_takes_the_other_routes(rng, model, more, reason):
    y = model(T, *np.array([1.0, 1.2, 0.3])) + 0.01 * normal(rng, (4, len(T)))
    with gpulls.options(backend="portable"):
        expected = gpulls.curve_fit(model, T, y, [1, 1, 0], axis=1, **more)
    with gpulls.options(backend="kernel"), pytest.warns(RuntimeWarning, match=reason):
        fit = gpulls.curve_fit(model, T, y, [1, 1, 0], axis=1, **more)
    assert fit.route == expected.route != "kernel"
    assert_allclose(fit.params, expected.params, 1e-3)


@pytest.mark.parametrize("model", [hides_from_the_trace, differs_only_at_the_end])
def test_a_false_trace_is_found_out(rng, model):
    def one_at_a_time(t, *params):
        return model(t, *params) if np.ndim(params[0]) == 0 else None

    truth = np.array([3, 1.2, 0.3])
    y = model(T, *truth) + 1e-6 * normal(rng, (4, len(T)))
    with gpulls.options(backend="kernel"), pytest.warns(RuntimeWarning, match="other values"):
        fit = gpulls.curve_fit(one_at_a_time, T, y, P0, axis=1)
    assert fit.route == "loop"
    assert_allclose(fit.params, [truth] * 4, 1e-4)


def test_a_closure_that_changes_is_traced_again(rng):
    y, state = decays(rng, 3), {"scale": 1.0, "baseline": np.zeros_like(T)}

    def model(t, *params):
        return state["scale"] * decay(t, *params) + state["baseline"]

    first = gpulls.curve_fit(model, T, y, P0, axis=1)
    state["scale"] = 2.0
    state["baseline"] += T
    second = gpulls.curve_fit(model, T, y + T, P0, axis=1)
    assert first.route == second.route == "kernel"
    assert_allclose(second.params * [2, 1, 2], first.params, 1e-6)


def test_a_side_that_raises_has_no_value():
    values = by_tape(guarded, T, np.array([[1.0, 1], [-1, 1], [1, -1]]))[0]
    assert_array_equal(np.isnan(values).mean(axis=1), [0, 1, 1])


@pytest.mark.parametrize("are_same", [tuple.__eq__, np.array_equal, np.allclose])
def test_a_model_that_remembers_its_last_call(rng, are_same):
    y, last = decays(rng, 3), {}

    def model(t, *params):
        if not last or not are_same(params, last["params"]):
            last.update(values=decay(t, *params), params=params)
        return last["values"]

    for _ in range(2):
        fit = gpulls.curve_fit(model, T, y, P0, axis=1).check()
        assert_as_scipy(fit, 2, by_scipy(decay, T, y[2], P0))


def test_the_tracer_does_not_import_scipy():
    code = """import sys, numpy as np, gpulls
fit = gpulls.curve_fit(lambda t, a: np.exp(a * t), np.arange(3), [1, 2, 4.1])
assert fit.route == "kernel" and "scipy" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)


def near_multiples_of_a_quarter_turn(rng):
    return rng.integers(-600_000, 600_000, 400) * (np.pi / 2) + 10.0 ** rng.uniform(-12, -1, 400)


ARGUMENTS = {
    "exp": lambda rng: [
        rng.uniform(-1, 1, 900),
        rng.uniform(-750, 712, 900),
        np.arange(-746, -700),
    ],
    "log": lambda rng: [
        rng.uniform(0.3, 3, 900),
        1 + normal(rng, 300) / 1e6,
        2 ** rng.uniform(-1074, 1023, 600),
    ],
    "sin": lambda rng: [
        rng.uniform(-7, 7, 900),
        10 ** rng.uniform(-20, 20, 500),
        near_multiples_of_a_quarter_turn(rng),
    ],
}
ARGUMENTS["cos"] = ARGUMENTS["sin"]
ARGUMENTS["erf"] = ARGUMENTS["tanh"] = lambda rng: [
    normal(rng, 1500),
    rng.uniform(-21, 21, 300),
    10 ** rng.uniform(-320, 2, 200),
]
ODD = [0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324, -5e-324, 1e-310, -1.0, 1.7e308, -1.7e308]


@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_vector_functions_are_within_two_ulp(rng, name, instruction_set):
    x, function = np.concatenate([ODD, *ARGUMENTS[name](rng)]), ufunc_named(name)
    found = by_tape(lambda _, a: function(a), T[:1], x[:, None], instruction_set)[0][:, 0]
    with np.errstate(all="ignore"):
        usual = function(x)
    is_plain = np.isfinite(usual) & np.isfinite(x) & (x != 0)
    assert_array_equal(found[~is_plain], usual[~is_plain])
    assert_array_equal(np.signbit(found[:2]), np.signbit(usual[:2]))
    with mpmath.workprec(100):
        for own, value, near in zip(x[is_plain], found[is_plain], usual[is_plain], strict=True):
            assert abs(value - getattr(mpmath, name)(own)) <= 2 * mpmath.mpf(
                np.spacing(abs(near))
            ), own
