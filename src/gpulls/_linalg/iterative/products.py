"""Calls the `matvec` and `rmatvec` of `lsmr`, and checks what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import Precision, precision_of
from gpulls._core.shapes import Shape
from gpulls._intake.arguments import read_argument
from gpulls._portable.elementary import in_c_order


def _product(name: str, function: Callable[[Any], Any], x: Array, length: int | None) -> Array:
    found = read_argument(f"the result of {name}", function(x)).filled()
    refuse_gradient("lsmr", {f"the result of {name}": found})
    shape, grid = tuple(found.shape), tuple(x.shape[:-1])
    if not shape or shape != (*grid, shape[-1] if length is None else length):
        wanted = ", ".join(map(str, (*grid, "n" if length is None else length)))
        raise ValueError(
            f"{name} returned shape {shape} for vectors of shape {tuple(x.shape)}, but must return "
            f"({wanted}{'' if grid else ','}): a vector for each problem, on the last axis"
        )
    return found


def probe(rmatvec: Callable[[Any], Any], batch: Batch, place: Place) -> tuple[int, Precision]:
    """n, and the precision that the operator answers in."""
    dtype = batch.precision.dtype(place.xp)
    zeros = place.xp.zeros((*batch.grid, batch.m), dtype=dtype, device=place.device)
    found = _product("rmatvec", rmatvec, zeros, None)
    if found.shape[-1] == 0:
        raise ValueError("rmatvec returned empty vectors, so there is nothing to fit")
    return found.shape[-1], precision_of(found)


class Product(NamedTuple):
    """One of the callbacks, for vectors with one batch axis."""

    name: str
    function: Callable[[Any], Any]
    grid: Shape
    takes: int
    gives: int
    precision: Precision
    place: Place

    def __call__(self, x: Array) -> Array:
        xp, count = self.place.xp, x.shape[0]
        x = xp.astype(in_c_order(xp, x), x.dtype, copy=True)  # it may work in place
        found = _product(
            self.name, self.function, xp.reshape(x, (*self.grid, self.takes)), self.gives
        )
        if precision_of(found).complex and not self.precision.complex:
            raise TypeError(f"{self.name} returned complex values, so pass a complex b")
        return xp.reshape(self.place.put(found, self.precision), (count, self.gives))
