// The QR factorization that callers keep, and products with its Q. Each holds a whole matrix.
#pragma once

#include "reduce.h"
#include "reflections.h"

namespace gpulls {

struct kernels::factor_qr : declared::factor_qr {
  template <class N>
  struct Work : gpulls::Work<N> {
    int p;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, 0, plan}, arena, plan.rows, int(s.n)), p(int(s.p)) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 0); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int m = int(work.request.m), n = work.request.n, p = work.p;
    Source<Group> source(group, work.request, call.a);
    Rows<Group> rows(source, work);
    Mask<V> finite = load_whole(rows, work);
    const Block<N> block = work.block;
    const Reflections<N> q{block, m, p, work.x, work.y};
    V *const diagonal = work.noise, *const scale = work.scale;
    q.factor(n, diagonal, group.pause());

    GPULLS_EACH(c, 0, n) scale[c] = rows.scaled ? V(1) / scale[c] : V(1);
    for (int c = 0; rows.scaled && c < n; ++c) {
      finite = finite & is_finite(square_root(work.norm2[c]) * scale[c]);
    }
    const V blank = blank_unless<V>(finite);
    group.at(call.r).store(0, p, n, [=](int i, int j) GPULLS_LAMBDA {
      return j < i ? N(blank) : (j == i ? N(diagonal[i]) : block.column(j)[i]) * scale[j] + blank;
    });
    group.at(call.vectors).store(0, m, p, [=](int i, int j) GPULLS_LAMBDA {
      return i < j ? N(blank) : block.column(j)[i] + blank;
    });
    write_vector(group.at(call.gain), p, q.gain, blank);
    write_vector(group.at(call.phase), p, q.sign, blank);
    write_once(group, call.status, select(finite, V(kOk), V(kNonfinite)));
  }
};

// Q·B or Qᴴ·B, from what factor_qr wrote.
struct kernels::reflect : declared::reflect {
  template <class N>
  struct Work : gpulls::Work<N> {
    bool adjoint;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena, plan.rows, int(s.n + s.k)),
          adjoint(s.adjoint) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    const int m = int(work.request.m), n = work.request.n, k = work.request.k;
    Source<Group>(group, work.request, call.vectors, call.b, call.b)
        .fetch(0, m, work.rows(), nullptr);
    const Reflections<N> q{work.block, m, n, work.x, work.y};
    const auto gain = group.at(call.gain), sign = group.at(call.phase);
    GPULLS_EACH(j, 0, n) q.gain[j] = gain.read(j), q.sign[j] = sign.read(j);
    q.apply(n, n + k, work.adjoint, group.pause());
    const Block<N> b{work.block.column(n), work.block.stride};
    group.at(call.image).store(0, m, k, [=](int i, int j) GPULLS_LAMBDA { return b.column(j)[i]; });
  }
};

}  // namespace gpulls
