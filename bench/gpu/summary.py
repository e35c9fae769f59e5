"""The tables of a report, in Markdown. `python -m gpu.summary FILE` prints those of a kept one."""

import functools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from racing import tables
from racing.tables import markdown

Row = dict[str, Any]
Cells = dict[str, Row]  # by contestant

REHEARSAL = "THIS IS NO MEASUREMENT. It is a rehearsal on the stand-in for a GPU, at toy sizes."
_STABLE_PEERS = "gelsBatched", "torch.linalg.lstsq", "lineax"
_LEAST_LEAD, _LEAST_PINNED_SHARE, _MOST_AUTO = 3, 0.7, 1.1
_ERRORS_SHOWN = 8
figure = functools.partial(tables.figure, digits=3)


def _least_copy_share(shape: str) -> float:
    return 0.7 if int(shape.partition("×")[2]) <= 8 else 0.35 if shape == "64×16" else 0


def _cells(rows: list[Row], kind: str, *keys: str) -> dict[tuple[str, ...], Cells]:
    found: dict[tuple[str, ...], Cells] = {}
    for row in rows:
        if row["kind"] == kind and "error" not in row:
            found.setdefault(tuple(row[key] for key in keys), {})[row["name"]] = row
    return found


def _each(cells: Cells, name: str, key: str = "seconds") -> float | None:
    """Nanoseconds for each problem."""
    return 1e9 * cells[name][key] / cells[name]["problems"] if name in cells else None


def _ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top and bottom else None


def _marked(value: float | None, least: float = 0, most: float = float("inf")) -> str:
    return figure(value) + " !" * (value is not None and not least <= value <= most)


class Lead(NamedTuple):
    """The figures of `lstsq` at one shape. The first two and the last are nanoseconds."""

    ours: float | None
    in_kernel: float | None
    copy_share: float | None
    over_stable: float | None
    over_normal: float | None
    over_cpu: float | None
    pinned_share: float | None
    auto: float | None
    under_jit: float | None


def rates_of(rows: list[Row]) -> dict[str, float]:
    return {name: x["bytes_per_second"] for name, x in _cells(rows, "rate").get((), {}).items()}


def leads(rows: list[Row]) -> dict[tuple[str, ...], Lead]:
    """By shape and type."""
    rates, found = rates_of(rows), {}
    for key, cells in _cells(rows, "race", "shape", "dtype").items():
        ours, first = _each(cells, "resident"), next(iter(cells.values()))
        sizes = [first.get(f"{x}_bytes", 0) / first["problems"] for x in ("input", "output")]
        stable = min(filter(None, (_each(cells, name) for name in _STABLE_PEERS)), default=None)
        found[key] = Lead(
            ours,
            _each(cells, "resident", "kernel_seconds"),
            _ratio(_ratio(1e9 * sum(sizes), ours), rates.get("copy")),
            _ratio(stable, ours),
            _ratio(_each(cells, "normal equations"), ours),
            _ratio(_each(cells, "cpu"), ours),
            _ratio(_ratio(1e9 * sizes[0], _each(cells, "host")), rates.get("pinned")),
            _ratio(_each(cells, "auto"), _each(cells, "cpu")),
            _each(cells, "jit"),
        )
    return found


def _race(rows: list[Row]) -> Iterator[str]:
    yield from (f"The {name} rate is {figure(x / 1e9)} GB/s." for name, x in rates_of(rows).items())
    lines = [
        [
            f"{shape} {dtype}",
            *map(figure, lead[:2]),
            _marked(lead.copy_share, _least_copy_share(shape)),
            _marked(lead.over_stable, _LEAST_LEAD),
            *map(figure, lead[4:6]),
            _marked(lead.pinned_share, _LEAST_PINNED_SHARE),
            _marked(lead.auto, most=_MOST_AUTO),
            figure(lead.under_jit),
        ]
        for (shape, dtype), lead in leads(rows).items()
    ]
    heads = ["`lstsq`", "ns", "in its kernel", "share of the copy rate"]
    heads += ["times the best stable peer", "the normal equations", "the CPU"]
    heads += ["host data, share of the pinned rate", "auto over CPU", "ns under `jax.jit`"]
    yield markdown(heads, lines)


def _fits(rows: list[Row]) -> str:
    lines = [
        [
            f"`{call}`, {shape}",
            *(figure(_each(cells, name)) for name in ("resident", "host", "cpu")),
            _marked(_ratio(_each(cells, "auto"), _each(cells, "cpu")), most=_MOST_AUTO),
        ]
        for (call, shape), cells in _cells(rows, "fit", "call", "shape").items()
    ]
    return markdown(["call", "resident, ns", "from the host", "CPU", "auto over CPU"], lines)


def _step(name: str, step: Row) -> list[str]:
    notes = [
        f"{x['tool']}: {'clean' if x['is_clean'] else 'errors'}" for x in _of(step, "sanitizer")
    ]
    for counts in _of(step, "counts")[-1:]:
        notes.append("{passed} passed, {failed} failed and {skipped} skipped".format(**counts))
        notes.append("{variants} kernels, {in_registers} in registers".format(**counts))
    if name == "check":
        notes += [line for line in step["output"].splitlines() if " cases agree" in line]
    return [name, step["status"], f"{step['seconds']:.0f}", "; ".join(notes)]


def _of(step: Row, kind: str) -> list[Row]:
    return [row for row in step["rows"] if row["kind"] == kind]


def _error(row: Row) -> str:
    about = (str(row[key]) for key in ("test", "call", "shape", "dtype", "name") if key in row)
    return f"- {', '.join(about)}: {row['error'].strip().splitlines()[-1][:100]}"


def summary(report: Row) -> str:
    steps = report["steps"]
    rows = [row for step in steps.values() for row in step["rows"]]
    errors = [row for row in rows if "error" in row]
    parts = [
        "{card}, with {host}, at commit {commit}, on {date}.".format(**report),
        'Times are for each problem, and "!" marks a figure that falls short of its target.',
        _fits(rows) if "fits" in steps else "",
        *(_race(rows) if "race" in steps else ()),
        "\n".join(map(_error, errors[:_ERRORS_SHOWN])),
        markdown(["step", "status", "seconds", "found"], [_step(*x) for x in steps.items()]),
    ]
    parts = parts if report["is_measurement"] else [REHEARSAL, *parts, REHEARSAL]
    return "\n\n".join(filter(None, parts))


if __name__ == "__main__":
    print(summary(json.loads(Path(sys.argv[1]).read_text())))
