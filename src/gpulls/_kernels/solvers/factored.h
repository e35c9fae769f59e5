// One right-hand side against a matrix that is already factored: x = R⁻¹·Qᴴ·b.
//
// The problems of a group share Q and √weight, which are contiguous.
#pragma once

#include "../dense/triangular.h"
#include "../support/work.h"
#include "answer.h"

namespace gpulls {

template <class N>
struct FactoredWork {
  Index m;
  int n, block_rows;
  bool weighted;
  N *b, *c, *lost;
  Real<N>* reciprocal;
  Triangle<N> r;

  GPULLS_INLINE FactoredWork(const declared::lstsq_factored::Settings& s, Plan plan,
                             Arena<Real<N>>& arena)
      : m(s.m),
        n(int(s.n)),
        block_rows(plan.rows),
        weighted(s.has_root_weights),
        b(arena.template take<N>(plan.rows)),
        c(arena.template take<N>(n)),
        lost(arena.template take<N>(n)),
        reciprocal(arena.take(n)),
        r{nullptr, n, n} {
    r.data = arena.template take<N>(r.size());
  }
};

template <class Group>
struct Projection {
  using N = typename Group::N;
  using V = Real<N>;
  static constexpr int kTile = kOnGpu ? 4 : 2 * Traits<N>::panel;

  Group& group;
  const FactoredWork<N>& work;
  const typename Group::template Reader<Entry<N>>& rhs;
  const Entry<N>* const basis;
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

  // Sets c = Qᴴ·b.
  GPULLS_INLINE void project() const {
    const auto pause = group.pause();
    N* const lost = work.lost;
    GPULLS_EACH(j, 0, n) c[j] = lost[j] = N(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = load(first);
      for_tiles<kTile>(0, n, [&](int j, auto size) {
        constexpr int C = decltype(size)::value;
        const auto* q = basis + first * n + j;
        // Short sums, added up with compensation, keep a long b accurate.
        const int span = kRunningSumRows * team_size();
        GPULLS_BY_SHAPE
        for (int start = 0; start < count; start += span) {
          N sum[C] = {};
          GPULLS_EACH(i, start, smaller(start + span, count)) {
            GPULLS_UNROLL
            for (int p = 0; p < C; ++p) add_inner(sum[p], N(q[i * n + p]), b[i]);
          }
          GPULLS_UNROLL
          for (int p = 0; p < C; ++p) sum[p] = team_sum(sum[p]);
          if (Alone alone{}) {
            GPULLS_UNROLL
            for (int p = 0; p < C; ++p) add_compensated(c[j + p], lost[j + p], sum[p]);
          }
          pause();
        }
      });
    }
  }

  // ‖b − Q·c‖², as ‖b‖² − ‖c‖² would cancel.
  GPULLS_INLINE V misfit() const {
    const auto pause = group.pause();
    V rss(0), lost(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = m > work.block_rows ? load(first) : int(m);
      for_tiles<kTile>(0, n, [&](int j, auto size) {
        constexpr int C = decltype(size)::value;
        const auto* q = basis + first * n + j;
        N part[C];
        GPULLS_UNROLL
        for (int p = 0; p < C; ++p) part[p] = c[j + p];
        GPULLS_EACH(i, 0, count) {
          N entry = b[i];
          GPULLS_UNROLL
          for (int p = 0; p < C; ++p) subtract_product(entry, N(q[i * n + p]), part[p]);
          b[i] = entry;
          if (i % 16 == 15) pause();
        }
      });
      add_compensated(rss, lost, team_sum_squares(b, count));
    }
    return rss;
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

struct kernels::lstsq_factored : declared::lstsq_factored {
  template <class N>
  using Work = FactoredWork<N>;

  // A right-hand side that fits the second cache whole, or shared memory, is read once.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {kOnGpu ? int(smaller(s.m, Index(512))) : even_rows(s.m, 8192), 0, false};
  }

  GPULLS_INLINE static double cost(const Settings& s) {
    return 200 + double(s.m) * double(4 + s.n);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int n = work.n;
    if (group.new_matrix) read_upper(group.at(call.r), work.r);
    const Triangular<N> r(work.r, work.reciprocal);
    const typename Group::template Reader<Entry<N>> b(group, call.b);
    b.expect(work.m);
    const Projection<Group> projection{group, work, b, group.at(call.q).start(),
                                       work.weighted ? group.at(call.root_weights).start() : nullptr};
    projection.project();
    V rss = projection.misfit(), status = projection.verdict(rss), rank = V(Scalar<V>(n));
    if (Alone alone{}) {
      r.solve(work.c);
      conclude(work.c, n, rss, rank, status);
      group.at(call.rss).write(rss), group.at(call.rank).write(rank);
      group.at(call.status).write(status);
    }
    const auto x = group.at(call.x);
    GPULLS_EACH(j, 0, n) x.write(work.c[j], j);
  }
};

}  // namespace gpulls
