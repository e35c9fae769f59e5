"""Inputs and outputs of the Whittaker and Kalman smoothers.

The arrays of one record have the same batch axes first, with length 1 where they are broadcast.
"""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.shapes import Shape


class Series(NamedTuple):
    """The input of Whittaker smoothing of order n, in float64."""

    spans: Array  # (..., m, n): (t[i] − t[i−j−1]) / (j + 1), positive, and about 1 on average
    y: Array  # (..., m), with NaN in gaps
    weights: Array | None  # (..., m)
    lam: Array  # (...)

    @property
    def grid(self) -> Shape:
        weights = () if self.weights is None else self.weights.shape[:-1]
        shapes = self.spans.shape[:-2], self.y.shape[:-1], weights, self.lam.shape
        return np.broadcast_shapes(*shapes)


class Smoothed(NamedTuple):
    values: Array  # (..., m)
    status: Array


class StateSpace(NamedTuple):
    """After the batch axes, each array has an axis of steps: of length T, or 1 if it is constant.

    A root is lower triangular, and times its transpose it is the covariance.
    """

    z: Array  # (..., T, p), with NaN in gaps
    transition: Array  # (..., T, n, n)
    observation: Array  # (..., T, p, n)
    process_root: Array  # (..., T, n, n)
    observation_root: Array  # (..., T, p, p)
    initial_mean: Array  # (..., 1, n)
    initial_root: Array  # (..., 1, n, n)
    offset: Array | None  # (..., T, n)


class States(NamedTuple):
    mean: Array  # (..., T, n)
    cov: Array  # (..., T, n, n)
    loglike: Array
    status: Array
