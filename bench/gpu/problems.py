"""The batches of the race. Each is many copies of one block, which is quick to make anywhere."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu.rows import IS_REHEARSAL
from gpulls._core.arrays import to_numpy

_BATCH_BYTES, _BLOCK_BYTES = 2e9, 16e6
_CHECKED = 6  # problems at each end of a block


@dataclass(frozen=True)
class Problems:
    m: int
    n: int
    dtype: str

    @property
    def problem_bytes(self) -> int:
        return self.m * (self.n + 1) * np.dtype(self.dtype).itemsize

    @property
    def block(self) -> int:
        """Odd, so that the copies do not line up with warps or chunks."""
        return 17 if IS_REHEARSAL else int(_BLOCK_BYTES / self.problem_bytes) | 1

    @property
    def copies(self) -> int:
        return 2 if IS_REHEARSAL else -int(-_BATCH_BYTES // (self.block * self.problem_bytes))

    @functools.cached_property
    def arrays(self) -> tuple[Any, Any]:
        """The block's a and b."""
        rng = np.random.default_rng([self.m, self.n])
        a = rng.standard_normal((self.block, self.m, self.n), self.dtype)
        return a, rng.standard_normal((self.block, self.m), self.dtype)

    def tiled(self, xp: Any, copies: int, put: Any = None) -> list[Any]:
        """a and b in the library `xp`, to which `put` takes a NumPy array."""
        blocks = map(put or xp.asarray, self.arrays)
        return [xp.tile(x, (copies, *(1,) * (x.ndim - 1))) for x in blocks]

    def check(self, x: Any, copies: int) -> None:
        """Holds both ends of the first, middle and last copies to LAPACK in float64."""
        assert tuple(x.shape) == (copies * self.block, self.n), x.shape
        a, b = self.arrays
        tolerance = 2e-3 if self.dtype == "float32" else 1e-10  # the normal equations pass too
        for first in (0, self.block - _CHECKED):
            own = range(first, first + _CHECKED)
            expected = [np.linalg.lstsq(a[i].astype(float), b[i].astype(float))[0] for i in own]
            for start in {first + self.block * k for k in (0, copies // 2, copies - 1)}:
                found = to_numpy(x[start : start + _CHECKED])
                np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)
