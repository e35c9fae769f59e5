// What the kernel's source needs of CUDA, on the host.
#pragma once

#include <math.h>
#include <string.h>

#include "fibers.h"

#define __CUDACC__
#define __device__
#define __global__
#define __shared__
#define __align__(bytes)
#define __forceinline__ inline
#define __launch_bounds__(...)

// The constants of a variant are variables here, so that one program runs every shape. kernels.py
// points each GPULLS_ macro at one.
extern int variant_constants[];

#define __syncwarp() rendezvous(__LINE__, ~0u, 0)
#define __any_sync(mask, condition) any_thread(__LINE__, mask, condition)
#define __shfl_sync(mask, value, thread) value_of_thread(__LINE__, mask, value, thread)
#define __popc(bits) __builtin_popcount(bits)
#define __trap() __builtin_trap()

inline int __double2hiint(double x) { return __builtin_bit_cast(long, x) >> 32; }
inline int __double2loint(double x) { return __builtin_bit_cast(long, x); }
inline double __hiloint2double(int high, int low) {
  return __builtin_bit_cast(double, long(high) << 32 | unsigned(low));
}
inline float __fadd_rn(float x, float y) { return x + y; }
inline double __dadd_rn(double x, double y) { return x + y; }

struct alignas(8) float2 {
  float x, y;
};
struct alignas(16) float4 {
  float x, y, z, w;
};
struct alignas(16) double2 {
  double x, y;
};

template <class T>
T __ldg(const T* address) {
  require(long(address) % sizeof(T) == 0, "a misaligned address");
  count_load(address, sizeof(T));
  return *address;
}

#ifndef GPULLS_TYPE
#define GPULLS_TYPE float64
#endif

// Follows the kernel's source.
#define STAND_IN_FOR(entry)                                             \
  template <class Argument>                                             \
  void call_with(void (*kernel)(Argument), const void* bytes) {         \
    kernel(*static_cast<const Argument*>(bytes));                       \
  }                                                                     \
  template <class Argument>                                             \
  constexpr long size_of(void (*)(Argument)) {                          \
    return sizeof(Argument);                                            \
  }                                                                     \
  void run_thread(const void* argument) { call_with(entry, argument); } \
  const BasicBlock kBasicBlocks[1] = {};                                \
  extern const long kArgumentBytes = size_of(entry);                    \
  extern const bool kFlushesSubnormals = sizeof(gpulls::Real<gpulls::GPULLS_TYPE>) == 4;
