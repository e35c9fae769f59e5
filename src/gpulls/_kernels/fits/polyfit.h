// A polynomial through each series, at points of its own, as in _fits/curves/scaled_basis.py.
#pragma once

#include "../solvers/fused.h"
#include "../solvers/tall.h"

namespace gpulls {

// Writes the coefficients of u, and then those of t, by the Taylor shift of polynomial.py.
template <class Group>
struct PolynomialSink : Sink<Group> {
  using V = typename Group::N;
  const typename Group::template Cursor<Scalar<V>> coef;
  V shift, step;  // u = t·step + shift

  GPULLS_INLINE void put(int k, V* x, int n, V rss, V rank, V status) const {
    Sink<Group>::put(k, x, n, rss, rank, status);
    GPULLS_BY_SHAPE
    for (int i = n - 2; i >= 0; --i) {
      for_range(i, n - 1, n, [&](int j) GPULLS_LAMBDA { x[j] += shift * x[j + 1]; });
    }
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) {  // a step at a time, as its power alone may overflow
      coef.write(x[i], k, i);
      for_range(i + 1, n, n, [&](int j) GPULLS_LAMBDA { x[j] *= step; });
    }
  }
};

struct kernels::polyfit : Fused<declared::polyfit> {
  template <class N>
  struct Work : Fused::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : Fused::Work<N>(s, plan, arena) {
      this->request.design = Design::kPowers;
    }
  };

  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    with_rows(group, call, work, [&](auto& rows, V ridge, auto& sink) GPULLS_LAMBDA {
      const Extent<V> extent = rows.extent();
      const V least = extent.least * V(0.5), most = extent.most * V(0.5);
      const V centre = select(least <= most, most + least, V(0));
      const V radius = select(least < most, most - least, V(1));
      // A radius too small to have a reciprocal makes the problem singular here.
      const V reciprocal = select(is_finite(V(1) / radius), V(1) / radius, V(0));
      rows.source.centre = centre, rows.source.reciprocal_radius = reciprocal;
      write_once(group, call.centre, centre), write_once(group, call.radius, radius);
      const V step = V(Scalar<V>(call.settings.unit)) / radius;
      const PolynomialSink<Group> both{sink, group.at(call.coef), -centre / radius, step};
      lstsq_tall<Householder>(work, rows, ridge, both);
    });
  }
};

}  // namespace gpulls
