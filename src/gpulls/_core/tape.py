"""A model and its derivatives as a list of instructions, which every device can run."""

from enum import IntEnum
from typing import NamedTuple


class Store(IntEnum):
    SCALARS = 0  # one number for each fit: its parameters, its constants, and then results
    SLOTS = 1  # a number for each row: the n derivatives, the values, a spare, and then results
    COLUMNS = 2  # a number for each row that is given, such as a coordinate


class Cell(NamedTuple):
    store: Store
    number: int


class Instruction(NamedTuple):
    operation: str  # as in _kernels/curves/operations.h
    to: Cell
    operands: tuple[Cell, ...]


class Tape(NamedTuple):
    """It holds no number that came from the model, so other constants give the same tape."""

    n: int
    constants: int  # how many scalars follow the parameters
    literals: tuple[float, ...]  # the scalars after those, which the rules of calculus bring
    move: tuple[Instruction, ...]  # what depends on no row
    values: tuple[Instruction, ...]
    slopes: tuple[Instruction, ...]
    factors: tuple[int, ...]  # the scalar by which each derivative is yet to be multiplied
    scalars: int
    slots: int
