// Looks around the end of a fit, as _fits/nonlinear/survey.py does. It vouches for a minimum of
// full rank, and for a fit that has run away. Any other is left to the portable code.
#pragma once

#include "probes.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kMostNoise = 0.03, kUnmoved = 1e-2;
[[maybe_unused]] constexpr double kKick = 0.03;  // of σ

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
    Triangular<V>(r.view(), reciprocals).invert(root.view());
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
    const Mask<V> is_free = fits.lower(j) < fits.upper(j);
    const Mask<V> is_pressed = s.target[j] > V(0);
    const V size =
        larger(magnitude(s.x[j]), select(s.start[j] == V(0), V(1), magnitude(s.start[j])));
    const V moved = magnitude(s.x[j] - s.start[j]) * s.norms[j], effect = size * s.norms[j];
    const Mask<V> is_faint = is_lost(fits, j) | (is_free & (effect < V(kUnmoved) * sigma));
    const Mask<V> is_idle = is_free & is_pressed & (effect < sigma);
    set(ends, s.target[j], select(is_faint, V(1), V(0)));
    set(ends, s.origin[j], select(is_idle, V(0), V(1)));
    has_faint = has_faint | is_faint, has_idle = has_idle | is_idle;
    has_unmoved = has_unmoved |
                  ((!(is_pressed | is_faint)) & (moved < larger(V(kUnmoved), fits.tol) * sigma));
  }
  const Mask<V> may_gain = s.loss > least_gain(fits);
  // The steps since a kick count only if they have led somewhere.
  const Mask<V> is_back = ends & fits.was_kicked & (s.loss > s.kicked_loss - least_gain(fits));
  set(is_back, s.steps, s.kicked_at), set(ends, s.kicked_loss, infinity<V>());
  const Mask<V> is_sound = verdict.is_minimum & !(inverse.has_flat | inverse.is_entangled);
  const Mask<V> kicks = is_sound & may_gain & has_unmoved & !fits.was_kicked;
  const Mask<V> revives = is_sound & may_gain & has_idle & !kicks;
  const Mask<V> is_clear = is_sound & !(revives | kicks | has_faint);
  if (!any_lane(ends & !is_clear)) return is_clear;

  Mask<V> has_run_off = V(0) > V(0);
  GPULLS_FOR_KEPT(j) has_run_off = has_run_off | ((!is_lost(fits, j)) & has_run(fits, j, 2));
  const Mask<V> is_away = verdict.runs_away | (has_run_off & may_gain & inverse.is_entangled);
  const Mask<V> is_spent = ends & !(verdict.has_ended | verdict.runs_away);
  set(ends, s.status, select(is_sound, V(kOk), select(is_away, V(kUnbounded), V(kOutOfRange))));
  begin_probes(fits, ends & !(is_clear | kicks | is_spent));
  if (fits.is_bounded) {
    GPULLS_FOR_KEPT(j) set(revives, s.trial[j], select(s.origin[j] == V(0), s.start[j], s.x[j]));
    fits.go(revives, kReviving);
  }

  fits.copy(kicks, s.trial, s.x), turn_aside(fits, kicks, sigma, kKick);
  GPULLS_FOR_KEPT(j) set(kicks & (s.target[j] > V(0)), s.trial[j], s.x[j]);  // it could go far
  set(kicks, s.kicked_at, s.steps), set(kicks, s.kicked_loss, s.loss), fits.go(kicks, kStarting);
  fits.end(is_spent, kNotConverged), fits.leave(is_spent & fits.was_kicked);
  fits.was_kicked = fits.was_kicked | kicks;
  // Under the least mean, the loss is not the deviance.
  if (fits.loss == kCounts) {
    fits.leave(ends & (has_faint | !is_sound) & (fits.here.sums.least < s.least_mean));
  }
  return is_clear;
}

}  // namespace gpulls::curves
