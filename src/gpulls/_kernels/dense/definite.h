// The Cholesky factor that callers keep. The tests of symmetry are those of definite.py.
#pragma once

#include "../support/source.h"
#include "cholesky.h"
#include "triangular.h"

namespace gpulls {

struct kernels::factor_cholesky : declared::factor_cholesky {
  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.n, s.n, 0, plan}, arena) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.n), 1, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.n, s.n, 0); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int n = work.request.n;
    const Strided<N> s = work.rows();
    const Triangle<N> triangle = work.triangle;
    V* root = work.norm2;
    Source<Group>(group, work.request, call.s).fetch(0, n, s, nullptr);
    group.will_write(call.lower, n * n);
    GPULLS_EACH(j, 0, n) {
      root[j] = square_root(real_part(s(j, j)));
      work.noise[j] = root[j] * V(Scalar<V>(call.settings.gram_tolerance));
    }
    V nonfinite(0), lopsided(0), above(0);
    GPULLS_EACH(j, 0, n) {
      const V slack = root[j] * V(Scalar<V>(call.settings.noise));
      GPULLS_BY_SHAPE
      for (int i = j; i < n; ++i) {
        const N mirror = triangle.row(j)[i] = conjugate(s(i, j)), upper = s(j, i);
        const Mask<V> differs = exceeds(mirror - upper, slack * root[i]);
        nonfinite = select(is_finite(mirror) & is_finite(upper), nonfinite, V(1));
        lopsided = select(differs, V(1), lopsided);
        above = i > j ? larger(magnitude_bound(upper), above) : select(differs, V(1), above);
      }
      group.pause()();
    }
    const Mask<V> finite = team_largest(nonfinite) == V(0);
    const Mask<V> mirrored = team_largest(lopsided) == V(0), bare = team_largest(above) == V(0);

    Cholesky::factor(triangle);
    const Triangular<N> r(triangle, work.reciprocal);
    const Mask<V> sound = finite & (mirrored | bare) & is_finite(r.reciprocal[n - 1]);
    const Mask<V> definite = sound & r.certify(work.noise, sound, work.y);
    const V blank = blank_unless<V>(definite);
    group.at(call.lower).store(0, n, n, [=](int i, int j) GPULLS_LAMBDA {
      return i < j ? N(blank) : conjugate(triangle.row(j)[i]) + blank;
    });
    const V logs = sum_of_logs<V>(n, [&](int j) GPULLS_LAMBDA {
      return select(definite, real_part(triangle.row(j)[j]), V(1));
    });
    write_once(group, call.logdet, logs + logs + blank);
    const V status = select(finite, select(definite, V(kOk), V(kSingular)), V(kNonfinite));
    write_once(group, call.status, status);
  }
};

}  // namespace gpulls
