// Q·R of the passive columns alone, kept up to date as they join and leave (Daniel, Gragg, Kaufman
// and Stewart, 1976). So a step costs the rows times the passive columns.
#pragma once

#include "vectors.h"

namespace gpulls::limits {

// A triangle with room for one more entry under each of its diagonal, by columns. Where a run has
// several entries, the columns are whole, and hold zeros below that.
template <class V, class W>
struct Hessenberg {
  using Do = Vectors<V, W>;

  const int order;
  V* const data;

  GPULLS_INLINE Hessenberg(int order, Arena<W>& arena)
      : order(order), data(Do::take(arena, start(order))) {}

  GPULLS_INLINE Step start(Step j) const {
    return Do::kWidth > 1 ? j * Do::pitch(order) : j * (j + 3) / 2;
  }
  GPULLS_INLINE V* column(int j) const { return data + start(j); }
  GPULLS_INLINE int height(int j) const { return Do::kWidth > 1 ? order : smaller(j + 2, order); }
};

template <class V, class W>
struct Factor {
  using Do = Vectors<V, W>;

  const int most, most_height;
  const bool is_unrolled;
  const Block<V> q;
  const Hessenberg<V, W> r;
  V* const order;  // the slot of each passive column, and then −1
  // By passive column: the right-hand side of R·d = t, its answer, and room for one more.
  V *const t, *const d, *const h;
  V* const v;  // by row: the column that is to join, and then Q·t
  V count{0.0};
  int top = 0;  // the largest count. A problem's columns past its own are finite, and mean nothing.

  GPULLS_INLINE Factor(const Shape& s, int height, Arena<W>& arena)
      : most(s.most),
        most_height(height),
        is_unrolled(s.is_unrolled),
        q{Do::take(arena, Index(Do::pitch(height)) * most), Do::pitch(height)},
        r(most, arena),
        order(Do::take(arena, most)),
        t(Do::take(arena, most)),
        d(Do::take(arena, most)),
        h(Do::take(arena, most)),
        v(Do::take(arena, height)) {}

  GPULLS_INLINE void begin() {
    count = V(0), top = is_unrolled ? most : 0;
    Do::fill(order, most, V(-1));
    GPULLS_BY_SHAPE
    for (int j = 0; j < top; ++j) {
      Do::fill(q.column(j), most_height, V(0)), Do::fill(r.column(j), r.height(j), V(0));
    }
  }
  GPULLS_INLINE int end() const { return is_unrolled ? most : top; }
  GPULLS_INLINE Mask<V> holds(int j) const { return Do::number(j) < count; }
  GPULLS_INLINE void recount(V change) {
    count += change;
    if (is_unrolled) return;
    while (any(holds(top))) ++top;
    while (top && !any(holds(top - 1))) --top;
  }

  // into = Qᵀ·x
  GPULLS_INLINE void adjoint_times(V* into, V* x, int height) const {
    GPULLS_EACH(j, 0, end()) into[j] = select(holds(j), Do::inner(q.column(j), x, height), V(0));
  }
  // Calls use(i, the run i of Q·shares).
  template <class Use>
  GPULLS_INLINE void times(const V* shares, int height, Use use) const {
    Do::combine(
        height, [&](int) GPULLS_LAMBDA { return end(); }, shares,
        [&](int j) GPULLS_LAMBDA { return q.column(j); }, use);
  }

  // Appends the column in v, by Gram-Schmidt, and leaves there what lies outside the others' span.
  // Returns the norm of that, which R holds, or else `least`, if it is larger.
  GPULLS_INLINE V join(Mask<V> joins, V slot, int height, V least) {
    Do::fill(h, most, V(0));
    V square = Do::squares(v, height);
    Mask<V> has_cancelled = joins;
    GPULLS_ROLLED
    for (int pass = 0; pass < 2 && any(has_cancelled); ++pass) {  // twice is enough, says Kahan
      adjoint_times(t, v, height);
      times(t, height, [&](int i, W part) GPULLS_LAMBDA { Do::at(v, i) -= part; });
      GPULLS_EACH(j, 0, end()) h[j] += t[j];
      const V before = square;
      square = Do::squares(v, height);
      has_cancelled = joins & (square < V(0.25) * before);
    }
    const Mask<V> is_lost = has_cancelled | (count >= Do::number(height)) | !(square > V(0));
    const V norm = select(is_lost, V(0), square_root(square));
    const W reciprocal(select(is_lost, V(0), V(1) / norm));
    const V place = select(joins, count, V(-1));
    Do::put(h, most, place, larger(norm, least)), Do::put(order, most, place, slot);
    const int first = Do::kWidth > 1 ? top : 0;
    GPULLS_BY_SHAPE
    for (int j = first; j < smaller(end() + 1, most); ++j) {
      if (!is_unrolled && !any(place == Do::number(j))) continue;
      const Mask<W> is_new = Do::spread(place == Do::number(j));
      auto kept = [&](W& entry) GPULLS_LAMBDA { return j < end() ? entry : W(0); };
      GPULLS_EACH(i, 0, Do::runs(most_height)) {
        W& entry = Do::at(q.column(j), i);
        entry = select(is_new, Do::at(v, i) * reciprocal, kept(entry));
      }
      GPULLS_EACH(i, 0, Do::runs(r.height(j))) {
        W& entry = Do::at(r.column(j), i);
        entry = select(is_new, Do::at(h, i), kept(entry));
      }
    }
    recount(select(joins, V(1), V(0)));
    return norm;
  }

