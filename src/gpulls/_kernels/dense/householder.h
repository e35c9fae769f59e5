// Householder QR by folding: Qᴴ·[triangle; block] = [triangle; 0].
//
// Reflector j is H = I − gain·u·uᴴ, with u = [head·e_j; v] and v the block's column j, which stays
// in place. The diagonal of R is kept real and non-negative, by negating row j after each
// reflection, so head = r_jj + ‖(r_jj, v)‖ never cancels.
#pragma once

#include "../support/matrix.h"

namespace gpulls {

template <class N>
struct Reflector {
  using V = Real<N>;
  V head, gain;

  // ‖(diagonal, v)‖, given vᴴ·v.
  GPULLS_INLINE static V norm_of(V diagonal, V squares) {
    const V norm2 = diagonal * diagonal + squares;
    return select(norm2 < negligible_square<V>(), V(0), square_root(norm2));
  }

  // The reflector that takes (diagonal, v) to (norm, 0). A norm of 0 gives the identity.
  GPULLS_INLINE static Reflector between(V diagonal, V norm) {
    const V head = diagonal + norm;
    return {head, select(norm == V(0), V(0), V(1) / (norm * head))};
  }

  // Reflects the column (top, y), given vᴴ·y. Updates `top` and returns the w of y −= w·v.
  GPULLS_INLINE N reflect(N& top, N v_dot_y) const {
    const N w = (top * head + v_dot_y) * gain;
    top = w * head - top;
    return w;
  }
};

// Consecutive reflectors, applied together so that each column is read twice for all of them.
template <class N>
struct Panel {
  static constexpr int kSize = Traits<N>::panel;
  Reflector<N> reflector[kSize];
  N overlap[kSize][kSize];  // v_pᴴ·v_q, for q < p
};

// Makes `count` reflectors from the Width columns at `first`, and applies them to those columns.
template <int Width, class N, class Pause>
GPULLS_INLINE void factor_panel(Triangle<N> triangle, Block<N> block, int rows, int first,
                                int count, Panel<N>& panel, Pause pause) {
  using V = Real<N>;
  GPULLS_UNROLL
  for (int j = 0; j < Width; ++j) {
    if (j >= count) break;
    N dots[1][Width], w[Width], top[Width];
    team_inner_products(block, rows, first + j, first, dots);
    N* row = triangle.row(first + j) + first;
    const V diagonal = real_part(row[j]);
    const V norm = Reflector<N>::norm_of(diagonal, real_part(dots[0][j]));
    auto reflector = Reflector<N>::between(diagonal, norm);
    top[j] = N(norm);
    // Field by field: GCC would copy the whole through memory, in pieces too small to read back
    // fast.
    panel.reflector[j].head = reflector.head, panel.reflector[j].gain = reflector.gain;
    pause();  // while the root and the division are under way
    GPULLS_UNROLL
    for (int c = 0; c < Width; ++c) {
      if (c < j) panel.overlap[j][c] = dots[0][c];
      if (c > j) w[c] = reflector.reflect(top[c] = row[c], dots[0][c]);
    }
    if (Alone alone{}) {
      GPULLS_UNROLL
      for (int c = 0; c < Width; ++c) {
        if (c >= j) row[c] = top[c];
      }
    }
    if (j + 1 == Width) break;
    N* y = block.column(first);
    GPULLS_EACH(i, 0, rows) {
      const N v = y[j * block.stride + i];
      GPULLS_UNROLL
      for (int c = 0; c < Width; ++c) {
        if (c > j) subtract_product(y[c * block.stride + i], w[c], v);
      }
    }
  }
}

// Applies the P reflectors at `first` to the C columns at `target`.
template <int P, int C, class N>
GPULLS_INLINE void apply_panel(Triangle<N> triangle, Block<N> block, int rows, int first,
                               int target, const Panel<N>& panel) {
  N w[P][C];
  inner_products(block, rows, first, target, w);
  GPULLS_UNROLL
  for (int p = 0; p < P; ++p) {
    N* top = triangle.row(first + p) + target;
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      // v_pᴴ·y, for the y that the earlier reflectors will have left.
      GPULLS_UNROLL
      for (int q = 0; q < p; ++q) subtract_product(w[p][c], panel.overlap[p][q], w[q][c]);
      w[p][c] = panel.reflector[p].reflect(top[c], w[p][c]);
    }
  }
  const N* vectors = block.column(first);
  N* y = block.column(target);
  GPULLS_INNER
  for (int i = 0; i < rows; ++i) {
    N v[P];
    GPULLS_UNROLL
    for (int p = 0; p < P; ++p) v[p] = vectors[p * block.stride + i];
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      N entry = y[c * block.stride + i];
      GPULLS_UNROLL
      for (int p = 0; p < P; ++p) subtract_product(entry, w[p][c], v[p]);
      y[c * block.stride + i] = entry;
    }
  }
}

