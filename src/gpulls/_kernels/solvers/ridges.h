// Right-hand sides that share A = Q·Σ·Vᴴ, each with a ridge of its own, as in
// _portable/solvers/ridges.py. Σ has the order n, and x has p entries.
#pragma once

#include "factored.h"

namespace gpulls {

struct kernels::lstsq_ridges : Projects<declared::lstsq_ridges> {
  template <class N>
  struct Work : FactoredWork<N> {
    int p;
    N *x, *defect, *part;
    Real<N>* inverse;  // of σ² + λ

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : FactoredWork<N>(s, plan, arena),
          p(int(s.p)),
          x(arena.template take<N>(s.p)),
          defect(arena.template take<N>(s.has_graded * s.p)),
          part(arena.template take<N>(s.n)),
          inverse(arena.take(s.n)) {}
  };

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int n = work.n, p = work.p;
    V rss, status;
    with_projection(group, call, work, [&](const auto& projection) GPULLS_LAMBDA {
      const V squares = projection.project();
      status = projection.verdict(rss = projection.misfit(squares, true));
      const Mask<V> is_zero = (rss == V(0)) & (sum_of(V(0), n, [&](int j) GPULLS_LAMBDA {
                                                 return magnitude_bound(work.c[j]);
                                               }) == V(0));
      status = fail_where(!(in_range(squares) | is_zero), kOutOfRange, status);
    });
    const Scalar<V>* const sigma = group.at(call.sigma).first;
    const V ridge = group.at(call.ridge).read(), largest = V(squared(sigma[0])) + ridge;
    const V smallest = V(p == n ? squared(sigma[n - 1]) : 0) + ridge;
    const Mask<V> sound =
        in_range(largest) & (smallest > largest * V(Scalar<V>(squared(call.settings.least))));

    const SharedMatrix<N> v{group.at(call.v).first, p, n, work.strip_width};
    GPULLS_EACH(j, 0, n) {
      work.inverse[j] = V(1) / (V(squared(sigma[j])) + ridge);
      work.part[j] = work.c[j] * (work.inverse[j] * V(-sigma[j]));
    }
    GPULLS_EACH(i, 0, p) work.x[i] = N(0);
    v.subtract(0, p, work.part, work.x, group.pause());
    if (call.settings.has_graded) {
      refine(work, {group.at(call.graded).first, p, n, work.strip_width}, v, ridge, group.pause());
    } else {
      GPULLS_EACH(j, 0, n) work.part[j] = work.c[j] * (work.inverse[j] * ridge);
    }
    // What is exactly zero is given as zero.
    const V beyond = work.m > n ? rss : V(0), unpenalised = call.settings.n_obs > n ? rss : V(0);
    rss = select(ridge > V(0), beyond + team_sum_squares(work.part, n), unpenalised);
    answer_at_full_rank(group, call, work.x, p, rss, fail_where(!sound, kOutOfRange, status));
  }

  // Given the adjoint of Qᴴ·A. Leaves Qᴴ·(A·x − b) in work.part.
  template <class N, class Pause>
  GPULLS_INLINE static void refine(const Work<N>& work, SharedMatrix<N> rotated, SharedMatrix<N> v,
                                   Real<N> ridge, Pause pause) {
    const int n = work.n, p = work.p;
    GPULLS_ROLLED
    for (int turn = 0;; ++turn) {
      GPULLS_EACH(j, 0, n) work.part[j] = -work.c[j], work.lost[j] = N(0);
      rotated.project(0, p, work.x, work.part, work.lost, pause);
      if (turn) return;
      GPULLS_EACH(i, 0, p) work.defect[i] = work.x[i] * -ridge;
      rotated.subtract(0, p, work.part, work.defect, pause);
      GPULLS_EACH(j, 0, n) work.part[j] = work.lost[j] = N(0);
      v.project(0, p, work.defect, work.part, work.lost, pause);
      GPULLS_EACH(j, 0, n) work.part[j] *= -work.inverse[j];
      v.subtract(0, p, work.part, work.x, pause);
    }
  }
};

}  // namespace gpulls
