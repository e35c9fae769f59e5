// x = R⁻¹·c, for any upper triangle R. It divides, as a reciprocal may overflow where x does not.
#pragma once

#include "triangular.h"

namespace gpulls {

struct kernels::substitute : declared::substitute {
  template <class N>
  struct Work {
    int n, k;
    N* x;
    Triangle<N> r;

    GPULLS_INLINE Work(const Settings& s, Plan, Arena<Real<N>>& arena)
        : n(int(s.n)), k(int(s.k)), x(arena.template take<N>(n)), r{nullptr, n, n} {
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
    GPULLS_ROLLED
    for (int k = 0; k < work.k; ++k) {
      for (int i : each(0, work.n)) work.x[i] = c.read(i, k);
      GPULLS_ROLLED
      for (int j = work.n - 1; j >= 0; --j) {
        store(work.x[j], unexplained(work.r, work.x, j) / work.r.row(j)[j]);
      }
      for (int i : each(0, work.n)) x.write(work.x[i], i, k);
    }
  }
};

}  // namespace gpulls
