"""What the fits of points share."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._fits.solutions import FitResult
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale


def shares_points(batch: Batch) -> bool:
    return all(length == 1 for t in batch.factors for length in t.shape[:-1])


def shaped_for(points: tuple[Contents, ...], values: Array, axis: int) -> Array:
    """Predicted values in the caller's shape. One point, given as a scalar, takes no axis."""
    if any(point.values.ndim for point in points):
        return values
    return namespace(values).squeeze(values, axis=axis)


@dataclass(frozen=True, eq=False, repr=False)
class CurveResult(FitResult[ArrayT]):
    _scales: tuple[Scale, ...]

    _methods: ClassVar[tuple[str, ...]] = ("predict(t)",)

    def _read(self, design: Any) -> tuple[Contents, ...]:
        return read_points(design, self._scales)
