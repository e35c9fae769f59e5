// Householder QR of a whole matrix, in place (Golub and Van Loan, 5.2.2).
//
// A fold needs less space, but its reflectors act on the triangle's rows as well, so the part of
// its Q that belongs to the matrix is only as orthogonal as that of Gram-Schmidt.
#pragma once

#include "../support/matrix.h"

namespace gpulls {

// Q = H_0 ⋯ H_(count−1)·diag(sign), with H_j = I − gain[j]·v·vᴴ. v is the block's column j from
// row j down, and starts with 1.
template <class N>
struct Reflections {
  using V = Real<N>;
  Block<N> block;
  int rows, count;
  N *gain, *sign;

  // Applies H_j, or its adjoint, to the C columns at `target`.
  template <int C>
  GPULLS_INLINE void reflect(int j, bool adjoint, int target) const {
    const Block<N> below{block.data + j, block.stride};
    N w[1][C];
    inner_products(below, rows - j, j, target, w);
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) w[0][c] *= adjoint ? conjugate(gain[j]) : gain[j];
    const N* v = below.column(j);
    N* y = below.column(target);
    GPULLS_INNER
    for (int i = 0, end = rows - j; i < end; ++i) {
      const N entry = v[i];
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c) subtract_product(y[c * below.stride + i], w[0][c], entry);
    }
  }

  // Factors the first `columns`. R is then above the diagonal, and in `diagonal`.
  template <class Pause>
  GPULLS_OUTLINE void factor(int columns, V* diagonal, Pause pause) const {
    GPULLS_BY_SHAPE
    for (int j = 0; j < count; ++j) {
      N *v = block.column(j) + j, products[1][1];
      team_inner_products(Block<N>{v, block.stride}, rows - j, 0, 0, products);
      const Mask<V> empty = real_part(products[0][0]) < negligible_square<V>();
      const V norm = select(empty, V(0), square_root(real_part(products[0][0])));
      // So that the head does not cancel. The diagonal is then real, as in LAPACK.
      const V side = phase(real_part(v[0]));
      const N head = v[0] + side * norm, scale = select(empty, N(0), N(1) / head);
      GPULLS_EACH(i, 0, rows - j) v[i] = i ? v[i] * scale : N(1);
      if (Alone alone{}) {
        gain[j] = select(empty, N(0), head * side / norm);
        sign[j] = N(select(empty, V(1), -side));
        diagonal[j] = norm;
      }
      pause();
      each_tile<Traits<N>::tile>(j + 1, columns, [&](int target, auto size) {
        reflect<decltype(size)::value>(j, true, target);
        for (int c = 0; c < decltype(size)::value; ++c) block.column(target + c)[j] *= sign[j];
      });
    }
  }

  // Multiplies columns [first, end) by Q, or by Qᴴ.
  template <class Pause>
  GPULLS_OUTLINE void apply(int first, int end, bool adjoint, Pause pause) const {
    each_tile<Traits<N>::tile>(first, end, [&](int target, auto size) {
      constexpr int C = decltype(size)::value;
      GPULLS_BY_SHAPE
      for (int step = 0; step < count; ++step) {
        const int j = adjoint ? step : count - 1 - step;
        const N before = adjoint ? N(1) : sign[j], after = adjoint ? conjugate(sign[j]) : N(1);
        for (int c = 0; c < C; ++c) block.column(target + c)[j] *= before;
        reflect<C>(j, adjoint, target);
        for (int c = 0; c < C; ++c) block.column(target + c)[j] *= after;
        pause();
      }
    });
  }
};

}  // namespace gpulls
