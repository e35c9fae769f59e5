// Huber's and Tukey's M-estimates, as in _fits/reweighted/reweighting.py.
//
// Near its answer, a Huber fit also tries Newton's method for u and the scale together. Those
// equations are piecewise linear, so it ends once no row changes its side or its place as the
// median.
#pragma once

#include "residuals.h"

namespace gpulls::reweighting {

template <class V>
class Robust {
  static constexpr double kPeak = 2, kNear = 0.01, kSlow = 50, kRound = 6, kSlowRoundings = 64;
  static constexpr double kLeap = 16, kMostShare = 1e5;
  static constexpr double kNewtonReach = 1, kNewtonTries = 7;  // in scales; in steps
  static constexpr double kLeastFeedback = 0.3, kLoose = 2e-13;

 public:
  GPULLS_INLINE Robust(const Settings& s, Arena<V>& arena)
      : gauged_(s, arena),
        change_(arena.take(s.n)),
        last_change_(arena.take(s.n)),
        found_(arena.take(s.n)),
        last_(arena.take(s.n)),
        by_scale_(arena.take(s.n)) {}

  GPULLS_INLINE void begin(Seated<V>& p, Mask<V> is_new) {
    gauged_.begin(p, is_new);
    has_last_ = has_last_ & !is_new, last_size_ = select(is_new, infinity<V>(), last_size_);
    tries_ = select(is_new, V(p.s.loss == kHuber ? kNewtonTries : 0), tries_);
    turn_ = select(is_new, V(0), turn_);
  }

  GPULLS_OUTLINE void step(Seated<V>& p, Mask<V> runs) {
    gauged_.measure(p, runs);
    const V all_rounding = gauged_.stored_rounding(p), scale = gauged_.scale(all_rounding);
    const Mask<V> is_newton = runs & (tries_ > V(0)) & (last_size_ < V(kNewtonReach) * scale);
    const V limit = V(p.s.tuning) * scale;
    // An outlier that loses its weight may take all the digits of u with it. So a loose fit is
    // solved
    // for u itself, and only a close one for the step.
    const Mask<V> is_anew = gauged_.rounding < V(p.s.loss == kBisquare ? kLoose : 0) * scale;
    weigh(p, limit, all_rounding, is_newton, is_anew, runs);
    const Normal<V> normal = p.factor();
    p.design.project(p.pull, p.step), normal.divide(p.step);
    Mask<V> fails = is_newton;
    if (any(is_newton)) fails = is_newton & !follow_scale(p, normal, limit, is_newton);
    GPULLS_EACH(j, 0, p.n) {
      found_[j] = select(is_anew, p.step[j], p.u[j] + p.step[j]);
      p.step[j] = select(is_anew, p.step[j] - p.u[j], p.step[j]);
    }
    GPULLS_EACH(j, 0, p.n) change_[j] = gauged_.fit(p.step, j);
    const V size =
        V(kPeak) * sum_of(V(0), p.n, [&](int j) GPULLS_LAMBDA { return magnitude(change_[j]); });
    fails = fails | (is_newton & !(size < V(kNewtonReach) * scale));
    tries_ = select(fails, V(0), select(is_newton, tries_ - V(1), tries_));

    p.steps += select(runs, V(1), V(0));
    turn_ = select(turn_ == V(kRound - 1), V(0), turn_ + V(1));
    const Mask<V> moves = runs & !fails, is_slow = p.steps >= V(kSlow);
    const V rounding = gauged_.rounding * select(is_slow, V(kSlowRoundings), V(1.0 / 8));
    const Mask<V> is_done = moves & ((size <= V(p.s.tol) * scale + rounding) | (scale == V(0)));
    p.mark(runs & (p.steps >= V(p.s.maxiter)), kNotConverged), p.mark(is_done, kOk);
    // Weights of 0 may leave the rank short, which the portable code can tell.
    const Mask<V> is_judged = runs & !p.is(kRunning) & !fails;
    if (any(is_judged)) p.mark(is_judged & !normal.serves(is_judged), kOutOfRange);
    p.mark(moves & !is_finite(size), kOutOfRange);

    const Mask<V> leaps =
        p.is(kRunning) & has_last_ & !is_newton &
        (((size < V(kNear) * scale) & !is_slow) | (is_slow & (turn_ < V(kRound / 2))));
    const V share = any(leaps) ? select(leaps, anderson(p.n), V(0)) : V(0);
    GPULLS_EACH(j, 0, p.n) {
      const V found = found_[j];
      p.u[j] = select(moves, select(leaps, found - share * (found - last_[j]), found), p.u[j]);
      last_[j] = found, last_change_[j] = change_[j];
    }
    has_last_ = runs & !is_newton, last_size_ = size;
  }

  GPULLS_INLINE Ending<V> close(Seated<V>& p, Mask<V> has_ended) {
    gauged_.measure(p, has_ended);
    return {gauged_.scale(gauged_.stored_rounding(p))};
  }

