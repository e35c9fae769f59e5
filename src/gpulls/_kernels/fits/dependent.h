// Columns that depend on earlier ones exactly, as a last dummy or an empty level does.
//
// The row of such a column is rotated into those below it, and keeps a diagonal entry alone. Then
// that column of R⁻¹ is a null vector, and the others are a root of a generalised inverse. Where
// the dependence is not clear-cut, the problem is left to an SVD.
#pragma once

#include "../dense/triangular.h"

namespace gpulls {

template <class N>
struct Dependence {
  using V = Real<N>;
  using T = Scalar<V>;
  static constexpr double kLeastShare = 1e-4, kMostUnequal = 4096;  // of the terms of a null vector

  int p;
  const V* size;  // of each column
  V* lost;        // what was left of a dependent column, and −1 for any other
  V* unknown;     // 1 for a coefficient that the data do not determine

  GPULLS_INLINE Mask<V> is_dropped(int j) const { return lost[j] >= V(0); }
  GPULLS_INLINE V unit(int j) const { return select(size[j] > V(0), size[j], V(1)); }

  // Returns how many it dropped. `spare` has room for a row.
  GPULLS_OUTLINE V drop(Triangle<N> t, Mask<V> wanted, T tolerance, N* spare) const {
    V count(0);
    GPULLS_ROLLED
    for (int j = 0; j < p; ++j) {
      N* const row = t.row(j);
      const V diagonal = real_part(row[j]);
      const Mask<V> depends = wanted & (diagonal <= size[j] * V(tolerance));
      store(lost[j], select(depends, diagonal, V(-1)));
      if (!any(depends)) continue;
      count += select(depends, V(1), V(0));
      GPULLS_EACH(c, j, t.width) {
        spare[c] = select(depends, row[c], N(0));
        row[c] = select(depends, N(c == j ? unit(j) : V(0)), row[c]);
      }
      GPULLS_ROLLED
      for (int i = j + 1; i < t.n; ++i) rotate(t.row(i), spare, i, t.width);
      GPULLS_EACH(c, t.n, t.width) t.row(t.n)[c] += N(squared(spare[c]));
    }
    return count;
  }

  // Makes the null vectors orthonormal. Returns whether each is one to within `noise`, with no
  // entry that may be either rounding or not.
  GPULLS_OUTLINE Mask<V> settle(Triangle<N> inverse, T noise, V& condition) const {
    V squares(0);
    GPULLS_ROLLED
    for (int i = 0; i < p; ++i) {
      squares += squared(size[i]) * sum_of(V(0), p - i, [&](int l) GPULLS_LAMBDA {
                   return select(is_dropped(i + l), V(0), squared(inverse.row(i)[i + l]));
                 });
    }
    condition = square_root(squares);
    const V rounding = (condition + V(1)) * V(64 * Limits<T>::epsilon);
    Mask<V> clear = V(0) == V(0);
    GPULLS_EACH(i, 0, p) unknown[i] = V(0);
    GPULLS_ROLLED
    for (int j = 0; j < p; ++j) {
      const Mask<V> dropped = is_dropped(j);
      if (!any(dropped)) continue;
      const V peak = peak_of_column(inverse, j);
      Mask<V> sound = lost[j] <= peak * unit(j) * V(noise);
      GPULLS_ROLLED
      for (int i = 0; i <= j; ++i) {
        const V term = magnitude_bound(inverse.row(i)[j]) * unit(i), ratio = unit(i) / unit(j);
        const Mask<V> alike = (ratio < V(T(kMostUnequal))) & (ratio > V(T(1 / kMostUnequal)));
        sound = sound & ((term <= peak * rounding) | ((term > peak * V(T(kLeastShare))) & alike));
      }
      clear = clear & (sound | !dropped);
      GPULLS_EACH(i, 0, j + 1) {
        N& entry = inverse.row(i)[j];
        const Mask<V> counts = magnitude_bound(entry) * unit(i) > peak * rounding;
        entry = select(dropped & !counts, N(0), entry);
        unknown[i] = select(dropped & counts, V(1), unknown[i]);
      }
      orthonormalise(inverse, j);
    }
    return clear;
  }

