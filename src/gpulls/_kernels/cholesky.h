// The normal equations: [AᵀA | AᵀB] = Rᵀ·[R | C].
#pragma once

#include "matrix.h"

namespace gpulls {

struct Cholesky {
  static constexpr bool kSquaresCondition = true;

  // Adds the block's rows to the upper triangle of [AᵀA | AᵀB], and to each bᵀb.
  template <class V, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<V> gram, Block<V> block, int rows, Pause pause) {
    for_tiles<Traits<V>::panel>(0, gram.n, [&](int left, auto height) {
      each_tile<Traits<V>::tile>(left, gram.width, [&](int right, auto length) {
        constexpr int P = decltype(height)::value, C = decltype(length)::value;
        V sum[P][C];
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
    for (int c : each(gram.n, gram.width)) {
      gram.row(gram.n)[c] += dot(block.column(c), block.column(c), rows);
    }
  }

  template <class V, class Pause>
  GPULLS_INLINE static void merge(Triangle<V> into, Triangle<V> other, Block<V>, Pause) {
    for (int i : each(0, into.size())) into.data[i] += other.data[i];
  }

  // The squared norms of the columns of [A | B].
  template <class V>
  GPULLS_INLINE static void measure(Triangle<V> gram, V* norm2) {
    for (int c : each(0, gram.width)) norm2[c] = gram.row(smaller(c, gram.n))[c];
  }

  // [AᵀA | AᵀB] to [R | C], in place. A pivot that is not positive leaves NaN on the diagonal.
  template <class V>
  GPULLS_OUTLINE static void factor(Triangle<V> gram) {
    GPULLS_ROLLED
    for (int j = 0; j < gram.n; ++j) {
      V* row = gram.row(j);
      each_tile<Traits<V>::tile>(j, gram.width, [&](int first, auto length) {
        constexpr int C = decltype(length)::value;
        V sum[C];
        GPULLS_UNROLL
        for (int c = 0; c < C; ++c) sum[c] = row[first + c];
        GPULLS_ROLLED
        for (int i = 0; i < j; ++i) {
          const V* above = gram.row(i);
          GPULLS_UNROLL
          for (int c = 0; c < C; ++c) sum[c] -= above[j] * above[first + c];
        }
        GPULLS_UNROLL
        for (int c = 0; c < C; ++c) row[first + c] = sum[c];
      });
      const V scale = V(1) / square_root(row[j]);
      for (int c : each(j, gram.width)) row[c] *= scale;
    }
  }
};

}  // namespace gpulls
