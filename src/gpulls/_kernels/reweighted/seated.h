// The problem in each lane: its rows, which stay there from step to step, and how far it has come.
#pragma once

#include "design.h"

namespace gpulls::reweighting {

// As in _dispatch/reweighted.py.
enum Loss { kHuber = 1, kBisquare, kQuantile, kPoisson, kBinomial, kNegativeBinomial, kGamma };
// In the place of a status.
enum { kRunning = -1, kEmpty = -2, kSeated = -3 };

template <class V>
struct Seated {
  const Settings s;
  const int m, n;
  Design<V> design;
  const NormalWork<V> normal;
  // By row. The first three are 0 in a row that is absent.
  V *const y, *const prior, *const offset;
  V *const weight, *const pull, *const fitted, *const spare;  // for one step
  V *const u, *const step;
  V status{double(kEmpty)}, n_obs{0.0}, steps{0.0}, dispersion{0.0};

  GPULLS_INLINE Seated(const Settings& s, Arena<V>& arena)
      : s(s),
        m(int(s.m)),
        n(int(s.n)),
        design(s, arena),
        normal(n, arena),
        y(arena.take(s.m)),
        prior(arena.take(s.m)),
        offset(arena.take(s.has_offset ? s.m : 0)),
        weight(arena.take(s.m)),
        pull(arena.take(s.m)),
        fitted(arena.take(s.m)),
        spare(arena.take(s.loss >= kQuantile ? s.m : 0)),
        u(arena.take(n)),
        step(arena.take(n)) {}

  GPULLS_INLINE Mask<V> is(int code) const { return status == V(double(code)); }
  GPULLS_INLINE void mark(Mask<V> where, int code) {
    status = select(where, V(double(code)), status);
  }
  GPULLS_INLINE Normal<V> factor() const { return {design, normal, weight}; }

  // into = from, in these lanes.
  GPULLS_INLINE void copy(Mask<V> where, V* into, const V* from) const {
    GPULLS_EACH(j, 0, n) into[j] = select(where, from[j], into[j]);
  }

  // Rows [first, end). The teams of a warp part ways here, so it has no barrier.
  template <class Group, class Call>
  GPULLS_INLINE void seat(const Group& group, const Call& call, int lane, int first, int end) {
    auto take = [&](const auto& operand, V* into) GPULLS_LAMBDA {
      const double* const from = group.entries(operand, lane);
      if (!first) group.look_ahead(operand, from, m);
      GPULLS_INNER
      for (int i = first + team_rank(); i < end; i += team_size())
        in_lane(into[i], lane) = from[operand.at(i)];
    };
    take(call.y, y);
    if (s.has_weights) take(call.weights, prior);
    if (s.has_offset) take(call.offset, offset);
    if (s.has_dispersion) in_lane(dispersion, lane) = *group.entries(call.dispersion, lane);
    if (s.has_a) design.seat(group, call, lane, first, end, int(s.g));
  }

  // Clears the absent rows of those that are new, and gives them the status that their data do.
  GPULLS_OUTLINE void survey(Mask<V> is_new) {
    V count(0), lightest(0), poison(0), least = infinity<V>(), most(0);
    GPULLS_EACH(i, 0, m) {
      V own = s.has_weights ? prior[i] : select(is_new, V(1), prior[i]), rest = y[i];
      Mask<V> is_whole = rest == rest;
      auto look = [&](V entry) GPULLS_LAMBDA {
        rest += entry * V(0), is_whole = is_whole & (entry == entry);
      };
      if (s.has_offset) look(offset[i]);
      design.each_in_row(i, look);
      if (s.omit_nan) own = select(is_whole, own, V(0));
      const Mask<V> is_absent = own == V(0);
      prior[i] = own;
      if (s.has_weights || s.omit_nan) {
        auto clear = [&](V& entry) GPULLS_LAMBDA { entry = select(is_absent, V(0), entry); };
        clear(y[i]), clear(rest), design.each_in_row(i, clear);
        if (s.has_offset) clear(offset[i]);
      }
      count += select(is_absent, V(0), V(1)), poison += rest * V(0) + own * V(0);
      lightest = smaller(own, lightest), most = larger(y[i], most);
      least = smaller(select(is_absent, least, y[i]), least);
    }
    count = team_sum(count), least = -team_largest(-least), most = team_largest(most);
    Mask<V> is_outside = s.loss == kGamma ? least <= V(0) : least < V(0);
    if (s.loss == kBinomial) is_outside = is_outside | (most > V(1));
    if (s.has_dispersion) is_outside = is_outside | (dispersion < V(0));
    poison = team_sum(poison) + (s.has_dispersion ? dispersion * V(0) : V(0));
    if (s.loss >= kPoisson) mark(is_new & is_outside, kInfeasible);
    mark(is_new & !(poison == V(0)), kNonfinite), mark(is_new & (count == V(0)), kNoData);
    mark(is_new & (team_largest(-lightest) > V(0)), kNegativeWeight);
    n_obs = select(is_new, count, n_obs), steps = select(is_new, V(0), steps);
  }

  // Gives each problem that is new a basis, or leaves it.
  GPULLS_INLINE void find_bases() {
    if (design.is_shared) return;
    const Normal<V> found(design, normal, prior);
    const Mask<V> is_new = is(kSeated);
    mark(is_new & !found.has_rank(s.rank_tolerance, is_new), kOutOfRange);
    design.orthogonalise(is(kSeated), found, normal.inverse);
  }
};

// What a course has found for the problems that have ended, beside u.
template <class V>
struct Ending {
  V scale, deviance{0.0}, loglike{0.0};
  const V *errors = nullptr, *root = nullptr;
};

}  // namespace gpulls::reweighting
