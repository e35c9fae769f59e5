// Polynomials, and the exponential. CUDA has its own for one number, and the CPU this for a vector.
#pragma once

#include "number.h"

namespace gpulls {

// Σ terms[First + i]·xⁱ over Count terms, by halves, whose chains of products are short.
template <int First, int Count, class V, int All>
GPULLS_INLINE V polynomial(V x, const double (&terms)[All]) {
  if constexpr (Count == 1) {
    return V(terms[First]);
  } else {
    constexpr int kLow = Count > 16 ? 16 : Count > 8 ? 8 : Count > 4 ? 4 : Count > 2 ? 2 : 1;
    V power = x;
    GPULLS_UNROLL
    for (int order = 1; order < kLow; order *= 2) power *= power;
    return polynomial<First, kLow>(x, terms) +
           power * polynomial<First + kLow, Count - kLow>(x, terms);
  }
}
template <class V, int All>
GPULLS_INLINE V polynomial(V x, const double (&terms)[All]) {
  return polynomial<0, All>(x, terms);
}

#ifdef __CUDACC__
GPULLS_INLINE double exponential(double x) { return exp(x); }
GPULLS_INLINE double moderate_exponential(double x) { return exp(x); }
#else
using Bits = Vector<unsigned long long, kLanes<double> >;

// Added to a number, this rounds it to a whole one, which then stands in the lowest bits.
constexpr double kRounder = 0x1.8p52;

// x·2^k for a normal result, where `rounded` is k + kRounder.
template <class V>
GPULLS_INLINE V doubled(V x, V rounded) {
  return typename V::Raw(Bits(x.raw) + (Bits(rounded.raw) << 52));
}

// e^x = 2^k·e^r with |r| ≤ log(2)/2. The terms interpolate (e^r − 1 − r)/r² at Chebyshev's points.
template <class V>
GPULLS_INLINE V reduced_exponential(V x, V& rounded) {
  constexpr double kTerms[] = {0x1.0000000000001p-1,  0x1.5555555555556p-3,  0x1.5555555553d37p-5,
                               0x1.11111111109a6p-7,  0x1.6c16c1789d1d7p-10, 0x1.a01a01a7cebcdp-13,
                               0x1.a019b8ca26fcfp-16, 0x1.71de0d85293b8p-19, 0x1.2891d4ffbb0f9p-22,
                               0x1.af390ba7e6f47p-26};
  rounded = x * V(1 / kLogTwo) + V(kRounder);
  const V k = rounded - V(kRounder);
  const V r = (x - k * V(0x1.62e42feep-1)) - k * V(0x1.a39ef35793c76p-33);
  return V(1) + (r + r * r * polynomial(r, kTerms));
}

// For any x: 2^k comes as two factors, of which the second may overflow or underflow.
template <class V>
GPULLS_OUTLINE V far_exponential(V x) {
  const Mask<V> vanishes = x < V(-746);  // without the slow arithmetic of subnormals
  V rounded;
  const V found = reduced_exponential(select(vanishes, V(0), smaller(V(710), x)), rounded);
  const V half = (rounded - V(kRounder)) * V(0.5) + V(kRounder);
  const V rest = doubled(V(1), rounded - half + V(kRounder));
  return select(vanishes, V(0), select(x == x, doubled(found, half) * rest, x));
}

// For |x| < 707.
template <class V>
GPULLS_INLINE V moderate_exponential(V x) {
  V rounded;
  const V found = reduced_exponential(x, rounded);
  return doubled(found, rounded);
}

template <class V>
GPULLS_INLINE V exponential(V x) {
  if (__builtin_expect(any(!(magnitude(x) < V(707))), false)) return far_exponential(x);
  return moderate_exponential(x);
}
#endif

}  // namespace gpulls
