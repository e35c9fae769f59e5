// The normal equations: [AᴴA | AᴴB] = Rᴴ·[R | C].
#pragma once

#include "../support/matrix.h"

namespace gpulls {

struct Cholesky {
  static constexpr bool kSquaresCondition = true;

  // Adds the block's rows to the upper triangle of [AᴴA | AᴴB], and to each bᴴb.
  template <class N, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<N> gram, Block<N> block, int rows, Pause pause,
                                  Zeros = Zeros::kNone) {
    add_products(gram, block, rows, pause);
    GPULLS_EACH(c, gram.n, gram.width) {
      gram.row(gram.n)[c] += N(sum_squares(block.column(c), rows));
    }
  }

  // The same without bᴴb.
  template <class N, class Pause>
  GPULLS_INLINE static void add_products(Triangle<N> gram, Block<N> block, int rows, Pause pause) {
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
    factor_inline(gram);
  }

  template <class N>
  GPULLS_INLINE static void factor_inline(Triangle<N> gram) {
    constexpr int kTile = Traits<N>::tile;
    // The CPU takes a band of rows from all those below it while the band is in the cache.
    constexpr int kBand = 16;
    GPULLS_BY_SHAPE
    for (int j = 0; j < gram.n; ++j) {
      const int band = kOnGpu ? 0 : j - j % kBand;
      if constexpr (!kOnGpu) {
        for_tiles<Traits<N>::panel>(j, j == band && j ? gram.n : j, [&](int top, auto height) {
          for_tiles<kTile>(top, gram.width, [&](int left, auto length) {
            take_rows<decltype(height)::value, decltype(length)::value>(gram, j - kBand, j, top,
                                                                        left);
          });
        });
      }
      each_tile<kOnGpu ? kTile : 4>(j, gram.width, [&](int left, auto length) GPULLS_LAMBDA {
        take_rows<1, decltype(length)::value>(gram, band, j, j, left);
      });
      N* row = gram.row(j);
      const Real<N> scale = Real<N>(1) / square_root(real_part(row[j]));
      if constexpr (Traits<N>::parts > 1) store(row[j], N(real_part(row[j])));
      GPULLS_EACH(c, j, gram.width) row[c] *= scale;
    }
  }

 private:
  // Subtracts the outer products of the finished rows [first, end) from a tile of P×C entries.
  template <int P, int C, class N>
  GPULLS_INLINE static void take_rows(Triangle<N> gram, int first, int end, int top, int left) {
    N sum[P][C];
    GPULLS_UNROLL
    for (int e = 0; e < P * C; ++e) sum[e / C][e % C] = gram.row(top + e / C)[left + e % C];
    GPULLS_BY_SHAPE
    for (int i = first; i < end; ++i) {
      const N* above = gram.row(i);
      GPULLS_UNROLL
      for (int e = 0; e < P * C; ++e) {
        subtract_product(sum[e / C][e % C], conjugate(above[top + e / C]), above[left + e % C]);
      }
    }
    GPULLS_UNROLL
    for (int e = 0; e < P * C; ++e) {
      const int i = top + e / C, c = left + e % C;
      if (P == 1 || c >= i) gram.row(i)[c] = sum[e / C][e % C];
    }
  }
};

}  // namespace gpulls
