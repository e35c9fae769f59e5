"""A result as HTML: a table of its first problems, however large the batch."""

import html
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, is_abstract, is_dask_array
from gpulls._core.records.export import Variable, columns_of, index_columns
from gpulls._core.records.naming import Ruler, as_array
from gpulls._core.records.printing import count_statuses, describe
from gpulls._core.status import Status

_PROBLEMS, _ENTRIES, _LONGEST_LABEL = 8, 6, 40
# No colours, so that it suits any theme.
_CELL = "padding:0.15em 0.6em;white-space:nowrap;text-align:"


def _text(x: Any) -> str:
    """Names come from the caller's data. A notebook would also read dollars as mathematics."""
    return html.escape(str(x)).replace("$", "<span>$</span>")


def _cell(tag: str, x: Any, align: str = "right", span: int = 1) -> str:
    return f'<{tag} colspan="{span}" style="{_CELL}{align}">{_text(x)}</{tag}>'


def _short(label: Any) -> str:
    text = str(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else label)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _rows(rows: Iterable[Iterable[str]]) -> str:
    return "".join(f"<tr>{''.join(cells)}</tr>" for cells in rows)


def to_html(title: str, variables: Mapping[str, Variable], methods: Iterable[str]) -> str:
    status = variables["status"].values
    if is_dask_array(status) or is_abstract(status):
        lines = ((name, describe(x.values, False)) for name, x in variables.items())
        table, note = _rows((_cell("th", x), _cell("td", y, "left")) for x, y in lines), ""
    else:
        table, note = _first_problems(variables)
    return (
        '<div class="gpulls tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{title}</strong>: {count_statuses(status)}</p>"
        '<div style="overflow-x:auto">'
        f'<table style="border-collapse:collapse">{table}</table></div>'
        f"<p><small>{note}Also: {_text(', '.join(methods))}</small></p></div>"
    )


def _first_problems(variables: Mapping[str, Variable]) -> tuple[str, str]:
    """The table, and what it leaves out."""
    shape, room = tuple(variables["status"].values.shape), _PROBLEMS
    box: list[int] = []
    for length in reversed(shape):  # the least box at the corner that has the first problems
        box.insert(0, min(length, room))
        room = -(-room // max(length, 1))
    shown = {name: _corner(x, box) for name, x in variables.items()}
    count = min(math.prod(box), _PROBLEMS)
    index = index_columns(shown["status"].rulers, box, np.arange(count))
    columns = [*columns_of(shown)]
    fields = [(name, len([*own])) for name, own in itertools.groupby(x[0] for x in columns)]
    head = [
        [*(_cell("th", "") for _ in index), *(_cell("th", x, "center", n) for x, n in fields)],
        [_cell("th", _short(x)) for x in (*index, *(label for _, label, _ in columns))],
    ]
    body = [
        [
            *(_cell("th", _short(labels[i])) for labels in index.values()),
            *(_cell("td", _number(name, values[i])) for name, _, values in columns),
        ]
        for i in range(count)
    ]
    note = f"The first {count} of {math.prod(shape):,} problems. " * (count < math.prod(shape))
    if any(
        shown[name].values.shape[i] < x.values.shape[i]
        for name, x in variables.items()
        for i in x.own
    ):
        note += "Only the first entries of a long field are shown. "
    return f"<thead>{_rows(head)}</thead><tbody>{_rows(body)}</tbody>", note


def _corner(x: Variable, box: list[int]) -> Variable:
    grid, most = iter(box), _ENTRIES if len(x.own) < 2 else 2
    lengths = [min(n, most) if i in x.own else next(grid) for i, n in enumerate(x.values.shape)]
    rulers = (
        Ruler(ruler.dim, tuple((name, as_array(labels[:n])) for name, labels in ruler.keys))
        for ruler, n in zip(x.rulers, lengths, strict=True)
    )
    return Variable(x.values[(*map(slice, lengths), ...)], tuple(rulers), x.own)


def _number(name: str, x: Array) -> str:
    if name == "status":
        return Status(int(x)).name
    return str(x) if x.dtype.kind in "iu" else f"{x:.5g}"
