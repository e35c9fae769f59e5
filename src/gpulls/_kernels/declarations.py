"""Reads kernels.toml, and writes the C++ that goes with it.

The build runs this file by itself, so it imports nothing but the standard library.
"""

import functools
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

HOME = Path(__file__).parent
TYPES = ("float32", "float64", "complex64", "complex128")

_OPERAND = re.compile(r"(\w+)([(\[])([\w,|]*)[)\]](?::(\w+))?(\??),?")
_ENTRIES = {"": "T", "real": "Real<T>", "int8": "signed char", "int32": "int", "int64": "Index"}
_ENTRIES |= {"any": "void"}


class Operand(NamedTuple):
    name: str
    core: tuple[
        str, ...
    ]  # each the name of a size, or "1", or either: "m|1"; or "_" for any length
    kind: str  # "" for the type of the call, "real" for its real type, an integer type, or "any"
    streamed: bool  # read a block of rows at a time
    optional: bool
    written: bool


class Forms(NamedTuple):
    """Which forms the kernel may take on CUDA."""

    folds: bool = False  # whether it folds rows into a triangle, unless its plan is wide
    columns: int = 0  # the largest n for which a thread keeps the work space in registers
    numbers: int = 0  # the most real numbers in that, where it does not fold
    folded_numbers: int = 0  # the most float64 numbers where it does, if there is a limit
    unrolled: int = 0  # the largest n for which its loops unroll over shared memory
    alone: bool = False  # whether a thread always has a problem to itself
    local: bool = False  # whether that thread then never keeps its work space in shared memory
    constant: str = ""  # an option that is compiled into even the general form


class Kernel(NamedTuple):
    name: str
    header: str
    operands: tuple[Operand, ...]
    sizes: tuple[str, ...]
    flags: tuple[str, ...]  # the options, and whether each optional operand is there
    scalars: tuple[str, ...]
    types: tuple[str, ...]
    cuda: Forms


def declare(name: str, table: dict[str, Any]) -> Kernel:
    operands = []
    for written, side in enumerate(table["signature"].split("->")):
        for text in side.split():
            if not (parts := _OPERAND.fullmatch(text)) or (parts[4] or "") not in _ENTRIES:
                raise ValueError(f"the signature of {name} has the malformed operand {text}")
            core = tuple(filter(None, parts[3].split(",")))
            marks = parts[2] == "[", bool(parts[5]), bool(written)
            operands.append(Operand(parts[1], core, parts[4] or "", *marks))
    sizes = dict.fromkeys(re.findall("[a-z]+", " ".join(a for x in operands for a in x.core)))
    flags = (*(f"has_{x.name}" for x in operands if x.optional), *table.get("options", ()))
    rest = tuple(table.get("scalars", ())), tuple(table.get("types", TYPES))
    cuda = Forms(**table.get("cuda", {}))
    return Kernel(name, table["header"], tuple(operands), tuple(sizes), flags, *rest, cuda)


@functools.cache
def declarations() -> dict[str, Kernel]:
    import tomllib  # not for every import of gpulls

    tables = tomllib.loads((HOME / "kernels.toml").read_text(encoding="utf-8"))
    return {name: declare(name, tables.get(x.get("like"), {}) | x) for name, x in tables.items()}


def struct_of(kernel: Kernel) -> str:
    """jobs.py packs a Call in this order."""
    settings = [f"Index {name};" for name in kernel.sizes + kernel.flags]
    settings += [f"double {name};" for name in kernel.scalars]
    operands = (
        f"Operand<{_ENTRIES[x.kind]}, {place}> {x.name};" for place, x in enumerate(kernel.operands)
    )
    rows = next((f"s.{x.core[0]}" for x in kernel.operands if x.streamed), "0")
    return f"""namespace gpulls::declared {{
struct {kernel.name} : Kernel {{
  struct Settings {{ {" ".join(settings)} }};
  template <class T> struct Call {{ Grid grid; {" ".join(operands)} Settings settings; }};
  static constexpr int kOperands = {len(kernel.operands)};
  static_assert(kOperands <= kMostOperands);
  template <class T> static constexpr bool kTakes = kIsOneOf<T, {", ".join(kernel.types)}>;
  GPULLS_INLINE static Index streamed_rows([[maybe_unused]] const Settings& s) {{ return {rows}; }}
}};
}}
namespace gpulls::kernels {{ struct {kernel.name}; }}
"""


def declared_header(wanted: Collection[Kernel]) -> str:
    """Every struct, as kernels name each other's, and the arithmetic of those that are wanted."""
    return (
        '#include "support/kernel.h"\n'
        + "".join(map(struct_of, declarations().values()))
        + "".join(f'#include "{kernel.header}"\n' for kernel in wanted)
        + f"#define GPULLS_EACH_KERNEL(X) {' '.join(f'X({kernel.name})' for kernel in wanted)}\n"
    )


def write_families(folder: Path) -> list[str]:
    """A header for each family of kernels, which is a folder of their arithmetic.

    A file that is as it should be keeps its date, so that its family is not compiled again.
    """
    families: dict[str, list[Kernel]] = {}
    for kernel in declarations().values():
        families.setdefault(kernel.header.partition("/")[0], []).append(kernel)
    for name, kernels in families.items():
        path, text = folder / name / "declared.h", declared_header(kernels)
        if not path.exists() or path.read_text() != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    return sorted(families, key=lambda name: -len(families[name]))  # the slowest to compile first


if __name__ == "__main__":
    print(*write_families(Path(sys.argv[1])), sep=";", end="")
