"""A large batch, as copies of a small one."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from racing.race import CHECKED, Data, is_by_problem


class Tiled(Mapping):
    """A race's data in the library `xp`. The batch ends with its first problems again, so that one
    digest serves both ends. `BATCH` is this itself, for a peer that has arrays of its own."""

    def __init__(self, block: Data, problems: int, copies: int, xp: Any) -> None:
        self.block, self.copies, self.count = block, copies, copies * problems + CHECKED
        self._problems, self._xp, self._made = problems, xp, {}

    def __iter__(self) -> Iterator[str]:
        return iter([*self.block, "BATCH"])

    def __len__(self) -> int:
        return len(self.block) + 1

    def __contains__(self, name: object) -> bool:
        return name == "BATCH" or name in self.block

    def __getitem__(self, name: str) -> Any:
        if name == "BATCH":
            return self
        if name not in self._made:
            self._made[name] = self.made_in(name, self._xp, self._xp.asarray)
        return self._made[name]

    def made_in(self, name: str, library: Any, put: Any) -> Any:
        """`put` takes a NumPy array to that library."""
        if name.isupper() or not isinstance(x := self.block[name], np.ndarray):
            return self.block[name]
        if not is_by_problem(name, x, self._problems):
            return put(x)
        x = put(x)
        return library.concatenate([x] * self.copies + [x[:CHECKED]])
