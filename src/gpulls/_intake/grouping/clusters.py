"""The clusters of a regression, within which errors may be correlated."""

from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.records.outputs import Outputs
from gpulls._core.shapes import broadcast, inserted
from gpulls._intake.grouping.keys import joint_codes, nulls_of, read_keys


class Clusters(NamedTuple):
    """Whole numbers shaped as weights are, and −1 for a null key. Two ways of clustering have a
    third, for the rows that share both keys."""

    ways: tuple[Array, ...]


def read_clusters(given: Any) -> Clusters:
    if isinstance(given, Clusters):
        return given
    if len(keys := read_keys("clusters", given)) > 2:
        raise ValueError(f"clusters has {len(keys)} columns of keys; give it one or two")
    columns, null = [key.values for key in keys], nulls_of(keys)
    ways = [[x] for x in columns] + [columns] * (len(columns) > 1)
    codes = (joint_codes(way, 1 << 62)[0] for way in ways)
    return Clusters(tuple(x if null is None else np.where(null, -1, x) for x in codes))


def with_clusters(batch: Batch, outputs: Outputs, given: Any) -> Batch:
    """The batch with the clusters as its factors. It must be fresh from `batch_from_arguments`."""
    ways, axes, axis = read_clusters(given).ways, len(batch.grid), outputs.axis
    shape, whole = ways[0].shape, inserted(outputs.given_grid, axis, batch.m)
    if shape != (batch.m,) and (broadcast(shape, whole) != whole or shape[axis] != batch.m):
        raise ValueError(
            f"clusters of shape {shape} must have shape {(batch.m,)}, or that of y, {whole}; give "
            "each row a key, and for two ways pass a tuple of two columns"
        )
    lined = (x[(None,) * axes] if x.ndim == 1 else np.moveaxis(x, axis, -1) for x in ways)
    factors = tuple(map(outputs.in_order, lined))
    null = factors[0] < 0
    batch = batch._replace(
        factors=factors, masks=batch.masks + (null[..., None],) * bool(null.any())
    )
    return batch if set(null.shape[batch.matrix_axes : axes]) <= {1} else batch.apart()
