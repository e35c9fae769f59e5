#!/usr/bin/env bash
# Runs the suite against an installed wheel, on the oldest and a recent Python, each with the oldest
# dependencies that pyproject.toml declares and with the newest. VERSIONS may name other Pythons.
set -euo pipefail
cd "$(dirname "$0")/../.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
oldest=(numpy==2.1.0 array-api-compat==1.12.0 narwhals==2.0.0 lazy-loader==0.4 'dask[array,distributed]==2025.1.0')
export OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

find_python() {
  for python in "python$1" "$(pyenv root 2>/dev/null)/versions/$1".*/bin/python; do
    "$python" -c '' 2>/dev/null && echo "$python" && return
  done
  echo "Python $1 was not found." >&2
  return 1
}

for version in ${VERSIONS:-3.11 3.13}; do
  python=$(find_python "$version")
  for age in oldest newest; do
    bin=$scratch/$version-$age/bin pins=() builders=(scikit-build-core nanobind)
    if [ "$age" = oldest ]; then
      pins=("${oldest[@]}") builders=(scikit-build-core==0.11.0 nanobind==2.10.2)
    fi
    "$python" -m venv "$scratch/$version-$age"
    "$bin/pip" install -q --upgrade 'pip>=25.1'
    "$bin/pip" install -q --no-compile --group test "${pins[@]}" "${builders[@]}" cmake
    PATH=$bin:$PATH "$bin/pip" install -q --no-build-isolation .
    "$bin/python" -m gpulls
    # The docstrings' examples come from the installed package, as the source has no kernels.
    "$bin/python" -m pytest -q -n auto --maxprocesses 4 --dist worksteal tests README.md docs --pyargs gpulls
  done
done