  // d = R⁻¹·t, which uses up t.
  GPULLS_INLINE void solve() const {
    GPULLS_BY_SHAPE
    for (int j = end() - 1; j >= 0; --j) {
      const V found = select(holds(j), t[j] * (V(1) / r.column(j)[j]), V(0));
      store(d[j], found);
      GPULLS_EACH(i, 0, Do::runs(j)) Do::at(t, i) -= W(found) * Do::at(r.column(j), i);
    }
  }

  // t −= R⁻ᵀ·h, which uses up d.
  GPULLS_INLINE void subtract_adjoint_solve() const {
    Do::fill(d, most, V(0));
    GPULLS_BY_SHAPE
    for (int j = 0; j < end(); ++j) {
      const V known =
          Do::sum(j, [&](int i) GPULLS_LAMBDA { return Do::at(r.column(j), i) * Do::at(d, i); });
      if (Alone alone{}) t[j] -= d[j] = select(holds(j), (h[j] - known) / r.column(j)[j], V(0));
    }
  }

  GPULLS_INLINE V place_of(V slot) const {
    return Do::most(end(), V(-1), [&](int i) GPULLS_LAMBDA {
      return select((Do::at(order, i) == W(slot)) & (W(slot) >= W(0)), Do::indices(i), W(-1));
    });
  }

  // Rotates the rows j and j + 1 of R so that `low` becomes 0, and returns what `high` becomes.
  GPULLS_INLINE V rotate(Mask<V> live, int j, V high, V low, int height) const {
    const V length = square_root(high * high + low * low), reciprocal = V(1) / length;
    live = live & (length > V(0));
    const V cosine = select(live, high * reciprocal, V(1));
    const V sine = select(live, low * reciprocal, V(0));
    auto turn = [](auto& x, auto& y, auto c, auto s) GPULLS_LAMBDA {
      const auto first = c * x + s * y;
      y = c * y - s * x, x = first;
    };
    GPULLS_EACH(c, j, end()) turn(r.column(c)[j], r.column(c)[j + 1], cosine, sine);
    GPULLS_EACH(i, 0, Do::runs(height)) {
      turn(Do::at(q.column(j), i), Do::at(q.column(j + 1), i), W(cosine), W(sine));
    }
    return length;
  }

  // Takes h[j] times the column in that place from each column j. That leaves R Hessenberg.
  GPULLS_INLINE void subtract_multiples(V place, int height) const {
    GPULLS_EACH(i, 0, end()) {
      V entry(0);
      GPULLS_INNER
      for (int j = i; j < end(); ++j) entry = select(place == Do::number(j), r.column(j)[i], entry);
      t[i] = entry;
    }
    V rest(0);  // of that column, below the row
    GPULLS_BY_SHAPE
    for (int j = end() - 1; j >= 0; --j) {
      const Mask<V> live = Do::number(j) < place;
      const V length = j + 1 < end() && any(live) ? rotate(live, j, t[j], rest, height) : V(0);
      rest = select(live, length, t[j]);
    }
    GPULLS_EACH(j, 0, end())
      r.column(j)[0] -= select(holds(j) & (place >= V(0)), rest * h[j], V(0));
  }

  // Drops the column in that place. R is triangular before the column `first`.
  GPULLS_INLINE void leave(V place, V first, int height) {
    const Mask<V> leaves = place >= V(0);
    count -= select(leaves, V(1), V(0));
    GPULLS_BY_SHAPE
    for (int j = 0; j < end(); ++j) {
      const Mask<V> moves = leaves & (Do::number(j) >= place);
      if (!any(moves)) continue;
      const int next = smaller(j + 1, end() - 1);
      store(order[j], select(moves, select(holds(j), order[next], V(-1)), order[j]));
      GPULLS_EACH(i, 0, Do::runs(next + 1)) {
        W& entry = Do::at(r.column(j), i);
        entry = select(Do::spread(moves), Do::at(r.column(next), i), entry);
      }
    }
    GPULLS_BY_SHAPE
    for (int j = 0; j + 1 < end(); ++j) {
      const Mask<V> live = leaves & (Do::number(j) >= first) & holds(j);
      if (!any(live)) continue;
      V* const column = r.column(j);
      rotate(live, j, column[j], column[j + 1], height);
      store(column[j + 1], select(live, V(0), column[j + 1]));
    }
    recount(V(0));
  }

  GPULLS_INLINE void drop_all(Mask<V> wanted) {
    GPULLS_EACH(j, 0, end()) order[j] = select(wanted, V(-1), order[j]);
    recount(select(wanted, -count, V(0)));
  }
};

}  // namespace gpulls::limits
