"""The fits as layers in PyTorch: held to finite differences, to loops, and to eager calls."""

import runpy

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import gpulls
from gpulls._kernels.cpu.backend import CpuKernels
from gpulls._pipeline.frameworks.operators import OPERATORS

from calls import CALLS, NO_GRADIENT, A, B, assert_same, public_arrays
from helpers import ROOT, lapack, normal, python
from layers import LAYERS, OMIT, solution

# PyTorch's own, from its forward mode and its compiler.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script.*:DeprecationWarning")


def leaves(*arrays, dtype=None):
    return tuple(torch.tensor(np.asarray(x), dtype=dtype, requires_grad=True) for x in arrays)


def loss(outputs):
    """A real number that every entry of the outputs has its own share in."""
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in outputs]
    return sum((x.flatten() * torch.cos(torch.arange(x.numel()))).sum() for x in parts)


def joined(function):
    """With one output, as the checks take a pass for each."""

    def one_output(*arrays):
        parts = (torch.stack([x.real, x.imag]) if x.is_complex() else x for x in function(*arrays))
        return torch.cat([x.flatten() for x in parts])

    return one_output


def with_gradients(function, arrays):
    outputs = function(*(inputs := leaves(*arrays)))
    return *outputs, *torch.autograd.grad(loss(outputs), inputs)


def assert_all_close(found, expected):
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=1e-8, atol=1e-9)


@pytest.fixture(params=LAYERS)
def layer(request):
    torch.manual_seed(0)
    return LAYERS[request.param]


@pytest.fixture
def compile_():
    torch.compiler.reset()
    return lambda function, backend="aot_eager", **keywords: torch.compile(
        function, fullgraph=True, backend=backend, **keywords
    )


def test_the_values_are_those_without_a_gradient(layer):
    function, arrays = layer
    for x, expected in zip(function(*leaves(*arrays)), function(*arrays), strict=True):
        assert_allclose(x.detach().numpy(), expected, 1e-12, 1e-13, strict=True)


