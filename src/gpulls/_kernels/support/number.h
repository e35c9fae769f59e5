// The number type of the kernels.
//
// Every routine of a kernel reads as the scalar algorithm for one problem, over a type V. V is
// float or double (on CUDA) or a SIMD vector (one problem per lane). Several problems always move
// in step, so a branch on data is a `select`, or is guarded by `any`. No header here includes the
// standard library, which NVRTC lacks.
#pragma once

#ifdef __CUDACC__
#pragma nv_diag_suppress 128  // a variant's constants leave loops that are never reached
// A call would hide the constant shape from its callee, and put its arguments in local memory.
#define GPULLS_OUTLINE __device__ __forceinline__
#define GPULLS_INLINE __device__ __forceinline__
#define GPULLS_FLAT GPULLS_INLINE
#define GPULLS_LAMBDA __attribute__((always_inline))
#define GPULLS_UNROLL _Pragma("unroll")
// Left to itself, NVRTC unrolls until the kernel is far larger than the instruction cache.
#define GPULLS_ROLLED _Pragma("unroll 1")
// For loops over a problem's shape: outer ones, inner ones, and those that seldom run. Registers
// cannot be indexed at run time, and in shared memory an index costs more than the arithmetic.
#if GPULLS_UNROLLED
#define GPULLS_BY_SHAPE GPULLS_UNROLL
#define GPULLS_INNER GPULLS_UNROLL
#elif GPULLS_GENERAL
#define GPULLS_BY_SHAPE GPULLS_ROLLED
#define GPULLS_INNER GPULLS_ROLLED
#elif GPULLS_KNOWN_N > 8
#define GPULLS_BY_SHAPE GPULLS_ROLLED
#define GPULLS_INNER _Pragma("unroll 4")
#else
#define GPULLS_BY_SHAPE GPULLS_ROLLED
#define GPULLS_INNER _Pragma("unroll 2")
#endif
#if GPULLS_IN_REGISTERS
#define GPULLS_SELDOM GPULLS_UNROLL
#else
#define GPULLS_SELDOM GPULLS_ROLLED
#endif
#elif defined(GPULLS_SANITIZE)
// With every check inlined and unrolled, the build would take ten minutes.
#define GPULLS_OUTLINE
#define GPULLS_INLINE inline
#define GPULLS_FLAT
#define GPULLS_LAMBDA
#define GPULLS_UNROLL
#define GPULLS_ROLLED
#define GPULLS_BY_SHAPE
#define GPULLS_INNER
#define GPULLS_SELDOM
#else
#define GPULLS_OUTLINE __attribute__((noinline))
#define GPULLS_INLINE inline __attribute__((always_inline))
#define GPULLS_FLAT __attribute__((noinline, flatten))
#define GPULLS_LAMBDA __attribute__((always_inline))
#define GPULLS_UNROLL _Pragma("GCC unroll 16")
#define GPULLS_ROLLED
#define GPULLS_BY_SHAPE
#define GPULLS_INNER
#define GPULLS_SELDOM
#endif

