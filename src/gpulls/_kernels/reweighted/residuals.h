// The residuals of a robust fit, with their scale and their rounding, as in
// _fits/reweighted/residuals.py.
#pragma once

#include "../support/selection.h"
#include "seated.h"

namespace gpulls::reweighting {

template <class V>
class Gauged {
  static constexpr double kEpsilon = Limits<double>::epsilon;

 public:
  V mean{0.0};  // of the weights, in the basis
  V least{0.0};
  // These are of the point that was measured last.
  Median<V> middle{V(0), V(0)};
  V spread{0.0};    // the median |residual| over what it is for normal noise
  V rounding{0.0};  // of the arithmetic

  GPULLS_INLINE Gauged(const Settings& s, Arena<V>& arena) : r_{nullptr, int(s.n), int(s.n)} {
    r_.data = arena.take(r_.size());
  }

  // Sets u by least squares. From then on `prior` has the roots of the weights.
  GPULLS_OUTLINE void begin(Seated<V>& p, Mask<V> is_new) {
    V smallest = infinity<V>(), largest(0);
    GPULLS_EACH(i, 0, p.m) {
      p.weight[i] = p.prior[i], p.pull[i] = p.prior[i] * p.y[i];
      if (p.s.has_weights) p.prior[i] = select(is_new, square_root(p.prior[i]), p.prior[i]);
      const V size = magnitude(p.y[i] * p.prior[i]);
      smallest = smaller(select(size > V(0), size, smallest), smallest);
      largest = larger(size, largest);
    }
    largest = team_largest(largest), smallest = smaller(-team_largest(-smallest), largest);
    const Normal<V> normal = p.factor();
    p.design.project(p.pull, p.step), normal.divide(p.step), p.copy(is_new, p.u, p.step);
    const V unit = V(1) / square_root(p.n_obs);
    GPULLS_EACH(e, 0, int(r_.size()))
      r_.data[e] = select(is_new, normal.r.data[e] * unit, r_.data[e]);
    mean = select(is_new, normal.mean(), mean), least = select(is_new, smallest, least);
    guess_ = select(is_new, V(0), guess_);
    const Mask<V> is_ordinary = (largest == V(0)) | in_range(largest * largest);
    p.mark(is_new & !(normal.serves(is_new) & is_ordinary), kOutOfRange);
  }

  // Sets `fitted` to the residuals times the roots of the weights, and `pull` to their sizes.
  GPULLS_OUTLINE void measure(const Seated<V>& p, Mask<V> wanted) {
    V *const residuals = p.fitted, *const sizes = p.pull, largest(0), total(0);
    const V* const roots = p.prior;
    find_residuals(p);
    GPULLS_EACH(i, 0, p.m) {
      residuals[i] *= roots[i];
      const V size = magnitude(residuals[i]);
      sizes[i] = select(roots[i] > V(0), size, infinity<V>());
      largest = larger(size, largest), total += size;
    }
    total = team_sum(total), largest = team_largest(largest);
    const V guess = select(guess_ > V(0), guess_, V(0.75) * total / p.n_obs);
    middle = median(p.m, p.n_obs, largest, guess, wanted & is_finite(total),
                    [&](Index i) GPULLS_LAMBDA { return sizes[i]; });
    guess_ = select(wanted, middle.value(), guess_);
    spread = middle.value() / V(kNormalMedian) + total * V(0);
    const V terms = p.design.terms(p.u) * square_root(mean / p.n_obs);
    rounding = V(8 * kEpsilon) * (terms + least);
  }

  // Without the weights.
  GPULLS_INLINE void find_residuals(const Seated<V>& p) const {
    GPULLS_EACH(i, 0, p.m) p.fitted[i] = p.y[i];
    p.design.subtract(p.u, p.fitted);
  }

  // With that of observations that were stored in single precision.
  GPULLS_INLINE V stored_rounding(const Seated<V>& p) const {
    if (p.s.y_epsilon <= kEpsilon) return rounding;
    const V size = sum_of(V(0), p.n, [&](int j) GPULLS_LAMBDA { return magnitude(fit(p.u, j)); });
    return rounding + V(2 * p.s.y_epsilon) * size;
  }

  // 0 if most of the residuals are only rounding.
  GPULLS_INLINE V scale(V all_rounding) const {
    return select(spread <= all_rounding, V(0), spread);
  }

  // Entry j of a vector whose norm is the root mean square of the weighted fit.
  GPULLS_INLINE V fit(const V* u, int j) const {
    V sum(0);
    for_range(j, r_.n, r_.n, [&](int l) GPULLS_LAMBDA { sum += r_.row(j)[l] * u[l]; });
    return sum;
  }

 private:
  Triangle<V> r_;
  V guess_{0.0};
};

}  // namespace gpulls::reweighting
