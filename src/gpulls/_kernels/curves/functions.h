// The elementary functions of a traced model. CUDA has its own for one number. The CPU has those
// below for a vector, and calls the C library for each lane otherwise.
#pragma once

#include "../support/exponential.h"

// NVRTC is quicker if it optimises each of these many functions before it joins them.
#ifdef __CUDACC__
#undef GPULLS_INLINE
#define GPULLS_INLINE __device__ inline
#undef GPULLS_OUTLINE
#define GPULLS_OUTLINE __device__ inline
#endif

namespace gpulls::curves {

#ifdef __CUDACC__
#define GPULLS_LIBRARY(name, x) name(x)
#define GPULLS_LIBRARY_OF_TWO(name, x, y) name(x, y)
GPULLS_INLINE double sine(double x) { return sin(x); }
GPULLS_INLINE double cosine(double x) { return cos(x); }
GPULLS_INLINE double error_function(double x) { return erf(x); }
GPULLS_INLINE double hyperbolic_tangent(double x) { return tanh(x); }
#else
#define GPULLS_LIBRARY(name, x) \
  by_lane(x, x, [](double own, double) { return __builtin_##name(own); })
#define GPULLS_LIBRARY_OF_TWO(name, x, y) \
  by_lane(x, y, [](double own, double other) { return __builtin_##name(own, other); })

template <class V, class Function>
GPULLS_OUTLINE V by_lane(V x, V y, Function function) {
  for (int l = 0; l < kLanes<double>; ++l) x.raw[l] = function(x.raw[l], y.raw[l]);
  return x;
}

// sin(x + Quarters·π/2), from x = k·π/2 + r + low with |r| ≤ π/4. Two of the three parts of π/2
// have 33 bits, so that their products with k are exact.
template <int Quarters, class V>
GPULLS_INLINE V turned_sine(V x) {
  constexpr double kOdd[] = {-0x1.5555555555555p-3, 0x1.1111111111110p-7,   -0x1.a01a01a019926p-13,
                             0x1.71de3a545e700p-19, -0x1.ae64540f0ba18p-26, 0x1.61217c1864fa1p-33,
                             -0x1.ab161757f0c63p-41};
  constexpr double kEven[] = {0x1.5555555555555p-5,  -0x1.6c16c16c16960p-10,
                              0x1.a01a019f4d0edp-16, -0x1.27e4fa15bd814p-22,
                              0x1.1eeb66b683028p-29, -0x1.907c0e63adbb6p-37};
  const V rounded = x * V(0.6366197723675814) + V(kRounder), k = rounded - V(kRounder);
  const V first = x - k * V(0x1.921fb544p+0), part = k * V(0x1.0b4611a6p-34), second = first - part;
  const V rest = ((first - second) - part) - k * V(0x1.3198a2e037073p-69);
  const V r = second + rest, low = (second - r) + rest, square = r * r;
  const V odd = r + (r * square * polynomial(square, kOdd) + low);
  const V even = V(1) - (square * (V(0.5) - square * polynomial(square, kEven)) + r * low);
  const Bits quarters = Bits(rounded.raw) + Quarters;
  const Bits chosen = (quarters & 1) == 0 ? Bits(odd.raw) : Bits(even.raw);
  const V found = typename V::Raw(chosen ^ (quarters >> 1 << 63));
  if (const Mask<V> far = !(magnitude(x) < V(1e6)); __builtin_expect(any(far), false)) {
    return select(far, Quarters ? GPULLS_LIBRARY(cos, x) : GPULLS_LIBRARY(sin, x), found);
  }
  return found;
}

template <class V>
GPULLS_INLINE V sine(V x) {
  return select(x == V(0), x, turned_sine<0>(x));  // for the sign of 0
}
template <class V>
GPULLS_INLINE V cosine(V x) {
  return turned_sine<1>(x);
}

template <class V>
GPULLS_INLINE V with_sign_of(V x, V size) {
  return typename V::Raw(Bits(size.raw) | (Bits(x.raw) >> 63 << 63));
}

// From 1 on it is 1 − e^(−x²) times a polynomial in 2/(2 + x) − 1/2, and from 6 on it rounds to 1.
template <class V>
GPULLS_INLINE V error_function(V x) {
  constexpr double kNear[] = {
      0x1.06eba8214db69p-3,  -0x1.812746b0379e6p-2,  0x1.ce2f21a042b30p-4,  -0x1.b82ce31284e00p-6,
      0x1.565bcd0dbaa38p-8,  -0x1.c02db3dac435fp-11, 0x1.f9a321d5b8e1ep-14, -0x1.f4d1e3183f7aep-17,
      0x1.b9df224ca4b97p-20, -0x1.5f1ecb6f0764cp-23, 0x1.f7b4bf3b13964p-27, -0x1.389d4f2641625p-30,
      0x1.05ffd737fb32ep-34};
  constexpr double kFar[] = {0x1.058671b52c776p-2,  0x1.b57034efd3f69p-1,  0x1.eeea7dc8a7932p-1,
                             0x1.437f0b68c2dc0p-1,  0x1.e9471595c0b9dp-5,  -0x1.ca95ed5c92a4bp-3,
                             -0x1.bc25a2a5685b8p-5, 0x1.016b61e9c90a9p-3,  0x1.6d5bf00483674p-7,
                             -0x1.6dac8e32716eep-4, 0x1.ce18d5b499621p-6,  0x1.cfd845cfda3f9p-5,
                             -0x1.d8072f8b2af1ep-5, -0x1.e89749bb276c3p-7, 0x1.06de90fce20e3p-4};
  const V size = smaller(V(6), magnitude(x)), square = size * size;
  const V tail = exponential(-square) * polynomial(V(2) / (V(2) + size) - V(0.5), kFar);
  return with_sign_of(x, select(size < V(1), size + size * polynomial(square, kNear), V(1) - tail));
}

template <class V>
GPULLS_INLINE V hyperbolic_tangent(V x) {
  constexpr double kNear[] = {
      -0x1.5555555555555p-2,  0x1.111111111110dp-3,  -0x1.ba1ba1ba1aff0p-5,  0x1.664f488279254p-6,
      -0x1.226e354ddfe9ap-7,  0x1.d6d3cc561e69ap-9,  -0x1.7da2fd76a3cf1p-10, 0x1.355204d5878bep-11,
      -0x1.f4fccb8116f0ap-13, 0x1.92d3563b405ccp-14, -0x1.370efd62e9535p-15, 0x1.99b26df70cccdp-17,
      -0x1.47559de55bc91p-19};
  const V size = smaller(V(20), magnitude(x)), square = size * size;
  const V near = size + size * square * polynomial(square, kNear);
  return with_sign_of(
      x, select(size < V(0.625), near, V(1) - V(2) / (exponential(size + size) + V(1))));
}
#endif

}  // namespace gpulls::curves
