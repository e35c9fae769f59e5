#!/usr/bin/env bash
# Installs the last commit in each way that users do, and solves a problem outside the checkout.
set -euo pipefail
repository=$(git rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# try NAME WHAT-TO-INSTALL EXPECTED-WARNINGS
try() {
  "${PYTHON:-python3}" -m venv "$1"
  "$1/bin/pip" install -q --no-cache-dir "$2"
  "$1/bin/python" - "$1" "$3" <<'PYTHON'
import importlib.resources, sys, warnings
import gpulls
from gpulls._kernels.cuda.compiling import source

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        x = gpulls.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4]).check().x
assert abs(x - [5 / 6, 3 / 2]).max() < 1e-14, x
assert len(caught) == int(sys.argv[2]), [str(warning.message) for warning in caught]
assert (importlib.resources.files("gpulls") / "py.typed").is_file()
assert "gpulls_kernel" in source("kernel", "lstsq_qr")
print(sys.argv[1], "works", "without" if caught else "with", "kernels")
PYTHON
}

git clone -q "$repository" source
"${PYTHON:-python3}" -m venv builder
builder/bin/pip install -q build
builder/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

try wheel dist/*.whl 0
try git "git+file://$repository" 0
CC=no-such-compiler CXX=no-such-compiler try no-compiler dist/*.tar.gz 1
