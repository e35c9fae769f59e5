// The entries of x, and the value c·x − d of each constraint, which is a variable too.
//
// As in the simplex method, n of them are in *slots*, and move as the method likes. The others are
// *basic*, and follow: the dictionary has the change of each for a change of 1 in each slot. The
// arrays have the slots first, and the basic ones from `base` on.
#pragma once

#include "vectors.h"

namespace gpulls::limits {

template <class V, class W>
struct Variables {
  using Do = Vectors<V, W>;

  const int n, rows, base, size;
  // Until this is set, the slots hold x ≥ 0, and only `x` and `change` are in use.
  bool is_general = false, has_prices = false;
  V *const x, *const change;
  V *const low, *const high;
  // The objective gains 2·price·|x|. A variable that is free keeps to its side of 0, which is ±1.
  V *const price, *const side;
  V* const mass;  // the norm of its column
  V* const name;  // j for x[j], and n + i for the constraint i
  // By slot, with the variables that follow it: the sum of the masses that make up its column; how
  // far it moves x; and what their prices add to its slope.
  V *const terms, *const length, *const tilt;
  const Block<V> dictionary;  // a "column" for each basic variable
  V* const pivot_row;

  GPULLS_INLINE Variables(const Shape& s, Arena<W>& arena)
      : Variables(s, arena, Do::padded(s.n) + s.rows, s.has_bounds || s.may_judge) {}

  GPULLS_INLINE Variables(const Shape& s, Arena<W>& arena, int size, bool general)
      : n(s.n),
        rows(s.rows),
        base(size - rows),
        size(size),
        x(Do::take(arena, size)),
        change(Do::take(arena, size)),
        low(Do::take(arena, size * general)),
        high(Do::take(arena, size * general)),
        price(Do::take(arena, size * (s.has_prices || s.may_judge))),
        side(Do::take(arena, size * (s.has_prices || s.may_judge))),
        mass(Do::take(arena, size * general)),
        name(Do::take(arena, rows ? size : 0)),
        terms(rows ? Do::take(arena, n) : mass),
        length(Do::take(arena, rows ? n : 0)),
        tilt(Do::take(arena, rows ? n : 0)),
        dictionary{Do::take(arena, Index(Do::pitch(n)) * rows), Do::pitch(n)},
        pivot_row(Do::take(arena, rows ? n : 0)) {}

  // These are by runs.
  GPULLS_INLINE W terms_of(int i) const { return is_general ? Do::at(terms, i) : W(1); }
  GPULLS_INLINE W name_of(int i) const { return rows ? Do::at(name, i) : Do::indices(i); }
  GPULLS_INLINE W price_of(int i) const { return has_prices ? Do::at(price, i) : W(0); }
  GPULLS_INLINE W tilt_of(int i) const { return has_prices && rows ? Do::at(tilt, i) : W(0); }
  GPULLS_INLINE W slope_of(int i) const { return price_of(i) * Do::at(side, i) + tilt_of(i); }
  GPULLS_INLINE W low_of(int i) const { return is_general ? Do::at(low, i) : W(0); }
  GPULLS_INLINE W high_of(int i) const { return is_general ? Do::at(high, i) : infinity<W>(); }
  // How far a variable that is free may go: to its bound, or to 0 if it has a price.
  GPULLS_INLINE W limit_of(int i, Mask<W> falls) const {
    const W bound = select(falls, low_of(i), high_of(i));
    if (!has_prices) return bound;
    const W own = Do::at(side, i);
    const Mask<W> nears_zero = (falls & (own > W(0))) | ((!falls) & (own < W(0)));
    return select(nears_zero & !(price_of(i) == W(0)) & (bound * own < W(0)), W(0), bound);
  }
  GPULLS_INLINE Mask<W> is_inside(int i) const {
    const W own = Do::at(x, i);
    return (own > low_of(i)) & (own < high_of(i)) & ((price_of(i) == W(0)) | !(own == W(0)));
  }

  // Σ |x|, over those that the fit depends on.
  GPULLS_INLINE V extent() const {
    return Do::sum(size, [&](int i) GPULLS_LAMBDA {
      const W own = magnitude(Do::at(x, i));
      return is_general ? select(Do::at(mass, i) > W(0), own, W(0)) : own;
    });
  }

  // into[j] = the value of x[j], from values by position.
  GPULLS_INLINE void by_name(V* into, V* values) const {
    if (!rows) {
      GPULLS_EACH(i, 0, Do::runs(n)) Do::at(into, i) = Do::at(values, i);
      return;
    }
    GPULLS_EACH(i, 0, size)
      Do::set(into, n, select(name[i] < Do::number(n), name[i], V(-1)), values[i]);
  }

