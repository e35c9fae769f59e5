// Takes one right-hand side from the caller's units to those of the active set, and back.
#pragma once

#include "active_set.h"

namespace gpulls::limits {

enum { kMostGrowth = 1 << 14 };  // past which an answer should be confirmed, as in active_set.py

// `given.read(operand, ...)` gives an entry of the problems in hand, as a V.
template <class V, class W, class Given, class Call>
struct Problem {
  using Do = Vectors<V, W>;

  ActiveSet<V, W>& set;
  const Given& given;
  const Call& call;
  const int k;
  V unit{1.0};  // what b was divided by
  V rank{0.0};  // n, or 0 for an answer that should be confirmed, as in active_set.py

  // Scales the start to a fit whose terms, with b, sum to 1. `set.b` has b as it is.
  GPULLS_INLINE void begin() {
    const Shape& s = set.s;
    Variables<V, W>& of = set.of;
    const Design<V, W>& design = set.design;
    // A large ridge leaves a b whose squares underflow.
    const V peak = Do::most(s.p, V(Limits<Scalar<V>>::smallest),
                            [&](int i) GPULLS_LAMBDA { return magnitude(Do::at(set.b, i)); });
    const W shrink(V(1) / peak);
    const V norm = peak * square_root(Do::sum(s.p, [&](int i) GPULLS_LAMBDA {
                     const W entry = Do::at(set.b, i) * shrink;
                     return entry * entry;
                   }));
    set.growth = V(0), set.in_cone = false, of.is_general = s.has_bounds,
    of.has_prices = s.has_prices;
    Do::fill(of.x, of.size, V(0));
    V sum = norm;
    if (s.has_bounds) {
      Do::fill(of.low, of.size, V(0)), Do::fill(of.high, of.size, V(0));
      Do::fill(of.mass, of.size, V(0));
      GPULLS_EACH(c, 0, s.n) {
        of.x[c] = given.read(call.start, k, c) * design.unit[c];
        of.mass[c] = select(design.scale[c] > V(0), V(1), V(0));
      }
      sum += of.extent();
    }
    unit = select(sum > V(0), larger(sum, V(Limits<Scalar<V>>::smallest)), V(1));
    const V reciprocal = V(1) / unit;
    set.level = set.b_level = norm * reciprocal * design.share;
    GPULLS_EACH(i, 0, Do::runs(set.factor.most_height)) {
      Do::at(set.r, i) = Do::at(set.b, i) = Do::at(set.b, i) * W(reciprocal);
    }
    if (s.has_bounds) read_bounds(reciprocal);
    if (s.rows) read_constraints(reciprocal);
    set.design.forget_rows(), set.factor.begin();
    Do::fill(set.state, s.n, V(0));
    if (s.has_bounds) Do::fill(set.pull, s.n, V(0)), set.renew(!set.never());
  }

  GPULLS_INLINE void read_bounds(V reciprocal) const {
    const Variables<V, W>& of = set.of;
    if (of.has_prices) Do::fill(of.price, of.size, V(0)), Do::fill(of.side, of.size, V(1));
    GPULLS_EACH(c, 0, set.n) {
      const V ratio = set.design.unit[c] * reciprocal;
      const V x = of.x[c] = given.read(call.start, k, c) * ratio;
      of.low[c] = given.read(call.lower, k, c) * ratio;
      of.high[c] = given.read(call.upper, k, c) * ratio;
      if (!of.has_prices) continue;
      const V price = given.read(call.prices, k, c) * reciprocal / (V(2) * set.design.unit[c]);
      of.price[c] = smaller(price, V(Limits<Scalar<V>>::largest * Do::kEpsilon));
      of.side[c] = select((x < V(0)) | !(of.high[c] > V(0)), V(-1), V(1));
    }
  }

  GPULLS_INLINE void read_constraints(V reciprocal) const {
    const Shape& s = set.s;
    const Variables<V, W>& of = set.of;
    Do::fill(of.name, of.size, Do::number(s.n + s.rows)), Do::fill(set.heaviest, s.n, V(0));
    GPULLS_EACH(c, 0, s.n) of.name[c] = Do::number(c);
    GPULLS_EACH(i, 0, s.rows) {
      V* const row = of.dictionary.column(i);
      V peak(0), value = -given.read(call.d, k, i) * reciprocal, size(0);
      GPULLS_SELDOM
      for (int c = 0; c < s.n; ++c) {
        row[c] = given.read(call.c, k, i, c) / set.design.unit[c];
        const V term = row[c] * of.x[c];
        peak = larger(magnitude(row[c]), peak), value += term, size += magnitude(term);
      }
      const V shrink = select(peak > V(0), V(1) / peak, V(1));
      GPULLS_SELDOM
      for (int c = 0; c < of.base; ++c) row[c] = c < s.n ? row[c] * shrink : V(0);
      const int own = of.base + i;
      of.name[own] = Do::number(s.n + i);
      if (i < s.equalities) continue;
      of.low[own] = -infinity<V>();
      of.x[own] = select(value < -V(8 * Do::kEpsilon) * size, value * shrink, V(0));
    }
    of.weigh_slots(), set.fix_equalities();
  }

  // Calls put(j, x[j]), with an entry that is at a bound exactly there.
  template <class Put>
  GPULLS_INLINE void read_off(Put put) const {
    set.of.by_name(set.spare, set.of.x);
    const V reciprocal = V(1) / unit;
    GPULLS_EACH(c, 0, set.n) {
      const V own = set.spare[c], norm = set.design.unit[c];
      V x = own * (unit / norm);
      if (set.s.has_bounds) {
        const V lower = given.read(call.lower, k, c), upper = given.read(call.upper, k, c);
        const V ratio = norm * reciprocal;
        x = select((own == lower * ratio) | (x < lower), lower, x);
        x = select((own == upper * ratio) | (x > upper), upper, x);
      }
      put(c, x);
    }
  }

  // Returns the sum of squares of the data's rows. `status` is kOk where only one x can be the
  // answer, or else kRankDeficient. That becomes kOk too, if the answer proves to be unique.
  template <class Put, class Breathe>
  GPULLS_INLINE V solve(V& status, bool judges, Put put, Breathe breathe) {
    begin();
    Mask<V> running = status < V(kNonfinite);
    V rss(0);
    GPULLS_ROLLED
    for (bool in_cone = false;; in_cone = true) {
      const Mask<V> is_stale = set.s.has_bounds && !in_cone ? running : set.never();
      const auto end = set.descend(running, is_stale, breathe);
      status = fail_where(end.gave_up, kOutOfRange, status);
      status = select(running & (status == V(kRankDeficient)) & !end.is_open, V(kOk), status);
      if (in_cone) return rss;
      read_off(put);
      rank = select(set.growth > V(kMostGrowth), V(0), Do::number(set.n));
      rss = unit * unit * Do::sum(set.s.p, [&](int i) GPULLS_LAMBDA {
              const W entry = Do::at(set.r, i);
              return select(Do::indices(i) < W(Do::number(set.s.p)), entry * entry, W(0));
            });
      running = status == V(kRankDeficient);
      if (!judges || !any(running)) return rss;
      running = running & !set.is_plainly_open();
      if (!any(running)) return rss;
      if (!set.s.may_judge) return status = fail_where(running, kOutOfRange, status), rss;
      set.enter_cone();
    }
  }
};

}  // namespace gpulls::limits
