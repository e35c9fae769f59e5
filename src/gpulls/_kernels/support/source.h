// Copies raw rows of [A | B], and their weights, from the operands of a kernel.
#pragma once

#include "work.h"

namespace gpulls {

template <class Group>
struct Source {
  using N = typename Group::N;
  using V = Real<N>;

  Group& group;
  const Request& request;
  const typename Group::template Reader<Entry<N>> a, b;
  const typename Group::template Reader<Scalar<V>> weights;
  typename Group::Counts n_obs = {};          // the exact count of the rows present
  V centre = V(0), reciprocal_radius = V(1);  // the powers are those of (a − centre) / radius
  const N* levels = nullptr;                  // to take from the columns of [A | B]

  // An operand that the request has no use for is never read.
  GPULLS_INLINE Source(Group& group, const Request& request, AnyOperand of_a, AnyOperand of_b,
                       AnyOperand of_weights)
      : group(group), request(request), a(group, of_a), b(group, of_b), weights(group, of_weights) {
    a.expect(request.m * request.given());
    if (request.k) b.expect(request.m * request.k);
    if (request.weighted) weights.expect(request.m);
  }
  GPULLS_INLINE Source(Group& group, const Request& request, AnyOperand of_a)
      : Source(group, request, of_a, of_a, of_a) {}

  GPULLS_INLINE auto pause() const { return group.pause(); }
  GPULLS_INLINE void stay_responsive() const {
    group.stay_responsive(Index(request.n + 16) * (request.n + request.k));
  }

  // The whole team calls this.
  GPULLS_INLINE void fetch(Index first, int count, Strided<N> into, V* weight) const {
    if (first > 0) stay_responsive();
    a.load(first, count, request.given(),
           {&into(0, request.first_given()), into.row_stride, into.column_stride});
    if (request.design != Design::kGiven) make_columns(count, into);
    if (request.k) {
      b.load(first, count, request.k, {&into(0, request.n), into.row_stride, into.column_stride});
    }
    for (int c = 0; levels && c < request.n + request.k; ++c) {
      if (!any(peak_of(levels[c]) > V(0))) continue;
      GPULLS_EACH(i, 0, count) into(i, c) -= levels[c];
    }
    if (request.weighted) weights.load(first, count, 1, {weight, 1, 0});
  }

  GPULLS_INLINE N scaled_point(N t) const { return (t - N(centre)) * reciprocal_radius; }
  // u⁰, but not finite where u is not: bad data are bad at any degree.
  GPULLS_INLINE static N unity(N u) { return select(is_finite(u), N(1), u); }

  GPULLS_OUTLINE void make_columns(int count, Strided<N> into) const {
    const int n = request.n, ones = request.column_of_ones();
    if (ones >= 0) {
      GPULLS_EACH(i, 0, count) into(i, ones) = N(1);
      return;
    }
    GPULLS_EACH(i, 0, count) {
      const N u = scaled_point(into(i, 0));
      N power = u;
      into(i, 0) = unity(u);
      for (int j = 1; j < n; ++j, power *= u) into(i, j) = power;
    }
  }

  GPULLS_INLINE void tally(V present, bool restart) {
    if (restart) n_obs = typename Group::Counts{};
    n_obs += Group::counted(present);
  }
};

}  // namespace gpulls
