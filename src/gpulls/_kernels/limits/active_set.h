// min ‖A·x − b‖² + Σ l1·|x| within bounds and linear constraints, from a start that meets them.
// _fits/constrained/active_set.py gives the method and why it ends. Here the factor of the passive
// columns and the residual are updated, and not made anew in each turn.
#pragma once

#include "steps.h"

namespace gpulls::limits {

template <class V, class W>
struct ActiveSet : Steps<V, W> {
  using Base = Steps<V, W>;
  using Do = Vectors<V, W>;
  using Base::s, Base::n, Base::design, Base::factor, Base::of, Base::r, Base::state, Base::level,
      Base::travel, Base::bar, Base::margin, Base::stalls, Base::in_cone, Base::never, Base::noise,
      Base::is_passive, Base::renew, Base::forgive, Base::refresh, Base::gains_of, Base::choose,
      Base::spans_all, Base::join, Base::aim, Base::plan_step, Base::first_stop, Base::move,
      Base::exchange, Base::is_worn, Base::is_faint, Base::slight_change;

  GPULLS_INLINE ActiveSet(const Shape& s, Arena<W>& arena) : Base(s, arena) {}

  struct End {
    Mask<V> gave_up;
    Mask<V> is_open;  // whether the answer may not be unique; in the cone, whether it has a ray
  };

  // `is_stale` says that r is not yet that of x. `breathe` is called between turns, as one large
  // problem can take long.
  template <class Breathe>
  GPULLS_INLINE End descend(Mask<V> running, Mask<V> is_stale, Breathe breathe) {
    End end{never(), never()};
    Mask<V> is_level = in_cone ? never() : !never(), is_polished = never();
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
        const auto choice = choose(chooses, is_polished);
        slot = select(chooses, choice.slot, slot);
        // A gradient that is this close may be rounding. One more step takes that out of r.
        const Mask<V> stops = chooses & (slot < V(0));
        const Mask<V> polishes =
            stops & !is_polished & ((choice.is_close & !spans_all()) | (travel > V(32) * level));
        if (!in_cone) end.is_open = end.is_open | (stops & !polishes & choice.is_close);
        running = running & (polishes | !stops);
        is_polished = is_polished | polishes, is_level = is_level & !polishes;
        if (!in_cone) is_stale = polishes;
      }
      Mask<V> is_unfit = factor.count >= Do::number(s.most);
      if (s.rows) is_unfit = is_unfit | is_faint(slot);
      is_unfit = is_unfit & (slot >= V(0));
      const Mask<V> cycles = running & (stalls > Do::number(kMostStalls * (n + s.rows)));
      end.gave_up = end.gave_up | is_unfit | cycles, running = running & !(is_unfit | cycles);
      if (!any(running)) return end;
      const Mask<V> joins = running & (slot >= V(0)), aims = running & !joins & !is_stale;
      if (!any(joins | aims)) continue;
      slot = select(joins, slot, V(-1));

      const V outside = any(joins) ? join(joins, slot) : V(0);
      const V fitted = any(aims) ? select(aims, aim(aims), outside) : outside;
      factor.solve();
      Do::fill(of.change, of.size, V(0));
      Do::scatter(of.change, n, factor.order, factor.d, factor.end());
      const V size = Do::sum(
          n, [&](int c) GPULLS_LAMBDA { return magnitude(Do::at(of.change, c)) * of.terms_of(c); });
      // A direction is flat if it changes the fit by less than its own rounding.
      const Mask<V> is_flat = !(fitted > noise() * size);
      const auto plan = plan_step(joins, slot, is_new, is_flat, outside, size);
      const V length = select(aims, V(1), plan.length);
      is_level = is_level & !(is_new & !plan.is_refused);
      is_polished = is_polished & !(joins & !plan.is_refused);

      V leaving = select(plan.is_refused, slot, V(-1)), basic(-1);
      if (const Mask<V> tries = length > V(0); any(tries)) {
        of.follow();
        const auto stop = first_stop(length);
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
        leaving =
            select(tries & !moves, slot, select(is_blocked & !is_basic, stop.position, leaving));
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
        if (const Mask<V> worn = is_worn() & swaps; any(worn)) {
          factor.drop_all(worn), renew(worn), may_have_new = true;
        }
      }
    }
  }

  // If the passive columns span all, any slot that can move gives a ray, unless a passive one is at
  // a bound.
  GPULLS_INLINE Mask<V> is_plainly_open() const {
    const V nearest = -Do::most(n, -infinity<V>(), [&](int c) GPULLS_LAMBDA {
      const W x = Do::at(of.x, c), room = smaller(x - of.low_of(c), of.high_of(c) - x);
      return select(is_passive(c), -room, -infinity<W>());
    });
    return spans_all() & (nearest > slight_change());
  }

  // From the answer to the problem of its cone, as active_set.py describes.
  GPULLS_INLINE void enter_cone() {
    const W slight(slight_change()), endless = infinity<W>();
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
        const auto gains = gains_of(i);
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
    Do::fill(r, factor.most_height, V(0));
    GPULLS_EACH(c, 0, Do::runs(n)) {
      Do::at(state, c) = select(is_passive(c), W(kPassive), select(of.is_inside(c), W(kNew), W(0)));
    }
  }
};

}  // namespace gpulls::limits
