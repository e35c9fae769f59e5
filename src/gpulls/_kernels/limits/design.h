// The matrix of the active set, which is only ever read. Its columns count as of norm 1 or 0.
//
// A ridge that is not folded into it has a row for each column. Only the columns that x has used
// are given theirs, after those of the data, so the vectors are no longer than they need be.
#pragma once

#include "vectors.h"

namespace gpulls::limits {

template <class V, class W>
struct Design {
  using Do = Vectors<V, W>;

  const int n, p;
  const bool triangular, damped, is_unrolled;
  V *const scale, *const unit;      // 1 / norm or else 0, and the norm or else 1
  V *const damping, *const row_of;  // by column: the entry of the ridge, scaled, and its row
  V* data = nullptr;
  Step stride = 0;
  bool packed = false;  // as a Triangle is
  int height = 0;       // of the vectors, so far
  V share{1.0};         // the most that the data have of any column's norm

  GPULLS_INLINE Design(const Shape& s, Arena<W>& arena)
      : n(s.n),
        p(s.p),
        triangular(s.triangular),
        damped(s.damped),
        is_unrolled(s.is_unrolled),
        scale(Do::take(arena, n)),
        unit(Do::take(arena, n)),
        damping(Do::take(arena, damped ? n : 0)),
        row_of(Do::take(arena, damped ? n : 0)) {}

  GPULLS_INLINE static int most_height(const Shape& s) { return s.damped ? s.p + s.n : s.p; }
  GPULLS_INLINE V* row(int i) const { return data + i * stride - (packed ? i * (i + 1) >> 1 : 0); }
  // Those that the columns before `end` have entries in.
  GPULLS_INLINE int rows_before(int end) const { return triangular ? smaller(end, p) : p; }

  // Finds the norms, given the data and `damping` as they are. Their squares are in range.
  GPULLS_INLINE void measure() {
    W top(0);
    GPULLS_EACH(c, 0, Do::runs(n)) {
      W own(0);
      GPULLS_INNER
      for (int i = 0; i < rows_before((c + 1) * Do::kWidth); ++i)
        add_square(own, Do::at(row(i), c));
      const W root = damped ? Do::at(damping, c) : W(0), norm = square_root(own + root * root);
      const W reciprocal = Do::at(scale, c) = select(norm > W(0), W(1) / norm, W(0));
      Do::at(unit, c) = select(norm > W(0), norm, W(1));
      if (!damped) continue;
      Do::at(damping, c) = root * reciprocal, top = larger(square_root(own) * reciprocal, top);
    }
    if (damped) share = Do::greatest(top);
  }

  GPULLS_INLINE void forget_rows() {
    height = p;
    if (damped) Do::fill(row_of, n, V(-1));
  }

  // v += factor·(column c), for a c that all the problems in hand share.
  GPULLS_INLINE void add_column(V* v, int c, V factor) {
    const V own = factor * scale[c];
    GPULLS_EACH(i, 0, rows_before(c + 1)) v[i] += own * row(i)[c];
    if constexpr (Do::kIsScalar) {
      if (!damped) return;
      const bool is_new = factor != V(0) && row_of[c] < V(0);
      if (Alone alone{}) {
        if (is_new) row_of[c] = Do::number(height);
        if (factor != V(0)) v[int(row_of[c])] += factor * damping[c];
      }
      height += is_new;
    }
  }

  // v += A·y
  GPULLS_INLINE void add_times(V* v, const V* y) {
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      if (is_unrolled || any(!(y[c] == V(0)))) add_column(v, c, y[c]);
    }
  }

  // g = Aᵀ·r
  GPULLS_INLINE void adjoint_times(V* g, const V* r) const {
    Do::combine(
        n, [&](int end) GPULLS_LAMBDA { return rows_before(end); }, r,
        [&](int i) GPULLS_LAMBDA { return row(i); },
        [&](int c, W sum) GPULLS_LAMBDA { Do::at(g, c) = sum * Do::at(scale, c); });
    if constexpr (Do::kIsScalar) {
      GPULLS_EACH(c, 0, damped ? n : 0) {
        g[c] += row_of[c] >= V(0) ? damping[c] * r[int(row_of[c])] : V(0);
      }
    }
  }
};

}  // namespace gpulls::limits
