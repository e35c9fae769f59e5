"""Prints the table of docs/cuda.md, from NVRTC and from runs of the kernel source on the host."""

from stand_in.calls import launches
from stand_in.nvrtc import ARCHITECTURES, compile_for
from stand_in.state import machine

SHAPES = [(8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64)]
SHAPES += [(11, 3), (23, 5), (47, 11), (90, 23), (181, 45), (5, 9)]


def flops(m, n):
    """Folding every row through n reflectors, with b; the substitution; and the certificate."""
    if m < n:
        return 2 * n * m**2 + 4 * n * m + 2 * m**2
    return 2 * m * n**2 + 4 * m * n + 2 * m + 2 * n**2


def row(label, launch, count, n, operations):
    loaded, written = launch.loaded_bytes // count, 8 * n + 8 + 4 + 8 + 1
    registers = [compile_for(sm, launch.code, launch.options).registers for sm in ARCHITECTURES]
    cells = [
        label,
        launch.constants["GPULLS_TEAM"],
        " / ".join(map(str, registers)),
        f"{launch.shared_bytes / 1024:.1f}",
        f"{loaded:,}",
        f"{32 * launch.sectors // count:,}",
        written,
        f"{operations:,}",
    ]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    machine.shared_bytes, count = 99 << 10, 96
    for m, n in SHAPES:
        (launch,) = launches(m, n, count=count)
        row(f"{m}×{n}", launch, count, n, flops(m, n))
    (launch,) = launches(160, 7, count=count, shared=True)
    row("160×7, shared", launch, count, 7, 4 * 160 * 7 + 2 * 160 + 7**2)
    (launch,) = launches(160, 7, count=count, shared=True, weighted=True)
    row("160×7, weighted", launch, count, 7, flops(160, 7) + 160 * 9)


if __name__ == "__main__":
    main()
