"""The wheels that an offline GPU machine lacks, and the commit that they came with.

`python -m gpu.kit FOLDER` notes the commit there, as the tree may travel without its history. It
also copies in NIST's problems, if the environment names their folders.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from racing import machine
from racing.machine import ROOT

_STAMP, _DATA_VARIABLES = "commit.json", ("GPULLS_NIST_DIR", "GPULLS_NIST_NONLINEAR_DIR")


def install(kit: Path, scratch: Path) -> Path:
    """Returns a folder of packages. Only the compiled part of gpulls is the wheel's, so an edit
    of Python or CUDA code needs no new kit."""
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-compile"]
    site, wheels = scratch / "site", sorted(kit.glob("*.whl"))
    subprocess.run([*pip, "--disable-pip-version-check", "--target", site, *wheels], check=True)
    shutil.copytree(ROOT / "src/gpulls", site / "gpulls", dirs_exist_ok=True)
    for name in _DATA_VARIABLES:
        if (kit / name).exists():
            os.environ[name] = str(kit.resolve() / name)
    return site


def _digest() -> str:
    """Of the code that a report runs."""
    paths = (path for top in ("src", "bench", "tests") for path in (ROOT / top).rglob("*"))
    sources = sorted(path for path in paths if path.suffix in (".py", ".h", ".cu", ".toml"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def commit(kit: Path | None) -> str:
    """It ends in "-dirty" if the code has changed since."""
    if (ROOT / ".git").exists():
        return machine.commit()
    if kit is None:
        return "unknown"
    noted = json.loads((kit / _STAMP).read_text())
    has_changed = noted["digest"] != _digest() and not noted["commit"].endswith("-dirty")
    return noted["commit"] + "-dirty" * has_changed


def complete(kit: Path) -> None:
    (kit / _STAMP).write_text(json.dumps({"commit": commit(None), "digest": _digest()}))
    for name in filter(os.environ.get, _DATA_VARIABLES):
        (kit / name).mkdir(exist_ok=True)
        for file in Path(os.environ[name]).glob("*.dat"):
            shutil.copyfile(file, kit / name / file.name)


if __name__ == "__main__":
    complete(Path(sys.argv[1]))
