#!/usr/bin/env bash
# Cross-compiles the kernels with MinGW, for the Python for Windows in the folder $1, and puts the
# package in build/windows/package. If Wine is installed, it checks them there.
set -euo pipefail
windows=$(realpath "${1:?Set WINDOWS_PYTHON to the folder of a Python for Windows.}")
cd "$(dirname "$0")/../.."
build=$PWD/build/windows bin=$PWD/build/windows/tools/bin
library=$(find "$windows/libs" -name 'python3??*.lib')
version=$(basename "$library" .lib | tr -dc 0-9)

"${PYTHON:-python3}" -m venv "$build/tools"
"$bin/pip" install -q nanobind cmake ninja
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
  -Dnanobind_DIR="$("$bin/python" -m nanobind --cmake_dir)"
"$bin/cmake" --build "$build/cmake"

rm -rf "$build/package"
"$bin/pip" install -q --target "$build/package" --platform win_amd64 --python-version "$version" \
  --only-binary :all: numpy array-api-compat narwhals lazy-loader
cp -r src/gpulls "$build/package"
"$bin/cmake" --install "$build/cmake" --prefix "$build/package" --strip
if command -v wine >/dev/null; then
  cd "$build/package"
  # Under Wine, NumPy needs Microsoft's own C library, Python's queries of WMI crash, and its
  # streams must be pipes.
  export WINEPREFIX=$build/wine WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;wbemprox='
  wine winecfg -v win10
  true | wine "$windows/python.exe" -m gpulls check --device cpu 2>&1 | cat
fi