  // Takes the null space out of x, by this thread alone.
  GPULLS_OUTLINE void to_least_norm(Triangle<N> inverse, N* x) const {
    GPULLS_ROLLED
    for (int j = 0; j < p; ++j) {
      if (!any_lane(is_dropped(j))) continue;
      N share(0);
      for (int i = 0; i <= j; ++i) add_inner(share, inverse.row(i)[j], x[i]);
      share = select(is_dropped(j), share, N(0));
      for (int i = 0; i <= j; ++i) subtract_product(x[i], share, inverse.row(i)[j]);
    }
  }

  // The root that `Spread` describes, with the null vectors last, and over their tolerance.
  GPULLS_OUTLINE void arrange(Triangle<N> inverse, V rank, V tolerance, T of_zeros,
                              Strided<N> root) const {
    V next_kept(0), next_dropped = rank;
    GPULLS_ROLLED
    for (int j = 0; j < p; ++j) {
      const Mask<V> dropped = is_dropped(j);
      const V place = select(dropped, next_dropped, next_kept);
      next_dropped += select(dropped, V(1), V(0)), next_kept += select(dropped, V(0), V(1));
      V gain(1);
      if (any(dropped)) {
        const V own = select(size[j] > V(0), V(1), V(of_zeros));
        gain = select(dropped, own / (peak_of_column(inverse, j) * tolerance), V(1));
      }
      GPULLS_EACH(c, 0, p) {
        const Mask<V> is_place = place == V(T(c));
        if (!any_lane(is_place)) continue;
        for (int i = 0; i < p; ++i) {
          root(i, c) = select(is_place, i <= j ? inverse.row(i)[j] * gain : N(0), root(i, c));
        }
      }
    }
  }

 private:
  // A Givens rotation, which takes entry i of `spare` into `row`.
  GPULLS_INLINE static void rotate(N* row, N* spare, int i, int width) {
    const V diagonal = real_part(row[i]), norm2 = diagonal * diagonal + squared(spare[i]);
    const Mask<V> turns = (squared(spare[i]) > V(0)) & (norm2 >= negligible_square<V>());
    const V norm = square_root(norm2), cosine = select(turns, diagonal / norm, V(1));
    const N sine = select(turns, spare[i] / norm, N(0));
    store(row[i], N(select(turns, norm, diagonal)));
    GPULLS_EACH(c, i + 1, width) {
      const N top = row[c];
      row[c] = top * cosine + conjugate(sine) * spare[c];
      spare[c] = spare[c] * cosine - sine * top;
    }
  }

  GPULLS_INLINE V peak_of_column(Triangle<N> inverse, int j) const {
    V peak(0);
    GPULLS_ROLLED
    for (int i = 0; i <= j; ++i) peak = larger(magnitude_bound(inverse.row(i)[j]) * unit(i), peak);
    return peak;
  }

  GPULLS_INLINE void orthonormalise(Triangle<N> inverse, int j) const {
    GPULLS_ROLLED
    for (int l = 0; l <= j; ++l) {
      const Mask<V> both = is_dropped(l) & is_dropped(j);
      if (!any(both)) continue;
      const N product = sum_of(N(0), l + 1, [&](int i) GPULLS_LAMBDA {
        return conjugate(inverse.row(i)[l]) * inverse.row(i)[j];
      });
      const V gain = V(1) / square_root(real_part(product));
      GPULLS_EACH(i, 0, l + 1) {
        N& entry = inverse.row(i)[j];
        entry = select(both, l == j ? entry * gain : entry - product * inverse.row(i)[l], entry);
      }
    }
  }
};

}  // namespace gpulls
