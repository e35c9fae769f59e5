// x = R⁻¹·c, for any upper triangle R. It divides, as a reciprocal may overflow where x does not.
#pragma once

#include "triangular.h"

namespace gpulls {

struct kernels::substitute : declared::substitute {
  template <class N>
  struct Work {
    int n, k;
    N* x;  // for each thread
    Triangle<N> r;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : n(int(s.n)),
          k(int(s.k)),
          x(arena.template take<N>((n | 1) * smaller(k, plan.team))),
          r{nullptr, n, n} {
      r.data = arena.template take<N>(r.size());
    }
  };

  GPULLS_INLINE static double cost(const Settings& s) {
    return double(s.n * (s.n + 12) * (s.k + 4));
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    const auto c = group.at(call.c), x = group.at(call.x);
    read_upper(group.at(call.r), work.r);
    N* const own = work.x + team_rank() * (work.n | 1);
    GPULLS_EACH(k, 0, work.k) {
      GPULLS_BY_SHAPE
      for (int i = 0; i < work.n; ++i) own[i] = c.read(i, k);
      GPULLS_BY_SHAPE
      for (int j = work.n - 1; j >= 0; --j) {
        x.write(own[j] = unexplained(work.r, own, j) / work.r.row(j)[j], j, k);
      }
    }
  }
};

}  // namespace gpulls