struct Householder {
  static constexpr bool kSquaresCondition = false;

  // Folds the block's rows into the triangle. An `upper` block is zero below its diagonal.
  template <class N, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<N> triangle, Block<N> block, int rows, Pause pause,
                                  bool upper = false) {
    fold_inline(triangle, block, rows, pause, upper);
  }

  template <class N, class Pause>
  GPULLS_INLINE static void fold_inline(Triangle<N> triangle, Block<N> block, int rows, Pause pause,
                                        bool upper) {
    constexpr int kPanel = Traits<N>::panel;
    const int n = triangle.n, width = triangle.width;
    Panel<N> panel;
    GPULLS_BY_SHAPE
    for (int first = 0; first < n; first += kPanel) {
      const int count = smaller(kPanel, n - first);
      const int live = upper ? first + count : rows;
      with_constant<kPanel>(width - first, [&](auto size) {
        factor_panel<decltype(size)::value>(triangle, block, live, first, count, panel, pause);
      });
      with_constant<kPanel>(count, [&](auto p) {
        each_tile<Traits<N>::tile>(first + kPanel, width, [&](int target, auto c) {
          apply_panel<decltype(p)::value, decltype(c)::value>(triangle, block, live, first, target,
                                                              panel);
          pause();
        });
      });
    }
    GPULLS_EACH(c, n, width) triangle.row(n)[c] += N(sum_squares(block.column(c), rows));
  }

  // The triangle of the rows of both. `block` is work space of n rows.
  template <class N, class Pause>
  GPULLS_OUTLINE static void merge(Triangle<N> into, Triangle<N> other, Block<N> block,
                                   Pause pause) {
    GPULLS_EACH(c, other.n, other.width) into.row(into.n)[c] += other.row(other.n)[c];
    if constexpr (kOnGpu) {
      fold_as_tiles(into, other, block.data);
    } else {
      for (int i = 0; i < other.n; ++i) {
        for (int c = 0; c < other.width; ++c) block.column(c)[i] = c < i ? N(0) : other.row(i)[c];
      }
      fold(into, block, other.n, pause, true);
    }
  }

  // The squared norm of column c of [A | B].
  template <class N>
  GPULLS_INLINE static Real<N> norm2_of(Triangle<N> triangle, int c) {
    Real<N> sum = c < triangle.n ? Real<N>(0) : real_part(triangle.row(triangle.n)[c]);
    // With a bound that depends on c, NVRTC would not unroll this whole.
    GPULLS_INNER
    for (int i = 0, end = kOnGpu ? triangle.n : smaller(c + 1, triangle.n); i < end; ++i) {
      const N entry = triangle.row(i)[c];
      add_square(sum, !kOnGpu || i <= c ? entry : N(0));
    }
    return sum;
  }

  template <class N>
  GPULLS_INLINE static void measure(Triangle<N> triangle, Real<N>* norm2) {
    GPULLS_EACH(c, 0, triangle.width) norm2[c] = norm2_of(triangle, c);
  }

  // (top, y) = Q·(top, 0), after one fold into the triangle start·I.
  template <class N>
  GPULLS_INLINE static void apply_q(Triangle<N> triangle, Real<N> start, Block<N> block, int rows,
                                    N* top, N* y) {
    GPULLS_EACH(i, 0, rows) y[i] = N(0);
    GPULLS_BY_SHAPE
    for (int j = triangle.n - 1; j >= 0; --j) {
      const auto reflector = Reflector<N>::between(start, real_part(triangle.row(j)[j]));
      N entry = -top[j];  // undoes the negation of row j, as the line after next undoes reflect's
      const N w = reflector.reflect(entry, team_dot(block.column(j), y, rows));
      store(top[j], -entry);
      subtract_multiple(y, w, block.column(j), rows);
    }
  }
};

// For a caller that knows the shape when it is compiled.
struct InlineHouseholder : Householder {
  template <class N, class Pause>
  GPULLS_INLINE static void fold(Triangle<N> triangle, Block<N> block, int rows, Pause pause) {
    fold_inline(triangle, block, rows, pause, false);
  }
};

}  // namespace gpulls
