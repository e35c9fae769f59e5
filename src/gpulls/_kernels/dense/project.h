// The orthogonal projection of B on the range of a tall A of full rank, or on its complement.
#pragma once

#include "reduce.h"
#include "reflections.h"
#include "triangular.h"

namespace gpulls {

struct kernels::project : declared::project {
  template <class N>
  struct Work : gpulls::Work<N> {
    bool complement;
    N* sign;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena, plan.rows, int(s.n + s.k)),
          complement(s.complement),
          sign(arena.template take<N>(s.n)) {
      this->request.rcond = s.rcond, this->request.rank_tolerance = s.rank_tolerance;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 1, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 2 * s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int m = int(work.request.m), n = work.request.n, k = work.request.k;
    Source<Group> source(group, work.request, call.a, call.b, call.b);
    Rows<Group> rows(source, work);
    group.will_write(call.x, m * k);
    const Mask<V> finite = load_whole(rows, work);
    const Reflections<N> q{work.block, m, n, work.x, work.sign};
    q.factor(n + k, work.noise, group.pause());
    q.copy_r(work.noise, work.triangle);
    const Mask<V> has_full_rank = Certified<N>(work, work.triangle, n, finite).has_full_rank;

    const Block<N> b{work.block.column(n), work.block.stride};
    const auto status = group.at(call.status);
    GPULLS_EACH(j, 0, k) {
      const V code = rows.status_of(j, has_full_rank);
      status.write(code, j);
      work.status[j] = blank_unless<V>(code == V(kOk));
      for_range(work.complement ? 0 : n, work.complement ? n : m, m,
                [&](int i) GPULLS_LAMBDA { b.column(j)[i] = N(0); });
    }
    q.apply(n, n + k, false, group.pause());
    group.at(call.x).store(0, m, k, [=, blank = work.status](int i, int j) GPULLS_LAMBDA {
      return b.column(j)[i] + blank[j];
    });
  }
};

}  // namespace gpulls
