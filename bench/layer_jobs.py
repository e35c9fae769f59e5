"""Times a solve and its gradient, in a process of its own: layer_jobs.py SOLVER.

It prints microseconds per problem for each of `JOBS`. The loss is the sum of the squares of x, and
the gradient is taken of both `a` and `b`.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

JOBS = [(m, n, dtype) for m, n in ((8, 3), (32, 8)) for dtype in ("float32", "float64")]
ENTRIES, SECONDS, FEWEST_RUNS = 4_000_000, 0.7, 3
Gradients = Callable[[], tuple[Any, Any]]


def in_torch(solver: str, a: np.ndarray, b: np.ndarray) -> Gradients:
    import torch

    import gpulls

    def by_cholesky(a: Any, b: Any) -> Any:
        return torch.cholesky_solve(a.mT @ b[..., None], torch.linalg.cholesky(a.mT @ a))

    solve = {
        "torch_normal": lambda a, b: torch.linalg.solve(a.mT @ a, a.mT @ b[..., None]),
        "torch_cholesky": by_cholesky,
        "torch_lstsq": lambda a, b: torch.linalg.lstsq(a, b[..., None], driver="gels").solution,
        "torch_gpulls": lambda a, b: gpulls.lstsq(a, b).x,
    }[solver.removesuffix("_compiled")]

    def loss(a: Any, b: Any) -> Any:
        return solve(a, b).square().sum()

    loss = torch.compile(loss, fullgraph=True, dynamic=False) if "compiled" in solver else loss
    inputs = [torch.tensor(x, requires_grad=True) for x in (a, b)]
    return lambda: torch.autograd.grad(loss(*inputs), inputs)


def in_jax(solver: str, a: np.ndarray, b: np.ndarray) -> Gradients:
    import jax

    import gpulls

    jax.config.update("jax_enable_x64", True)
    solve = {
        "jax_lstsq": jax.vmap(lambda a, b: jax.numpy.linalg.lstsq(a, b)[0]),
        "jax_gpulls": lambda a, b: gpulls.lstsq(a, b).x,
    }[solver]
    gradients = jax.jit(jax.grad(lambda a, b: (solve(a, b) ** 2).sum(), (0, 1)))
    inputs = jax.device_put((a, b))
    return lambda: jax.block_until_ready(gradients(*inputs))


def check(found: tuple[Any, Any], a: np.ndarray, b: np.ndarray) -> None:
    """A time counts only with a right answer."""
    tolerance = np.finfo(a.dtype).eps ** 0.5
    for i in (0, len(a) // 2, len(a) - 1):
        inverse = np.linalg.pinv(a[i].astype(float))
        u = inverse.T @ (2 * (x := inverse @ b[i]))
        of_a = np.outer(b[i] - a[i] @ x, inverse @ u) - np.outer(u, x)
        for slopes, expected in zip(found, (of_a, u), strict=True):
            np.testing.assert_allclose(np.asarray(slopes[i]), expected, tolerance, tolerance)


def microseconds(solver: str, m: int, n: int, dtype: str) -> float:
    rng, count = np.random.default_rng(0), ENTRIES // (m * n)
    a, b = (rng.standard_normal(shape, dtype) for shape in ((count, m, n), (count, m)))
    gradients = (in_jax if solver.startswith("jax") else in_torch)(solver, a, b)
    check(gradients(), a, b)
    times: list[float] = []
    while len(times) < FEWEST_RUNS or sum(times) < SECONDS:
        start = time.perf_counter()
        gradients()
        times.append(time.perf_counter() - start)
    return min(times) / count * 1e6


if __name__ == "__main__":
    times = [microseconds(sys.argv[1], *job) for job in JOBS]
    library = sys.modules[sys.argv[1].partition("_")[0]]
    print(json.dumps({"times": times, "version": f"{library.__name__} {library.__version__}"}))
