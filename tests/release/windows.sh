#!/usr/bin/env bash
# Cross-compiles the kernels with MinGW, for the Python for Windows in the folder $1, and puts the
# package in build/windows/package. If Wine is installed, it runs the check and the tests there.
set -euo pipefail
windows=$(realpath "${1:?Set WINDOWS_PYTHON to the folder of a Python for Windows.}")
cd "$(dirname "$0")/../.."
build=$PWD/build/windows bin=$PWD/build/windows/tools/bin
library=$(find "$windows/libs" -name 'python3??*.lib')
version=$(basename "$library" .lib | tr -dc 0-9)

"${PYTHON:-python3}" -m venv "$build/tools"
"$bin/pip" install -q --upgrade 'pip>=25.1' nanobind cmake ninja
# CMake cannot ask a Python for Windows where its files are, so this tells it.
mkdir -p "$build/modules"
cat >"$build/modules/FindPython.cmake" <<CMAKE
set(Python_FOUND ON)
set(Python_VERSION 3.${version#3})
set(Python_SOABI cp$version-win_amd64)
set(Python_EXECUTABLE "$bin/python")
set(Python_INCLUDE_DIRS "$windows/include")
set(NB_SUFFIX .pyd)
set(NB_SUFFIX_S .pyd)
add_executable(Python::Interpreter IMPORTED)
add_library(Python::Module INTERFACE IMPORTED)
target_include_directories(Python::Module INTERFACE "$windows/include")
target_link_libraries(Python::Module INTERFACE "$library")
if(Python_VERSION VERSION_GREATER_EQUAL 3.12)
  set(Python_INTERPRETER_ID Python)
  add_library(Python::SABIModule INTERFACE IMPORTED)
  target_include_directories(Python::SABIModule INTERFACE "$windows/include")
  target_link_libraries(Python::SABIModule INTERFACE "$windows/libs/python3.lib")
endif()
CMAKE
PATH=$bin:$PATH cmake -S . -B "$build/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release \
  -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_SYSTEM_PROCESSOR=AMD64 \
  -DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix -DCMAKE_MODULE_PATH="$build/modules" \
  -DGPULLS_SETS="${SETS:-all}" -Dnanobind_DIR="$("$bin/python" -m nanobind --cmake_dir)"
"$bin/cmake" --build "$build/cmake"

rm -rf "$build/package"
"$bin/pip" install -q --target "$build/package" --platform win_amd64 --python-version "$version" \
  --no-compile --only-binary :all: --group test colorama tzdata lazy-loader array-api-compat narwhals
cp -r src/gpulls "$build/package"
mkdir "$build/package/gpulls.dist-info"
sed -n 's/^__version__ = "\(.*\)"/Name: gpulls\nVersion: \1/p' src/gpulls/__init__.py \
  >"$build/package/gpulls.dist-info/METADATA"
"$bin/cmake" --install "$build/cmake" --prefix "$build/package" --strip
if command -v wine >/dev/null; then
  # Under Wine, NumPy needs Microsoft's own C library, Python's queries of WMI crash, and its
  # streams must be pipes.
  export WINEPREFIX=$build/wine WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;wbemprox='
  wine winecfg -v win10
  # The Rust of polars needs this library, which Wine 8 lacks.
  x86_64-w64-mingw32-g++-posix -shared -static -xc++ - -o "$build/package/_polars_runtime_32/bcryptprimitives.dll" <<<'
    extern "C" unsigned char SystemFunction036(void*, unsigned long);
    extern "C" int ProcessPrng(void* to, unsigned long size) { return SystemFunction036(to, size); }'
  python() { true | PYTHONPATH=$build/package wine "$windows/python.exe" "$@" 2>&1 | cat; }
  python -m gpulls check --device cpu
  # These fail for causes outside gpulls:
  # - Dask's scheduler waits for the clock to tick coarsely, which Wine's never does.
  # - mypy reports nothing in this layout, where it lies beside gpulls on the path.
  # - MinGW's sine of a huge number errs by more than an ulp, though less than its argument does.
  # One more fit of an exact step ends as NOT_CONVERGED, where Linux's rounding finds it UNBOUNDED.
  OPENBLAS_NUM_THREADS=1 python -m pytest -q -n 2 ${TESTS:-tests} \
    --ignore tests/_pipeline/test_cluster.py -k 'not (what_mypy_reports or (two_ulp and (sin or cos)) or (runs_away and portable and huber and logistic))'
fi
