// One right-hand side against a matrix that is already factored: x = R⁻¹·Qᴴ·b.
//
// The problems of a group share Q, R and √weight.
#pragma once

#include "../dense/shared.h"
#include "../support/work.h"
#include "answer.h"

namespace gpulls {

template <class N>
struct FactoredWork {
  Index m;
  int n, strip_width, block_rows;
  bool weighted;
  N *b, *c, *lost;

  template <class Settings>
  GPULLS_INLINE FactoredWork(const Settings& s, Plan plan, Arena<Real<N>>& arena)
      : m(s.m),
        n(int(s.n)),
        strip_width(int(s.w)),
        block_rows(plan.rows),
        weighted(s.has_root_weights),
        b(arena.template take<N>(plan.rows)),
        c(arena.template take<N>(n)),
        lost(arena.template take<N>(n)) {}
};

template <class Group>
struct Projection {
  using N = typename Group::N;
  using V = Real<N>;

  Group& group;
  const FactoredWork<N>& work;
  const typename Group::template Reader<Entry<N>>& rhs;
  const SharedMatrix<N> basis;
  const Scalar<V>* const root_weight;  // or null
  const Index m = work.m;
  const int n = work.n;
  N *const b = work.b, *const c = work.c;

  GPULLS_INLINE int fetch(Index first) const {
    const int count = int(smaller(Index(work.block_rows), m - first));
    if (first > 0) group.stay_responsive(Index(n + 16) * (n + 1));
    rhs.load(first, count, 1, {b, 1, 0});
    return count;
  }

  GPULLS_INLINE int load(Index first) const {
    const int count = fetch(first);
    if (root_weight) {
      const Scalar<V>* root = root_weight + first;
      GPULLS_EACH(i, 0, count) b[i] = root[i] == 0 ? N(0) : b[i] * V(root[i]);
    }
    return count;
  }

  // Sets c = Qᴴ·b, and returns ‖b‖².
  GPULLS_INLINE V project() const {
    GPULLS_EACH(j, 0, n) c[j] = work.lost[j] = N(0);
    V sum(0), lost(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = load(first);
      basis.project(first, count, b, c, work.lost, group.pause());
      add_squares(sum, lost, count);
    }
    return sum;
  }

  GPULLS_INLINE void add_squares(V& sum, V& lost, int count) const {
    const int span = 4 * kRunningSumRows * team_size();  // `dot` keeps four sums
    GPULLS_ROLLED
    for (int start = 0; start < count; start += span) {
      add_compensated(sum, lost, team_sum_squares(b + start, smaller(span, count - start)));
    }
  }

  // ‖b − Q·c‖². For an orthonormal Q that is ‖b‖² − ‖c‖², unless that would cancel four bits.
  GPULLS_INLINE V misfit(V squares, bool orthonormal) const {
    const V difference = squares - team_sum_squares(c, n);
    const Mask<V> cancels =
        (difference * V(16) < squares) | (squares > V(Limits<Scalar<V>>::largest));
    if (orthonormal && !any(cancels)) return difference;
    V rss(0), lost(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = m > work.block_rows ? load(first) : int(m);
      basis.subtract(first, count, c, b, group.pause());
      add_squares(rss, lost, count);
    }
    return orthonormal ? select(cancels, rss, difference) : rss;
  }

  // Nothing here multiplies b by itself but rss, so b need only stay clear of the very ends.
  GPULLS_INLINE V verdict(V rss) const {
    V largest = square_root(rss);
    for (int j = 0; j < n; ++j) largest = larger(magnitude_bound(c[j]), largest);
    const Mask<V> fit = (largest > negligible_square<V>()) & is_finite(rss);
    if (!any(!fit)) return V(kOk);
    V peak(0);  // of the raw entries that are present
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      GPULLS_EACH(i, 0, fetch(first)) {
        const bool absent = root_weight && root_weight[first + i] == 0;
        if (!absent) peak = larger(peak_of(b[i]), peak);
      }
    }
    peak = team_largest(peak);
    const V status = select(fit | (peak == V(0)), V(kOk), V(kOutOfRange));
    return select(is_finite(peak), status, V(kNonfinite));
  }
};

// What the kernels share that start with a projection.
template <class Declared>
struct Projects : Declared {
  using typename Declared::Settings;

  // A right-hand side that fits the second cache whole, or shared memory, is read once.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {kOnGpu ? int(smaller(s.m, Index(512))) : even_rows(s.m, 8192), 0, false};
  }

  GPULLS_INLINE static double cost(const Settings& s) {
    return 200 + double(s.m) * double(4 + s.n);
  }

  template <class Group, class Call, class N, class Use>
  GPULLS_INLINE static void with_projection(Group& group, const Call& call,
                                            const FactoredWork<N>& work, Use use) {
    const typename Group::template Reader<Entry<N>> b(group, call.b);
    b.expect(work.m);
    use(Projection<Group>{group,
                          work,
                          b,
                          {group.at(call.q).first, work.m, work.n, work.strip_width},
                          work.weighted ? group.at(call.root_weights).first : nullptr});
  }
};

struct kernels::lstsq_factored : Projects<declared::lstsq_factored> {
  template <class N>
  using Work = FactoredWork<N>;

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    with_projection(group, call, work, [&](const auto& projection) GPULLS_LAMBDA {
      const Real<N> rss = projection.misfit(projection.project(), call.settings.orthonormal);
      const Real<N> status = projection.verdict(rss);
      if (Alone alone{}) solve_shared<N>(group.at(call.lower).first, work.n, work.c);
      answer_at_full_rank(group, call, work.c, work.n, rss, status);
    });
  }
};

}  // namespace gpulls
