"""A solve and its gradient, in PyTorch and JAX."""

from collections.abc import Callable

from layer_jobs import JOBS
from tables import figure, markdown

# With the solvers of which the fastest counts.
ROWS = {
    "PyTorch normal equations (unstable)": ("torch_normal", "torch_cholesky"),
    "the same, compiled": ("torch_normal_compiled",),
    "`torch.linalg.lstsq`, gels": ("torch_lstsq",),
    "**gpulls in PyTorch**": ("torch_gpulls",),
    "gpulls, compiled": ("torch_gpulls_compiled",),
    "`jax.numpy.linalg.lstsq`, jitted": ("jax_lstsq",),
    "**gpulls in JAX**, jitted": ("jax_gpulls",),
}
RATIOS = {
    "**times faster than PyTorch's normal equations**": (0, 3),
    "the same, with both compiled": (1, 4),
    "times faster than `torch.linalg.lstsq`": (2, 3),
    "times faster than `jax.numpy.linalg.lstsq`": (5, 6),
}


def table(measure: Callable[[str], list[list[float]]]) -> str:
    """`measure` gives a solver's times on the jobs, once for each number of threads."""
    runs = [[run for solver in solvers for run in measure(solver)] for solvers in ROWS.values()]
    times = [[*map(min, zip(*each, strict=True))] for each in runs]
    rows = [[label, *map(figure, each)] for label, each in zip(ROWS, times, strict=True)]
    for label, (peer, ours) in RATIOS.items():
        pairs = zip(times[peer], times[ours], strict=True)
        rows.append([label, *(figure(x / y) for x, y in pairs)])
    return markdown(["forward and backward", *(f"{m}×{n} {kind}" for m, n, kind in JOBS)], rows)
