// Points to try around the end of a fit, as in _fits/nonlinear/probes.py.
#pragma once

#include "marquardt.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kWorthwhile = 1e-3;
[[maybe_unused]] constexpr int kMoves = 6, kRevivals = 8, kMostRestarts = 4;

template <class V, int Known>
GPULLS_INLINE V least_gain(const Fits<V, Known>& fits) {
  return V(kWorthwhile) * squared(fits.kept.gauge.scale) + fits.kept.rounding;
}

// Sets the trial to the probe at `column` and `move`: ahead of the fit, or toward its start.
template <class V, int Known>
GPULLS_INLINE void aim_probe(Fits<V, Known>& fits, Mask<V> where) {
  auto& s = fits.kept;
  const V x = fits.in_column(s.x), start = fits.in_column(s.start), way = x - start;
  const V ahead = larger(smaller(magnitude(x), magnitude(way)) * V(0.5), V(kNear) * magnitude(way));
  V to = x + phase(way) * ahead;
  set(s.move == V(1), to, start), set(s.move == V(2), to, x - V(0.3) * way);
  set(s.move == V(3), to, x - V(0.1) * way), set(s.move == V(4), to, x - V(0.01) * way);
  set(s.move == V(5), to, phase(start) * square_root(magnitude(x)) * square_root(magnitude(start)));
  fits.try_one(where, s.column,
               smaller(fits.in_column(s.upper), larger(fits.in_column(s.lower), to)));
}

template <class V, int Known>
GPULLS_INLINE void begin_probes(Fits<V, Known>& fits, Mask<V> where) {
  auto& s = fits.kept;
  set(where, s.column, V(0)), set(where, s.move, V(0)), set(where, s.best_loss, infinity<V>());
  aim_probe(fits, where), fits.go(where, kProbing);
}

// From the trial.
template <class V, int Known>
GPULLS_INLINE void restart(Fits<V, Known>& fits, Mask<V> where) {
  auto& s = fits.kept;
  set(where, s.steps, s.steps + V(1)), set(where, s.restarts, s.restarts + V(1));
  fits.go(where, kStarting);
  fits.leave(where & ((s.restarts > V(kMostRestarts)) | (s.steps >= fits.maxiter)));
}

// Takes the loss at a probe. `target` says whether each parameter is faint, and `status` is what
// the fit has if no probe shows more.
template <class V, int Known>
GPULLS_OUTLINE void probe(Fits<V, Known>& fits) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const Mask<V> probes = fits.is(kProbing), is_ahead = probes & (s.move == V(0));
  const V loss = smaller(fits.here.sums.former_loss, infinity<V>());
  const Mask<V> is_best = probes & (loss < s.best_loss);
  set(is_best, s.best_loss, loss), set(is_best, s.best_column, s.column);
  set(is_best, s.best_value, fits.in_column(s.trial));
  const Mask<V> rises =
      loss > s.loss + s.rounding + squared(V(kNear) * s.gauge.scale + V(1e-8) * s.size);
  flag(is_ahead, fits.rises_ahead, rises);
  fits.rises = (fits.rises & !is_ahead) | (probes & rises);
  set(probes, s.move, s.move + V(1));

  const Mask<V> ends_column = probes & (s.move == V(kMoves));
  const V way = fits.in_column(s.x) - fits.in_column(s.start);
  const V bound = select(way > V(0), fits.in_column(s.upper), fits.in_column(s.lower));
  const Mask<V> is_plateau =
      (magnitude(way) > V(0)) & (!is_finite(bound)) & fits.rises & !fits.rises_ahead;
  set(ends_column & is_plateau & (fits.in_column(s.target) > V(0)), s.status, V(kUnbounded));
  set(ends_column, s.move, V(0)), set(ends_column, s.column, s.column + V(1));
  aim_probe(fits, probes);

  const Mask<V> ends = probes & (s.column == V(int(n)));
  const Mask<V> restarts = ends & (s.best_loss < s.loss - least_gain(fits));
  fits.go(ends, kEnded), fits.go(ends & (s.status == V(kOk)), kClosing);
  fits.try_one(restarts, s.best_column, s.best_value), restart(fits, restarts);
}

// Gives other values to the parameters that are idle, for which `origin` is 0: first their starts,
// and then values that are evenly spread, after Weyl. `anchor` keeps the best point that they lead
// to.
template <class V, int Known>
GPULLS_OUTLINE void revive(Fits<V, Known>& fits) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const Mask<V> goes_on = fits.is(kRevived),
                is_best = goes_on & (fits.here.sums.former_loss < s.best_loss);
  set(is_best, s.best_loss, fits.here.sums.former_loss), fits.copy(is_best, s.anchor, s.trial);
  const Mask<V> is_fourth = (s.move == V(0)) | (s.move == V(4));
  set(goes_on, s.move, s.move + V(1)), fits.go(goes_on, kReviving);
  Mask<V> has_faint = V(0) > V(0);
  GPULLS_FOR_KEPT(j) {
    const V lower = s.lower[j], upper = s.upper[j];
    const V turns = s.move * exponential(V(0.61) * logarithm(V(j + 1.5)));
    const V share = turns - do_floor(turns, turns, turns);
    const Mask<V> by_ratio = (lower > V(0)) & is_finite(upper);
    const V power = select(by_ratio, share, share - V(0.7)) *
                    logarithm(select(by_ratio, upper / lower, V(1000)));
    V other = select(by_ratio, lower, s.start[j]) * exponential(power);
    set(is_fourth & is_finite(upper - lower) & !by_ratio, other, lower + (upper - lower) * share);
    set(goes_on, s.trial[j], select(s.origin[j] == V(0), fits.clipped(j, other), s.x[j]));
    has_faint = has_faint | (s.target[j] > V(0));
  }
  const Mask<V> ends = goes_on & (s.move > V(kRevivals));
  const Mask<V> restarts = ends & (s.best_loss < s.loss - least_gain(fits));
  fits.copy(ends, s.trial, s.x), fits.go(ends, kClosing);
  fits.copy(restarts, s.trial, s.anchor), restart(fits, restarts);
  begin_probes(fits, ends & has_faint & !restarts);
}

}  // namespace gpulls::curves
