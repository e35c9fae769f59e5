"""Keys that put the rows of a regression into clusters, or into the levels of fixed effects."""

from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._intake.grouping.codes import joint_codes
from gpulls._intake.grouping.keys import nulls_of, read_keys


class Clusters(NamedTuple):
    """For each column of keys: whole numbers below their count, shaped as weights are. They are −1
    where any key of the row is null."""

    ways: tuple[Array, ...]

    @property
    def ndim(self) -> int:
        return int(self.ways[0].ndim)


def read_clusters(name: str, given: Any) -> Clusters:
    if isinstance(given, Clusters):
        return given
    null = nulls_of(keys := read_keys(name, given))
    codes = (joint_codes([key.values], key.values.size)[0] for key in keys)
    return Clusters(tuple(x if null is None else np.where(null, -1, x) for x in codes))
