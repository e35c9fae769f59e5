// Complex numbers over a real number type V, and what code that takes either kind needs of both.
//
// Such code has a number type N, and V = Real<N>. In SIMD, the real parts of all lanes are one
// vector and the imaginary parts another, so no product needs a shuffle.
#pragma once

#include "number.h"

namespace gpulls {

template <class V>
struct Complex {
  V re, im;

  Complex() = default;
  GPULLS_INLINE Complex(V re, V im) : re(re), im(im) {}
  template <class T>
  GPULLS_INLINE explicit Complex(T real) : re(real), im(0) {}
  template <class T>
  GPULLS_INLINE explicit Complex(Complex<T> z) : re(z.re), im(z.im) {}

  friend GPULLS_INLINE Complex operator-(Complex x) { return {-x.re, -x.im}; }
  friend GPULLS_INLINE Complex operator+(Complex x, V y) { return {x.re + y, x.im}; }
  friend GPULLS_INLINE Complex operator*(Complex x, V y) { return {x.re * y, x.im * y}; }
  friend GPULLS_INLINE Complex operator/(Complex x, V y) { return {x.re / y, x.im / y}; }
  friend GPULLS_INLINE Complex operator+(Complex x, Complex y) {
    return {x.re + y.re, x.im + y.im};
  }
  friend GPULLS_INLINE Complex operator-(Complex x, Complex y) {
    return {x.re - y.re, x.im - y.im};
  }
  friend GPULLS_INLINE Complex operator*(Complex x, Complex y) {
    return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
  }
  GPULLS_INLINE void operator+=(Complex y) { re += y.re, im += y.im; }
  GPULLS_INLINE void operator-=(Complex y) { re -= y.re, im -= y.im; }
  GPULLS_INLINE void operator*=(V y) { re *= y, im *= y; }
  GPULLS_INLINE void operator*=(Complex y) { *this = *this * y; }

  friend GPULLS_INLINE Complex select(Mask<V> condition, Complex chosen, Complex otherwise) {
    return {select(condition, chosen.re, otherwise.re), select(condition, chosen.im, otherwise.im)};
  }
  friend GPULLS_INLINE Complex shifted(Complex x, V e) {
    return {shifted(x.re, e), shifted(x.im, e)};
  }
  friend GPULLS_INLINE Mask<V> is_finite(Complex x) { return is_finite(x.re) & is_finite(x.im); }
  friend GPULLS_INLINE Mask<V> is_number(Complex x) { return (x.re == x.re) & (x.im == x.im); }
  friend GPULLS_INLINE V real_part(Complex x) { return x.re; }
  friend GPULLS_INLINE Complex conjugate(Complex x) { return {x.re, -x.im}; }
  friend GPULLS_INLINE V squared(Complex x) { return x.re * x.re + x.im * x.im; }
  friend GPULLS_INLINE V magnitude_bound(Complex x) { return magnitude(x.re) + magnitude(x.im); }
  friend GPULLS_INLINE V peak_of(Complex x) { return larger(peak_of(x.re), peak_of(x.im)); }

  // Each product stands alone, so that it fuses with its addition.
  friend GPULLS_INLINE void add_square(V& sum, Complex x) {
    sum += x.re * x.re, sum += x.im * x.im;
  }
  friend GPULLS_INLINE void add_inner(Complex& sum, Complex x, Complex y) {
    sum.re += x.re * y.re, sum.im += x.re * y.im;
    sum.re += x.im * y.im, subtract_product(sum.im, x.im, y.re);
  }
  friend GPULLS_INLINE void subtract_product(Complex& sum, Complex x, Complex y) {
    subtract_product(sum.re, x.re, y.re), subtract_product(sum.im, x.re, y.im);
    sum.re += x.im * y.im, subtract_product(sum.im, x.im, y.re);
  }

  // The rest work in units of the larger part, so that no square overflows or underflows.
  friend GPULLS_INLINE V magnitude(Complex x) {
    const V unit = peak_of(x);
    return select((unit > V(0)) & is_finite(unit), unit * square_root(squared(x / unit)), unit);
  }
  friend GPULLS_INLINE Complex phase(Complex x) {
    const V unit = peak_of(x);
    const Complex z = x / unit;
    return select(unit > V(0), z / square_root(squared(z)), Complex(1));
  }
  friend GPULLS_INLINE Complex operator/(Complex x, Complex y) {
    const V unit = peak_of(y);
    const Complex z = y / unit;
    return x * (conjugate(z) / squared(z)) / unit;
  }
  friend GPULLS_INLINE Mask<V> exceeds(Complex x, V limit) {
    const Mask<V> may = magnitude_bound(x) > limit;
    return any_lane(may) ? may & (magnitude(x) > limit) : may;
  }
};

template <class V>
struct Traits<Complex<V>> : Traits<V> {
  static constexpr int parts = 2;
  static constexpr int panel = kOnGpu ? Traits<V>::panel : 2;  // a sum takes two registers
};

// What an array holds for each lane of N.
template <class N>
struct EntryOf {
  using type = Scalar<N>;
};
template <class V>
struct EntryOf<Complex<V>> {
  using type = Complex<Scalar<V>>;
};
template <class N>
using Entry = typename EntryOf<N>::type;

// The same functions of a real number.

template <class V>
GPULLS_INLINE Mask<V> is_number(V x) {
  return x == x;
}
template <class V>
GPULLS_INLINE V real_part(V x) {
  return x;
}
template <class V>
GPULLS_INLINE V conjugate(V x) {
  return x;
}
// |x|²
template <class V>
GPULLS_INLINE V squared(V x) {
  return x * x;
}
// From |x| to √2·|x|, with no root.
template <class V>
GPULLS_INLINE V magnitude_bound(V x) {
  return magnitude(x);
}
// sum += |x|²
template <class V>
GPULLS_INLINE void add_square(V& sum, V x) {
  sum += x * x;
}
// sum += conjugate(x)·y
template <class V>
GPULLS_INLINE void add_inner(V& sum, V x, V y) {
  sum += x * y;
}
// x / |x|, and 1 for 0.
template <class V>
GPULLS_INLINE V phase(V x) {
  return select(x < V(0), V(-1), V(1));
}
template <class V>
GPULLS_INLINE Mask<V> exceeds(V x, V limit) {
  return magnitude(x) > limit;
}

}  // namespace gpulls
