// Sums of products in twice the working precision, as in _portable/double_word.py.
#pragma once

#include "complex.h"

namespace gpulls {

// high + low += term, by Knuth's two-sum.
template <class N>
GPULLS_INLINE void add_exactly(N& high, N& low, N term) {
  const N total = high + term, part = total - high;
  low += (high - (total - part)) + (term - part);
  high = total;
}

// high + low += x·y
template <class V>
GPULLS_INLINE void add_product_exactly(V& high, V& low, V x, V y) {
  if constexpr (Traits<V>::fuses) {
    const V rounded = fused(x, y, V(0));  // as x * y, it might be fused with the sum
    low += fused(x, y, -rounded);
    add_exactly(high, low, rounded);
  } else {  // by Dekker's halves, whose products are exact
    const V lift(sizeof(Scalar<V>) == 4 ? 0x1p12 + 1 : 0x1p27 + 1);
    const V x_high = x * lift - (x * lift - x), y_high = y * lift - (y * lift - y);
    const V x_low = x - x_high, y_low = y - y_high, rounded = x * y;
    low += ((x_high * y_high - rounded) + x_high * y_low + x_low * y_high) + x_low * y_low;
    add_exactly(high, low, rounded);
  }
}
template <class V>
GPULLS_INLINE void add_product_exactly(Complex<V>& high, Complex<V>& low, Complex<V> x, V y) {
  add_product_exactly(high.re, low.re, x.re, y), add_product_exactly(high.im, low.im, x.im, y);
}
template <class V>
GPULLS_INLINE void add_product_exactly(Complex<V>& high, Complex<V>& low, Complex<V> x,
                                       Complex<V> y) {
  add_product_exactly(high, low, x, y.re);
  add_product_exactly(high, low, Complex<V>(-x.im, x.re), y.im);
}

// Makes `high` the rounded sum of the two.
template <class N>
GPULLS_INLINE void normalise(N& high, N& low) {
  const N rest = low;
  add_exactly(high, low = N(0), rest);
}

}  // namespace gpulls
