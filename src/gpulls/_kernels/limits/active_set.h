// min ‖A·x − b‖² + Σ l1·|x| within bounds and linear constraints, from a start that meets them.
// _fits/constrained/active_set.py gives the method and why it ends. Here the factor of the passive
// columns and the residual are updated, and not made anew in each turn.
#pragma once

#include "design.h"
#include "factor.h"
#include "variables.h"

namespace gpulls::limits {

// As in active_set.py: exchanges for each variable with no new low, before ties go by Bland's rule,
// and before the method gives up.
enum { kPatientStalls = 2, kMostStalls = 50 };
// The state of a slot is a sum of these. One that is new starts between its bounds.
enum { kNew = -2, kTried = 1, kPassive = 2 };

template <class V, class W>
struct ActiveSet {
  using Do = Vectors<V, W>;
  using T = Scalar<V>;

  const Shape s;
  const int n;
  Design<V, W> design;
  Factor<V, W> factor;
  Variables<V, W> of;
  V *const b, *const r;          // the right-hand side, and the residual
  V *const pull, *const state;   // by slot; the first is minus half the gradient
  V* const heaviest;             // by slot: the most terms that its column of the factor has had
  V *const spare, *const score;  // by name, and by position
  V b_level{0.0}, level{0.0};    // the sizes whose rounding the residual has: of b, and of all
  V travel{0.0};                 // of x, since the residual was last made anew
  V bar{0.0}, margin{0.0}, stalls{0.0};
  V growth{0.0};         // the most terms that any slot has had
  bool in_cone = false;  // whether it is judging an answer

  GPULLS_INLINE ActiveSet(const Shape& s, Arena<W>& arena)
      : s(s),
        n(s.n),
        design(s, arena),
        factor(s.most, Design<V, W>::most_height(s), arena),
        of(s, arena),
        b(Do::take(arena, factor.most_height)),
        r(Do::take(arena, factor.most_height)),
        pull(Do::take(arena, n)),
        state(Do::take(arena, n)),
        heaviest(Do::take(arena, s.rows ? n : 0)),
        spare(Do::take(arena, n)),
        score(Do::take(arena, of.size)) {}

