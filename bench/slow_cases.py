"""Times the cases in which gpulls is slow, each beside a peer or the plain form of the call."""

import json
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.optimize
import torch
from signal_solvers import LAM, MODEL, scipy_smooth

import gpulls

Call: TypeAlias = Callable[[], Any]
Case: TypeAlias = tuple[str, str, Call, Call]  # the two names, and then the two calls
normal = np.random.default_rng(0).standard_normal


def portable(call: Call) -> Call:
    def run() -> Any:
        with gpulls.options(backend="portable"):
            return call()

    return run


def large_problems() -> Iterator[Case]:
    a = normal((1500, 1000))
    s, numpy = a.T @ a, np.linalg
    yield "`qr` of one 1500×1000 matrix", "NumPy", lambda: gpulls.qr(a).q(), lambda: numpy.qr(a)
    yield "`svd` of it", "NumPy", lambda: gpulls.svd(a), lambda: numpy.svd(a, full_matrices=False)
    yield "`cond` of it", "NumPy", lambda: gpulls.cond(a), lambda: numpy.cond(a)
    yield "`cholesky` of aᵀa", "NumPy", lambda: gpulls.cholesky(s), lambda: numpy.cholesky(s)


def batches() -> Iterator[Case]:
    a, b, design, y = (
        normal((5000, 32, 8)),
        normal((5000, 32)),
        normal((160, 7)),
        normal((160, 80_000)),
    )
    deficient, wide = np.c_[design[:, 1:], design[:, 1]], np.ascontiguousarray(a.mT)
    yield (
        "`lstsq` with a shared 160×7 matrix of rank 6",
        "full rank",
        lambda: gpulls.lstsq(deficient, y),
        lambda: gpulls.lstsq(design, y),
    )
    yield (
        "`refine=True` for 8×32 problems",
        "unrefined",
        lambda: gpulls.lstsq(wide, b[:, :8], refine=True),
        lambda: gpulls.lstsq(wide, b[:, :8]),
    )
    yield (
        "`nnls` at 32×8, portable",
        "a loop over SciPy",
        portable(lambda: gpulls.nnls(a, b)),
        lambda: list(map(scipy.optimize.nnls, a, b)),
    )


def smoothers() -> Iterator[Case]:
    y, weights, z = normal((2000, 1000)), 1 + normal((2000, 1000)) ** 2, normal((500, 200, 2))
    many, one = (partial(gpulls.smooth, y[:n], LAM, weights=weights[:n]) for n in (None, 1))
    banded, one_banded = (scipy_smooth(weights[:n], y[:n])[0] for n in (None, 1))
    kalman = partial(gpulls.kalman_smooth, z, **MODEL)
    yield (
        '`smooth` with `"gcv"`',
        "one `lam`",
        lambda: gpulls.smooth(y, "gcv", weights=weights),
        many,
    )
    yield "`smooth` of one series of 1,000", "`solveh_banded`", one, one_banded
    yield "the same, portable", "`solveh_banded`", portable(one), one_banded
    yield "`smooth` of 2,000 such series, portable", "`solveh_banded`", portable(many), banded
    yield "`kalman_smooth` of 500 series, portable", "the kernel", portable(kalman), kalman


def ridge_heads() -> Iterator[Case]:
    def by_gpulls(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return gpulls.lstsq(a, b, ridge=1).x

    def by_normal_equations(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return torch.linalg.solve(a.mT @ a + torch.eye(a.shape[-1]), a.mT @ b)

    def step(solve: Callable[..., torch.Tensor], a: torch.Tensor, b: torch.Tensor) -> Any:
        return torch.autograd.grad(solve(a, b).square().sum(), a)

    for count, m, n in (256, 100, 32), (1, 4096, 256), (4, 25, 8):
        a, b = torch.randn(count, m, n, requires_grad=True), torch.randn(count, m, 5)
        calls = (partial(step, solve, a, b) for solve in (by_gpulls, by_normal_equations))
        name = f"a ridge layer, forward and backward: {count} of {m}×{n}, with 5 targets"
        yield name, "PyTorch's normal equations", *calls


def seconds(call: Call) -> float:
    once = timeit.timeit(call, number=1)
    return min(timeit.repeat(call, number=1, repeat=min(max(int(0.5 / once), 3), 200)))


def main() -> None:
    cases = (*large_problems(), *batches(), *smoothers(), *ridge_heads())
    times = [(name, other, seconds(ours), seconds(theirs)) for name, other, ours, theirs in cases]
    print(json.dumps({"times": times, "version": f"torch {torch.__version__}"}))


if __name__ == "__main__":
    main()
