// The step of Levenberg and Marquardt within a trust region, as in _fits/nonlinear/steps.py.
//
// The triangle solves for u, the step in columns of norm 1. The region bounds z, which is u times
// each parameter's `stretch`: the largest norm that its derivative has had, over its norm now.
#pragma once

#include "point.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kMargin = 0.5, kLanding = 0.1, kSlack = 0.1;
[[maybe_unused]] constexpr int kMostSearches = 10;

// On CUDA, this keeps the compiler from holding the work space in registers from one stage to the
// next.
GPULLS_INLINE void forget() {
  if constexpr (kOnGpu) asm volatile("" ::: "memory");
}

template <class V>
struct Region {
  V radius, damping, margin;
};

// What is known of a step, beside where it leads.
template <class V>
struct Stride {
  V length, predicted, slope, damping, offset, pivot;
};

template <class V, int Known>
struct Proposal : Stride<V> {
  static constexpr int kMost = Order<Known>::kMost;
  const Order<Known> n;
  const Point<V, Known>& here;
  V* const x;
  Mask<V> is_held[kMost], is_cut;

  // `space` has room for 2n numbers.
  GPULLS_INLINE Proposal(const Point<V, Known>& here, V* space)
      : n(here.n), here(here), x(space), stretch_(space + n) {}

  // From `origin`, once `is_held` has the parameters that are flat. The bounds may be null.
  GPULLS_INLINE void make(const V* origin, const V* lower, const V* upper, const V* scales,
                          Region<V> region, Mask<V> wanted) {
    V offsets(0);
    GPULLS_FOR(j) {
      if (lower) is_held[j] = is_held[j] | is_pressed(j, origin[j], lower[j], upper[j]);
      const V inverse = V(1) / here.norms[j];
      unit_[j] = select(is_held[j], V(0), inverse * here.signs[j]);
      stretch_[j] = select(is_held[j], V(1), scales[j] * inverse);
    }
    OwnTriangle<V, Known> r = holding(here.r, is_held, wanted);
    V u[kMost], reciprocals[kMost];
    const Triangular<V> triangle = solve(r, reciprocals, u);
    this->pivot = V(1), this->damping = V(0), is_cut = V(0) > V(0);
    GPULLS_FOR(j) this->pivot = smaller(this->pivot, r.row(j)[j]), add_square(offsets, r.row(j)[n]);
    this->offset = square_root(offsets);
    const V limit = V(1 + kSlack) * region.radius;
    const Mask<V> is_long = wanted & !(squared_length(u) <= limit * limit);
    if (any_lane(is_long)) damp(r, triangle, u, region, is_long);
    GPULLS_FOR(j) x[j] = origin[j] + select(is_finite(u[j]), u[j], V(0)) * unit_[j];
    if (lower) keep_within(r, origin, lower, upper, region.margin, wanted);
    measure(origin);
  }

  GPULLS_INLINE Mask<V> is_pressed(int j, V at, V lower, V upper) const {
    const Mask<V> rises = here.gradient[j] > V(0);
    return (rises & (at >= upper)) | ((!rises) & (at <= lower));
  }

 private:
  V* const stretch_;
  V unit_[kMost];  // the change in each parameter for u = 1

  GPULLS_INLINE V squared_length(const V* u) const {
    V sum(0);
    GPULLS_FOR(j) add_square(sum, u[j] * stretch_[j]);
    return sum;
  }

  // The change of λ by Newton's method on 1/‖z‖.
  GPULLS_INLINE V newton(const Triangular<V>& triangle, const V* u, V length, V radius) const {
    V q[kMost], sum(0);
    GPULLS_FOR(j) {
      V rest = u[j] * stretch_[j] * stretch_[j];
      GPULLS_FOR(i) if (i < j) subtract_product(rest, triangle.r.row(i)[j], q[i]);
      add_square(sum, q[j] = rest * triangle.reciprocal[j]);
    }
    return (length - radius) / radius * (length * length / sum);
  }

  // Makes `r` the triangle with this damping.
  GPULLS_INLINE void refold(OwnTriangle<V, Known>& r, V damping, const Mask<V>* is_fixed,
                            const V* moved) const {
    V diagonal[kMost];
    const V root = square_root(damping);
    GPULLS_FOR(j) diagonal[j] = root * stretch_[j];
    with_diagonal<V>(r, here.r, is_fixed, diagonal, moved);
  }

