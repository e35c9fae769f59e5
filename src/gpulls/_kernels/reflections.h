// Householder QR of a whole matrix, in place (Golub and Van Loan, 5.2.2).
//
// A fold needs less space, but its reflectors act on the triangle's rows as well, so the part of
// its Q that belongs to the matrix is only as orthogonal as that of Gram-Schmidt.
#pragma once

#include "matrix.h"

namespace gpulls {

// Q = H_0 ⋯ H_(count−1)·diag(sign), with H_j = I − gain[j]·v·vᵀ. v is the block's column j from
// row j down, and starts with 1.
template <class V>
struct Reflections {
  Block<V> block;
  int rows, count;
  V *gain, *sign;

  // Applies H_j to the C columns at `target`.
  template <int C>
  GPULLS_INLINE void reflect(int j, int target) const {
    const Block<V> below{block.data + j, block.stride};
    V w[1][C];
    inner_products(below, rows - j, j, target, w);
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) w[0][c] *= gain[j];
    const V* v = below.column(j);
    V* y = below.column(target);
    GPULLS_IN_PAIRS
    for (int i = 0, end = rows - j; i < end; ++i) {
      const V entry = v[i];
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c) y[c * below.stride + i] -= w[0][c] * entry;
    }
  }

  // Factors the first `columns`. R is then above the diagonal, and in `diagonal`.
  template <class Pause>
  GPULLS_OUTLINE void factor(int columns, V* diagonal, Pause pause) const {
    GPULLS_ROLLED
    for (int j = 0; j < count; ++j) {
      V *v = block.column(j) + j, norm2[1][1];
      team_inner_products(Block<V>{v, 0}, rows - j, 0, 0, norm2);
      const Mask<V> empty = norm2[0][0] < negligible_square<V>();
      const V norm = select(empty, V(0), square_root(norm2[0][0]));
      const V side = select(v[0] < V(0), V(-1), V(1));  // so that the head does not cancel
      const V head = v[0] + side * norm, scale = select(empty, V(0), V(1) / head);
      for (int i : each(0, rows - j)) v[i] = i ? v[i] * scale : V(1);
      if (Alone alone{}) {
        gain[j] = select(empty, V(0), magnitude(head) / norm);
        sign[j] = select(empty, V(1), -side);
        diagonal[j] = norm;
      }
      pause();
      each_tile<Traits<V>::tile>(j + 1, columns, [&](int target, auto size) {
        reflect<decltype(size)::value>(j, target);
        for (int c = 0; c < decltype(size)::value; ++c) block.column(target + c)[j] *= sign[j];
      });
    }
  }

  // Multiplies columns [first, end) by Q, or by Qᵀ.
  template <class Pause>
  GPULLS_OUTLINE void apply(int first, int end, bool transposed, Pause pause) const {
    each_tile<Traits<V>::tile>(first, end, [&](int target, auto size) {
      constexpr int C = decltype(size)::value;
      GPULLS_ROLLED
      for (int step = 0; step < count; ++step) {
        const int j = transposed ? step : count - 1 - step;
        const V before = transposed ? V(1) : sign[j], after = transposed ? sign[j] : V(1);
        for (int c = 0; c < C; ++c) block.column(target + c)[j] *= before;
        reflect<C>(j, target);
        for (int c = 0; c < C; ++c) block.column(target + c)[j] *= after;
        pause();
      }
    });
  }
};

}  // namespace gpulls
