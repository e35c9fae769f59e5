"""Arguments that belong to the coefficients: bounds, equalities and penalties."""

from typing import Any

from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.devices import home_of
from gpulls._core.records.outputs import Outputs
from gpulls._core.shapes import broadcast, inserted
from gpulls._intake.arguments import read_argument, read_real


def read_pair(name: str, given: Any, form: str) -> tuple[Any, Any]:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a tuple of two, {form}, not {given!r:.40}")
    return given[0], given[1]


def read_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's
        return bounds.lb, bounds.ub
    if isinstance(bounds, list) and all(isinstance(x, tuple) and len(x) == 2 for x in bounds):
        raise TypeError(
            "bounds must be (lower, upper), not a list of pairs; pass tuple(zip(*bounds))"
        )
    return read_pair("bounds", bounds, "(lower, upper)")


def _on_grid(name: str, x: Array, outputs: Outputs, own: int) -> Array:
    home_of({"the data": outputs.arrays[0], name: x})
    return outputs.in_order(x[(*(None,) * (len(outputs.grid) + own - x.ndim), ...)])


def numbers_like_status(name: str, given: Any, outputs: Outputs) -> Array:
    """On the grid, from a scalar or an array with a number for each problem."""
    x, grid = read_real(name, given).filled(), outputs.given_grid
    if (shape := tuple(x.shape)) and (len(shape) != len(grid) or broadcast(shape, grid) != grid):
        raise ValueError(
            f"{name} of shape {shape} must be a scalar, or broadcast on as many axes to {grid}, "
            "which has an entry for each series"
        )
    return _on_grid(name, x, outputs, 0)


def vectors_like_x(name: str, given: Any, length: int, outputs: Outputs) -> Array:
    """(*grid, length), from a scalar, one vector, or an array shaped as x is."""
    x = read_real(name, given).unmasked(name)
    shape, whole = tuple(x.shape), inserted(outputs.given_grid, outputs.axis, length)
    if shape not in ((), (1,), (length,)) and broadcast(shape, whole) != whole:
        raise ValueError(
            f"{name} of shape {shape} must be a scalar, or have shape {(length,)}, or broadcast on "
            f"as many axes to {whole}"
        )
    x = _on_grid(name, move_axis(x, outputs.axis, x.ndim - 1) if x.ndim > 1 else x, outputs, 1)
    return namespace(x).broadcast_to(x, (*x.shape[:-1], length))


def matrices_for_x(name: str, given: Any, n: int, outputs: Outputs, real: bool = True) -> Array:
    """(*grid, q, n), from one row, one matrix, or a batch with the first axes of the grid."""
    x = (read_real if real else read_argument)(name, given).unmasked(name)
    shape, grid = tuple(x.shape), outputs.given_grid
    own = grid[: max(len(shape) - 2, 0)]
    if shape[-1:] != (n,) or broadcast(shape[:-2], own) != own:
        raise ValueError(
            f"{name} of shape {shape} must have shape (q, {n}), with a column for each "
            f"coefficient, or batch axes before those that broadcast to {grid}"
        )
    if x.ndim > 2:
        x = x[(..., *(None,) * (len(grid) - len(own)), slice(None), slice(None))]
    return _on_grid(name, x, outputs, 2)
