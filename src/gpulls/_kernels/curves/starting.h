// Brings a start whose curve is far too low to the scale of the data, as in
// _fits/nonlinear/starting.py. `target` has the best value of each parameter alone, and `origin`
// the gain that is predicted there, and then whether the parameter is linear.
#pragma once

#include "course.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kLow = 0.3, kLinear = 1e-3;

template <class V, int Known>
GPULLS_OUTLINE void bring_to_scale(Fits<V, Known>& fits) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const auto& here = fits.here;
  const Mask<V> gauges = fits.is(kGauging), tests = fits.is(kTesting), joined = fits.is(kJoined);
  const V loss = here.sums.loss, predicted = fits.in_column(s.origin);
  const Mask<V> is_linear = magnitude(s.loss - loss - predicted) < V(kLinear) * predicted;
  const Mask<V> is_best = tests & is_linear & (loss < s.best_loss);
  set(is_best, s.best_column, s.column), set(is_best, s.best_value, fits.in_column(s.target));
  GPULLS_FOR(j) {
    const V free = s.x[j] + select(here.norms[j] > V(0), here.gradient[j] / here.norms[j], V(0));
    const V held = fits.clipped(j, free);
    set(gauges, s.target[j], select(free == held, free, (s.x[j] + held) * V(0.5)));
    const V length = (s.target[j] - s.x[j]) * here.norms[j];
    set(gauges, s.origin[j], length * (V(2) * here.gradient[j] - length));
    set(tests & (s.column == V(j)), s.origin[j], select(is_linear, V(1), V(0)));
  }
  set(gauges, s.loss, loss), set(gauges | is_best, s.best_loss, loss);
  set(gauges, s.best_column, V(-1)), set(gauges, s.column, V(0));
  set(tests, s.column, s.column + V(1));
  fits.try_one(gauges | tests, s.column, fits.in_column(s.target));
  fits.go(gauges, kTesting), fits.go(tests & (s.column == V(int(n))), kJoining);
  fits.try_one(joined & !((loss < s.loss) & (loss <= s.best_loss)), s.best_column, s.best_value);
  fits.go(joined, kStarting);
}

}  // namespace gpulls::curves
