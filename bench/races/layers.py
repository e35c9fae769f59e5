"""A solve, and the gradient of Σx² with respect to its data, in PyTorch and JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from racing.race import CHECKED, Data, Prepares, Race, Ready, Side


class Layer(NamedTuple):
    m: int
    n: int
    targets: int
    dtype: str
    ridge: float | None = None

    def __call__(self, count: int) -> Data:
        rng = np.random.default_rng(0)
        a, b = (rng.standard_normal((count, self.m, k), self.dtype) for k in (self.n, self.targets))
        return {"a": a, "b": b, "RIDGE": self.ridge}


def relative(gradients: Any, data: Data) -> Any:
    """The first row of each, over a size that follows from the data."""
    scale = np.prod(data["a"].shape[1:]) ** 0.5
    return np.concatenate([np.asarray(x[:CHECKED, 0]) for x in gradients], axis=1) * scale


def by_gpulls(a: Any, b: Any, ridge: float | None) -> Any:
    import gpulls

    return gpulls.lstsq(a, b, ridge=ridge).x


def by_gels(a: Any, b: Any, _: None) -> Any:
    import torch

    return torch.linalg.lstsq(a, b, driver="gels").solution


def by_normal_equations(a: Any, b: Any, ridge: float | None) -> Any:
    """Their dual form, for a wide matrix."""
    import torch

    is_wide = a.shape[-2] < a.shape[-1]
    gram = a @ a.mT if is_wide else a.mT @ a
    gram = gram if ridge is None else gram + ridge * torch.eye(gram.shape[-1])
    return a.mT @ torch.linalg.solve(gram, b) if is_wide else torch.linalg.solve(gram, a.mT @ b)


def by_jax(a: Any, b: Any, _: None) -> Any:
    import jax

    return jax.vmap(lambda a, b: jax.numpy.linalg.lstsq(a, b)[0])(a, b)


def in_torch(solve: Callable[..., Any], compiles: bool = False) -> Prepares:
    @functools.cache
    def loss_for(ridge: float | None) -> Callable[..., Any]:
        import torch

        def loss(a: Any, b: Any) -> Any:
            return solve(a, b, ridge).square().sum()

        return torch.compile(loss, fullgraph=True, dynamic=False) if compiles else loss

    def prepare(a: Any, b: Any, RIDGE: float | None) -> Ready:
        """A ridge head has labels for its targets, which need no gradient."""
        import torch

        inputs = torch.tensor(a, requires_grad=True), torch.tensor(b, requires_grad=not RIDGE)
        moving = [x for x in inputs if x.requires_grad]
        return Ready(lambda: torch.autograd.grad(loss_for(RIDGE)(*inputs), moving))

    return Prepares(prepare)


def in_jax(solve: Callable[..., Any]) -> Prepares:
    def prepare(a: Any, b: Any) -> Ready:
        import jax

        gradients = jax.jit(jax.grad(lambda a, b: (solve(a, b, None) ** 2).sum(), (0, 1)))
        inputs = jax.device_put((a, b))
        return Ready(lambda: jax.block_until_ready(gradients(*inputs)))

    return Prepares(prepare)


def _race(job: str, layer: Layer, count: int, ours: Prepares, **peers: Prepares) -> Race:
    labels = {
        "normal": "the normal equations",
        "gels": "`torch.linalg.lstsq`",
        "jax": "JAX's `lstsq`",
    }
    tolerance = 1e-3 if layer.dtype == "float32" else 1e-7
    sides = tuple(Side(labels[x], run, 0, tolerance, "gpulls") for x, run in peers.items())
    return Race(f"{job}, {layer.m}×{layer.n} {layer.dtype}", layer, count, ours, sides, relative)


_OURS, _NORMAL, _GELS = map(in_torch, (by_gpulls, by_normal_equations, by_gels))
_USUAL = Layer(32, 8, 1, "float32")

LAYER = _race("PyTorch", _USUAL, 15_000, _OURS, gels=_GELS, normal=_NORMAL)
RACES = (
    _race("PyTorch", Layer(8, 3, 1, "float64"), 50_000, _OURS, gels=_GELS, normal=_NORMAL),
    LAYER,
    _race(
        "`torch.compile`",
        _USUAL,
        15_000,
        in_torch(by_gpulls, compiles=True),
        normal=in_torch(by_normal_equations, compiles=True),
    ),
    _race("`jax.jit`", _USUAL, 15_000, in_jax(by_gpulls), jax=in_jax(by_jax)),
    *(
        _race(
            f"a ridge head for {tasks}", Layer(m, n, 5, "float32", 1), count, _OURS, normal=_NORMAL
        )
        for tasks, count, m, n in (
            ("256 tasks", 256, 100, 32),
            ("16 tasks", 16, 25, 640),
            ("4 tasks", 4, 25, 8),
            ("one task", 1, 4096, 256),
        )
    ),
)
