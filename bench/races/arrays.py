"""The random arrays that most races take."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from racing.race import Race, Side

BATCH_BYTES, MOST_PROBLEMS = 60e6, 200_000


class Shape(NamedTuple):
    m: int
    n: int
    kind: str = ""  # "shared" for one matrix, "alone" for one problem, or the name of a dtype

    def __str__(self) -> str:
        return f"{self.m}×{self.n}" + f" {self.kind}" * (self.kind not in ("", "alone"))

    def __call__(self, count: int) -> "Arrays":
        return Arrays(self, count)

    @property
    def batch(self) -> int:
        """The problems that fill one."""
        size = 8 * self.m * (1 if self.kind == "shared" else self.n + 1)
        return 1 if self.kind == "alone" else int(min(BATCH_BYTES / size, MOST_PROBLEMS))


class Arrays(Mapping):
    """Each is made when it is first used."""

    def __init__(self, shape: Shape, count: int) -> None:
        self._shape, self._grid, self._made = shape, (count,) * (shape.kind != "alone"), {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers(""))

    def __len__(self) -> int:
        return len(self._makers(""))

    def __contains__(self, name: object) -> bool:
        return name in self._makers("")

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._makers(name)[name]()
        return self._made[name]

    def _makers(self, name: str) -> dict[str, Callable[[], Any]]:
        (m, n, kind), grid = self._shape, self._grid
        rng = np.random.default_rng([m, n, *name.encode()])

        def normal(*size: int) -> Any:
            x = rng.standard_normal(size, np.float32 if kind == "float32" else float)
            return x + 1j * rng.standard_normal(size) if kind == "complex128" else x

        return {
            "a": lambda: normal(*grid * (kind != "shared"), m, n),
            "b": lambda: normal(*grid, m),
            "c": lambda: normal(*grid, n),
            "t": lambda: normal(*grid, m),
            "w": lambda: rng.uniform(0.5, 2, (*grid, m)),
            "x": lambda: np.linspace(-1, 1, m),
            "ridges": lambda: 10 ** rng.uniform(-1, 3, grid),
            "s": lambda: self["a"].mT @ self["a"] + np.eye(n),
            "gaps": lambda: np.where(rng.random((*grid, m)) < 0.2, np.nan, self["b"]),
            "noisy": lambda: self["c"] @ self["a"].T + rng.standard_t(3, (*grid, m)),
            "deficient": lambda: self["a"][..., [*range(n - 1), 0]].copy(),
            "atoms": lambda: self["a"] / np.linalg.norm(self["a"], axis=0),
            "DIFFERENCES": lambda: np.diff(np.eye(n), 2, axis=0),
            "RIDGES": lambda: np.geomspace(1e-2, 1e4, 15),
            "BASES": lambda: [abs, np.exp],
        }


def on(shape: Shape, job: str, call: str, *peers: Side, count: int = 0, **more: Any) -> Race:
    """A race on the random arrays of a shape, which its job then names."""
    return Race(f"{job}, {shape}", shape, count or shape.batch, call, peers, **more)


TINY, USUAL, ALONE = Shape(8, 3), Shape(32, 8), Shape(32, 8, "alone")
DESIGN, TARGETS = Shape(160, 7, "shared"), Shape(300, 40, "shared")
WITHOUT_KERNELS = {"backend": "portable"}
