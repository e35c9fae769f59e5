// Looks around the end of a fit, as _fits/nonlinear/survey.py does. It vouches for a minimum of
// full rank, and for a fit that has run away. Any other is left to the portable code.
#pragma once

#include "marquardt.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kMostNoise = 0.03, kUnmoved = 1e-2, kWorthwhile = 1e-3;
[[maybe_unused]] constexpr double kKick = 0.03;  // of σ
[[maybe_unused]] constexpr int kMoves = 6, kMostRestarts = 4;

// Whether a parameter is free, and too flat to have an error.
template <class V, int Known>
GPULLS_INLINE Mask<V> is_lost(const Fits<V, Known>& fits, int j) {
  const auto& s = fits.kept;
  return (fits.lower(j) < fits.upper(j)) &
         is_flat(s.x[j], s.norms[j], larger(s.magnitude, s.size), kMostNoise);
}

// The inverse of the triangle here, without the parameters that are fixed.
template <class V, int Known>
struct Inverse {
  static constexpr int kMost = Order<Known>::kMost;
  OwnTriangle<V, Known> root;
  V lengths[kMost];  // of its rows
  V units[kMost];    // 1 over the norm of each derivative, with its sign, or 0
  Mask<V> has_flat, is_entangled;

  GPULLS_INLINE explicit Inverse(Order<Known> n) : root(n) {}

  GPULLS_INLINE void find(const Fits<V, Known>& fits, Mask<V> wanted) {
    const auto n = fits.n;
    const auto& s = fits.kept;
    const V model_norm = larger(s.magnitude, s.size);
    Mask<V> is_fixed[kMost];
    has_flat = V(0) > V(0);
    GPULLS_FOR_KEPT(j) has_flat = has_flat | is_lost(fits, j);
    GPULLS_FOR(j) is_fixed[j] = fits.lower(j) == fits.upper(j);
    const OwnTriangle<V, Known> r = holding(fits.here.r, is_fixed, wanted, fits.is_bounded);
    V reciprocals[kMost], doubt(0);
    const Triangle<V> square{const_cast<V*>(r.entries), n, n + 1};
    Triangular<V>(square, reciprocals).invert(root.view());
    GPULLS_FOR(i) {
      V squares(0);
      GPULLS_FOR(j) if (j >= i) add_square(squares, root.row(i)[j]);
      const V inverse = V(1) / s.norms[i];
      lengths[i] = select(is_fixed[i], V(0), square_root(squares));
      units[i] = select(is_fixed[i], V(0), inverse * fits.here.signs[i]);
      const V size = size_for(s.x[i], s.magnitude * inverse) * s.norms[i];
      const V noise = V(kEpsilon / kFineShare) * model_norm / size + V(kFineShare * kFineShare);
      doubt += select(is_fixed[i], V(0), noise * lengths[i]);
    }
    is_entangled = (!has_flat) & !(doubt < V(kMostNoise));
  }
};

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

// Takes the loss at a probe. `origin` says whether each parameter is faint, and `status` is what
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
  set(ends_column & is_plateau & (fits.in_column(s.origin) > V(0)), s.status, V(kUnbounded));
  set(ends_column, s.move, V(0)), set(ends_column, s.column, s.column + V(1));
  aim_probe(fits, probes);

  const Mask<V> ends = probes & (s.column == V(int(n)));
  const Mask<V> restarts = ends & (s.best_loss < s.loss - least_gain(fits));
  fits.go(ends, kEnded), fits.go(ends & (s.status == V(kOk)), kClosing);
  fits.try_one(restarts, s.best_column, s.best_value), fits.go(restarts, kStarting);
  set(restarts, s.steps, s.steps + V(1)), set(restarts, s.restarts, s.restarts + V(1));
  fits.leave(restarts & ((s.restarts > V(kMostRestarts)) | (s.steps >= fits.maxiter)));
}

// For the fits that have ended here. It gives those that are at a minimum beyond doubt. `target`
// says whether each parameter is pressed against a bound.
//
// A parameter that has never moved may lie on a saddle. Such a fit is kicked aside, and goes on:
// the steps of Gauss and Newton lead back to a minimum, but away from a saddle.
template <class V, int Known>
GPULLS_INLINE Mask<V> survey(Fits<V, Known>& fits, const Inverse<V, Known>& inverse,
                             const Verdict<V>& verdict, Mask<V> ends) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const V sigma = s.gauge.scale;
  Mask<V> has_unmoved = V(0) > V(0), has_faint = has_unmoved, has_idle = has_unmoved;
  GPULLS_FOR_KEPT(j) {
    const Mask<V> is_free = fits.lower(j)<fits.upper(j), is_pressed = s.target[j]> V(0);
    const V size =
        larger(magnitude(s.x[j]), select(s.start[j] == V(0), V(1), magnitude(s.start[j])));
    const V moved = magnitude(s.x[j] - s.start[j]) * s.norms[j], effect = size * s.norms[j];
    const Mask<V> is_faint = is_lost(fits, j) | (is_free & (effect < V(kUnmoved) * sigma));
    set(ends, s.origin[j], select(is_faint, V(1), V(0)));
    has_faint = has_faint | is_faint;
    has_idle = has_idle | (is_free & is_pressed & (effect < sigma));
    has_unmoved = has_unmoved | ((!is_pressed) & (moved < larger(V(kUnmoved), fits.tol) * sigma));
  }
  const Mask<V> may_gain = s.loss > least_gain(fits);
  // The steps since a kick count only if they have led somewhere.
  const Mask<V> is_back = ends & fits.was_kicked & (s.loss > s.kicked_loss - least_gain(fits));
  set(is_back, s.steps, s.kicked_at), set(ends, s.kicked_loss, infinity<V>());
  const Mask<V> is_sound = verdict.is_minimum & !(inverse.has_flat | inverse.is_entangled);
  const Mask<V> is_doubtful = is_sound & may_gain & has_idle;
  const Mask<V> kicks = is_sound & may_gain & has_unmoved & !(has_idle | fits.was_kicked);
  const Mask<V> is_clear = is_sound & !(is_doubtful | kicks | has_faint);
  if (!any_lane(ends & !is_clear)) return is_clear;

  Mask<V> has_run_off = V(0) > V(0);
  GPULLS_FOR_KEPT(j) has_run_off = has_run_off | ((!is_lost(fits, j)) & has_run(fits, j, 2));
  const Mask<V> is_away = verdict.runs_away | (has_run_off & may_gain & inverse.is_entangled);
  const Mask<V> is_spent = ends & !(verdict.has_ended | verdict.runs_away);
  const Mask<V> probes = ends & !(is_clear | kicks | is_spent);
  set(probes, s.status,
      select(is_sound & !is_doubtful, V(kOk), select(is_away, V(kUnbounded), V(kOutOfRange))));
  set(probes, s.column, V(0)), set(probes, s.move, V(0)), set(probes, s.best_loss, infinity<V>());
  aim_probe(fits, probes), fits.go(probes, kProbing);

  fits.copy(kicks, s.trial, s.x), turn_aside(fits, kicks, sigma, kKick);
  set(kicks, s.kicked_at, s.steps), set(kicks, s.kicked_loss, s.loss), fits.go(kicks, kStarting);
  fits.end(is_spent, kNotConverged), fits.leave(is_spent & fits.was_kicked);
  fits.was_kicked = fits.was_kicked | kicks;
  // Under the least mean, the loss is not the deviance.
  if (fits.loss == kCounts) fits.leave(ends & (!is_sound) & (fits.here.sums.least < s.least_mean));
  return is_clear;
}

}  // namespace gpulls::curves
