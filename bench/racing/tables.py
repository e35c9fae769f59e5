"""Markdown for the benchmark's figures."""

import math


def markdown(heads: list[str], rows: list[list[str]], text: tuple[int, ...] = (0,)) -> str:
    """The columns that are not `text` are aligned as numbers."""
    rule = ["---" if column in text else "---:" for column in range(len(heads))]
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, rule, *rows))


def figure(value: float | None, digits: int = 2) -> str:
    if not value:
        return "" if value is None else "0"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(rounded)), 0)}f}"