  // Searches for the λ whose step is about as long as the radius. `r` is lost.
  GPULLS_OUTLINE void damp(OwnTriangle<V, Known>& r, const Triangular<V>& undamped, V* u,
                           Region<V> region, Mask<V> is_open) {
    V low = newton(undamped, u, square_root(squared_length(u)), region.radius), high(0);
    low = select((low > V(0)) & is_finite(low), low, V(0));
    GPULLS_FOR(j) {
      add_square(high, select(is_held[j], V(0), here.gradient[j] / stretch_[j]));
      u[j] = select(is_open, V(0), u[j]);
    }
    high = square_root(high) / region.radius;
    V guess = smaller(larger(region.damping, low), high);
    is_open = is_open & (high > V(0));
    GPULLS_ROLLED
    for (int search = 0; search < kMostSearches && any_lane(is_open); ++search) {
      forget();
      guess = select(guess > V(0), guess, high * V(1e-3));
      refold(r, guess, is_held, nullptr);
      V found[kMost], reciprocals[kMost];
      const Triangular<V> triangle = solve(r, reciprocals, found);
      GPULLS_FOR(j) u[j] = select(is_open, found[j], u[j]);
      this->damping = select(is_open, guess, this->damping);
      const V length = square_root(squared_length(found));
      is_open = is_open & (magnitude(length - region.radius) > V(kSlack) * region.radius);
      if (!any_lane(is_open)) break;
      low = select(length > region.radius, larger(low, guess), low);
      high = select(length < region.radius, smaller(high, guess), high);
      guess = larger(guess + newton(triangle, found, length, region.radius), low);
    }
  }

  // A step that leaves the box is followed to the first side that it meets. That parameter stays
  // there, and the others are solved for again. `r` is lost.
  GPULLS_OUTLINE void keep_within(OwnTriangle<V, Known>& r, const V* origin, const V* lower,
                                  const V* upper, V margin, Mask<V> is_open) {
    // A step lands on a bound only from nearby.
    auto side = [&](int j, V bound) GPULLS_LAMBDA {
      const V gap = origin[j] - bound;
      const Mask<V> is_near = magnitude(gap) * here.norms[j] <= V(kLanding) * here.gauge.scale;
      return select(is_near | !is_finite(bound), bound, bound + margin * gap);
    };
    V reached[kMost];
    Mask<V> is_fixed[kMost];
    GPULLS_FOR(j) reached[j] = origin[j], is_fixed[j] = is_held[j];
    GPULLS_ROLLED
    for (;;) {
      forget();
      V ends[kMost], shares[kMost], least(2), moved[kMost], reciprocals[kMost];
      Mask<V> leaves = V(0) > V(0);
      GPULLS_FOR(j) {
        const Mask<V> rises = x[j] > origin[j];
        const V limit = side(j, select(rises, upper[j], lower[j]));
        ends[j] = select(rises, smaller(limit, x[j]), larger(limit, x[j]));
        leaves = leaves | !(ends[j] == x[j]);
      }
      is_open = is_open & leaves;
      if (!any_lane(is_open)) break;
      is_cut = is_cut | is_open;
      GPULLS_FOR(j) {
        shares[j] = select(ends[j] == x[j], V(2), (ends[j] - reached[j]) / (x[j] - reached[j]));
        shares[j] = larger(shares[j], V(0)), least = smaller(shares[j], least);
      }
      GPULLS_FOR(j) {
        const Mask<V> meets = shares[j] <= least;
        const V between =
            larger(lower[j], smaller(upper[j], reached[j] + least * (x[j] - reached[j])));
        reached[j] = select(meets, ends[j], between), is_fixed[j] = is_fixed[j] | meets;
        moved[j] = (reached[j] - origin[j]) * here.norms[j] * here.signs[j];
        x[j] = select(is_open, reached[j], x[j]);
      }
      forget();
      refold(r, this->damping, is_fixed, moved);
      solve(r, reciprocals, moved);
      GPULLS_FOR(j) {
        const V found = origin[j] + moved[j] * unit_[j];
        reached[j] = x[j], x[j] = select(is_open & is_finite(found) & !is_fixed[j], found, x[j]);
      }
      is_open = is_open & (least < V(2));
    }
  }

  // Of the step as it was rounded.
  GPULLS_INLINE void measure(const V* origin) {
    V u[kMost], squares(0);
    GPULLS_FOR(j) u[j] = (x[j] - origin[j]) * here.norms[j] * here.signs[j];
    this->length = square_root(squared_length(u)), this->slope = V(0);
    GPULLS_FOR(i) {
      V fitted(0);
      GPULLS_FOR(j) if (j >= i) fitted += here.r.row(i)[j] * u[j];
      this->slope += fitted * here.r.row(i)[n], add_square(squares, fitted);
    }
    this->predicted = this->slope + this->slope - squares;
  }
};

}  // namespace gpulls::curves
