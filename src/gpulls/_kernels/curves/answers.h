// The errors of a fit that has ended, as in _fits/nonlinear/errors.py, and the choice among the
// tries of a series, as in stages.py.
#pragma once

#include "survey.h"

namespace gpulls::curves {

// The σ of a weighted observation. For Huber's loss it is his "H1", from the last pass.
template <class V, int Known>
GPULLS_INLINE V sigma_of(const Fits<V, Known>& fits, Index m) {
  const auto& s = fits.kept;
  V sigma = square_root(s.rss / s.dof);
  if (fits.loss == kHuber) {
    const V inside = (fits.here.sums.inside - (V(double(m)) - s.n_obs)) / s.n_obs;
    const V correction = V(1) + (V(1) - s.dof / s.n_obs) * (V(1) / inside - V(1));
    const V plain = smaller(sigma, fits.here.gauge.far);
    sigma = correction * square_root(fits.here.sums.pulls / s.dof) / inside;
    fits.leave(fits.is(kClosing) & !(sigma > V(1e-7) * plain));
  }
  return select(s.dof > V(0), sigma, not_a_number<V>());
}

// What the tries of one series have found so far.
struct Tries {
  int done;
  bool has_minimum;
  double loss, scale;  // of the best
  double least_scale;  // of any minimum
  double least_left;   // the lowest loss of those that are left, or NaN if there is none

  // Whether this try is the best so far. With Huber's loss, the best is the lowest at the least
  // scale. One that has that scale, and the least loss over its scale, is so for certain.
  GPULLS_INLINE bool add(int status, double own_loss, double own_scale, bool is_robust) {
    const bool is_first = !done++, is_minimum = status == kOk;
    own_loss = smaller(is_robust ? own_loss / own_scale : own_loss, infinity<double>());
    if (is_first) least_left = not_a_number<double>(), least_scale = infinity<double>();
    if (status == kOutOfRange) least_left = smaller(least_left, own_loss);
    if (is_minimum && is_robust) least_scale = smaller(least_scale, own_scale);
    const bool is_best = is_first || (is_minimum == has_minimum ? own_loss < loss : is_minimum);
    if (is_best) has_minimum = is_minimum, loss = own_loss, scale = own_scale;
    return is_best;
  }

  GPULLS_INLINE bool is_in_doubt() const {
    if (!has_minimum) return least_left == least_left;
    return least_left < loss * (1 - 1e-9) || scale > least_scale * (1 + 1e-4);
  }
};

// Writes the answers of the fit in one lane. Those of a fit that has failed are NaN.
template <class V, int Known>
class Answers {
 public:
  GPULLS_INLINE Answers(const Fits<V, Known>& fits, const Inverse<V, Known>& inverse, V sigma,
                        bool is_absolute)
      : n(fits.n), s(fits.kept), cov_(n), sigma_(is_absolute ? V(1) : sigma) {
    const double efficiency =
        is_absolute && fits.loss == kHuber ? 1.0259783520851542 : 1;  // 1/√0.95
    const V factor = sigma_ * V(efficiency) + blank_unless<V>(s.status == V(kOk));
    dof_ = is_absolute ? infinity<V>() : s.dof;
    GPULLS_FOR(i) {
      const V unit = inverse.units[i] * factor;
      errors_[i] = magnitude(unit) * inverse.lengths[i];
      GPULLS_FOR(j) if (j >= i) {
        V sum(0);
        GPULLS_FOR(l) if (l >= j) sum += inverse.root.row(i)[l] * inverse.root.row(j)[l];
        cov_.row(i)[j] = unit * sum * (inverse.units[j] * factor);
      }
    }
    // The lanes that have ended have no more use for `origin` and `target`.
    const Mask<V> has_ended = s.phase == V(kEnded);
    GPULLS_FOR_KEPT(j) {
      const V reach = s.magnitude / s.norms[j], size = V(2 * kFineShare) * size_for(s.x[j], reach);
      const V up = smaller(size, (fits.upper(j) - s.x[j]) * V(0.5));
      const V down = smaller(size, (s.x[j] - fits.lower(j)) * V(0.5));
      const V nudge = (s.x[j] + select(up >= down, up, -down)) - s.x[j];
      set(has_ended, s.target[j], nudge + blank_unless<V>(s.status == V(kOk)));
      set(has_ended, s.origin[j], reach);
    }
  }

  template <class Group, class Call>
  GPULLS_INLINE void write(const Group& group, const Call& call, int lane, bool has_reach) {
    auto put = [&](const auto& operand, int j, V& value) GPULLS_LAMBDA {
      group.entries(operand, lane)[operand.at(j)] = in_lane(value, lane);
    };
    GPULLS_FOR(j) put(call.errors, j, errors_[j]);
    GPULLS_FOR_KEPT(j) {
      put(call.params, j, s.x[j]), put(call.nudges, j, s.target[j]);
      if (has_reach) put(call.reach, j, s.origin[j]);
    }
    double* const cov = group.entries(call.cov, lane);
    GPULLS_FOR(i) GPULLS_FOR(j) if (j >= i) {
      cov[call.cov.at(i, j)] = cov[call.cov.at(j, i)] = in_lane(cov_.row(i)[j], lane);
    }
    *group.entries(call.rss, lane) = in_lane(s.rss, lane);
    *group.entries(call.sigma, lane) = in_lane(sigma_, lane);
    *group.entries(call.dof, lane) = in_lane(dof_, lane);
    *group.entries(call.iterations, lane) = int(in_lane(s.steps, lane));
    *group.entries(call.status, lane) = (signed char)in_lane(s.status, lane);
  }

 private:
  static constexpr int kMost = Order<Known>::kMost;
  const Order<Known> n;
  Course<V, kMost>& s;
  OwnTriangle<V, Known> cov_;
  V errors_[kMost], sigma_, dof_;
};

// The answers of a series that cannot be fitted.
template <class Group, class Call>
GPULLS_OUTLINE void write_failure(const Group& group, const Call& call, int lane, int n,
                                  bool has_reach, Status status) {
  const double blank = not_a_number<double>();
  auto put = [&](const auto& operand, Index at)
                 GPULLS_LAMBDA { group.entries(operand, lane)[at] = blank; };
  GPULLS_ROLLED
  for (int j = 0; j < n; ++j) {
    put(call.params, call.params.at(j)), put(call.errors, call.errors.at(j));
    put(call.nudges, call.nudges.at(j));
    if (has_reach) put(call.reach, call.reach.at(j));
    GPULLS_ROLLED
    for (int i = 0; i < n; ++i) put(call.cov, call.cov.at(j, i));
  }
  put(call.rss, 0), put(call.sigma, 0), put(call.dof, 0);
  *group.entries(call.iterations, lane) = 0, *group.entries(call.status, lane) = status;
}

}  // namespace gpulls::curves
