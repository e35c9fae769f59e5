from typing import Any

def instruction_sets() -> list[str]: ...
def lanes(kernel: str, kind: int, instruction_set: int, /) -> int: ...
def least_size(kernel: str, kind: int, settings: bytes, /) -> int: ...
def run(
    kernel: str,
    kind: int,
    job: bytes,
    arrays: tuple[Any, ...],
    instruction_set: int,
    threads: int,
    /,
) -> None: ...
