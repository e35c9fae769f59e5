cmake_minimum_required(VERSION 3.18...3.31)
project(gpulls LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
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

set(cpu src/gpulls/_kernels/cpu)
nanobind_add_module(_native ${keep_symbols} ${cpu}/binding.cpp ${cpu}/plan.cpp ${cpu}/threads.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)

# Never -ffast-math, which breaks the tests for NaN, nor -march=native, which breaks wheels.
function(add_instruction_set name)
  add_library(${name} OBJECT ${cpu}/kernels.cpp)
  target_compile_options(${name} PRIVATE
    ${optimisation} -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wno-psabi ${ARGN})
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # The loops are short and already on vectors, so calls of memset and vectorising only cost.
    # And GCC cannot see that arrays filled under a condition are read only under the same one.
    target_compile_options(${name} PRIVATE
      -fno-tree-loop-distribute-patterns -fno-tree-vectorize -Wno-maybe-uninitialized)
  endif()
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(_native PRIVATE GPULLS_X86)
  add_instruction_set(avx2 -DGPULLS_AVX2 -mavx2 -mfma)
  add_instruction_set(avx512 -DGPULLS_AVX512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()

install(TARGETS _native LIBRARY DESTINATION gpulls/_kernels/cpu)
