"""Refuses a gradient that PyTorch would give as NaN, for a function that is not a layer.

PyTorch differentiates each step of such a function, and a step may have a corner where the answer
has none, as the QR of a singular matrix does.
"""

import sys
from typing import Any, TypeVar

from gpulls._core.arrays import Array, is_torch_array, unwrapped
from gpulls._core.records.result import Result
from gpulls._core.status import NONFINITE
from gpulls._pipeline.trees import Path, arrays_in, map_arrays, name_of

_Found = TypeVar("_Found")


def _is_recorded(x: Array) -> bool:
    return bool(is_torch_array(x) and x.requires_grad)


def _is_finite(x: Array | None) -> bool:
    return x is None or bool(unwrapped(x).isfinite().all())


class Watch:
    """A NaN is no news if a problem failed, or if the loss itself sent one back."""

    def __init__(self, function: str) -> None:
        self._function, self._has_failed, self._was_sent_nan = function, True, False

    def inputs(self, arguments: Any) -> Any:
        """The same arguments, as views whose gradients are looked at."""
        if "torch" not in sys.modules:
            return arguments

        def watched(path: Path, x: Array) -> Array:
            if _is_recorded(x) and (x := x.view_as(x)).requires_grad:
                x.register_hook(lambda gradient: self._check(name_of(path), gradient))
            return x

        return map_arrays(watched, arguments)

    def outputs(self, found: _Found) -> _Found:
        if recorded := [x for x in arrays_in(found).values() if _is_recorded(x)]:
            if isinstance(found, Result):
                self._has_failed = bool((unwrapped(found.status) >= NONFINITE).any())
            else:
                self._has_failed = any(bool(unwrapped(x).isnan().any()) for x in recorded)
        for x in recorded:
            x.register_hook(self._note)
        return found

    def _note(self, gradient: Array) -> None:
        self._was_sent_nan = self._was_sent_nan or not _is_finite(gradient)

    def _check(self, name: str, gradient: Array) -> None:
        if not (self._has_failed or self._was_sent_nan or _is_finite(gradient)):
            raise ValueError(
                f"{self._function} has no gradient with respect to {name} at these data, as when a "
                "matrix is rank-deficient or has equal singular values; lstsq, pinv and project "
                "have one at any rank"
            )
