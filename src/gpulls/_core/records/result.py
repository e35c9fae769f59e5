"""The records that public functions return."""

from dataclasses import fields, replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from gpulls._core.arrays import Array, is_dask_array, to_numpy
from gpulls._core.records import storing
from gpulls._core.records.printing import count_statuses, describe
from gpulls._core.status import ADVICE, NONFINITE, Status

_INDICES_SHOWN = 5


class Result:
    """A record with a `status` array, read by attribute so that it can grow.

    No field is keyword-only, as Dask rebuilds a dataclass by position.
    """

    status: Array
    _advice: ClassVar[dict[Status, str]] = ADVICE
    _methods: ClassVar[tuple[str, ...]] = ()
    # If its methods take data: the axes within a problem whose labels it keeps, with the grid's.
    _remembers: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gpulls."):
            cls.__module__ = "gpulls"  # which pickles name, wherever the class may move

    def __getstate__(self) -> dict[str, Any]:
        return storing.to_state(self) | {"labels": self._labels}

    def __setstate__(self, state: Any) -> None:
        vars(self).update(vars(storing.from_state(type(self), state)))
        self._remember(state.get("labels", {}))

    @property
    def _labels(self) -> dict[Any, Any]:
        """No field, as they hold no array that Dask or a device should see."""
        labels: dict[Any, Any] = vars(self).get("_memory", {})
        return labels

    def _remember(self, labels: dict[Any, Any]) -> None:
        vars(self)["_memory"] = labels

    @classmethod
    def _make(cls, *values: Any) -> Self:
        """From a record of arrays and then the private fields, whose sum mypy cannot count."""
        return cls(*values)

    def _names(self) -> list[str]:
        names = (field.name for field in fields(self))  # type: ignore[arg-type]
        return [name for name in names if not name.startswith("_")]

    def _refuse_position(self, *_: object) -> NoReturn:
        names = ", ".join(f".{name}" for name in (*self._names(), *self._methods))
        raise TypeError(
            f"{type(self).__name__} cannot be unpacked or indexed; read its fields by name: {names}"
        )

    __iter__ = __getitem__ = _refuse_position

    def _checked_status(self) -> Array:
        return to_numpy(self.status)

    def _for_stacking(self) -> Self:
        """The same result, with no private field whose own axes depend on the data."""
        return self

    def _with_axis(self, axis: int) -> Self:
        """The same fields, read as having their vectors on this axis."""
        return replace(self, _axis=axis)  # type: ignore[type-var]

    def _for_single_precision(self) -> Self:
        """The same result, with no private field that would be spoilt by rounding to float32."""
        return self

    def compute(self, **keywords: Any) -> Self:
        """For a result of Dask arrays: all its fields, from one pass. Any other is returned as is.

        The keywords go to `dask.compute`.
        """
        if not is_dask_array(self.status):
            return self
        import dask

        computed: Self = dask.compute(self, **keywords)[0]
        computed._remember(self._labels)
        return computed

    def check(self) -> Self:
        """Return this result, or raise `LinAlgError` if any problem failed.

        A rank-deficient problem has a valid answer, and is no failure.
        """
        status = self._checked_status()
        failures = np.count_nonzero(status >= NONFINITE)
        if failures == 0:
            return self
        lines = [f"{failures} of {status.size} problems failed."]
        for code, advice in self._advice.items():
            where = np.flatnonzero(status == int(code))
            if where.size:
                place = _list_indices(where, status.shape)
                lines.append(f"{where.size} {code.name}{place}: {advice}.")
        raise np.linalg.LinAlgError("\n".join(lines))

    def __repr__(self) -> str:
        shown = {name: describe(getattr(self, name), name == "status") for name in self._names()}
        shown["also"] = ", ".join((*self._methods, "check()"))
        width = max(map(len, shown)) + 2
        lines = (
            f"{name:>{width}}: " + text.replace("\n", "\n" + " " * (width + 2))
            for name, text in shown.items()
        )
        return "\n".join((f"{type(self).__name__}: {count_statuses(self.status)}", *lines))


def _list_indices(flat: Array, shape: tuple[int, ...]) -> str:
    if not shape:
        return ""
    indices = np.transpose(np.unravel_index(flat[:_INDICES_SHOWN], shape)).tolist()
    shown = [str(tuple(index) if len(shape) > 1 else index[0]) for index in indices]
    return " at " + ", ".join(shown + ["..."] * (flat.size > _INDICES_SHOWN))
