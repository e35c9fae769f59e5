// The parts of one turn of the active set: a direction, how far it may be taken, and an exchange.
#pragma once

#include "standing.h"

namespace gpulls::limits {

template <class V, class W>
struct Steps : Standing<V, W> {
  using Base = Standing<V, W>;
  using Do = Vectors<V, W>;
  using Base::s, Base::n, Base::design, Base::factor, Base::of, Base::r, Base::state,
      Base::heaviest, Base::spare, Base::score, Base::level, Base::growth, Base::in_cone,
      Base::never, Base::noise, Base::is_stuck, Base::is_passive, Base::gains_of;

  GPULLS_INLINE Steps(const Shape& s, Arena<W>& arena) : Base(s, arena) {}

  // Whether the squares of a slot's column could underflow. Python gives such a slot other units.
  GPULLS_INLINE Mask<V> is_faint(V slot) const {
    const V terms = Do::get(of.terms, n, slot), rounding = terms * V(Do::kEpsilon);
    return (terms > V(0)) & (rounding * rounding < V(Limits<Scalar<V>>::smallest));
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
      GPULLS_EACH(c, 0, Do::runs(n))
        Do::at(score, c) = select(Do::spread(wanted), of.slope_of(c), W(0));
      GPULLS_EACH(j, 0, factor.end()) factor.h[j] = Do::get(score, n, factor.order[j]);
      factor.subtract_adjoint_solve();
    }
    factor.times(factor.t, height, [&](int i, W part) GPULLS_LAMBDA {
      Do::at(factor.v, i) = select(Do::spread(wanted), part, Do::at(factor.v, i));
    });
    return square_root(Do::squares(factor.v, height));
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
        const auto gains = gains_of(c);
        Do::at(score, c) = select(gains.fall > gains.rise, W(-1), W(1));
      }
      sign = select(joins & !is_new, Do::get(score, n, slot), V(1));
    }
    if (of.has_prices) {
      const V x = Do::get(of.x, n, slot);
      Do::put(of.side, n, slot, select(x > V(0), V(1), select(x < V(0), V(-1), sign)));
      Do::put(state, n, select(x == V(0), V(-1), slot), V(kTriedAway + kPassive));
      auto term = [&](int c) GPULLS_LAMBDA { return of.slope_of(c) * Do::at(of.change, c); };
      cost = Do::sum(n, term);
      costs = Do::sum(n, [&](int c) GPULLS_LAMBDA { return magnitude(term(c)); });
    }
    const V along = Do::sum(
        design.height, [&](int i) GPULLS_LAMBDA { return Do::at(factor.v, i) * Do::at(r, i); });
    V gain = select(is_flat, V(0), along) - cost;
    if (in_cone) sign = select(is_new & (gain < V(0)), V(-1), sign);
    gain *= sign;
    const V rounding =
        select(is_flat, noise() * costs, V(Do::kEpsilon) * (outside * level + costs));
    // Columns that are nearly dependent join by their gradient, which picks a better set of them.
    const Mask<V> is_poor = in_cone ? never() : !(outside > V(0x1p-10) * size);
    const Mask<V> is_refused = joins & ((is_new & is_poor) | ((!is_new) & !(gain > rounding)));
    const Mask<V> moves = joins & !is_refused & (is_flat | !is_new);
    if (of.is_general) {
      const W least(select(moves & is_flat, noise() * size, V(-1)));
      GPULLS_EACH(c, 0, Do::runs(n)) {
        const W change = Do::at(of.change, c);
        const Mask<W> counts =
            (magnitude(change) * of.terms_of(c) > least) | (Do::indices(c) == W(slot));
        Do::at(of.change, c) = select(counts, change * W(sign), W(0));
      }
      // A new slot has not been tried by its gradient.
      Do::put(state, n, select(is_new, slot, V(-1)), V(kPassive));
    }
    const V length = select(is_flat, infinity<V>(), gain / (outside * outside));
    return {select(moves, length, V(0)), sign, is_refused};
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
        own = select(Do::indices(i) < W(Do::number(n)), infinity<W>(),
                     magnitude(Do::at(of.change, i)));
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
    auto excess = [&](int c) GPULLS_LAMBDA {
      const W terms = Do::at(of.terms, c), top = larger(Do::at(heaviest, c), terms);
      Do::at(heaviest, c) = top;
      return select(is_passive(c), top - W(256) * terms, W(0));
    };
    return Do::most(n, V(0), excess) > V(0);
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
};

}  // namespace gpulls::limits
