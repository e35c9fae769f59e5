// Where the active set stands, and which slot should join it next.
#pragma once

#include "design.h"
#include "factor.h"
#include "variables.h"

namespace gpulls::limits {

// As in active_set.py: stalls for each variable, before ties go by Bland's rule,
// and before the method gives up.
enum { kPatientStalls = 2, kMostStalls = 50 };
// The state of a slot is a sum of these. One that is new starts between its bounds. One that was
// tried only away from 0 may join again from there.
enum { kNew = -2, kTriedAway = 1, kTried = 2, kPassive = 4 };

template <class V, class W>
struct Standing {
  using Do = Vectors<V, W>;
  using T = Scalar<V>;

  const Shape s;
  const int n;
  Design<V, W> design;
  Factor<V, W> factor;
  Variables<V, W> of;
  V *const b, *const r;         // the right-hand side, and the residual
  V *const pull, *const state;  // by slot; the first is minus half the gradient
  V* const heaviest;            // by slot: the most terms that its column of the factor has had
  V *const score, *const spare = score;  // by position, or else by name
  V b_level{0.0}, level{0.0};  // the sizes whose rounding the residual has: of b, and of all
  V travel{0.0};               // of x, since the residual was last made anew
  V bar{0.0}, margin{0.0}, stalls{0.0};
  V misfit{0.0};         // ‖r‖, when the slots were last forgiven
  V growth{0.0};         // the most terms that any slot has had
  bool in_cone = false;  // whether it is judging an answer

  GPULLS_INLINE Standing(const Shape& s, Arena<W>& arena)
      : s(s),
        n(s.n),
        design(s, arena),
        factor(s, Design<V, W>::most_height(s), arena),
        of(s, arena),
        b(Do::take(arena, factor.most_height)),
        r(Do::take(arena, factor.most_height)),
        pull(s.has_bounds || s.may_judge ? Do::take(arena, n) : of.change),  // which comes later
        state(Do::take(arena, n)),
        heaviest(Do::take(arena, s.rows ? n : 0)),
        score(Do::take(arena, of.size)) {}

  GPULLS_INLINE static Mask<V> never() { return V(0) < V(0); }
  GPULLS_INLINE V noise() const { return V(T(s.noise)); }
  GPULLS_INLINE V slight_change() const { return V(16) * noise() * level; }
  GPULLS_INLINE Mask<V> is_stuck() const { return stalls > Do::number(kPatientStalls * (n + 4)); }
  GPULLS_INLINE Mask<W> is_passive(int c) const { return Do::at(state, c) >= W(kPassive); }

  // Frees every slot of the wanted problems from the factor.
  GPULLS_INLINE void renew(Mask<V> wanted) {
    GPULLS_EACH(c, 0, Do::runs(n)) {
      const W fresh = select(of.is_inside(c), W(kNew), W(0));
      Do::at(state, c) = select(Do::spread(wanted), fresh, Do::at(state, c));
    }
  }

  GPULLS_INLINE void forgive(Mask<V> wanted) const {
    GPULLS_EACH(c, 0, Do::runs(n)) {
      const W own = Do::at(state, c);
      const W untried = select(is_passive(c), W(kPassive), smaller(own, W(0)));
      Do::at(state, c) = select(Do::spread(wanted), untried, own);
    }
  }

  // r = b − A·x
  GPULLS_INLINE void refresh(Mask<V> wanted) {
    Do::fill(factor.v, factor.most_height, V(0));
    of.by_name(spare, of.x), design.add_times(factor.v, spare);
    GPULLS_EACH(i, 0, Do::runs(design.height)) {
      Do::at(r, i) = select(Do::spread(wanted), Do::at(b, i) - Do::at(factor.v, i), Do::at(r, i));
    }
    travel = select(wanted, V(0), travel);
  }

  // How fast the objective falls as each slot of a run rises and as it falls, or −∞ at a bound; and
  // the size whose rounding those have.
  struct Gains {
    W rise, fall, size;
  };
  GPULLS_INLINE Gains gains_of(int c) const {
    const W own = Do::at(pull, c) - of.tilt_of(c), x = Do::at(of.x, c), price = of.price_of(c);
    const W closed = -infinity<W>();
    const Mask<W> is_real = Do::indices(c) < W(Do::number(n));
    const W rise = of.has_prices ? own - select(x < W(0), -price, price) : own;
    const W fall = of.has_prices ? -own - select(x > W(0), -price, price) : -own;
    const W size = W(level) * of.terms_of(c) + magnitude(price) + magnitude(of.tilt_of(c));
    if (!of.is_general)
      return {Do::kWidth > 1 ? select(is_real, rise, closed) : rise, closed, size};
    return {select(x < of.high_of(c), rise, closed), select(x > of.low_of(c), fall, closed), size};
  }

  struct Choice {
    V slot;
    Mask<V> is_close;  // whether any slot that is not passive could move at about no cost
  };
  // At the minimum over the passive slots: the steepest of the others.
  GPULLS_INLINE Choice choose(Mask<V> wanted, Mask<V> is_polished) {
    const V rss = Do::squares(r, design.height);
    V objective = rss;
    if (of.has_prices) {
      auto paid = [&](int i) GPULLS_LAMBDA {
        const W price = of.price_of(i);
        return select(price == W(0), W(0), price * magnitude(Do::at(of.x, i)));
      };
      objective += V(2) * Do::sum(of.size, paid);
    }
    const Mask<V> new_low = wanted & (objective < bar);
    margin = select(new_low, margin + V(Do::kEpsilon), margin);
    bar = select(new_low, objective - magnitude(objective) * margin, bar);
    stalls = select(new_low, V(0), stalls), forgive(new_low);
    level = in_cone ? square_root(rss) : b_level + of.extent();
    if (of.has_prices && !in_cone) {
      const V now = square_root(rss);
      const Mask<V> has_moved = wanted & !new_low & (magnitude(now - misfit) > slight_change());
      misfit = select(new_low | has_moved, now, misfit);
      stalls += select(has_moved, V(1), V(0)), forgive(has_moved);
    }

    design.adjoint_times(s.rows ? spare : pull, r);
    if (s.rows) of.reduce(pull, spare);
    const V floor = V(Do::kEpsilon) * level;
    const Mask<V> may_gain = of.has_prices ? wanted : wanted & (rss > floor * floor);
    const W least(select(may_gain, select(is_polished, V(0), V(4 * Do::kEpsilon)), infinity<V>()));
    const V nearest = Do::most(n, -infinity<V>(), [&](int c) GPULLS_LAMBDA {
      const Gains gains = gains_of(c);
      const W gain = larger(gains.rise, gains.fall);
      W merit = gain;
      if (s.rows) {
        const W first = W(Do::number(n + s.rows)) - of.name_of(c);
        merit = select(Do::spread(is_stuck()), first, gain / Do::at(of.length, c));
      }
      const W allowed = of.has_prices ? select(Do::at(of.x, c) == W(0), W(kTriedAway), W(0)) : W(0);
      const Mask<W> is_open = (Do::at(state, c) <= allowed) & (gain > least * gains.size);
      Do::at(score, c) = select(is_open, merit, W(0));
      return select(is_passive(c), -infinity<W>(), gain + W(noise()) * gains.size);
    });
    return {Do::best(score, n), nearest >= V(0)};
  }

  // Whether every column depends on the passive ones, and nothing but bounds holds x.
  GPULLS_INLINE Mask<V> spans_all() const {
    if (s.triangular || s.damped || s.rows || of.has_prices) return never();
    return factor.count >= Do::number(s.p);
  }
};

}  // namespace gpulls::limits