namespace gpulls {

using Index = long long;

#ifdef __CUDACC__
[[maybe_unused]] constexpr bool kOnGpu = true;
#else
[[maybe_unused]] constexpr bool kOnGpu = false;
#endif

// The values of gpulls.Status, and one that never reaches users: the data are too badly scaled for
// the kernel, and the portable code must take the problem.
enum Status {
  kOk = 0,
  kRankDeficient = 1,
  kNonfinite = 2,
  kNoData = 3,
  kNegativeWeight = 4,
  kSingular = 5,
  kNotConverged = 6,
  kInfeasible = 7,
  kUnbounded = 8,
  kOutOfRange = 100,
};

template <class T>
struct Limits;

template <>
struct Limits<float> {
  static constexpr float epsilon = 0x1p-23f, smallest = 0x1p-126f, largest = 0x1.fffffep127f;
  static constexpr int max_exponent = 126;
};

template <>
struct Limits<double> {
  static constexpr double epsilon = 0x1p-52, smallest = 0x1p-1022, largest = 0x1.fffffffffffffp1023;
  static constexpr int max_exponent = 1022;
};

// A vector type specialises this, and overloads the functions below.
template <class V>
struct Traits {
  using Scalar = V;
  using Mask = bool;
  using Real = V;
  static constexpr int parts = 1;
  static constexpr bool fuses = true;  // whether `fused` is one instruction
  // A tile of panel × tile running sums lives in registers. A panel is slow for NVRTC to compile.
#if GPULLS_KNOWN_N > 8 && !GPULLS_IN_REGISTERS
  static constexpr int panel = 2, tile = 1;
#else
  static constexpr int panel = 1, tile = 1;
#endif
};

template <class V>
using Scalar = typename Traits<V>::Scalar;
template <class V>
using Mask = typename Traits<V>::Mask;
template <class N>
using Real = typename Traits<N>::Real;

template <class T>
GPULLS_INLINE T select(bool condition, T chosen, T otherwise) {
  return condition ? chosen : otherwise;
}

// As `any`, but for one thread's own problems alone, so that it may guard steps inside GPULLS_EACH.
GPULLS_INLINE bool any_lane(bool condition) { return condition; }

GPULLS_INLINE bool holds_in(bool condition, int) { return condition; }

// The number that x has in one lane.
template <class V>
GPULLS_INLINE Scalar<V>& in_lane(V& x, int lane) {
  return reinterpret_cast<Scalar<V>*>(&x)[lane];
}

#ifdef __CUDACC__
constexpr unsigned kWholeWarp = 0xffffffff;
GPULLS_INLINE bool any(bool condition) { return __any_sync(kWholeWarp, condition); }
#define GPULLS_MATH(name) name
#else
GPULLS_INLINE bool any(bool condition) { return condition; }
#define GPULLS_MATH(name) __builtin_##name
#endif
GPULLS_INLINE float square_root(float x) { return GPULLS_MATH(sqrtf)(x); }
GPULLS_INLINE double square_root(double x) { return GPULLS_MATH(sqrt)(x); }
GPULLS_INLINE float magnitude(float x) { return GPULLS_MATH(fabsf)(x); }
GPULLS_INLINE double magnitude(double x) { return GPULLS_MATH(fabs)(x); }
GPULLS_INLINE float logarithm(float x) { return GPULLS_MATH(logf)(x); }
GPULLS_INLINE double logarithm(double x) { return GPULLS_MATH(log)(x); }
// floor(log2 x), for a finite x > 0.
GPULLS_INLINE float exponent_of(float x) { return GPULLS_MATH(logbf)(x); }
GPULLS_INLINE double exponent_of(double x) { return GPULLS_MATH(logb)(x); }
// x·2^e, for a whole number e. In a problem that has failed, e may be infinite or NaN.
template <class T>
GPULLS_INLINE int bounded(T e) {
  return e > T(-65536) && e < T(65536) ? int(e) : e < T(0) ? -65536 : 65536;
}
GPULLS_INLINE float shifted(float x, float e) { return GPULLS_MATH(ldexpf)(x, bounded(e)); }
GPULLS_INLINE double shifted(double x, double e) { return GPULLS_MATH(ldexp)(x, bounded(e)); }
// x·y + z, rounded once.
GPULLS_INLINE float fused(float x, float y, float z) { return GPULLS_MATH(fmaf)(x, y, z); }
GPULLS_INLINE double fused(double x, double y, double z) { return GPULLS_MATH(fma)(x, y, z); }
#undef GPULLS_MATH

// x itself. On the CPU it keeps GCC from reading x again for each use, where loads are the limit.
template <class N>
GPULLS_INLINE N loaded_once(N x) {
  return x;
}

// sum −= x·y
template <class V>
GPULLS_INLINE void subtract_product(V& sum, V x, V y) {
#ifdef __CUDACC__
  sum = fma(-x, y, sum);  // which NVRTC would leave to the assembler
#else
  sum -= x * y;
#endif
}

// Both give their second argument where either is NaN.
template <class V>
GPULLS_INLINE V larger(V x, V y) {
  return select(x > y, x, y);
}
template <class V>
GPULLS_INLINE V smaller(V x, V y) {
  return select(x < y, x, y);
}

template <class V>
GPULLS_INLINE Mask<V> is_finite(V x) {
  return magnitude(x) <= V(Limits<Scalar<V>>::largest);
}

// The magnitude of the larger part of a number. NaN counts as infinity.
template <class V>
GPULLS_INLINE V peak_of(V x) {
  return smaller(magnitude(x), V(1) / V(0));
}

template <class V>
GPULLS_INLINE V infinity() {
  return V(1) / V(0);
}

template <class V>
GPULLS_INLINE V not_a_number() {
#ifdef __CUDACC__
  return square_root(V(-1));
#else
  return V(Scalar<V>(__builtin_nan("")));
#endif
}

// A sum of squares under this may have lost terms to underflow.
template <class V>
GPULLS_INLINE V negligible_square() {
  return V(Limits<Scalar<V>>::smallest / Limits<Scalar<V>>::epsilon);
}

// Whether a column of this squared norm needs no scaling: nothing overflows, and whatever is
// negligible is also below its rounding error.
template <class V>
GPULLS_INLINE Mask<V> in_range(V norm2) {
  using L = Limits<Scalar<V>>;
  return (norm2 >= negligible_square<V>() / V(L::epsilon * L::epsilon)) &
         (norm2 <= V(L::largest * L::epsilon));
}

template <int N>
struct Constant {
  static constexpr int value = N;
};

// Calls body(Constant<size>) for a size from 1 to Most, so that loops of that length unroll.
template <int Most, class Body>
GPULLS_INLINE void with_constant(int size, Body&& body) {
  if constexpr (Most > 1) {
    if (size < Most) return with_constant<Most - 1>(size, body);
  }
  body(Constant<Most>{});
}

// Calls body(Constant<0>), ..., body(Constant<Count − 1>).
template <int Count, class Body>
GPULLS_INLINE void for_constants(Body&& body) {
  if constexpr (Count > 1) for_constants<Count - 1>(body);
  body(Constant<Count - 1>{});
}

}  // namespace gpulls