  // From a gradient by name to that of the slots.
  GPULLS_INLINE void reduce(V* into, const V* gradient) const {
    auto own = [&](int i) GPULLS_LAMBDA {
      return Do::get(gradient, n, select(name[i] < Do::number(n), name[i], V(-1)));
    };
    GPULLS_EACH(c, 0, base) into[c] = own(c);
    GPULLS_BY_SHAPE
    for (int i = 0; i < rows; ++i) {
      if (!any(name[base + i] < Do::number(n))) continue;
      const W share(own(base + i));
      GPULLS_EACH(c, 0, Do::runs(n)) Do::at(into, c) += share * Do::at(dictionary.column(i), c);
    }
  }

  // Sets `change` to that of a step of 1 in this slot alone.
  GPULLS_INLINE void step_in(V slot) const {
    Do::fill(change, size, V(0)), Do::put(change, n, slot, V(1));
    GPULLS_EACH(i, 0, rows) change[base + i] = Do::get(dictionary.column(i), n, slot);
  }

  // Sets the change of the basic variables, from that of the slots.
  GPULLS_INLINE void follow() const {
    GPULLS_EACH(i, 0, rows) {
      W sum(0), sizes(0);
      GPULLS_INNER
      for (int c = 0; c < Do::runs(n); ++c) {
        const W term = Do::at(dictionary.column(i), c) * Do::at(change, c);
        sum += term, sizes += magnitude(term);
      }
      change[base + i] = Do::unless_cancelled(Do::total(sum), Do::total(sizes));
    }
  }

  GPULLS_INLINE void weigh_slots() const {
    GPULLS_EACH(c, 0, Do::runs(n)) {
      W masses = Do::at(mass, c), moved = select(Do::at(name, c) < W(Do::number(n)), W(1), W(0));
      W slopes(0), sizes(0);
      GPULLS_SELDOM
      for (int i = base; i < size; ++i) {
        if (!any_lane(name[i] < Do::number(n)) && !has_prices) continue;
        const W entry = Do::at(dictionary.column(i - base), c);
        masses += magnitude(entry) * W(mass[i]);
        moved += select(Do::spread(name[i] < Do::number(n)), magnitude(entry), W(0));
        const W slope = has_prices ? entry * W(price[i] * side[i]) : W(0);
        slopes += slope, sizes += magnitude(slope);
      }
      Do::at(terms, c) = masses, Do::at(length, c) = select(moved > W(0), moved, W(1));
      Do::at(tilt, c) = Do::unless_cancelled(slopes, sizes);
    }
  }

  GPULLS_INLINE void take_pivot_row(V position) const {
    Do::fill(pivot_row, n, V(0));
    GPULLS_SELDOM
    for (int i = 0; i < rows; ++i) {
      if (!any(position == Do::number(base + i))) continue;
      const Mask<W> wanted = Do::spread(position == Do::number(base + i));
      GPULLS_EACH(c, 0, Do::runs(n)) {
        Do::at(pivot_row, c) =
            select(wanted, Do::at(dictionary.column(i), c), Do::at(pivot_row, c));
      }
    }
  }

  // As a pivot, the entry that makes the columns grow least is best.
  GPULLS_INLINE W merit_of(int c) const {
    const W entry = magnitude(Do::at(pivot_row, c));
    return entry / larger(Do::at(terms, c), W(square_root(Limits<Scalar<V>>::smallest)));
  }

  // The variable of the pivot row changes places with that of a slot, unless that is −1. This
  // leaves the pivot row divided by its pivot.
  GPULLS_INLINE void exchange(V position, V slot) const {
    const Mask<V> wanted = slot >= V(0);
    const V reciprocal = select(wanted, V(1) / Do::get(pivot_row, n, slot), V(0));
    position = select(wanted, position, V(-1));
    GPULLS_EACH(c, 0, Do::runs(n)) Do::at(pivot_row, c) *= W(reciprocal);
    GPULLS_EACH(i, 0, rows) {
      V* const row = dictionary.column(i);
      const Mask<V> is_pivot = position == Do::number(base + i);
      const V share = select(is_pivot, V(1), Do::get(row, n, slot));
      if (!any_lane(!(share == V(0)))) continue;
      GPULLS_INNER
      for (int c = 0; c < Do::runs(n); ++c) {
        const W old = select(Do::spread(is_pivot), W(0), Do::at(row, c));
        Do::at(row, c) =
            Do::unless_cancelled(old - W(share) * Do::at(pivot_row, c), magnitude(old));
      }
      Do::set(row, n, slot, share * reciprocal);
    }
    auto swap = [&](V* values) GPULLS_LAMBDA {
      const V of_slot = Do::get(values, n, slot), of_basic = Do::get(values, size, position);
      Do::set(values, n, slot, of_basic), Do::set(values, size, position, of_slot);
    };
    if (Alone alone{}) {
      swap(x), swap(low), swap(high), swap(mass), swap(name);
      if (has_prices) swap(price), swap(side);
    }
    weigh_slots();
  }
};

}  // namespace gpulls::limits
