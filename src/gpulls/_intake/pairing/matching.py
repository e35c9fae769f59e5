"""Pairs the labelled arguments of a call, and warns where their labels disagree with the pairing.

Arguments pair by position, but for the named dimensions of DataArrays.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from gpulls._core.notices import warn
from gpulls._intake.pairing.axes import Arguments, Axes, Rule, Slot, ndim_of
from gpulls._intake.pairing.dimensions import by_name
from gpulls._intake.pairing.labels import Along, AxisLabels, LabelWarning, axes_of, labelled_parts
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading.libraries import column_names, is_data_array

# What a result or a stream keeps of the labels of its data: a length, labels and a name by slot.
Memory: TypeAlias = dict[Slot, tuple[int, Any, Any]]


class _Witness(NamedTuple):
    name: str
    along: Along


class Matched(NamedTuple):
    arguments: Arguments
    seen: Memory

    def memory(self, core: str) -> Memory:
        """The labels of the grid, and of these axes within a problem."""
        return {slot: x for slot, x in self.seen.items() if isinstance(slot, int) or slot in core}


def match(
    arguments: Arguments,
    rule: Rule,
    has_axis: bool,
    memory: Memory,
    owner: str,
    is_lined_up: bool = False,
) -> Matched:
    """Warnings point to the caller of the function that calls this."""
    try:
        is_sound = rule(arguments).ndim >= 0
    except (ArithmeticError, RecursionError, TypeError, ValueError):
        is_sound = False
    if not is_sound:  # the call itself has the words for that
        return Matched(arguments, {})
    known = {slot: dim for slot, (_, _, dim) in memory.items() if dim is not None}
    if not is_lined_up:
        arguments, has_axis = by_name(arguments, rule, has_axis, known)
    axes = rule(arguments)
    seen = _recalled(memory, owner)
    complaints = [*_disagreements(seen, _witnesses(arguments, axes))]
    if axes.is_series and not has_axis:
        complaints += _read_across(arguments)
    for complaint in complaints:
        warn(complaint, LabelWarning)
    return Matched(arguments, _remembered(seen))


def match_memories(ours: Memory, theirs: Memory, names: tuple[str, str]) -> Memory:
    """Matches the labels that are remembered for two streams that merge."""
    seen, other = _recalled(ours, names[0]), _recalled(theirs, names[1])
    for complaint in _disagreements(seen, ((slot, each[0]) for slot, each in other.items())):
        warn(complaint, LabelWarning)
    return _remembered(seen)


def _recalled(memory: Memory, owner: str) -> dict[Slot, list[_Witness]]:
    return {
        slot: [_Witness(owner, Along(length, None if labels is None else AxisLabels(labels), dim))]
        for slot, (length, labels, dim) in memory.items()
    }


def _remembered(seen: dict[Slot, list[_Witness]]) -> Memory:
    def merged(axes: list[Along]) -> tuple[int, Any, Any]:
        length = max(along.length for along in axes)
        labels = next((x.labels for x in axes if x.labels and x.length == length), None)
        return length, labels, next((x.dim for x in axes if x.dim is not None), None)

    return {slot: merged([each.along for each in found]) for slot, found in seen.items()}


def _witnesses(arguments: Arguments, axes: Axes) -> Iterator[tuple[Slot, _Witness]]:
    given = (name for name in arguments if name in axes.readers and name != "self")
    for name in sorted(given, key=lambda name: name != "t"):  # as advice is to reorder the later
        parts = coordinates_of(arguments[name]) if name == "t" else (arguments[name],)
        for i, x in enumerate(parts):
            for label, own in labelled_parts(f"t[{i}]" if len(parts) > 1 else name, x):
                slots = (axes.slots(name, ndim_of(x)) or ())[-len(own) :]
                for slot, along in zip(slots, own, strict=False):
                    # The two sides of a square matrix must differ in name.
                    kept = along._replace(dim=None) if str(slot).isupper() else along
                    if slot != "_" and (kept.labels or kept.dim is not None):
                        yield slot, _Witness(label, kept)


def _disagreements(
    seen: dict[Slot, list[_Witness]], witnesses: Iterator[tuple[Slot, _Witness]]
) -> Iterator[str]:
    """One for each argument at most. The first with labels, or with a name, is added to `seen`."""
    warned = set()
    for slot, new in witnesses:
        earlier = seen.setdefault(slot, [])
        argument = new.name.partition("[")[0]
        for old in earlier:
            if argument not in warned and (complaint := _compare(old, new)):
                warned.add(argument)
                yield complaint
        same = [old.along for old in earlier if old.along.length == new.along.length]
        has_labels, has_dim = any(x.labels for x in same), any(x.dim is not None for x in same)
        if (new.along.labels and not has_labels) or (new.along.dim is not None and not has_dim):
            earlier.append(new)


def _compare(first: _Witness, second: _Witness) -> str | None:
    (name, x), (other, y) = first, second
    if name == other or x.length != y.length or x.length == 1:
        return None
    bare = f"numpy.asarray({other})" if y.setter or y.dim is not None else ""
    if x.labels and y.labels:
        if (at := x.labels.first_difference(y.labels)) is None:
            return None
        said = (
            f"{name} and {other} are paired by position, but their labels disagree: at position "
            f"{at}, {name} has {x.labels.given[at]} and {other} has {y.labels.given[at]}"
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


def _read_across(arguments: Arguments) -> list[str]:
    """Time runs down a table, but a series has it on its last axis."""
    for name in ("y", "u"):
        x = arguments.get(name)
        *others, last = axes_of(x) or [Along(0)]
        if not others or (last.length == 1 and "axis" in arguments):
            continue
        axis: int | None = 0
        if is_data_array(x):
            axis = next((i for i, along in enumerate(others) if along.is_time()), None)
        if axis is None or last.is_time():
            continue
        what = "each row" if column_names(x) is not None else f"its dimension {last.dim!r}"
        mend = f"axis={axis}; to keep this reading, pass axis=-1"
        if "axis" not in arguments:
            mend = f"numpy.moveaxis(numpy.asarray({name}), {axis}, -1)"
        return [f"{name} has {what} read as a series; if time is on its axis {axis}, pass {mend}"]
    return []
