// Quantile regression by Barrodale and Roberts' simplex, as in _fits/reweighted/simplex.py. The
// length of a step is selected, and nothing is sorted.
#pragma once

#include "residuals.h"

namespace gpulls::reweighting {

template <class V, int L>
class Simplex {
  static constexpr double kShake = 0x1p-38, kFlat = 1e-11, kShrunk = 1e-3, kFarthest = 1e100;

 public:
  GPULLS_INLINE Simplex(const Settings& s, Arena<V>& arena)
      : n(int(s.n)),
        gauged_(s, arena),
        edges_(arena.take(s.n * s.n)),
        rows_(arena.take(n)),
        moved_(arena.take(n)),
        pulls_(arena.take(n)),
        steepness_(arena.take(n)) {}

  GPULLS_INLINE void begin(Seated<V>& p, Mask<V> is_new) {
    gauged_.begin(p, is_new);
    p.mark(is_new = p.is(kSeated), kRunning), gauged_.measure(p, is_new);
    start_round(p, is_new);
    p.mark(is_new & (gauged_.least == V(0)), kOk);
  }

  GPULLS_OUTLINE void step(Seated<V>& p, Mask<V> runs) {
    const Way way = steepest(p);
    p.mark(runs & (p.steps >= V(p.s.maxiter)), kNotConverged), p.mark(runs & !way.falls, kOk);
    if (!any(runs = p.is(kRunning))) return;
    GPULLS_EACH(l, 0, n) {
      V entry(0);
      for_range(0, n, n,
                [&](int k) GPULLS_LAMBDA { entry = select(is_edge(way, k), edge(k)[l], entry); });
      p.step[l] = -way.sign * entry;
    }
    const V distance = search(p, -way.slope, runs);
    const V row = advance(p, way, distance, runs);
    p.mark(runs & ((row < V(0)) | !is_finite(distance)), kOutOfRange);
    pivot(p, way, row, distance, p.is(kRunning));
    p.steps += select(runs, V(1), V(0));
  }

  // Solves the last vertex for the rows as they were. If the residuals have shrunk, it goes again.
  GPULLS_OUTLINE Ending<V> close(Seated<V>& p, Mask<V> has_ended) {
    GPULLS_EACH(j, 0, n) p.u[j] = select(has_ended, p.u[j] + typical_ * moved_[j], p.u[j]);
    gauged_.find_residuals(p);
    GPULLS_EACH(k, 0, n) {
      V missed(0);
      for (int lane = 0; lane < L; ++lane) {
        const double row = in_lane(rows_[k], lane);
        if (!holds_in(has_ended, lane) || row < 0) continue;
        in_lane(missed, lane) =
            in_lane(p.fitted[int(row)], lane) * in_lane(p.prior[int(row)], lane);
      }
      pulls_[k] = missed;
    }
    GPULLS_EACH(l, 0, n) {
      V sum = p.u[l];
      for_range(0, n, n, [&](int k) GPULLS_LAMBDA { sum += pulls_[k] * edge(k)[l]; });
      p.u[l] = select(has_ended, sum, p.u[l]);
    }
    gauged_.measure(p, has_ended);
    const V scale = gauged_.scale(gauged_.stored_rounding(p));
    const Mask<V> again =
        has_ended & p.is(kOk) & (gauged_.spread + gauged_.rounding < V(kShrunk) * typical_);
    if (any(again)) start_round(p, again), p.mark(again, kRunning);
    return {scale};
  }

 private:
  struct Way {
    V edge, sign, slope, freed;  // the last is a row, or −1
    Mask<V> falls;
  };

  GPULLS_INLINE V* edge(int k) const { return edges_ + k * n; }
  GPULLS_INLINE static Mask<V> is_edge(const Way& way, int k) { return way.edge == V(double(k)); }

  // From 1 to 2. Evenly spaced numbers would not part the ties of evenly spaced points.
  GPULLS_INLINE static double scrambled(int i) {
    unsigned long long bits = (i + 1ull) * 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 31) * 0xbf58476d1ce4e5b9;
    return 1 + double(int((bits ^ bits >> 29) >> 33)) * 0x1p-31;
  }

  // From the residuals that were measured last. `spare` keeps them, shaken.
  GPULLS_OUTLINE void start_round(const Seated<V>& p, Mask<V> where) {
    typical_ = select(where, gauged_.spread + gauged_.rounding, typical_);
    const V inverse = V(1) / typical_, unit = V(1) / square_root(gauged_.mean);
    GPULLS_EACH(i, 0, p.m) {
      const V own = larger(V(-kFarthest), smaller(V(kFarthest), p.fitted[i] * inverse));
      const V shaken = own + (V(1) + magnitude(own)) * V(kShake * scrambled(i));
      p.spare[i] = select(where, select(p.prior[i] > V(0), shaken, V(0)), p.spare[i]);
    }
    GPULLS_EACH(k, 0, n) {
      rows_[k] = select(where, V(-1), rows_[k]), moved_[k] = select(where, V(0), moved_[k]);
      for_range(0, n, n, [&](int l) GPULLS_LAMBDA {
        edge(k)[l] = select(where, l == k ? unit : V(0), edge(k)[l]);
      });
    }
  }

  // The slope along an edge. A row that is freed gets a loss of its own.
  GPULLS_INLINE V slope_of(int k, V quantile) const {
    const V own = select(pulls_[k] > V(0), V(1) - quantile, quantile);
    return select(rows_[k] >= V(0), own, V(0)) - magnitude(pulls_[k]);
  }

