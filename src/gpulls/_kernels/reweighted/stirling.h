// What log Γ has beside Stirling's formula, as in _portable/statistics/stirling.py.
#pragma once

#include "../support/exponential.h"

namespace gpulls::stirling {

[[maybe_unused]] constexpr int kShift = 8;

// z·log z − z − log z!
template <class V>
GPULLS_INLINE V at_own_mean(V z) {
  constexpr double kTerms[] = {1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                               1.0 / 1188, -691.0 / 360360, 1.0 / 156};
  const Mask<V> is_small = z < V(kShift), is_zero = z == V(0);
  const V v = V(1) / select(is_small, z + V(kShift), z), share = select(is_zero, V(1), z * v);
  V product(1);
  GPULLS_UNROLL
  for (int k = 1; k < kShift; ++k) product *= V(1) - V(double(k)) * v;
  const V shifted = select(is_small, z * logarithm(share) + V(kShift), V(0));
  const V root = select(is_small, product * product, V(1)) * v * V(0.15915494309189535);  // 1/2π
  return select(is_zero, V(0), shifted + V(0.5) * logarithm(root) - v * polynomial(v * v, kTerms));
}

template <class V>
struct Slopes {
  V first, second;
};

// The derivatives of the error of Stirling's formula at z, with respect to v = 1/z.
template <class V>
GPULLS_INLINE Slopes<V> slopes(V z, V v) {
  constexpr double kFirst[] = {1.0 / 12,  -1.0 / 120,     1.0 / 252, -1.0 / 240,
                               1.0 / 132, -691.0 / 32760, 1.0 / 12};
  constexpr double kSecond[] = {-1.0 / 60, 1.0 / 63, -1.0 / 40, 2.0 / 33, -691.0 / 3276, 1.0};
  auto series = [&](V at) GPULLS_LAMBDA {
    return Slopes<V>{polynomial(at * at, kFirst), at * polynomial(at * at, kSecond)};
  };
  const Mask<V> is_small = z < V(kShift);
  if (!any_lane(is_small)) return series(v);
  const V far = select(is_small, V(1) / (z + V(kShift)), v);
  const Slopes<V> there = series(far);
  // Π (z + k) and its derivatives give Σ 1/(z + k) and Σ 1/(z + k)² by one division.
  const V near = select(is_small, z, V(1));
  V product = near, slope(1), bend(0);
  GPULLS_UNROLL
  for (int k = 1; k < kShift; ++k) {
    const V factor = near + V(double(k));
    bend = bend * factor + (slope + slope), slope = slope * factor + product, product *= factor;
  }
  const V inverse = V(1) / product, sum = slope * inverse, squares = sum * sum - bend * inverse;
  const V square = far * far;
  const V first = V(0.5) * (v - far) - logarithm(near * far) - sum - square * there.first;
  const V second = (far - v) + V(0.5) * (square - v * v) + squares +
                   square * far * (V(2) * there.first + far * there.second);
  return {select(is_small, -z * z * first, there.first),
          select(is_small, z * z * z * (V(2) * first + z * second), there.second)};
}

}  // namespace gpulls::stirling
