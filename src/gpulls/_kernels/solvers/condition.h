// The condition number ‖R‖·‖R⁻¹‖ of a tall problem of full rank, and the bound on its error, as in
// _linalg/conditioning.py.
#pragma once

#include "../dense/reduce.h"
#include "../dense/spectral_norm.h"
#include "../dense/triangular.h"

namespace gpulls {

struct kernels::condition : declared::condition {
  template <class N>
  struct Work : gpulls::Work<N> {
    SpectralNorm<N> norm;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena), norm(int(s.n), arena) {
      this->request.take_rows_and_rank(s);
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return fold_plan(s.m, false); }
  GPULLS_INLINE static double cost(const Settings& s) {
    return fold_cost(s.m, s.n, s.k) + 12 * fold_cost(s.n, s.n, 0);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int n = work.request.n;
    Source<Group> source(group, work.request, call.a, call.b, call.weights);
    typename RowsToSolve<Group>::type rows(source, work);
    reduce_rows<Householder>(rows, work);
    const Triangle<N> data = work.triangle;
    const Certified<N> r(work, data, n, (rows.n_obs > V(0)) & is_finite(work.norm2[n - 1]));

    V kappa(1);
    GPULLS_ROLLED
    for (int side = 0; side < 2; ++side) {
      const Triangle<N> t = work.norm.room();
      if (side) {
        r.invert(t);
      } else {
        GPULLS_EACH(i, 0, n)
          for_range(i, n, n, [&](int j) GPULLS_LAMBDA { t.row(i)[j] = data.row(i)[j]; });
      }
      kappa *= work.norm.of(t, call.settings.frobenius, r.has_full_rank, group.pause());
    }

    const V step = kappa * V(Scalar<V>(call.settings.perturbation));
    GPULLS_EACH(k, 0, work.request.k) {
      V fitted(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) add_square(fitted, data.row(j)[n + k]);
      const V rss = real_part(data.rss()[k]);
      const Mask<V> misses = (rss > V(0)) & (rows.n_obs > V(Scalar<V>(n)));
      const V tangent2 = select(misses, rss / fitted, V(0));
      const V bound = step * (V(2) * square_root(V(1) + tangent2) + kappa * square_root(tangent2));
      const V status =
          fail_where(!is_finite(bound), kOutOfRange, rows.status_of(k, r.has_full_rank));
      const V blank = blank_unless<V>(status == V(kOk));
      group.at(call.x).write((call.settings.bounds ? bound : kappa) + blank, k);
      group.at(call.status).write(status, k);
    }
  }
};

}  // namespace gpulls
