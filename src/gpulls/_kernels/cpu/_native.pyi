from typing import Any

def instruction_sets() -> list[str]: ...
def run(
    kernel: str,
    arrays: dict[str, Any],
    grid: tuple[int, ...],
    matrix_axes: int,
    m: int,
    n: int,
    observed: int,
    single: bool,
    omit_nan: bool,
    adjoint: bool,
    tolerances: tuple[float, float, float, float],
    instruction_set: int,
    threads: int,
    /,
) -> None: ...