  GPULLS_INLINE static Mask<V> never() { return V(0) < V(0); }
  GPULLS_INLINE V noise() const { return V(T(s.noise)); }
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
      const Mask<W> is_tried = (own == W(kTried)) | (own == W(kTried + kPassive));
      Do::at(state, c) = select(Do::spread(wanted) & is_tried, own - W(kTried), own);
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
    if (!of.is_general) return {Do::kWidth > 1 ? select(is_real, rise, closed) : rise, closed, size};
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
      objective += V(2) * Do::sum(of.size, [&](int i) GPULLS_LAMBDA {
                     const W price = of.price_of(i);
                     return select(price == W(0), W(0), price * magnitude(Do::at(of.x, i)));
                   });
    }
    const Mask<V> new_low = wanted & (objective < bar);
    margin = select(new_low, margin + V(Do::kEpsilon), margin);
    bar = select(new_low, objective - magnitude(objective) * margin, bar);
    stalls = select(new_low, V(0), stalls), forgive(new_low);
    level = in_cone ? square_root(rss) : b_level + of.extent();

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
      const Mask<W> is_open = (Do::at(state, c) <= W(0)) & (gain > least * gains.size);
      Do::at(score, c) = select(is_open, merit, W(0));
      return select(is_passive(c), -infinity<W>(), gain + W(noise()) * gains.size);
    });
    return {Do::best(score, n), nearest >= V(0)};
  }

  // Gives the slot's column to the factor. Returns the norm of its part outside the others' span.
  GPULLS_INLINE V join(Mask<V> joins, V slot) {
    Do::fill(factor.v, factor.most_height, V(0));
    if constexpr (Do::kWidth > 1) {
      if (!s.rows) design.add_column(factor.v, int(slot), V(1));
    }
    if (s.rows || Do::kWidth == 1) {
      of.step_in(slot), of.by_name(spare, of.change), design.add_times(factor.v, spare);
    }
    const V terms = of.is_general ? Do::get(of.terms, n, slot) : V(1);
    const V least = select(terms > V(0), terms, V(1)) * V(Do::kEpsilon * Do::kEpsilon);
    const V outside = factor.join(joins, slot, design.height, least);
    Do::put(state, n, slot, V(kTried + kPassive));
    if (s.rows) Do::put(heaviest, n, slot, terms);
    // With this t, the slot moves by 1, and the others so that the fit changes least.
    const V last = select(joins, factor.count - V(1), V(-1));
    Do::fill(factor.t, s.most, V(0)), Do::put(factor.t, s.most, last, larger(outside, least));
    return outside;
  }

  // Sets t and v = Q·t for Newton's step to the minimum over the passive slots. Returns ‖t‖.
  GPULLS_INLINE V aim(Mask<V> wanted) const {
    const int height = design.height;
    factor.adjoint_times(factor.h, r, height);
    GPULLS_EACH(j, 0, factor.end()) factor.t[j] = select(wanted, factor.h[j], factor.t[j]);
    if (of.has_prices) {
      GPULLS_EACH(c, 0, Do::runs(n)) Do::at(score, c) = select(Do::spread(wanted), of.slope_of(c), W(0));
      GPULLS_EACH(j, 0, factor.end()) factor.h[j] = Do::get(score, n, factor.order[j]);
      factor.subtract_adjoint_solve();
    }
    factor.times(factor.t, height, [&](int i, W part) GPULLS_LAMBDA {
      Do::at(factor.v, i) = select(Do::spread(wanted), part, Do::at(factor.v, i));
    });
    return square_root(Do::squares(factor.v, height));
  }

  struct Stop {
    V step, position;  // −1 if nothing is in the way
  };
  // How far `change` may be taken, up to `length`. `score` is left with each variable's own limit.
  GPULLS_INLINE Stop first_stop(V length) const {
    const V nearest = -Do::most(of.size, -infinity<V>(), [&](int i) GPULLS_LAMBDA {
      const W change = Do::at(of.change, i);
      const W reach = (of.limit_of(i, change < W(0)) - Do::at(of.x, i)) / change;
      return -(Do::at(score, i) = select(change == W(0), infinity<W>(), larger(reach, W(0))));
    });
    const Mask<V> is_blocked = (nearest <= length) & is_finite(nearest) & (length > V(0));
    if (!any(is_blocked)) return {length, V(-1)};
    // Of several, a slot goes first, and else the basic variable that moves most.
    auto merit = [&](int i) GPULLS_LAMBDA {
      W own(1);
      if (s.rows) {
        own = select(Do::indices(i) < W(Do::number(n)), infinity<W>(), magnitude(Do::at(of.change, i)));
        own = select(Do::spread(is_stuck()), W(Do::number(n + s.rows)) - of.name_of(i), own);
      }
      return select(Do::at(score, i) == W(nearest), own, W(0));
    };
    const V top = s.rows ? Do::most(of.size, V(0), merit) : V(1);
    const V position = Do::most(of.size, V(-1), [&](int i) GPULLS_LAMBDA {
      return select(merit(i) == W(top), Do::indices(i), W(-1));
    });
    return {select(is_blocked, nearest, length), select(is_blocked, position, V(-1))};
  }

  // Whatever reaches its limit, to within rounding, is set to it.
  GPULLS_INLINE void move(Mask<V> wanted, V step) const {
    const W almost(step * V(1 + 4 * Do::kEpsilon));
    GPULLS_EACH(i, 0, Do::runs(of.size)) {
      const W change = Do::at(of.change, i), x = Do::at(of.x, i);
      const W moved =
          select(Do::at(score, i) <= almost, of.limit_of(i, change < W(0)), x + W(step) * change);
      Do::at(of.x, i) = select(Do::spread(wanted), moved, x);
    }
  }

  // A basic variable has reached its limit, and takes the slot of a passive one. Returns that slot.
  GPULLS_INLINE V exchange(V position) {
    of.take_pivot_row(position);
    GPULLS_EACH(c, 0, Do::runs(n)) Do::at(score, c) = select(is_passive(c), of.merit_of(c), W(0));
    const V slot = Do::best(score, n);
    of.exchange(position, slot);
    GPULLS_EACH(j, 0, factor.end()) factor.h[j] = Do::get(of.pivot_row, n, factor.order[j]);
    factor.subtract_multiples(factor.place_of(slot), design.height);
    return slot;
  }

  GPULLS_INLINE void note_growth() {
    growth = Do::most(n, growth, [&](int c) GPULLS_LAMBDA { return Do::at(of.terms, c); });
  }

  // Whether an exchange has cancelled so much of a passive column that the factor has lost it.
  GPULLS_INLINE Mask<V> is_worn() {
    note_growth();
    return V(0) < Do::most(n, V(0), [&](int c) GPULLS_LAMBDA {
             const W terms = Do::at(of.terms, c), top = larger(Do::at(heaviest, c), terms);
             Do::at(heaviest, c) = top;
             return select(is_passive(c), top - W(256) * terms, W(0));
           });
  }

  // Gives each equality a slot, which it then keeps. An entry between its bounds is liked best.
  GPULLS_INLINE void fix_equalities() {
    GPULLS_SELDOM
    for (int i = 0; i < s.equalities; ++i) {
      of.take_pivot_row(Do::number(of.base + i));
      GPULLS_EACH(c, 0, Do::runs(n)) {
        const W merit = of.merit_of(c) * select(of.is_inside(c), W(16), W(1));
        Do::at(score, c) = select(of.low_of(c) < of.high_of(c), merit, W(0));
      }
      of.exchange(Do::number(of.base + i), Do::best(score, n)), note_growth();
    }
  }

  struct End {
    Mask<V> gave_up;
    Mask<V> is_open;  // whether the answer may not be unique; in the cone, whether it has a ray
  };

  // `is_stale` says that r is not yet that of x. `breathe` is called between turns, as one large
  // problem can take long.
  template <class Breathe>
  GPULLS_INLINE End descend(Mask<V> running, Mask<V> is_stale, Breathe breathe) {
    End end{never(), never()};
    Mask<V> is_level = !never(), is_polished = never();
    bool may_have_new = of.is_general;
    bar = infinity<V>(), margin = stalls = travel = V(0);
    GPULLS_ROLLED
    for (;; breathe()) {
      if (any(is_stale)) refresh(is_stale), is_stale = never();
      V slot(-1);
      if (may_have_new) {
        slot = Do::best_of(n, [&](int c) GPULLS_LAMBDA { return -Do::at(state, c); });
        may_have_new = any(running & (slot >= V(0)));
        const Mask<V> has_room = factor.count < Do::number(in_cone || s.damped ? n : s.p);
        slot = select(running & has_room, slot, V(-1));
      }
      const Mask<V> is_new = slot >= V(0), chooses = running & is_level & !is_new;
      if (any(chooses)) {
        const Choice choice = choose(chooses, is_polished);
        slot = select(chooses, choice.slot, slot);
        // A gradient that is this close may be rounding. One more step takes that out of r.
        const Mask<V> stops = chooses & (slot < V(0));
        const Mask<V> polishes = stops & !is_polished & (choice.is_close | (travel > V(32) * level));
        if (!in_cone) end.is_open = end.is_open | (stops & !polishes & choice.is_close);
        running = running & (polishes | !stops);
        is_polished = is_polished | polishes, is_level = is_level & !polishes;
        if (!in_cone) is_stale = polishes;
      }
      const Mask<V> is_full = (slot >= V(0)) & (factor.count >= Do::number(s.most));
      end.gave_up = end.gave_up | is_full, running = running & !is_full;
      if (!any(running)) return end;
      const Mask<V> joins = running & (slot >= V(0)), aims = running & !joins & !is_stale;
      if (!any(joins | aims)) continue;
      slot = select(joins, slot, V(-1));

      const V outside = any(joins) ? join(joins, slot) : V(0);
      const V fitted = any(aims) ? select(aims, aim(aims), outside) : outside;
      factor.solve();
      Do::fill(of.change, of.size, V(0));
      Do::scatter(of.change, n, factor.order, factor.d, factor.end());
      const V size = Do::sum(n, [&](int c) GPULLS_LAMBDA {
        return magnitude(Do::at(of.change, c)) * of.terms_of(c);
      });
      // A direction is flat if it changes the fit by less than its own rounding.
      const Mask<V> is_flat = !(fitted > noise() * size);
      const Stride plan = plan_step(joins, slot, is_new, is_flat, outside, size);
      const V length = select(aims, V(1), plan.length);
      is_level = is_level & !(is_new & !plan.is_refused);
      is_polished = is_polished & !(joins & !plan.is_refused);

      V leaving = select(plan.is_refused, slot, V(-1)), basic(-1);
      if (const Mask<V> tries = length > V(0); any(tries)) {
        of.follow();
        const Stop stop = first_stop(length);
        const Mask<V> is_blocked = stop.position >= V(0);
        const Mask<V> is_endless = tries & !is_blocked & is_flat & (joins | (fitted > V(0)));
        const Mask<V> is_ray = in_cone ? is_endless : never();
        const Mask<V> is_basic = stop.position >= Do::number(of.base);
        // A step that is only rounding is not worth an exchange.
        const Mask<V> is_idle = aims & is_basic & (fitted <= V(4 * Do::kEpsilon) * level);
        const Mask<V> moves = tries & is_finite(stop.step) & !is_ray;
        move(moves & !is_idle, stop.step);
        const V step = select(moves, select(is_idle, V(1), stop.step), V(0));
        GPULLS_EACH(i, 0, Do::runs(design.height)) {
          const W moved = Do::at(r, i) - W(step * plan.sign) * Do::at(factor.v, i);
          Do::at(r, i) = select(Do::spread(moves), moved, Do::at(r, i));
        }
        travel += select(moves, step * size, V(0));
        end.is_open = end.is_open | is_ray, running = running & !is_ray;
        leaving = select(tries & !moves, slot, select(is_blocked & !is_basic, stop.position, leaving));
        basic = select(is_basic & !is_idle, stop.position, V(-1));
        is_level = (is_level & !moves) | (moves & (is_idle | !is_blocked));
      }

      const Mask<V> swaps = basic >= V(0);
      if (s.rows && any(swaps)) leaving = select(swaps, exchange(basic), leaving);
      if (any(leaving >= V(0))) {
        const V place = factor.place_of(leaving);
        factor.leave(place, select(swaps, V(0), place), design.height);
        Do::put(state, n, leaving, Do::get(state, n, leaving) - V(kPassive));
      }
      if (s.rows && any(swaps)) {
        stalls += select(swaps, V(1), V(0)), forgive(swaps);
        const Mask<V> cycles = stalls > Do::number(kMostStalls * (n + s.rows));
        end.gave_up = end.gave_up | cycles, running = running & !cycles;
        if (const Mask<V> worn = is_worn() & swaps; any(worn)) {
          factor.drop_all(worn), renew(worn), may_have_new = true;
        }
      }
    }
  }

  struct Stride {
    V length, sign;  // `change` has that sign already
    Mask<V> is_refused;
  };
  // How far a slot that has joined should move. One that is new stays, until all such have joined.
  GPULLS_INLINE Stride plan_step(Mask<V> joins, V slot, Mask<V> is_new, Mask<V> is_flat, V outside,
                               V size) const {
    if (!any(joins)) return {V(0), V(1), never()};
    V sign(1), cost(0), costs(0);
    if (of.is_general) {
      GPULLS_EACH(c, 0, Do::runs(n)) {
        const Gains gains = gains_of(c);
        Do::at(score, c) = select(gains.fall > gains.rise, W(-1), W(1));
      }
      sign = select(joins & !is_new, Do::get(score, n, slot), V(1));
    }
    if (of.has_prices) {
      const V x = Do::get(of.x, n, slot);
      Do::put(of.side, n, slot, select(x > V(0), V(1), select(x < V(0), V(-1), sign)));
      auto term = [&](int c) GPULLS_LAMBDA { return of.slope_of(c) * Do::at(of.change, c); };
      cost = Do::sum(n, term);
      costs = Do::sum(n, [&](int c) GPULLS_LAMBDA { return magnitude(term(c)); });
    }
    const V along = Do::sum(design.height, [&](int i) GPULLS_LAMBDA {
      return Do::at(factor.v, i) * Do::at(r, i);
    });
    V gain = select(is_flat, V(0), along) - cost;
    if (in_cone) sign = select(is_new & (gain < V(0)), V(-1), sign);
    gain *= sign;
    const V rounding = select(is_flat, noise() * costs, V(Do::kEpsilon) * (outside * level + costs));
    // Columns that are nearly dependent join by their gradient, which picks a better set of them.
    const Mask<V> is_poor = in_cone ? never() : !(outside > V(0x1p-10) * size);
    const Mask<V> is_refused = joins & ((is_new & is_poor) | ((!is_new) & !(gain > rounding)));
    const Mask<V> moves = joins & !is_refused & (is_flat | !is_new);
    if (of.is_general) {
      const W least(select(moves & is_flat, noise() * size, V(-1)));
      GPULLS_EACH(c, 0, Do::runs(n)) {
        const W change = Do::at(of.change, c);
        const Mask<W> counts = (magnitude(change) * of.terms_of(c) > least) | (Do::indices(c) == W(slot));
        Do::at(of.change, c) = select(counts, change * W(sign), W(0));
      }
      // A new slot has not been tried by its gradient.
      Do::put(state, n, select(is_new, slot, V(-1)), V(kPassive));
    }
    const V length = select(is_flat, infinity<V>(), gain / (outside * outside));
    return {select(moves, length, V(0)), sign, is_refused};
  }

  // From the answer to the problem of its cone, as active_set.py describes.
  GPULLS_INLINE void enter_cone() {
    const W slight(noise() * level), endless = infinity<W>();
    // A basic variable is at its limit if a slight change of the fit would take it there.
    Do::fill(of.change, of.size, V(1));
    GPULLS_EACH(i, 0, s.rows) {
      V most(0);
      GPULLS_SELDOM
      for (int c = 0; c < n; ++c) {
        const V entry = magnitude(of.dictionary.column(i)[c]), terms = of.terms[c];
        most = larger(select(terms > V(0), entry / terms, V(0)), most);
      }
      of.change[of.base + i] = most;
    }
    GPULLS_EACH(i, 0, Do::runs(of.size)) {
      const bool is_slot = i < Do::runs(n);
      const W x = Do::at(of.x, i), terms = is_slot ? of.terms_of(i) : W(0);
      const W unit = is_slot ? select(terms > W(0), W(1) / terms, W(0)) : Do::at(of.change, i);
      Mask<W> may_rise = of.limit_of(i, W(0) < W(0)) - x > slight * unit;
      Mask<W> may_fall = x - of.limit_of(i, W(0) == W(0)) > slight * unit;
      if (is_slot) {
        const Gains gains = gains_of(i);
        const W least = -W(noise()) * gains.size;
        const Mask<W> is_free = is_passive(i) | of.is_inside(i);
        may_rise = (is_free & may_rise) | ((!is_free) & (gains.rise >= least));
        may_fall = (is_free & may_fall) | ((!is_free) & (gains.fall >= least));
      }
      const Mask<W> is_real = Do::indices(i) < W(Do::number(is_slot ? n : of.size));
      if (!of.is_general) Do::at(of.mass, i) = W(1);
      Do::at(of.x, i) = W(0), Do::at(of.side, i) = select(may_rise, W(1), W(-1));
      Do::at(of.low, i) = select(may_fall & is_real, -endless, W(0));
      Do::at(of.high, i) = select(may_rise & is_real, endless, W(0));
      const Mask<W> is_one_sided = (may_rise | may_fall) & !(may_rise & may_fall);
      const W price = select(unit > W(0), W(-1) / unit, W(-1));
      Do::at(of.price, i) = select(is_one_sided & is_real, price, W(0));
    }
    in_cone = of.is_general = of.has_prices = true;
    if (s.rows) of.weigh_slots();
    Do::fill(r, factor.most_height, V(0)), factor.drop_all(!never()), renew(!never());
  }
};

}  // namespace gpulls::limits
