// The QR factorization that callers keep, and products with its Q. Each holds a whole matrix.
#pragma once

#include "pivoting.h"
#include "reduce.h"
#include "reflections.h"
#include "triangular.h"

namespace gpulls {

// It pivots if it is given room for `perm`. The rank is −1 unless it is certified to be full.
struct kernels::factor_qr : declared::factor_qr {
  template <class N>
  struct Work : gpulls::Work<N> {
    Triangle<N> r;
    Real<N>* order;  // of the columns, if it pivots
    bool pivots, certifies;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, 0, plan}, arena, plan.rows, int(s.n)),
          r{nullptr, int(s.p), int(s.p)},
          order(arena.take(s.has_perm * s.n)),
          pivots(s.has_perm),
          certifies(s.has_rank) {
      r.data = arena.template take<N>(s.has_rank * r.size());
      this->request.rcond = s.rcond, this->request.rank_tolerance = s.rank_tolerance;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 0); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int m = int(work.request.m), n = work.request.n, p = work.r.n;
    Source<Group> source(group, work.request, call.a);
    Rows<Group> rows(source, work);
    group.will_write(call.vectors, m * p), group.will_write(call.r, p * n);
    Mask<V> finite = load_whole(rows, work);
    const Block<N> block = work.block;
    const Reflections<N> q{block, m, p, work.x, work.y};
    V *const diagonal = work.noise, *const scale = work.scale;
    if (work.pivots) {
      GPULLS_EACH(c, 0, n) work.order[c] = V(Scalar<V>(c));
      // The diagonal is set as far as the columns are done with, so the rest of it is free.
      const Pivoting<N> pivoting{work, rows.scaled, work.order, diagonal};
      q.factor_by_steps(n, diagonal, group.pause(),
                        [&](int j) GPULLS_LAMBDA { pivoting.choose(j); });
      GPULLS_EACH(c, 0, n) group.at(call.perm).write(work.order[c], c);
    } else {
      q.factor(n, diagonal, group.pause());
    }

    GPULLS_EACH(c, 0, n) scale[c] = rows.scaled ? V(1) / scale[c] : V(1);
    for (int c = 0; rows.scaled && c < n; ++c) {
      finite = finite & is_finite(square_root(work.norm2[c]) * scale[c]);
    }
    if (work.certifies) q.copy_r(diagonal, work.r);
    if (Alone alone{}) {
      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) {
        diagonal[j] *= scale[j];
        // Rounding can put two equal pivots out of order.
        if (work.pivots && j) diagonal[j] = smaller(diagonal[j - 1], diagonal[j]);
      }
    }
    const V blank = blank_unless<V>(finite);
    group.at(call.r).store(0, p, n, [=](int i, int j) GPULLS_LAMBDA {
      return j < i ? N(blank) : (j == i ? N(diagonal[i]) : block.column(j)[i] * scale[j]) + blank;
    });
    write_vector(group.at(call.phase), p, q.sign, blank);
    // Callers get vectors that start with 1.
    N* const unit = q.sign;
    GPULLS_EACH(j, 0, p) {
      const N head = block.column(j)[j];
      q.gain[j] *= squared(head), unit[j] = N(1) / head + blank;
    }
    write_vector(group.at(call.gain), p, q.gain, blank);
    group.at(call.vectors).store(0, m, p, [=](int i, int j) GPULLS_LAMBDA {
      return i > j ? block.column(j)[i] * unit[j] : N(Scalar<V>(i == j)) + blank;
    });

    if (work.certifies) {
      const Mask<V> has_full_rank = Certified<N>(work, work.r, n, finite).has_full_rank;
      write_once(group, call.rank,
                 select(has_full_rank & finite & !rows.was_scaled(), V(Scalar<V>(p)), V(-1)));
    }
    write_once(group, call.status, select(finite, V(kOk), V(kNonfinite)));
  }
};

// Q·B or Qᴴ·B, from what factor_qr wrote. Without B, the first columns of Q.
struct kernels::reflect : declared::reflect {
  template <class N>
  struct Work : gpulls::Work<N> {
    bool adjoint, has_b;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena, plan.rows, int(s.n + s.k)),
          adjoint(s.adjoint),
          has_b(s.has_b) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    const int m = int(work.request.m), n = work.request.n, k = work.request.k;
    const Block<N> b{work.block.column(n), work.block.stride};
    Request given = work.request;
    given.k *= work.has_b;
    Source<Group>(group, given, call.vectors, call.b, call.b).fetch(0, m, work.rows(), nullptr);
    group.will_write(call.image, m * k);
    GPULLS_EACH(j, given.k, k) {
      GPULLS_INNER
      for (int i = 0; i < m; ++i) b.column(j)[i] = N(0);
      b.column(j)[j] = N(1);
    }
    const Reflections<N> q{work.block, m, n, work.x, work.y};
    const auto gain = group.at(call.gain), sign = group.at(call.phase);
    GPULLS_EACH(j, 0, n) q.gain[j] = gain.read(j), q.sign[j] = sign.read(j);
    q.apply(n, n + k, work.adjoint, group.pause(), !work.has_b);
    group.at(call.image).store(0, m, k, [=](int i, int j) GPULLS_LAMBDA { return b.column(j)[i]; });
  }
};

}  // namespace gpulls
