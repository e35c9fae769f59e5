"""Pairs the labelled operands of a call, and warns where their labels disagree with the pairing.

Rows and problems pair by position, but for the named dimensions of DataArrays. What belongs to the
coefficients or to the groups is put in their order by its labels.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpulls._core.notices import warn
from gpulls._core.records.naming import Ruler
from gpulls._core.signature import OWNER, Entry, Signature
from gpulls._intake.pairing.axes import GROUPS, Axes, Operands, Slot, given, ndim_of, parts_of
from gpulls._intake.pairing.labels import (
    Along,
    AxisLabels,
    LabelWarning,
    axes_of,
    has_labels,
    labelled_parts,
    reordered,
)
from gpulls._intake.reading.libraries import is_data_array, is_table


class _Witness(NamedTuple):
    name: str
    along: Along


class Pairing:
    """What has been seen of each slot: the first labels, and the first name of a dimension."""

    def __init__(self) -> None:
        self._seen: dict[Slot, list[_Witness]] = {}
        self._warned: set[str] = set()

    def recall(self, name: str, rulers: Mapping[Slot, Ruler], shape: Sequence[int] = ()) -> None:
        """Adds what a result, a stream or the groups hold. `shape` is that of their problems."""
        for slot, ruler in rulers.items():
            labels = AxisLabels.of(ruler) if ruler.keys else None
            length = len(labels) if labels else dict(enumerate(shape)).get(slot)  # type: ignore[arg-type]
            self.add(slot, name, Along(length, labels, ruler.dim if ruler.binds else None))

    def match(self, signature: Signature, operands: Operands, axes: Axes) -> Operands:
        """The operands, with those in order that go by their labels."""
        found = dict(operands)
        for entry, x in given(signature, operands):
            parts = parts_of(entry, x)
            names = [f"{entry.label}[{i}]" for i in range(len(parts))]
            own = tuple(
                self._matched(entry, name, part, axes, operands.get(OWNER))
                for name, part in zip(names if parts[1:] else [entry.label], parts, strict=False)
            )
            if not entry.in_rows:
                found[entry.name] = own if entry.kind == "list" else own[0]
        return found

    def _matched(self, entry: Entry, name: str, x: Any, axes: Axes, owner: Any) -> Any:
        if not has_labels(x):
            return x
        are_keys = entry.kind == "keys" and is_table(x)  # a column of each
        if not (slots := (*entry.core, "_") if are_keys else axes.slots(entry, ndim_of(x))):
            return x
        if owner is not None and len(entry.core) > 1 and owner._picks_columns(x):
            slots = (*slots[:-1], "_")
        x = x if entry.in_rows else self._in_order(name, x, slots)
        for label, own in labelled_parts(name, x):
            for slot, along in zip(slots[-len(own) :], own, strict=False):
                if isinstance(slot, str) and slot.isupper():  # its sides must differ in name
                    slot, along = slot.lower(), along._replace(dim=None)
                if slot == GROUPS:  # whatever the dimension is called, and positions are no keys
                    labels = (
                        None if along.labels is None or along.labels.are_places else along.labels
                    )
                    along = along._replace(labels=labels, dim=None)
                if slot != "_":
                    self.add(slot, label, along)
        return x

    def _in_order(self, name: str, x: Any, slots: Sequence[Slot]) -> Any:
        if isinstance(x, list | tuple):
            items = [self._in_order(name, item, slots[1:]) for item in x]
            return items if has_labels(x) else x
        for axis, (slot, along) in enumerate(zip(slots, axes_of(x) or (), strict=False)):
            wanted = next((x for x in self._seen.get(slot, ()) if x.along.labels), None)
            if slot in ("n", GROUPS) and along.labels and wanted and wanted.along.labels:
                x = by_labels(name, x, axis, along.labels, wanted.name, wanted.along.labels)
        return x

    def add(self, slot: Slot, name: str, along: Along) -> None:
        """Warns once for each operand at most, at the line of the caller of gpulls."""
        if not along.labels and along.dim is None:
            return
        earlier, operand = self._seen.setdefault(slot, []), name.partition("[")[0]
        for old in earlier:
            if operand not in self._warned and (complaint := _compare(old, _Witness(name, along))):
                self._warned.add(operand)
                warn(complaint, LabelWarning)
        same = [old.along for old in earlier if old.along.length in (None, along.length)]
        is_labelled, is_named = any(x.labels for x in same), any(x.dim is not None for x in same)
        if (along.labels and not is_labelled) or (along.dim is not None and not is_named):
            earlier.append(_Witness(name, along))

    def ruler(self, slot: Slot, length: int | None = None) -> Ruler:
        """Labels of another length were those of an axis that has been broadcast."""
        seen = [each.along for each in self._seen.get(slot, ())]
        length = max((x.length or 0 for x in seen), default=0) if length is None else length
        labels = next((x.labels for x in seen if x.labels and x.length == length), None)
        dim = next((x.dim for x in seen if x.dim is not None), None)
        return Ruler(dim, (), dim is not None) if labels is None else labels.as_ruler(dim)


def by_labels(
    name: str, x: Any, axis: int, labels: AxisLabels, whose: str, wanted: AxisLabels
) -> Any:
    """`x` with the wanted entries along this axis, if it has them all. Else it stays as it is."""
    if len(labels) == len(wanted) and (
        labels.are_places or labels.first_difference(wanted) is None
    ):
        return x
    if (places := labels.places_of(wanted)) is not None:
        return reordered(x, axis, places)
    if len(labels) == 1 < len(wanted) and wanted.places_of(labels) is not None:
        warn(
            f"{name} has an entry for {labels[0]} alone, which is used for all {len(wanted)} of "
            f"{whose}; give it one for each, or pass numpy.asarray({name})",
            LabelWarning,
        )
    return x


def by_names(name: str, x: Any, axis: int, whose: str, names: Sequence[Any]) -> Any:
    """`by_labels`, with a warning if other labels than these names are then paired by position."""
    if not names or not (labels := (axes_of(x) or [Along(0)] * (axis + 1))[axis].labels):
        return x
    x = by_labels(name, x, axis, labels, whose, wanted := AxisLabels(list(names)))
    along = (axes_of(x) or ())[axis]
    if along.labels and not along.labels.are_places:
        check_paired((whose, Along(len(wanted), wanted)), (name, along))
    return x


def check_paired(*axes: tuple[str, Along]) -> None:
    """Warns if the labels of these axes, each with the name of its argument, disagree."""
    pairing = Pairing()
    for name, along in axes:
        pairing.add(0, name, along)


def _compare(first: _Witness, second: _Witness) -> str | None:
    (name, x), (other, y) = first, second
    if name == other or x.length not in (None, y.length) or y.length == 1:
        return None
    bare = f"numpy.asarray({other})" if y.setter or y.dim is not None else ""
    if x.labels and y.labels:
        if (at := x.labels.first_difference(y.labels)) is None:
            return None
        said = (
            f"{name} and {other} are paired by position, but their labels disagree: at position "
            f"{at}, {name} has {x.labels[at]} and {other} has {y.labels[at]}"
        )
        if not y.setter:
            return f"{said}; give both their data in one order"
        labels = x.getter.format(name) if x.getter else "labels"
        source = "" if x.getter else f" with the labels of {name}"
        mend = f"to pair them by label, pass {y.setter.format(other, labels)}{source}"
    elif None not in (x.dim, y.dim) and x.dim != y.dim:
        said = (
            f"the dimension {x.dim!r} of {name} and the dimension {y.dim!r} of {other} are paired "
            "by position, though their names differ"
        )
        mend = f"if they are one dimension, pass {other}.rename({{{y.dim!r}: {x.dim!r}}})"
    else:
        return None
    return f"{said}; {mend}" + f"; to keep this pairing, pass {bare}" * bool(bare)


def check_read_across(series: Iterable[tuple[str, Any]], takes_axis: bool) -> None:
    """Time runs down a table, but a series has it on its last axis."""
    for name, x in series:
        *others, last = axes_of(x) or [Along(0)]
        if not others or (last.length == 1 and takes_axis):
            continue
        axis: int | None = 0
        if is_data_array(x):
            axis = next((i for i, along in enumerate(others) if along.is_time()), None)
        if axis is None or last.is_time():
            continue
        what = "each row" if is_table(x) else f"its dimension {last.dim!r}"
        mend = f"axis={axis}; to keep this reading, pass axis=-1"
        if not takes_axis:
            mend = f"numpy.moveaxis(numpy.asarray({name}), {axis}, -1)"
        said = f"{name} has {what} read as a series"
        warn(f"{said}; if time is on its axis {axis}, pass {mend}", LabelWarning)
        return
