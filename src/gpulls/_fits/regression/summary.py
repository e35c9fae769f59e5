"""The table of one regression."""

from typing import Any

from gpulls._core.status import Status


def table(fit: Any, title: str, names: list[str]) -> str:
    """The printed summary for the `Estimates` of one problem, in NumPy arrays."""
    limits = fit.conf_int()
    columns = [["", *names]]
    for head, values, digits in (
        ("coef", fit.coef, 6),
        ("stderr", fit.stderr, 4),
        (fit._statistic, fit.tvalues, 4),
        ("p", fit.pvalues, 3),
        ("2.5%", limits[:, 0], 4),
        ("97.5%", limits[:, 1], 4),
    ):
        columns.append([head, *(f"{value:.{digits}g}" for value in values)])
    widths = [max(map(len, column)) for column in columns]
    rows = (
        name.ljust(widths[0])
        + "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
        for name, *cells in zip(*columns, strict=True)
    )
    return "\n".join(
        [
            f"{title}: {Status(int(fit.status)).name}",
            *fit._description(),
            "",
            *rows,
        ]
    )