def test_first_derivatives(layer):
    function, arrays = layer
    checks = {"check_batched_grad": True, "check_forward_ad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(joined(function), leaves(*arrays), **checks)
    assert torch.autograd.gradcheck(lambda *x: function(*x)[0], leaves(*arrays))


def test_second_derivatives(layer):
    function, arrays = layer
    assert torch.autograd.gradgradcheck(
        joined(function), leaves(*arrays), check_fwd_over_rev=True, fast_mode=True
    )


def test_forward_mode_twice(layer):
    function, arrays = layer

    def along(step):
        return loss(
            function(*(x + step * torch.sin(9 * x.abs()) for x in map(torch.tensor, arrays)))
        )

    def forward(function):
        return lambda step: torch.func.jvp(function, (step,), (torch.ones_like(step),))[1]

    zero, h = torch.zeros((), dtype=torch.float64), 1e-6
    expected = (forward(along)(zero + h) - forward(along)(zero - h)) / (2 * h)
    assert_allclose(forward(forward(along))(zero), expected, 1e-5, 1e-6)


def test_mapping_each_argument(layer):
    function, arrays = layer
    plain = [torch.tensor(x) for x in arrays]
    for k, x in enumerate(plain):

        def of_one(x, k=k):
            return function(*plain[:k], x, *plain[k + 1 :])

        both = torch.stack([x, x * 1.001], dim=-1)
        each = [of_one(both[..., i]) for i in range(2)]
        assert_all_close(torch.vmap(of_one, -1)(both), map(torch.stack, zip(*each, strict=True)))


def test_a_gradient_for_each_sample_and_through_a_map(layer):
    function, (first, *rest) = layer
    rest, both = [torch.tensor(x) for x in rest], torch.tensor(np.stack([first, first * 1.001]))

    def of_first(x):
        return loss(function(x, *rest))

    expected = torch.stack([torch.func.grad(of_first)(x) for x in both])
    inside = torch.vmap(torch.func.grad(of_first))(both)
    outside = torch.func.grad(lambda x: torch.vmap(of_first)(x).sum())(both)
    assert_all_close((inside, outside), (expected, expected))


def test_compiled(layer, compile_):
    function, arrays = layer
    assert_all_close(with_gradients(compile_(function), arrays), with_gradients(function, arrays))


@pytest.mark.parametrize("name", ["gaps", "deficient", "regress", "smooth"])
def test_a_compiled_transform(compile_, name):
    function, arrays = LAYERS[name]
    first, *rest = map(torch.tensor, arrays)
    gradient = torch.func.grad(lambda x: loss(function(x, *rest)))
    assert_all_close([compile_(gradient)(first)], [gradient(first)])


def test_compiled_by_inductor(compile_):
    function, arrays = LAYERS["weights and ridge"]
    found = with_gradients(compile_(function, "inductor"), arrays)
    assert_all_close(found, with_gradients(function, arrays))


@pytest.mark.parametrize(
    "fit",
    [
        lambda a, b, ridge: gpulls.lstsq(a, b, ridge=ridge).x,
        lambda a, b, ridge: gpulls.polyfit(a[..., 0], b, 1, ridge=ridge, axis=1).coef,
        lambda a, b, ridge: gpulls.regress(a, b, ridge=ridge).predict(a),
        lambda a, b, ridge: gpulls.smooth(b, ridge, weights=a[..., 0] ** 2).values,
    ],
    ids=["lstsq", "polyfit", "regress", "smooth"],
)
def test_new_sizes_and_ridges_need_no_new_compilation(compile_, rng, fit):
    compiled = compile_(fit)
    for turn, (count, m) in enumerate([(4, 9), (5, 10), (7, 13), (11, 8)]):
        arrays, ridge = (rng.normal(size=(count, m, 3)), rng.normal(size=(count, m))), 0.5 + turn
        with torch.compiler.set_stance("fail_on_recompile" if turn > 1 else "default"):
            found = with_gradients(lambda a, b, ridge=ridge: [compiled(a, b, ridge)], arrays)
        assert_all_close(
            found, with_gradients(lambda a, b, ridge=ridge: [fit(a, b, ridge)], arrays)
        )


def test_results_enter_and_leave_compiled_and_mapped_code(compile_):
    t, y = torch.arange(12.0, dtype=torch.float64), torch.tensor(B[0])
    expected = gpulls.polyfit(t, y, 2, axis=1)
    mapped = torch.vmap(lambda y: gpulls.polyfit(t, y, 2))(y)
    for fit in (mapped, compile_(lambda y: gpulls.polyfit(t, y, 2, axis=1))(y)):
        assert_same(fit.check(), gpulls.polyfit(t.numpy(), B[0], 2, axis=1))
        predictors = (lambda fit: fit.predict(t), compile_(lambda fit: fit.predict(t)))
        for predict in (*predictors, torch.vmap(predictors[0])):
            assert_all_close([predict(fit)], [expected.predict(t)])


def test_other_functions_end_a_compiled_graph():
    torch.compiler.reset()
    a = torch.tensor(A[0])
    compiled = torch.compile(lambda a: gpulls.cond(2 * a) + 1, backend="aot_eager")
    assert_allclose(compiled(a), np.linalg.cond(2 * A[0]) + 1)
    with pytest.raises(TypeError, match=r"^a is traced.*pass it the whole batch"):
        torch.vmap(gpulls.cond)(a)


@pytest.mark.parametrize("ridges", [2.0, np.array([0.1, 2]), torch.tensor([0.125, 2])], ids=str)
def test_ridges_that_are_no_list_end_a_compiled_graph(ridges):
    torch.compiler.reset()
    fit = torch.compile(lambda a, y: gpulls.ridge_cv(a, y, ridges).coef, backend="aot_eager")
    assert_allclose(
        fit(torch.tensor(A[0]), torch.tensor(B[0])),
        gpulls.ridge_cv(A[0], B[0], np.asarray(ridges)).coef,
    )


def test_the_first_calls_of_a_process_compile_beside_a_lazy_module():
    """CuPy leaves such a module in `sys.modules`."""
    program = """
        import importlib.util, sys, torch, gpulls
        spec = importlib.util.find_spec("wsgiref.simple_server")
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[spec.name] = lazy = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(lazy)
        def both(a, y):
            curve = gpulls.polyfit(a[..., 0], y, 1, axis=-1).predict(y)
            return curve + gpulls.regress(a, y).predict(a)
        given = torch.rand(5, 8, 3, requires_grad=True), torch.rand(5, 8)
        found = torch.compile(both, fullgraph=True, backend="aot_eager")(*given)
        print(torch.allclose(found, both(*given)))
    """
    assert python(program) == "True"


def test_an_exported_module():
    class Head(torch.nn.Module):
        def forward(self, a, b):
            return solution(a, b, ridge=0.1)

    exported = torch.export.export(Head(), leaves(A, B)).module()
    assert_all_close(with_gradients(exported, (A, B)), with_gradients(Head(), (A, B)))


class Recorded(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.append((function, args))
        return function(*args, **(kwargs or {}))


_checked = set()


def operator_calls(function, arrays):
    """The first of each operator, in the forward and the backward pass."""
    with Recorded() as recorded:
        outputs = function(*(inputs := leaves(*arrays)))
        torch.autograd.grad(loss(outputs), inputs, create_graph=True)
    found = {}
    for op, args in recorded.calls:
        if op.namespace == "gpulls":
            found.setdefault(op, args)
    return found


def test_the_operators_are_well_formed(layer):
    """The one of the function itself, and any other that has not been checked yet."""
    calls = operator_calls(*layer)
    for operator, args in calls.items():
        if operator in _checked and operator is not next(iter(calls)):
            continue
        _checked.add(operator)
        moves = str(operator).split(".")[1] not in ("right_vectors", "rank")  # with no derivative
        inputs = [
            x.detach().clone().requires_grad_(moves and (x.is_floating_point() or x.is_complex()))
            if torch.is_tensor(x)
            else x
            for x in args
        ]
        checks = ("test_schema", "test_autograd_registration", "test_faketensor")
        # The last compares outputs, and takes NaN to differ from itself.
        found = operator(*inputs)
        has_nan = any(x.isnan().any() for x in ([found] if torch.is_tensor(found) else found))
        torch.library.opcheck(
            operator, inputs, test_utils=checks + ("test_aot_dispatch_dynamic",) * (not has_nan)
        )


def test_the_layers_use_every_operator():
    used = {op.__name__ for layer in LAYERS.values() for op in operator_calls(*layer)}
    assert used == {f"{name}.default" for name in OPERATORS}


@pytest.fixture
def kernels_run(monkeypatch):
    names, start = [], CpuKernels.start
    monkeypatch.setattr(CpuKernels, "start", lambda *x: names.append(x[1].kernel.name) or start(*x))
    return names


def test_both_passes_run_kernels_and_a_map_is_one_call(kernels_run):
    a, b = leaves(np.tile(A, (500, 1, 1, 1)), np.tile(B, (500, 1, 1)))
    with gpulls.options(backend="kernel"):
        found = gpulls.lstsq(a, b)
    found.x.sum().backward()
    assert kernels_run == ["lstsq_qr", "lstsq_gradient"]
    kernels_run.clear()
    torch.vmap(torch.func.grad(lambda a, b: gpulls.lstsq(a, b).x.sum()))(a, b)
    assert kernels_run == ["lstsq_qr", "augmented", "augmented"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_kernel_for_a_gradient_agrees_with_the_rule(rng, kernels_run, dtype):
    a, b = (normal(rng, shape, dtype) for shape in ((70, 45, 4), (70, 45)))
    weights = rng.uniform(0.5, 2, b.shape).astype(b.real.dtype)
    a[1, 3, 0], b[2, 40], b[3, 0], weights[4, :3], weights[5, 0] = np.nan, np.nan, np.inf, 0, -1
    inputs = leaves(a, b, weights, np.float32(0.3))
    total = loss([x[x.isfinite()] for x in solution(*inputs, **OMIT)])
    by_kernel = torch.autograd.grad(total, inputs, retain_graph=True)
    assert "augmented" not in kernels_run
    by_rule = torch.autograd.grad(total, inputs, create_graph=True)
    torch.testing.assert_close(by_kernel, by_rule, rtol=1e-4, atol=300 * np.finfo(dtype).eps)


def normal_equations(a, b, weights, ridge):
    if a.shape[-2] < a.shape[-1]:
        x = a.mH @ torch.linalg.solve(a @ a.mH + ridge * torch.eye(a.shape[-2]).double(), b)
    else:
        rows = (weights * a).mH
        x = torch.linalg.solve(rows @ a + ridge * torch.eye(a.shape[-1]).double(), rows @ b)
    return x, (weights * (b - a @ x).abs() ** 2).sum(-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("ridge", [0.0, 0.7])
@pytest.mark.parametrize(
    ("count", "m", "n", "targets"),
    [
        (19, 45, 6, 5),
        (19, 40, 3, 9),
        (19, 5, 70, 4),
        (9, 4, 9, 1),
        (1, 700, 230, 3),
        (1, 220, 600, 2),
    ],
)
def test_a_head_with_several_targets_takes_one_step(
    rng, monkeypatch, count, m, n, targets, ridge, dtype
):
    """Against PyTorch's own gradient of the normal equations, in double precision."""
    given = [normal(rng, (count, m, k), dtype) for k in (n, targets)]
    real, is_tall = given[0].real.dtype, m > n
    given += [rng.uniform(0.5, 2, (count, m, 1)).astype(real) ** is_tall, np.array(ridge, real)]
    ours, theirs = leaves(*given), leaves(*(x.astype(np.result_type(x, float)) for x in given))
    seed = torch.tensor(normal(rng, (count, n, targets), dtype))

    def gradients(inputs, x, rss):
        total = (seed * x).real.sum()
        moving = inputs if is_tall else [*inputs[:2], inputs[3]]
        return torch.autograd.grad(total + rss.sum() / m if is_tall else total, moving)

    fit = gpulls.lstsq(*ours[:2], weights=ours[2] if is_tall else None, ridge=ours[3])
    monkeypatch.setattr("gpulls._pipeline.frameworks.pytorch._vjp", None)
    found = gradients(ours, fit.x, fit.rss)
    for x, y in zip(found, gradients(theirs, *normal_equations(*theirs)), strict=True):
        assert (x - y).abs().max() <= 500 * np.finfo(dtype).eps * y.abs().max()


@pytest.mark.parametrize("shape", [(12, 3), (3, 12)])
def test_a_target_that_fails_adds_nothing_to_its_matrix(rng, shape):
    a, b = rng.normal(size=(9, *shape)), rng.normal(size=(9, shape[0], 3))
    b[:, 0, 1] = np.nan
    found, expected = (
        torch.autograd.grad(gpulls.lstsq(*inputs, ridge=0.1).x.square().sum(), inputs)
        for inputs in (leaves(a, b), leaves(a, b[..., ::2].copy()))
    )
    torch.testing.assert_close((found[0], found[1][..., ::2]), expected)
    assert not found[1][..., 1].any()


def test_single_precision_under_autocast(rng):
    a, b = rng.normal(size=(50, 40, 6)), rng.normal(size=(50, 40, 12))

    def head(a, b):
        return gpulls.lstsq(a, b, ridge=0.1).x, gpulls.regress(a, b).predict(a)

    with torch.autocast("cpu", torch.bfloat16):
        found = with_gradients(head, (a.astype(np.float32), b.astype(np.float32)))
    for x, expected in zip(found, with_gradients(head, (a, b)), strict=True):
        assert x.dtype == torch.float32
        assert (x - expected).abs().max() < 1e-5 * expected.abs().max()


@pytest.mark.parametrize("name", CALLS)
def test_no_product_is_open_to_autocast_or_tf32(name):
    """They act on products of float32, in the backward pass too."""
    inputs = []

    def single(x):
        inputs.extend(leaves(x, dtype=torch.float32))
        inputs[-1].requires_grad_(name not in NO_GRADIENT)
        return inputs[-1]

    with torch.autocast("cpu", torch.bfloat16), Recorded() as recorded:
        outputs = public_arrays(CALLS[name](single))
        if moving := [x.nan_to_num() for x in outputs if x.requires_grad]:
            loss(moving).backward()
    products = ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot")
    narrow = [
        op
        for op, args in recorded.calls
        if op.__name__.partition(".")[0] in products and args[0].dtype != torch.float64
    ]
    assert recorded.calls
    assert not narrow
    assert all(x.dtype != torch.bfloat16 for x in outputs)


def test_half_precision_gets_gradients_of_its_own_type(compile_):
    for function in (solution, compile_(solution)):
        a, b = leaves(A[0], B[0], dtype=torch.bfloat16)
        (x, _), expected = function(a, b), lapack(*(y.detach().double().numpy() for y in (a, b)))
        assert_allclose(x.detach(), expected[0], atol=1e-5)
        x.sum().backward()
        assert a.grad.dtype == b.grad.dtype == torch.bfloat16


def test_checkpoints_and_results_that_print():
    def printed(a):
        found = gpulls.lstsq(a, B)
        assert repr(found.check()).startswith("LstsqResult: 20 OK")
        return found.x.sum()

    (a,) = leaves(A)
    torch.utils.checkpoint.checkpoint(printed, a, use_reentrant=False).backward()
    assert_all_close([a.grad], [torch.func.grad(printed)(a)])
    with torch.autograd.graph.save_on_cpu():
        (slope,) = torch.autograd.grad(gpulls.regress(a, B, intercept=False).coef.sum(), a)
    assert_all_close([slope], [a.grad])
    assert "not yet computed" in repr(gpulls.lstsq(a.to("meta"), B))


def test_the_example(tmp_path):
    script = runpy.run_path(ROOT / "examples/ridge_head.py")
    losses = script["main"](str(picture := tmp_path / "loss.png"))
    assert np.mean(losses[-50:]) < 0.02 < 0.5 < losses[0]  # the noise alone has a variance of 0.01
    assert imread(picture).std() > 0.05


def test_groups_have_gradients_and_keep_their_keys():
    keys = list("abbcabcbbabc")
    a, y = (torch.tensor(x, requires_grad=True) for x in (A[0, 0, :, :1], B[0, 0]))

    def outputs(a, y):
        fit = gpulls.regress(a, y, groups=keys)
        assert fit.groups.tolist() == ["a", "b", "c"]
        tested = fit.t_test([1, 2]).tvalues
        return fit.stderr, tested, fit.predict(a, groups=keys), fit.predict_interval(a[:2])

    plain = outputs(A[0, 0, :, :1], B[0, 0])
    for found, expected in zip(outputs(a, y), plain, strict=True):
        np.testing.assert_allclose(found.detach(), expected)
    assert torch.autograd.gradcheck(outputs, (a, y), fast_mode=True)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo reads it after a graph break
@pytest.mark.parametrize("has_groups", [False, True])
def test_windows_by_time_have_gradients(rng, has_groups):
    days = 2**60 + np.cumsum(rng.integers(0, 3, (30, 2)), axis=0)
    spans = {"window": 18, "halflife": 9}
    more = {"times": days, "groups": np.arange(30) % 2 if has_groups else None, "residuals": True}
    given = rng.standard_normal(30), rng.standard_normal((30, 2)), rng.uniform(1, 2, 30)

    def outputs(x, y, weights):
        fit = gpulls.rolling_regress(x, y, weights=weights, **spans, **more)
        return tuple(each[12:] for each in (fit.coef, fit.stderr, fit.dof, fit.forecast_errors))

    tensors = [torch.tensor(x, requires_grad=True) for x in given]
    for function in (outputs, torch.compile(outputs, backend="eager")):
        for found, expected in zip(function(*tensors), outputs(*given), strict=True):
            np.testing.assert_allclose(found.detach(), expected)
    assert torch.autograd.gradcheck(outputs, tensors, fast_mode=True)
