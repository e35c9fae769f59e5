// The normal equations: [AᴴA | AᴴB] = Rᴴ·[R | C].
#pragma once

#include "../support/matrix.h"

namespace gpulls {

struct Cholesky {
  static constexpr bool kSquaresCondition = true;

  // Adds the block's rows to the upper triangle of [AᴴA | AᴴB], and to each bᴴb.
  template <class N, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<N> gram, Block<N> block, int rows, Pause pause, Zeros = Zeros::kNone) {
    for_tiles<Traits<N>::panel>(0, gram.n, [&](int left, auto height) {
      each_tile<Traits<N>::tile>(left, gram.width, [&](int right, auto length) {
        constexpr int P = decltype(height)::value, C = decltype(length)::value;
        N sum[P][C];
        inner_products(block, rows, left, right, sum);
        pause();
        GPULLS_UNROLL
        for (int p = 0; p < P; ++p) {
          GPULLS_UNROLL
          for (int c = 0; c < C; ++c) {
            if (right + c >= left + p) gram.row(left + p)[right + c] += sum[p][c];
          }
        }
      });
    });
    GPULLS_EACH(c, gram.n, gram.width) {
      gram.row(gram.n)[c] += N(sum_squares(block.column(c), rows));
    }
  }

  template <class N, class Pause>
  GPULLS_INLINE static void merge(Triangle<N> into, Triangle<N> other, Block<N>, Pause) {
    GPULLS_EACH(i, 0, int(into.size())) into.data[i] += other.data[i];
  }

  // The squared norms of the columns of [A | B].
  template <class N>
  GPULLS_INLINE static void measure(Triangle<N> gram, Real<N>* norm2) {
    GPULLS_EACH(c, 0, gram.width) norm2[c] = real_part(gram.row(smaller(c, gram.n))[c]);
  }

  // [AᴴA | AᴴB] to [R | C], in place. A pivot that is not positive leaves NaN on the diagonal.
  template <class N>
  GPULLS_OUTLINE static void factor(Triangle<N> gram) {
    GPULLS_BY_SHAPE
    for (int j = 0; j < gram.n; ++j) {
      N* row = gram.row(j);
      each_tile<Traits<N>::tile>(j, gram.width, [&](int first, auto length) {
        constexpr int C = decltype(length)::value;
        N sum[C];
        GPULLS_UNROLL
        for (int c = 0; c < C; ++c) sum[c] = row[first + c];
        GPULLS_BY_SHAPE
        for (int i = 0; i < j; ++i) {
          const N* above = gram.row(i);
          GPULLS_UNROLL
          for (int c = 0; c < C; ++c)
            subtract_product(sum[c], conjugate(above[j]), above[first + c]);
        }
        GPULLS_UNROLL
        for (int c = 0; c < C; ++c) row[first + c] = sum[c];
      });
      const Real<N> scale = Real<N>(1) / square_root(real_part(row[j]));
      if constexpr (Traits<N>::parts > 1) store(row[j], N(real_part(row[j])));
      GPULLS_EACH(c, j, gram.width) row[c] *= scale;
    }
  }
};

}  // namespace gpulls
