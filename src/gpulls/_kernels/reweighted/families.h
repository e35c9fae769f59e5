// The families of a GLM, for one row, as in _fits/reweighted/families.py.
#pragma once

#include "seated.h"
#include "stirling.h"

namespace gpulls::reweighting {

[[maybe_unused]] constexpr double kLeastLink = -600, kMostLink = 706, kLeastDispersion = 1e-40,
                                  kSeriesReach = 0.03;

// Minus the log-likelihood but for a constant, minus its derivative, and its second derivative.
template <class V>
struct Local {
  V loss, pull, weight;
};

// x·log(x/mean) − x + mean
template <class V>
GPULLS_INLINE V half_deviance(V x, V mean) {
  const V q = x / mean;
  return mean * ((V(1) - q) + q * logarithm(select(q > V(0), q, V(1))));
}

// (t − log(1 + t))/t², and its derivative. `ratio` is 1 + t.
template <class V>
GPULLS_INLINE stirling::Slopes<V> bend_of_log(V t, V ratio) {
  constexpr double kValue[] = {1.0 / 2,  -1.0 / 3, 1.0 / 4,  -1.0 / 5, 1.0 / 6,
                               -1.0 / 7, 1.0 / 8,  -1.0 / 9, 1.0 / 10, -1.0 / 11};
  constexpr double kSlope[] = {-1.0 / 3, 2.0 / 4, -3.0 / 5, 4.0 / 6, -5.0 / 7, 6.0 / 8};
  const Mask<V> is_near = magnitude(t) < V(kSeriesReach);
  const V rise = ratio - V(1), both = V(1) / (rise * ratio), inverse = both * ratio;
  const V value = (V(1) - logarithm(ratio) * inverse) * inverse;
  return {select(is_near, polynomial(t, kValue), value),
          select(is_near, polynomial(t, kSlope), (both * rise - V(2) * value) * inverse)};
}

template <class V>
struct Chances {
  V yes, no;

  // The odds are of the less likely.
  GPULLS_INLINE Chances(V link, V odds) {
    const V more = V(1) / (V(1) + odds), less = odds * more;
    yes = select(link > V(0), more, less), no = select(link > V(0), less, more);
  }
};

template <int Kind, class V>
struct Family {
  V alpha, size;  // the negative binomial's dispersion, and its reciprocal

  GPULLS_INLINE explicit Family(V dispersion)
      : alpha(larger(V(kLeastDispersion), dispersion)), size(V(1) / alpha) {}

  // The one exponential that a row needs. It is found in a loop of its own, as the processor then
  // overlaps more rows. For counts it is the mean.
  GPULLS_INLINE static V power_at(V link) {
    if constexpr (Kind == kGamma) return exponential(-link);
    if constexpr (Kind == kBinomial) link = -magnitude(link);
    return select(link < V(kMostLink), moderate_exponential(larger(link, V(kLeastLink))),
                  infinity<V>());
  }

  // Whether only an infinite link can fit y.
  GPULLS_INLINE static Mask<V> is_extreme(V y) {
    return Kind == kBinomial ? (y == V(0)) | (y == V(1)) : y == V(0);
  }

  GPULLS_INLINE static V first_link(V y, V prior, V lift) {
    if constexpr (Kind == kBinomial)
      return logarithm((prior * y + V(0.5)) / (prior * (V(1) - y) + V(0.5)));
    if constexpr (Kind == kGamma) return logarithm(select(y > V(0), y, V(1)));
    return logarithm(y + lift);
  }

  GPULLS_INLINE Local<V> at(V y, V link, V power) const {
    if constexpr (Kind == kBinomial) {
      const Chances<V> p(link, power);
      const V loss = logarithm(V(1) + power) + link * select(link > V(0), V(1) - y, -y);
      return {loss, y * p.no - (V(1) - y) * p.yes, p.yes * p.no};
    } else if constexpr (Kind == kGamma) {
      const V ratio = y * power;
      return {ratio + link, ratio - V(1), ratio};
    } else if constexpr (Kind == kPoisson) {
      const V mean = power;
      return {mean - y * link, y - mean, mean};
    } else {
      const V mean = power, excess = alpha * mean, sum = V(1) + excess, k = V(1) / sum;
      const V log_sum = logarithm(sum) + (excess - (sum - V(1))) * k;
      return {(y + size) * log_sum - y * link, (y - mean) * k, mean * k * ((V(1) + alpha * y) * k)};
    }
  }

  struct Summary {
    V information, half_deviance, pearson;
  };

  GPULLS_INLINE Summary summary(V y, V link, V power) const {
    if constexpr (Kind == kBinomial) {
      const Chances<V> p(link, power);
      return {p.yes * p.no, half_deviance(y, p.yes) + half_deviance(V(1) - y, p.no), V(0)};
    } else if constexpr (Kind == kGamma) {
      const V ratio = select(y > V(0), y * power, V(1)), rise = ratio - V(1);
      return {V(1), rise - logarithm(ratio), rise * rise};
    } else if constexpr (Kind == kPoisson) {
      const V mean = power;
      return {mean, half_deviance(y, mean), V(0)};
    } else {
      const V mean = power, k = V(1) / (V(1) + alpha * mean), pull = (y - mean) * k;
      const V t = alpha * pull, ratio = (V(1) + alpha * y) * k;
      return {mean * k, half_deviance(y, mean * ratio) + t * pull * bend_of_log(t, ratio).first,
              V(0)};
    }
  }

  // The log-likelihood of a row whose mean is y. `gamma_size` is 1 over the dispersion.
  GPULLS_INLINE V saturated(V y, V prior, V gamma_size) const {
    using stirling::at_own_mean;
    if constexpr (Kind == kBinomial) {
      if (!any_lane(!is_extreme(y))) return V(0);
      const V both = at_own_mean(prior * y) + at_own_mean(prior * (V(1) - y));
      return select(is_extreme(y), V(0), both - at_own_mean(prior));
    } else if constexpr (Kind == kGamma) {
      const V shape = select(y > V(0), prior * gamma_size, V(1));
      return select(y > V(0), at_own_mean(shape) + logarithm(shape / select(y > V(0), y, V(1))),
                    V(0));
    } else {
      return prior * at_own_mean(y);
    }
  }

  // What that of the negative binomial has beside Poisson's. `at_size` is at_own_mean(size).
  GPULLS_INLINE V excess(V y, V at_size) const {
    return (at_size - stirling::at_own_mean(y + size)) - logarithm(V(1) + alpha * y);
  }
};

}  // namespace gpulls::reweighting
