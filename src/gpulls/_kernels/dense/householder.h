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

// Takes w[c] times column J from each later column c of Width, and then sets dots[c] to the product
// of column J + 1 with each column from First on. A short block is passed over once for both.
template <int J, int First, int Width, class N>
GPULLS_INLINE void update_and_multiply(Block<N> block, int rows, const N (&w)[Width],
                                       N (&dots)[1][Width]) {
  auto update = [&](Step i, N(&row)[Width]) GPULLS_LAMBDA {
    GPULLS_UNROLL
    for (int c = smaller(First, J); c < Width; ++c) {
      row[c] = block.column(c)[i];
      if (c > J) subtract_product(row[c], w[c], row[J]), block.column(c)[i] = row[c];
    }
  };
  N row[Width];
  if (kOnGpu || rows > kRunningSumRows) {
    GPULLS_EACH(i, 0, rows) update(i, row);
    return team_inner_products(block, rows, J + 1, 0, dots);
  }
  // Few sums come in two sets, or each addition would wait for the one before.
  constexpr int kSets = (Width - J) * Traits<N>::parts <= 4 ? 2 : 1;
  N sums[kSets][Width] = {};
  auto add_row = [&](int set, Step i) GPULLS_LAMBDA {
    update(i, row);
    GPULLS_UNROLL
    for (int c = First; c < Width; ++c) add_inner(sums[set][c], row[J + 1], row[c]);
  };
  Step i = 0;
  for (; i + 2 <= rows; i += 2) add_row(0, i), add_row(kSets - 1, i + 1);
  if (i < rows) add_row(0, i);
  GPULLS_UNROLL
  for (int c = First; c < Width; ++c) {
    dots[0][c] = kSets > 1 ? sums[0][c] + sums[kSets - 1][c] : sums[0][c];
  }
}

template <int Width, class N>
GPULLS_INLINE void keep_row(N* row, const N (&entries)[Width], int first) {
  if (Alone alone{}) {
    GPULLS_UNROLL
    for (int c = first; c < Width; ++c) row[c] = entries[c];
  }
}

// Makes `count` reflectors from the Width columns at `first`, and applies them to those columns.
// They are kept in `panel`, unless these columns are the Last. Then the next one's rss is added up.
template <int Width, bool Last, class N, class Pause>
GPULLS_INLINE void factor_panel(Triangle<N> triangle, Block<N> block, int rows, int first,
                                int count, bool is_empty, Panel<N>& panel, Pause pause) {
  using V = Real<N>;
  const Block<N> own{block.column(first), block.stride};
  N dots[1][Width];
  team_inner_products(own, rows, 0, 0, dots);
  for_constants<Width>([&](auto step) GPULLS_LAMBDA {
    constexpr int j = decltype(step)::value;
    if (j > count) return;
    N w[Width], top[Width], *const row = triangle.row(first + j) + first;
    const V squares = real_part(dots[0][j]);
    if (j == count) {
      if (Last) store(row[j], row[j] + squares);
      return;
    }
    // Onto zeros this is a step of modified Gram-Schmidt, whose update need not wait for the root.
    const Mask<V> is_null = squares < negligible_square<V>();
    Reflector<N> reflector;
    if (is_empty) {
      reflector.gain = select(is_null, V(0), V(1) / squares);
      GPULLS_UNROLL
      for (int c = j + 1; c < Width; ++c) w[c] = dots[0][c] * reflector.gain;
    } else {
      const V diagonal = real_part(row[j]), norm = Reflector<N>::norm_of(diagonal, squares);
      reflector = Reflector<N>::between(diagonal, norm);
      top[j] = N(norm);
      GPULLS_UNROLL
      for (int c = j + 1; c < Width; ++c) w[c] = reflector.reflect(top[c] = row[c], dots[0][c]);
      keep_row(row, top, j);
    }
    pause();  // while the division is under way
    if constexpr (!Last) {
      GPULLS_UNROLL
      for (int c = 0; c < j; ++c) panel.overlap[j][c] = dots[0][c];
    }
    if constexpr (j + 1 < Width) update_and_multiply<j, Last ? j + 1 : 0>(own, rows, w, dots);
    if (is_empty) {
      top[j] = N(reflector.head = select(is_null, V(0), square_root(squares)));
      GPULLS_UNROLL
      for (int c = j + 1; c < Width; ++c) top[c] = w[c] * reflector.head;
      keep_row(row, top, j);
    }
    // Field by field: GCC would copy the whole in pieces too small to read back fast.
    if constexpr (!Last) {
      panel.reflector[j].head = reflector.head, panel.reflector[j].gain = reflector.gain;
    }
  });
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

// The last columns are quicker in one panel, as far as the registers hold a sum and a w of each.
template <class N>
constexpr int kLastPanel = kOnGpu ? Traits<N>::panel : 2 * Traits<N>::panel - 1;

struct Householder {
  static constexpr bool kSquaresCondition = false;

  // Folds the block's rows into the triangle.
  template <class N, class Pause>
  GPULLS_OUTLINE static void fold(Triangle<N> triangle, Block<N> block, int rows, Pause pause,
                                  Zeros zeros = Zeros::kNone) {
    fold_inline(triangle, block, rows, pause, zeros);
  }

  template <class N, class Pause>
  GPULLS_INLINE static void fold_inline(Triangle<N> triangle, Block<N> block, int rows, Pause pause,
                                        Zeros zeros) {
    constexpr int kPanel = Traits<N>::panel, kLast = kLastPanel<N>;
    const int n = triangle.n, width = triangle.width;
    const bool upper = zeros == Zeros::kBelowDiagonal, is_empty = zeros == Zeros::kTriangle;
    Panel<N> panel;
    int first = 0, summed = n;
    GPULLS_BY_SHAPE
    for (; first < n && width - first > kLast; first += kPanel) {
      const int count = smaller(kPanel, n - first), live = upper ? first + count : rows;
      factor_panel<kPanel, false>(triangle, block, live, first, count, is_empty, panel, pause);
      with_constant<kPanel>(count, [&](auto p) {
        each_tile<Traits<N>::tile>(first + kPanel, width, [&](int target, auto c) {
          apply_panel<decltype(p)::value, decltype(c)::value>(triangle, block, live, first, target,
                                                              panel);
          pause();
        });
      });
    }
    if (first < n) {
      with_constant<kLast>(width - first, [&](auto size) GPULLS_LAMBDA {
        factor_panel<decltype(size)::value, true>(triangle, block, rows, first, n - first, is_empty,
                                                  panel, pause);
      });
      ++summed;
    }
    GPULLS_EACH(c, summed, width) triangle.row(n)[c] += N(sum_squares(block.column(c), rows));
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
      fold(into, block, other.n, pause, Zeros::kBelowDiagonal);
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

// For a caller that knows when it is compiled that the triangle has one right-hand side, and this
// width. Where one panel takes it all, the compiler is spared every other way through the fold.
template <int Width>
struct InlineHouseholder : Householder {
  template <class N, class Pause>
  GPULLS_INLINE static void fold(Triangle<N> triangle, Block<N> block, int rows, Pause pause,
                                 Zeros zeros) {
    if constexpr (Width <= kLastPanel<N>) {
      Panel<N> panel;
      factor_panel<Width, true>(triangle, block, rows, 0, Width - 1, zeros == Zeros::kTriangle,
                                panel, pause);
    } else {
      fold_inline(triangle, block, rows, pause, zeros);
    }
  }
};

}  // namespace gpulls
