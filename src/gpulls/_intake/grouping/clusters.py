"""The clusters of a regression, within which errors may be correlated."""

from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._intake.grouping.codes import joint_codes
from gpulls._intake.grouping.keys import nulls_of, read_keys


class Clusters(NamedTuple):
    """Whole numbers shaped as weights are, and −1 for a null key. Two ways of clustering have a
    third, for the rows that share both keys."""

    ways: tuple[Array, ...]

    @property
    def ndim(self) -> int:
        return int(self.ways[0].ndim)


def read_clusters(given: Any) -> Clusters:
    if isinstance(given, Clusters):
        return given
    if len(keys := read_keys("clusters", given)) > 2:
        raise ValueError(f"clusters has {len(keys)} columns of keys; give it one or two")
    columns, null = [key.values for key in keys], nulls_of(keys)
    ways = [[x] for x in columns] + [columns] * (len(columns) > 1)
    codes = (joint_codes(way, 1 << 62)[0] for way in ways)
    return Clusters(tuple(x if null is None else np.where(null, -1, x) for x in codes))
