"""A tape as each device takes it: words for the CPU's interpreter, and source for CUDA."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.tape import Cell, Instruction, Store, Tape


@functools.cache
def operations() -> dict[str, int]:
    text = Path(__file__).with_name("operations.h").read_text(encoding="utf-8")
    return {name: i for i, name in enumerate(re.findall(r"^  X\((\w+),", text, re.MULTILINE))}


def _padded(instruction: Instruction) -> tuple[Cell, ...]:
    """Every operation takes three operands, and ignores those that it does not need."""
    return (*instruction.operands, *[Cell(Store.SCALARS, 0)] * 2)[:3]


@functools.lru_cache(maxsize=64)
def words_of(tape: Tape) -> Array:
    """Where each of the three parts ends, the factors, and five words for each instruction: its
    operation, its target and its operands. A cell is four times its number, plus its store."""
    parts = tape.move, tape.values, tape.slopes
    words = [*itertools.accumulate(map(len, parts)), *tape.factors]
    for x in itertools.chain(*parts):
        cells = (4 * cell.number + cell.store for cell in (x.to, *_padded(x)))
        words += [operations()[x.operation], *cells]
    return np.array(words, np.int32)


@functools.lru_cache(maxsize=64)
def source_of(tape: Tape) -> str:
    """The macros of model.h."""
    given = tape.n + tape.constants

    def name(cell: Cell) -> str:
        if cell.store == Store.COLUMNS:
            return f"column({cell.number:d})"
        if cell.store == Store.SLOTS:
            return f"out[{cell.number:d}]"
        if 0 <= cell.number - given < len(tape.literals):
            return tape.literals[cell.number - given].hex()
        return f"s[{cell.number:d}]"

    def statements(part: tuple[Instruction, ...]) -> str:
        assert all(x.operation in operations() for x in part)
        calls = (
            f"{name(x.to)} = do_{x.operation}({', '.join(map(name, _padded(x)))});" for x in part
        )
        return " ".join(calls)

    macros = {
        "PARAMETERS": tape.n,
        "NUMBERS": tape.constants,
        "SCALARS": tape.scalars,
        "SLOTS": tape.slots,
        "MOVE": statements(tape.move),
        "FACTORS": ", ".join(name(Cell(Store.SCALARS, i)) for i in tape.factors),
        "ROW": statements(tape.values + tape.slopes),
    }
    return "".join(f"#define GPULLS_MODEL_{key} {text}\n" for key, text in macros.items())
