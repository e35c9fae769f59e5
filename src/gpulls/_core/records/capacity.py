"""Refuses outputs that the host cannot hold.

Linux grants memory that it does not have, and kills the process once the pages are written.
"""

import math
import re
from contextlib import suppress
from pathlib import Path

_WORTH_A_LOOK = 1 << 28
_PROC, _CGROUP = Path("/proc"), Path("/sys/fs/cgroup")


def check_room(size: int) -> None:
    if size > _WORTH_A_LOOK and size > (room := min(_room(), 1 << 62)):
        raise MemoryError(
            f"the results need {size / 1e9:,.1f} GB, but at most {room / 1e9:,.1f} GB can be had; "
            "check that the shapes broadcast as you meant, or solve the batch in parts"
        )


def _room() -> float:
    """Never too little: other processes may yet free what they hold."""
    try:
        machine, own = _fields(_PROC / "meminfo"), _fields(_PROC / "self/status")
        memory = min(machine["MemTotal"], _container_limit())
        return max(memory + machine["SwapTotal"] - own["RssAnon"], 0)
    except (OSError, KeyError):  # not Linux, so an allocation that is too large will fail
        return math.inf


def _fields(path: Path) -> dict[str, int]:
    found = re.findall(r"^(\w+):\s+(\d+) kB$", path.read_text(errors="replace"), re.MULTILINE)
    return {name: 1024 * int(kibibytes) for name, kibibytes in found}


def _container_limit() -> float:
    """The least over the process's control groups, of either version, and those above them."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text(errors="replace").splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controller else "memory.max"
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((_CGROUP / controller / folder / name).read_text()))
    return min(limits)
