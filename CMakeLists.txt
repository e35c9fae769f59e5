cmake_minimum_required(VERSION 3.18...3.31)
project(gpulls LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang. On Windows, use MinGW.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

option(GPULLS_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
set(optimisation -O3)
if(GPULLS_SANITIZE)
  set(optimisation -O1 -fno-inline-functions-called-once)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -DGPULLS_SANITIZE -g1)
  add_link_options(${sanitizers})
  set(keep_symbols NOSTRIP)
endif()

set(kernels ${CMAKE_CURRENT_SOURCE_DIR}/src/gpulls/_kernels)
# The module has no mutable state, so it needs no GIL. nanobind drops an option that Python lacks.
nanobind_add_module(_native STABLE_ABI FREE_THREADED ${keep_symbols}
  ${kernels}/cpu/binding.cpp ${kernels}/cpu/threads.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)
if(MINGW)
  target_link_options(_native PRIVATE -static)  # users have none of MinGW's DLLs
endif()

set(declared ${CMAKE_CURRENT_BINARY_DIR}/declared.h)
add_custom_command(OUTPUT ${declared}
  COMMAND ${Python_EXECUTABLE} -I ${kernels}/declarations.py ${declared}
  DEPENDS ${kernels}/declarations.py ${kernels}/kernels.toml VERBATIM)
add_custom_target(declarations DEPENDS ${declared})

# Never -ffast-math, which breaks the tests for NaN, nor -march=native, which breaks wheels.
function(add_kernels instruction_set type)
  set(name ${instruction_set}_${type})
  add_library(${name} OBJECT ${kernels}/cpu/kernels.cpp)
  add_dependencies(${name} declarations)
  target_include_directories(${name} PRIVATE ${kernels} ${CMAKE_CURRENT_BINARY_DIR})
  target_compile_definitions(${name} PRIVATE GPULLS_SET=${instruction_set} GPULLS_TYPE=${type})
  target_compile_options(${name} PRIVATE
    ${optimisation} -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wno-psabi ${ARGN})
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # The loops are short and already on vectors, so calls of memset and vectorising only cost.
    # And GCC cannot see that arrays filled under a condition are read only under the same one.
    # The limit lets it unroll the loops over a small triangle whose order is a constant.
    target_compile_options(${name} PRIVATE
      -fno-tree-loop-distribute-patterns -fno-tree-vectorize -Wno-maybe-uninitialized
      --param=max-completely-peeled-insns=800)
    if(MINGW)
      # On Windows GCC aligns the stack to 16 bytes, yet spills wider vectors with aligned moves.
      target_compile_options(${name} PRIVATE -Wa,-muse-unaligned-vector-move)
    endif()
  endif()
  target_link_libraries(_native PRIVATE ${name})
endfunction()

# Each is compiled by itself, so that a build has work for every core.
foreach(type float64 float32 complex128 complex64)
  add_kernels(baseline ${type})
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    target_compile_definitions(_native PRIVATE GPULLS_X86)
    add_kernels(avx2 ${type} -mavx2 -mfma)
    add_kernels(avx512 ${type} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  endif()
endforeach()

install(TARGETS _native LIBRARY DESTINATION gpulls/_kernels/cpu)