  GPULLS_INLINE Way steepest(const Seated<V>& p) const {
    const V quantile(p.s.tuning), *const residuals = p.spare, *const roots = p.prior;
    V* const pull = p.pull;
    GPULLS_EACH(i, 0, p.m) {
      const V own = select(residuals[i] < V(0), quantile - V(1), V(0));
      pull[i] = select(residuals[i] > V(0), quantile, own) * roots[i];
    }
    p.design.project(pull, p.step);
    GPULLS_EACH(k, 0, n) {
      pulls_[k] = dot(edge(k), p.step, n);
      const V own = slope_of(k, quantile) / square_root(sum_squares(edge(k), n) * gauged_.mean);
      steepness_[k] = select(rows_[k] < V(0), own - V(2.0 * p.m), own);  // those go first
    }
    Way way{V(0), V(1), V(0), V(-1), {}};
    V least = infinity<V>();
    GPULLS_ROLLED
    for (int k = 0; k < n; ++k) {
      const Mask<V> is_best = steepness_[k] < least;
      least = select(is_best, steepness_[k], least),
      way.edge = select(is_best, V(double(k)), way.edge);
      way.sign = select(is_best, select(pulls_[k] > V(0), V(1), V(-1)), way.sign);
      way.slope = select(is_best, slope_of(k, quantile), way.slope);
      way.freed = select(is_best, rows_[k], way.freed);
    }
    way.falls = !(least >= V(-kFlat * square_root(double(p.m))));
    return way;
  }

  // How far the loss falls along minus `step`. Each residual that changes its sign adds its |rate|
  // to the slope. It sets `pull` to the rates, and `weight` to the distances.
  GPULLS_INLINE V search(const Seated<V>& p, V fall, Mask<V> runs) const {
    V *const rates = p.pull, *const distances = p.weight;
    const V *const residuals = p.spare, *const roots = p.prior;
    GPULLS_EACH(i, 0, p.m) rates[i] = V(0);
    p.design.subtract(p.step, rates);
    V total(0), squares(0), farthest(0), nearest = infinity<V>();
    GPULLS_EACH(i, 0, p.m) {
      const V rate = rates[i] = rates[i] * roots[i], distance = residuals[i] / rate;
      const Mask<V> is_met = (distance > V(0)) & (distance < infinity<V>());
      const V rise = select(is_met, magnitude(rate), V(0));
      distances[i] = select(is_met, distance, infinity<V>());
      total += rise, squares += rise * rise, nearest = smaller(distances[i], nearest);
      farthest = larger(select(is_met, distance, V(0)), farthest);
    }
    total = team_sum(total), squares = team_sum(squares);
    // So that no pivot is rounding alone.
    const V needed = larger(smaller(fall, total) * V(1 - kFlat), V(kFlat) * total);
    const Bracket<V> all{team_largest(farthest), total, -team_largest(-nearest)};
    return weighted_quantile(
        p.m, all, needed, squares / total, V(1.2) * needed / squares, runs,
        [&](Index i) GPULLS_LAMBDA { return distances[i]; },
        [&](Index i) GPULLS_LAMBDA { return magnitude(rates[i]); });
  }

  // Moves the residuals, and gives the row that has reached 0, or −1.
  GPULLS_INLINE V advance(const Seated<V>& p, const Way& way, V distance, Mask<V> runs) const {
    V *const residuals = p.spare, row(-1);
    const V *const rates = p.pull, *const distances = p.weight;
    GPULLS_EACH(i, 0, p.m) row = select(distances[i] == distance, V(double(i)), row);
    row = team_largest(row);
    GPULLS_EACH(i, 0, p.m) {
      const V place = V(double(i));
      const Mask<V> stays = (!runs) | ((residuals[i] == V(0)) & !(place == way.freed));
      const V moved = select(place == row, V(0), residuals[i] - distance * rates[i]);
      residuals[i] = select(stays, residuals[i], moved);
    }
    return row;
  }

  GPULLS_INLINE void pivot(const Seated<V>& p, const Way& way, V row, V distance,
                           Mask<V> runs) const {
    V* const entering = pulls_;
    GPULLS_EACH(j, 0, n) {
      for (int lane = 0; lane < L; ++lane) {
        if (!holds_in(runs, lane)) continue;
        const int i = int(in_lane(row, lane));
        in_lane(entering[j], lane) = p.design.entry(i, j, lane) * in_lane(p.prior[i], lane);
      }
    }
    const V inverse = V(1) / team_dot(p.step, entering, n);
    GPULLS_EACH(k, 0, n) {
      const Mask<V> is_own = is_edge(way, k);
      const V share = dot(edge(k), entering, n);
      for_range(0, n, n, [&](int l) GPULLS_LAMBDA {
        const V fresh = p.step[l] * inverse, old = edge(k)[l];
        edge(k)[l] = select(runs, select(is_own, fresh, old - share * fresh), old);
      });
      rows_[k] = select(runs & is_own, row, rows_[k]);
      moved_[k] = select(runs, moved_[k] - distance * p.step[k], moved_[k]);
    }
  }

  const int n;
  Gauged<V> gauged_;
  V *const edges_, *const rows_, *const moved_, *const pulls_, *const steepness_;
  V typical_{0.0};
};

}  // namespace gpulls::reweighting
