// Column pivoting for Householder QR (Golub and Van Loan, 5.4.2), as in
// _portable/dense/pivoting.py.
#pragma once

#include "../support/work.h"

namespace gpulls {

// The columns of the block, with what is known of each.
template <class N>
struct Pivoting {
  using V = Real<N>;
  const Work<N>& work;
  bool scaled;  // whether work.scale and work.exponent apply
  V* order;     // the place that each had at first
  V* left;      // work space, by column
  const int m = int(work.request.m), n = work.request.n;

  // Moves to place j the column that has most left from row j down. The rest keep their order.
  GPULLS_OUTLINE void choose(int j) const {
    // Anew each time: downdating cancels just where it matters.
    GPULLS_EACH(c, j, n) left[c] = sum_squares(work.block.column(c) + j, m - j);
    if (scaled) in_true_proportion(j);
    V largest = left[j], chosen = V(Scalar<V>(j));
    for_range(j + 1, n, n, [&](int c) GPULLS_LAMBDA {
      chosen = select(left[c] > largest, V(Scalar<V>(c)), chosen);
      largest = larger(left[c], largest);
    });
    auto rotate = [&](auto* entries, Step stride) GPULLS_LAMBDA {
      auto carried = entries[j * stride];
      for_range(j + 1, n, n, [&](int c) GPULLS_LAMBDA {
        const Mask<V> moves = V(Scalar<V>(c)) <= chosen;
        const auto own = entries[c * stride];
        entries[c * stride] = select(moves, carried, own), carried = select(moves, own, carried);
      });
      entries[j * stride] = carried;
    };
    GPULLS_EACH(i, 0, m) rotate(work.block.data + i, work.block.stride);
    if (Alone alone{}) {
      rotate(order, 1), rotate(work.norm2, 1);
      if (scaled) rotate(work.scale, 1), rotate(work.exponent, 1);
    }
  }

 private:
  // Exactly, and in units of the largest.
  GPULLS_INLINE void in_true_proportion(int j) const {
    V top(-16384);
    for_range(j, n, n, [&](int c) GPULLS_LAMBDA {
      const Mask<V> real = (left[c] > V(0)) & is_finite(left[c]);
      const V size = exponent_of(select(real, left[c], V(1))) + V(2) * work.exponent[c];
      top = select(real, larger(size, top), top);
    });
    GPULLS_EACH(c, j, n) left[c] = shifted(left[c], V(2) * work.exponent[c] - top);
  }
};

}  // namespace gpulls
