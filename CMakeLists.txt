cmake_minimum_required(VERSION 3.19...3.31)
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

# "native" is the best of this machine. "tested" is all of them, but if this machine lacks AVX-512,
# that is only there to show that it compiles, and so is hardly optimised.
set(GPULLS_SETS all CACHE STRING "The instruction sets: all, native or tested")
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

set(declared ${CMAKE_CURRENT_BINARY_DIR}/declared)
execute_process(COMMAND ${Python_EXECUTABLE} -I ${kernels}/declarations.py ${declared}
  OUTPUT_VARIABLE families COMMAND_ERROR_IS_FATAL ANY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS
  ${kernels}/declarations.py ${kernels}/kernels.toml)

set(avx2_flags -mavx2 -mfma)
set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
set(sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(sets avx512 avx2 baseline)
  if(NOT GPULLS_SETS STREQUAL all)
    execute_process(COMMAND ${CMAKE_CXX_COMPILER} -march=native -dM -E ${kernels}/cpu/job.h
      OUTPUT_VARIABLE macros COMMAND_ERROR_IS_FATAL ANY)
    if(macros MATCHES __AVX512VL__)
      set(best avx512)
    elseif(macros MATCHES __AVX2__)
      set(best avx2)
      list(APPEND avx512_flags -Og)
    else()
      set(best baseline)
    endif()
    if(GPULLS_SETS STREQUAL native)
      set(sets ${best})
    endif()
  endif()
endif()

# Never -ffast-math, which breaks the tests for NaN, nor -march=native, which breaks wheels.
function(add_kernels instruction_set type family number)
  set(name ${instruction_set}_${family}_${type})
  add_library(${name} OBJECT ${kernels}/cpu/kernels.cpp)
  target_include_directories(${name} PRIVATE ${kernels} ${declared}/${family})
  target_compile_definitions(${name} PRIVATE
    GPULLS_SET=${instruction_set} GPULLS_TYPE=${type} GPULLS_FAMILY=${number})
  target_compile_options(${name} PRIVATE
    ${optimisation} -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wno-psabi
    ${${instruction_set}_flags})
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

# Each is compiled by itself, so that a build has work for every core, and an edit little.
set(numbers)
foreach(family ${families})
  list(LENGTH numbers number)
  list(APPEND numbers ${number})
  foreach(instruction_set ${sets})
    target_compile_definitions(_native PRIVATE GPULLS_HAS_${instruction_set})
    foreach(type float64 float32 complex128 complex64)
      add_kernels(${instruction_set} ${type} ${family} ${number})
    endforeach()
  endforeach()
endforeach()
list(JOIN numbers , numbers)
target_compile_definitions(_native PRIVATE GPULLS_FAMILIES=${numbers})

install(TARGETS _native LIBRARY DESTINATION gpulls/_kernels/cpu)