 private:
  // From the residuals to the weights and the pulls of the rows.
  GPULLS_INLINE void weigh(const Seated<V>& p, V limit, V rounding, Mask<V> is_newton,
                           Mask<V> is_anew, Mask<V> runs) const {
    V *const weight = p.weight, *const pull = p.pull;
    const V *const residuals = p.fitted, *const roots = p.prior, inverse = V(1) / limit;
    const Mask<V> is_exact = limit == V(0);
    auto each_row = [&](auto rule) GPULLS_LAMBDA {
      GPULLS_EACH(i, 0, p.m) {
        V own =
            p.s.loss == kBisquare ? select(is_anew, p.y[i] * roots[i], residuals[i]) : residuals[i];
        weight[i] = rule(own, magnitude(residuals[i])) * (roots[i] * roots[i]),
        pull[i] = own * roots[i];
      }
    };
    auto huber = [&](V& residual, V size) GPULLS_LAMBDA {
      residual = larger(-limit, smaller(limit, residual));
      return select(size <= limit, V(1), select(is_newton, V(0), limit / size));
    };
    auto newton = [&](V& residual, V size) GPULLS_LAMBDA {
      residual = larger(-limit, smaller(limit, residual));
      return select(size <= limit, V(1), V(0));
    };
    auto bisquare = [&](V& residual, V size) GPULLS_LAMBDA {
      const V share = smaller(size * inverse, V(1)), root = V(1) - share * share;
      return residual *= root * root, root * root;
    };
    if (any(runs & is_exact)) {
      each_row([&](V& residual, V size) GPULLS_LAMBDA {
        const V exact = select(size <= V(8) * rounding, V(1), V(0)), given = residual;
        const V own = p.s.loss == kHuber ? huber(residual, size) : bisquare(residual, size);
        return residual = select(is_exact, given * exact, residual), select(is_exact, exact, own);
      });
    } else if (p.s.loss == kBisquare) {
      each_row(bisquare);
    } else if (any(runs & !is_newton)) {
      each_row(huber);
    } else {
      each_row(newton);
    }
  }

  // A step δ moves the limit by −vᵀδ, by the rows of the median. That moves the answer by b times
  // as much, by the rows outside. It gives where this feedback is as tame as at a stable answer.
  GPULLS_OUTLINE Mask<V> follow_scale(const Seated<V>& p, const Normal<V>& normal, V limit,
                                      Mask<V> is_newton) const {
    V *const outside = p.pull, *const central = p.weight, *const v = change_, count(0);
    const V *const residuals = p.fitted, *const roots = p.prior;
    const Median<V> middle = gauged_.middle;
    GPULLS_EACH(i, 0, p.m) {
      const V size = magnitude(residuals[i]);
      const V side = select(residuals[i] < V(0), -roots[i], roots[i]);
      const Mask<V> is_central = (size >= middle.lower) & (size <= middle.upper);
      outside[i] = select(size > limit, side, V(0)), central[i] = select(is_central, side, V(0));
      count += select(is_central, V(1), V(0));
    }
    p.design.project(outside, by_scale_), normal.divide(by_scale_), p.design.project(central, v);
    const V gain = V(p.s.tuning / kNormalMedian) / team_sum(count);
    const V feedback = V(1) + gain * team_dot(v, by_scale_, p.n);
    const V fall = gain * team_dot(v, p.step, p.n) / feedback;
    GPULLS_EACH(j, 0, p.n)
      p.step[j] = select(is_newton, p.step[j] - fall * by_scale_[j], p.step[j]);
    return feedback > V(kLeastFeedback);
  }

  // The share of the last two answers' difference to take back.
  GPULLS_OUTLINE V anderson(int n) const {
    V size(0), along(0), squares(0), most(0), most_bend(0);
    GPULLS_ROLLED
    for (int j = 0; j < n; ++j) size = larger(magnitude(last_change_[j]), size);
    const V inverse = V(1) / size;
    GPULLS_ROLLED
    for (int j = 0; j < n; ++j) {
      const V change = change_[j] * inverse, bend = (change_[j] - last_change_[j]) * inverse;
      along += bend * change, squares += bend * bend;
      most = larger(magnitude(change), most), most_bend = larger(magnitude(bend), most_bend);
    }
    V share = along / squares;
    const Mask<V> has_limit = (most < V(1)) | (magnitude(share - V(0.5)) < V(0.5));
    share = select(has_limit & (magnitude(share) < V(kMostShare)), share, V(0));
    return select((most_bend < V(1 / (kLeap * kLeap))) & (share == V(0)), V(-kLeap), share);
  }

  Gauged<V> gauged_;
  V *const change_, *const last_change_, *const found_, *const last_, *const by_scale_;
  Mask<V> has_last_ = V(0) > V(0);
  V last_size_{0.0}, tries_{0.0}, turn_{0.0};
};

}  // namespace gpulls::reweighting
