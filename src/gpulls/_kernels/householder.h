// Householder QR by folding: Qᵀ·[triangle; block] = [triangle; 0].
//
// Reflector j is H = I − gain·u·uᵀ, with u = [head·e_j; v] and v the block's column j, which stays
// in place. The diagonal of R is kept non-negative, by negating row j after each reflection, so
// head = r_jj + ‖(r_jj, v)‖ never cancels.
#pragma once

#include "matrix.h"

namespace gpulls {

template <class V>
struct Reflector {
  V head, gain;

  // The reflector that takes (diagonal, v) to (norm, 0). A norm of 0 gives the identity.
  GPULLS_INLINE static Reflector between(V diagonal, V norm) {
    const V head = diagonal + norm;
    return {head, select(norm == V(0), V(0), V(1) / (norm * head))};
  }

  // Reflects the column (top, y), given v·y. Updates `top` and returns the w of y −= w·v.
  GPULLS_INLINE V reflect(V& top, V v_dot_y) const {
    const V w = (head * top + v_dot_y) * gain;
    top = w * head - top;
    return w;
  }
};

// Consecutive reflectors, applied together so that each column is read twice for all of them.
template <class V>
struct Panel {
  static constexpr int kSize = Traits<V>::panel;
  Reflector<V> reflector[kSize];
  V overlap[kSize][kSize];  // v_p·v_q, for q < p
};

// Makes `count` reflectors from the Width columns at `first`, and applies them to those columns.
template <int Width, class V, class Pause>
GPULLS_INLINE void factor_panel(Triangle<V> triangle, Block<V> block, int rows, int first,
                                int count, Panel<V>& panel, Pause pause) {
  GPULLS_UNROLL
  for (int j = 0; j < Width; ++j) {
    if (j >= count) break;
    V dots[1][Width], w[Width], top[Width];
    team_inner_products(block, rows, first + j, first, dots);
    V* row = triangle.row(first + j) + first;
    const V norm2 = row[j] * row[j] + dots[0][j];
    top[j] = select(norm2 < negligible_square<V>(), V(0), square_root(norm2));
    auto reflector = Reflector<V>::between(row[j], top[j]);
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
    V* y = block.column(first);
    for (int i : each(0, rows)) {
      const V v = y[j * block.stride + i];
      GPULLS_UNROLL
      for (int c = 0; c < Width; ++c) {
        if (c > j) y[c * block.stride + i] -= w[c] * v;
      }
    }
  }
}

// Applies the P reflectors at `first` to the C columns at `target`.
template <int P, int C, class V>
GPULLS_INLINE void apply_panel(Triangle<V> triangle, Block<V> block, int rows, int first,
                               int target, const Panel<V>& panel) {
  V w[P][C];
  inner_products(block, rows, first, target, w);
  GPULLS_UNROLL
  for (int p = 0; p < P; ++p) {
    V* top = triangle.row(first + p) + target;
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      // v_p·y, for the y that the earlier reflectors will have left.
      GPULLS_UNROLL
      for (int q = 0; q < p; ++q) w[p][c] -= panel.overlap[p][q] * w[q][c];
      w[p][c] = panel.reflector[p].reflect(top[c], w[p][c]);
    }
  }
  const V* vectors = block.column(first);
  V* y = block.column(target);
  GPULLS_IN_PAIRS
  for (int i = 0; i < rows; ++i) {
    V v[P];
    GPULLS_UNROLL
    for (int p = 0; p < P; ++p) v[p] = vectors[p * block.stride + i];
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      V entry = y[c * block.stride + i];
      GPULLS_UNROLL
      for (int p = 0; p < P; ++p) entry -= w[p][c] * v[p];
      y[c * block.stride + i] = entry;
    }
  }
}

struct Householder {
  static constexpr bool kSquaresCondition = false;

  // Folds the block's rows into the triangle. An `upper` block is zero below its diagonal.
  template <class V, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<V> triangle, Block<V> block, int rows, Pause pause,
                                  bool upper = false) {
    fold_inline(triangle, block, rows, pause, upper);
  }

  template <class V, class Pause>
  GPULLS_INLINE static void fold_inline(Triangle<V> triangle, Block<V> block, int rows, Pause pause,
                                        bool upper) {
    constexpr int kPanel = Traits<V>::panel;
    const int n = triangle.n, width = triangle.width;
    Panel<V> panel;
    GPULLS_ROLLED
    for (int first = 0; first < n; first += kPanel) {
      const int count = smaller(kPanel, n - first);
      const int live = upper ? first + count : rows;
      with_constant<kPanel>(width - first, [&](auto size) {
        factor_panel<decltype(size)::value>(triangle, block, live, first, count, panel, pause);
      });
      with_constant<kPanel>(count, [&](auto p) {
        each_tile<Traits<V>::tile>(first + kPanel, width, [&](int target, auto c) {
          apply_panel<decltype(p)::value, decltype(c)::value>(triangle, block, live, first, target,
                                                              panel);
          pause();
        });
      });
    }
    for (int c : each(n, width)) triangle.row(n)[c] += dot(block.column(c), block.column(c), rows);
  }

  // The triangle of the rows of both. `block` is work space of n rows.
  template <class V, class Pause>
  GPULLS_OUTLINE static void merge(Triangle<V> into, Triangle<V> other, Block<V> block,
                                   Pause pause) {
    GPULLS_ROLLED
    for (int i = 0; i < other.n; ++i) {
      for (int c : each(0, other.width)) block.column(c)[i] = c < i ? V(0) : other.row(i)[c];
    }
    for (int c : each(other.n, other.width)) into.row(into.n)[c] += other.row(other.n)[c];
    fold(into, block, other.n, pause, true);
  }

  // The squared norm of column c of [A | B].
  template <class V>
  GPULLS_INLINE static V norm2_of(Triangle<V> triangle, int c) {
    V sum = c < triangle.n ? V(0) : triangle.row(triangle.n)[c];
    GPULLS_ROLLED
    for (int i = 0, end = smaller(c + 1, triangle.n); i < end; ++i) {
      sum += triangle.row(i)[c] * triangle.row(i)[c];
    }
    return sum;
  }

  template <class V>
  GPULLS_INLINE static void measure(Triangle<V> triangle, V* norm2) {
    for (int c : each(0, triangle.width)) norm2[c] = norm2_of(triangle, c);
  }

  // (top, y) = Q·(top, 0), after one fold into the triangle start·I.
  template <class V>
  GPULLS_INLINE static void apply_q(Triangle<V> triangle, V start, Block<V> block, int rows, V* top,
                                    V* y) {
    for (int i : each(0, rows)) y[i] = V(0);
    GPULLS_ROLLED
    for (int j = triangle.n - 1; j >= 0; --j) {
      const auto reflector = Reflector<V>::between(start, triangle.row(j)[j]);
      V entry = -top[j];  // undoes the negation of row j, as the line after next undoes reflect's
      const V w = reflector.reflect(entry, team_dot(block.column(j), y, rows));
      store(top[j], -entry);
      subtract_multiple(y, w, block.column(j), rows);
    }
  }
};

// For a caller that knows the shape when it is compiled.
struct InlineHouseholder : Householder {
  template <class V, class Pause>
  GPULLS_INLINE static void fold(Triangle<V> triangle, Block<V> block, int rows, Pause pause) {
    fold_inline(triangle, block, rows, pause, false);
  }
};

}  // namespace gpulls
