// Householder QR of a whole matrix, in place (Golub and Van Loan, 5.2.2).
//
// A fold needs less space, but its reflectors act on the triangle's rows as well, so the part of
// its Q that belongs to the matrix is only as orthogonal as that of Gram-Schmidt.
#pragma once

#include "householder.h"

namespace gpulls {

// Q = H_0 ⋯ H_(count−1)·diag(sign), with H_j = I − gain[j]·v·vᴴ. v is the block's column j from
// row j down.
template <class N>
struct Reflections {
  using V = Real<N>;
  static constexpr int kTile = kOnGpu ? Traits<N>::tile : 6 / Traits<N>::parts;
  Block<N> block;
  int rows, count;
  N *gain, *sign;

  // Factors the first `columns`. R is then above the diagonal, and in `diagonal`.
  template <class Pause>
  GPULLS_OUTLINE void factor(int columns, V* diagonal, Pause pause) const {
    for_tiles<kOnGpu ? 1 : Traits<N>::panel>(0, count, [&](int first, auto size) GPULLS_LAMBDA {
      const int end = first + decltype(size)::value;
      factor_panel<decltype(size)::value>(first, diagonal, pause);
      each_tile<kTile>(end, columns, [&](int target, auto width) GPULLS_LAMBDA {
        multiply<decltype(width)::value>(first, end, true, target, pause);
      });
    });
  }

  // The same, where before(j) may rearrange the columns from j on.
  template <class Pause, class Before>
  GPULLS_INLINE void factor_by_steps(int columns, V* diagonal, Pause pause, Before before) const {
    GPULLS_BY_SHAPE
    for (int j = 0; j < count; ++j) {
      before(j);
      factor_panel<1>(j, diagonal, pause);
      each_tile<kTile>(j + 1, columns, [&](int target, auto width) GPULLS_LAMBDA {
        multiply<decltype(width)::value>(j, j + 1, true, target, pause);
      });
    }
  }

  // Multiplies columns [first, end) by Q, or by Qᴴ. An `upper` matrix is zero below its diagonal.
  template <class Pause>
  GPULLS_OUTLINE void apply(int first, int end, bool adjoint, Pause pause,
                            bool upper = false) const {
    each_tile<kOnGpu ? kTile : Traits<N>::panel>(
        first, end, [&](int target, auto width) GPULLS_LAMBDA {
          constexpr int C = decltype(width)::value;
          multiply<C>(0, upper ? smaller(target - first + C, count) : count, adjoint, target,
                      pause);
        });
  }

  // Copies the square part of R.
  GPULLS_INLINE void copy_r(const V* diagonal, Triangle<N> into) const {
    GPULLS_BY_SHAPE
    for (int i = 0; i < count; ++i) {
      GPULLS_EACH(j, i, count) into.row(i)[j] = j == i ? N(diagonal[i]) : block.column(j)[i];
    }
  }

 private:
  template <int Width, class Pause>
  GPULLS_INLINE void factor_panel(int first, V* diagonal, Pause pause) const {
    const Block<N> own{block.column(first) + first, block.stride};
    N dots[1][Width];
    team_inner_products(own, rows - first, 0, 0, dots);
    for_constants<Width>([&](auto step) GPULLS_LAMBDA {
      constexpr int j = decltype(step)::value;
      const Mask<V> empty = real_part(dots[0][j]) < negligible_square<V>();
      const V norm = select(empty, V(0), square_root(real_part(dots[0][j])));
      // So that the head does not cancel. The diagonal is then real, as in LAPACK.
      const V side = phase(real_part(own.column(j)[j])), lift = side * norm;
      const N head = own.column(j)[j] + lift;
      const N own_gain = select(empty, N(0), N(1) / (conjugate(head) * lift));
      const V own_sign = select(empty, V(1), -side);
      pause();
      N w[Width];
      GPULLS_UNROLL
      for (int c = j + 1; c < Width; ++c) {
        N& top = own.column(c)[j];
        w[c] = (dots[0][c] + top * lift) * conjugate(own_gain);
        store(top, (top - w[c] * head) * own_sign);
      }
      if (Alone alone{}) {
        own.column(j)[j] = select(empty, N(1), head), diagonal[first + j] = norm;
        gain[first + j] = own_gain, sign[first + j] = N(own_sign);
      }
      if constexpr (j + 1 < Width) {
        const Block<N> below{own.data + j + 1, own.stride};
        update_and_multiply<j, j + 1>(below, rows - first - j - 1, w, dots);
      }
    });
  }

  // Applies reflectors [first, end) and their signs to the C columns at `target`, by one thread.
  // Each pass over the rows makes one update, and finds the products for the next.
  template <int C, class Pause>
  GPULLS_OUTLINE void multiply(int first, int end, bool adjoint, int target, Pause pause) const {
    const Block<N> y{block.column(target), block.stride};
    GPULLS_BY_SHAPE
    for (int j = first; !adjoint && j < end; ++j) {
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c) y.column(c)[j] *= sign[j];
    }
    N dots[1][C], w[C];
    GPULLS_BY_SHAPE
    for (int step = 0; step < end - first; ++step) {
      const int j = adjoint ? first + step : end - 1 - step, next = adjoint ? j + 1 : j - 1;
      const N* const v = block.column(j);
      if (kOnGpu || step == 0) {
        inner_products(Block<N>{block.data + j, block.stride}, rows - j, j, target, dots);
      }
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c) {
        w[c] = dots[0][c] * (adjoint ? conjugate(gain[j]) : gain[j]);
        N& top = y.column(c)[j];
        subtract_product(top, w[c], v[j]);
        if (adjoint) top *= conjugate(sign[j]);
      }
      pause();
      if (kOnGpu || next < first || next == end) {
        GPULLS_INNER
        for (int i = j + 1; i < rows; ++i) {
          const N entry = v[i];
          GPULLS_UNROLL
          for (int c = 0; c < C; ++c) subtract_product(y.column(c)[i], w[c], entry);
        }
      } else {
        update_for_next(y, j, next, w, dots[0]);
      }
    }
  }

  // Updates the rows below j, and sets `dots` to the products of reflector `next` with the columns.
  template <int C>
  GPULLS_INLINE void update_for_next(Block<N> y, int j, int next, const N (&w)[C],
                                     N (&dots)[C]) const {
    const N *const v = block.column(j), *const u = block.column(next);
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      dots[c] = N(0);
      if (next < j)
        add_inner(dots[c], u[next], y.column(c)[next]), add_inner(dots[c], u[j], y.column(c)[j]);
    }
    constexpr int kSets = C * Traits<N>::parts < 4 ? 2 : 1;
    for (Step i = j + 1; i < rows;) {
      N sums[kSets][C] = {};
      auto add_row = [&](int set) GPULLS_LAMBDA {
        const N old = v[i], fresh = u[i];
        GPULLS_UNROLL
        for (int c = 0; c < C; ++c) {
          N entry = y.column(c)[i];
          subtract_product(entry, w[c], old);
          add_inner(sums[set][c], fresh, y.column(c)[i] = entry);
        }
        ++i;
      };
      const Step stop = smaller(i + kRunningSumRows, Step(rows));
      while (i + kSets <= stop)
        for_constants<kSets>([&](auto set) GPULLS_LAMBDA { add_row(set.value); });
      if (kSets > 1 && i < stop) add_row(0);
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c)
        dots[c] += kSets > 1 ? sums[0][c] + sums[kSets - 1][c] : sums[0][c];
    }
  }
};

}  // namespace gpulls
