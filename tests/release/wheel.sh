#!/usr/bin/env bash
# Builds a Linux wheel for PYTHON, repairs it into dist/, and runs the tests from it, outside the
# checkout. Arguments go to pytest.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PATH=$scratch/venv/bin:$PATH OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

"${PYTHON:-python3}" -m venv "$scratch/venv"
pip install -q --upgrade 'pip>=25.1' auditwheel patchelf
cd "$scratch"
CIBUILDWHEEL=1 pip wheel -q --no-deps --no-cache-dir --wheel-dir built "$repository"
auditwheel repair --wheel-dir repaired built/*.whl
if compgen -G 'repaired/*abi3*' >/dev/null; then
  pip install -q abi3audit
  abi3audit --strict repaired/*.whl
fi
mkdir -p "$repository/dist"
cp repaired/*.whl "$repository/dist"

cp -r "$repository"/{tests,docs,examples,bench,README.md,pyproject.toml} .
if python -c 'import sysconfig; exit(not sysconfig.get_config_var("Py_GIL_DISABLED"))'; then
  echo "astropy and polars have no wheels for a free-threaded Python, so these are left out:"
  sed -i -E '/^ +"(astropy|polars)",$/d' pyproject.toml
  while read -r file; do
    echo "  $file"
    set -- "$@" --ignore="$file"
  done < <(grep -rlIE '(import|from) (astropy|polars|holders)' tests/_* tests/project docs)
fi
pip install -q --no-compile --group test repaired/*.whl
python -m gpulls
python -m pytest -q -n auto --maxprocesses 4 --dist worksteal tests README.md docs "$@"
