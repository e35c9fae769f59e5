// Problems that share A = Q·R and differ in their weights or gaps, as in
// _portable/solvers/basis.py, which gives the method and its limits.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/shared.h"
#include "../dense/triangular.h"
#include "answer.h"

namespace gpulls {

template <class N>
struct BasisWork {
  using V = Real<N>;
  const declared::lstsq_basis::Settings s;
  const int n = int(s.n), block_rows;
  Triangle<N> gram{nullptr, n, n};
  V *weight, *reciprocal, *noise;
  N *b, *weighted, *y, *step, *lost, *panel;

  GPULLS_INLINE BasisWork(const declared::lstsq_basis::Settings& s, Plan plan, Arena<V>& arena)
      : s(s),
        block_rows(plan.rows),
        weight(arena.take(plan.rows)),
        reciprocal(arena.take(n)),
        noise(arena.take(n)),
        b(arena.template take<N>(plan.rows)),
        weighted(arena.template take<N>(plan.rows)),
        y(arena.template take<N>(n)),
        step(arena.template take<N>(n)),
        lost(arena.template take<N>(s.has_products ? gram.size() + n : n)),
        panel(arena.template take<N>(s.has_products ? 0
                                                    : kRunningSumRows * SharedMatrix<N>::kPanel)) {
    gram.data = arena.template take<N>(gram.size());
  }
};

template <class Group>
struct InBasis {
  using N = typename Group::N;
  using V = Real<N>;
  static constexpr Scalar<V> kLargest = Limits<Scalar<V>>::largest;

  Group& group;
  const BasisWork<N>& work;
  const typename Group::template Reader<Entry<N>>& rhs;
  const typename Group::template Reader<Scalar<V>>& weights;
  const SharedMatrix<N> basis, products;
  const Index m = work.s.m;
  const int n = work.n;
  typename Group::Counts n_obs = {};
  V lightest = V(kLargest);

  // Reads b and the weights, with zeros in both where a row is absent. In registers, a block is
  // filled up with such rows.
  GPULLS_OUTLINE int load(Index first, bool counts) {
    const int count = int(smaller(Index(work.block_rows), m - first));
    if (first > 0) group.stay_responsive(Index(n + 16) * (n + 1));
    N *const b = work.b, *const weighted = work.weighted;
    V* const weight = work.weight;
    const bool has_weights = work.s.has_weights, omit_nan = work.s.omit_nan;
    rhs.load(first, count, 1, {b, 1, 0});
    if (has_weights) weights.load(first, count, 1, {weight, 1, 0});
    V present(0), least = lightest;
    const int end = in_registers() ? work.block_rows : count;
    GPULLS_EACH(i, 0, end) {
      V w = has_weights ? weight[i] : V(Scalar<V>(i < count));
      if (omit_nan) w = select(is_number(b[i]), w, V(0));
      const N entry = select(w == V(0), N(0), b[i]);
      present += select(w == V(0), V(0), V(1)), least = smaller(w, least);
      weight[i] = w, b[i] = entry, weighted[i] = entry * w;
    }
    if (counts) n_obs += Group::counted(team_sum(present));
    lightest = -team_largest(-least);
    return end;
  }

  // Calls use(i, row i of Q) for the block, and adds conj(q)·(what that returns) to `sums`. A GPU's
  // thread takes this way, with every sum in its registers, as it would else load for each product.
  template <class Use>
  GPULLS_INLINE void by_rows(Index first, N* sums, Use use) const {
    N *const q = work.panel, *const part = work.panel + n;
    GPULLS_EACH(j, 0, n) part[j] = N(0);
    GPULLS_EACH(i, 0, work.block_rows) {
      const Entry<N>* const row = basis.data + smaller(first + i, m - 1) * basis.width;
      GPULLS_EACH(j, 0, n) q[j] = N(row[j]);
      const N value = use(i, q);
      GPULLS_EACH(j, 0, n) add_inner(part[j], q[j], value);
    }
    GPULLS_EACH(j, 0, n) add_compensated(sums[j], work.lost[j], part[j]);
  }

  // Adds Σ weight·|b|² over the block, given work.weighted.
  GPULLS_INLINE void add_squares(V& sum, V& lost, int count) const {
    const int span = 4 * kRunningSumRows * team_size();  // `dot` keeps four sums
    GPULLS_ROLLED
    for (int i = 0; i < count; i += span) {
      const N part = team_dot(work.b + i, work.weighted + i, smaller(span, count - i));
      add_compensated(sum, lost, real_part(part));
    }
  }

  // Sets work.gram to QᴴW·Q, and work.y to QᴴW·b. Returns bᴴW·b, but in registers 0.
  GPULLS_INLINE V form() {
    V squares(0), lost(0);
    const int size = work.s.has_products ? products.columns : 0;
    work.gram.clear();
    GPULLS_EACH(j, 0, n + size) work.lost[j] = N(0);
    GPULLS_EACH(j, 0, n) work.y[j] = N(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = load(first, true);
      if (in_registers()) {
        by_rows(first, work.y, [&](int i, const N* q) GPULLS_LAMBDA {
          GPULLS_EACH(j, 0, n) {
            const N entry = q[j] * work.weight[i];
            for_range(j, n, n,
                      [&](int l) GPULLS_LAMBDA { add_inner(work.gram.row(j)[l], entry, q[l]); });
          }
          return work.weighted[i];
        });
        continue;
      }
      add_squares(squares, lost, count);
      basis.project(first, count, work.weighted, work.y, work.lost, group.pause());
      if (work.s.has_products) {
        products.project(first, count, weights_as_entries(count), work.gram.data, work.lost + n,
                         group.pause());
        continue;
      }
      GPULLS_ROLLED
      for (int i = 0; i < count; i += kRunningSumRows) {
        group.stay_responsive(Index(n) * n);
        basis.add_gram(first + i, smaller(kRunningSumRows, count - i), work.weight + i, work.gram,
                       work.panel);
      }
    }
    return squares;
  }

  GPULLS_INLINE const N* weights_as_entries(int count) const {
    if constexpr (Traits<N>::parts == 1) return work.weight;
    GPULLS_EACH(i, 0, count) work.weighted[i] = N(work.weight[i]);
    return work.weighted;
  }

  // Sets work.step to QᴴW·r for the residual r of work.y, and returns rss.
  GPULLS_INLINE V find_defect() {
    GPULLS_EACH(j, 0, n) work.step[j] = work.lost[j] = N(0);
    N *const r = work.b, *const weighted = work.weighted;
    const V* const weight = work.weight;
    V rss(0), lost(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      const int count = m > work.block_rows ? load(first, false) : int(m);
      if (in_registers()) {
        V part(0);
        by_rows(first, work.step, [&](int i, const N* q) GPULLS_LAMBDA {
          GPULLS_EACH(j, 0, n) subtract_product(r[i], q[j], work.y[j]);
          part += squared(r[i]) * weight[i];
          return r[i] * weight[i];
        });
        add_compensated(rss, lost, part);
        continue;
      }
      basis.subtract(first, count, work.y, r, group.pause());
      GPULLS_EACH(i, 0, count) weighted[i] = r[i] * weight[i];
      add_squares(rss, lost, count);
      basis.project(first, count, weighted, work.step, work.lost, group.pause());
    }
    return rss;
  }

  // The largest magnitude in b over the rows that are present, or infinity for a bad weight.
  GPULLS_OUTLINE V survey() {
    V peak(0);
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += work.block_rows) {
      GPULLS_EACH(i, 0, load(first, false)) {
        peak = larger(peak_of(work.b[i] + work.weight[i] * V(0)), peak);
      }
    }
    return team_largest(peak);
  }
};

struct kernels::lstsq_basis : declared::lstsq_basis {
  template <class N>
  using Work = BasisWork<N>;

  // A problem that fits the second cache whole, or shared memory, is read once. A narrow one
  // has a thread of a GPU, and short blocks.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {!kOnGpu    ? even_rows(s.m, 4096)
            : s.n <= 8 ? (s.n <= 3 ? 8 : 4)
                       : int(smaller(s.m, Index(256))),
            0, false};
  }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 1) / 2; }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    using T = Scalar<V>;
    const Settings& s = work.s;
    const int n = work.n;
    const typename Group::template Reader<Entry<N>> b(group, call.b);
    const typename Group::template Reader<T> weights(group, call.weights);
    b.expect(s.m);
    if (s.has_weights) weights.expect(s.m);
    const Entry<N>* const products = s.has_products ? group.at(call.products).first : nullptr;
    InBasis<Group> problem{group,
                           work,
                           b,
                           weights,
                           {group.at(call.q).first, s.m, n, int(s.w)},
                           {products, s.m, n * (n + 1) / 2, int(s.v)}};
    const V squares = problem.form();
    const V count = Group::rounded(problem.n_obs);
    const V mean =
        sum_of(V(0), n, [&](int j) GPULLS_LAMBDA { return real_part(work.gram.row(j)[j]); }) *
        V(T(1) / T(n));
    Cholesky::factor(work.gram);
    const Triangular<N> l(work.gram, work.reciprocal);
    const Mask<V> sound = in_range(mean) & (problem.lightest >= V(0));
    // Where the mean eigenvalue, times the trace of the inverse, is under a limit.
    auto spread_under = [&](V limit, Mask<V> known) GPULLS_LAMBDA {
      // No eigenvalue is under the lightest weight.
      known = known | (mean * V(T(n)) < problem.lightest * limit);
      if (!any(sound & !known)) return known;
      GPULLS_EACH(j, 0, n) work.noise[j] = square_root(mean / limit);
      return Mask<V>(known | l.certify(work.noise, sound & !known & is_finite(l.reciprocal[n - 1]),
                                       work.step));
    };
    // Solves for z in place, and returns the part of the weighted sum of squares that it explains.
    auto solve = [&](N* z) GPULLS_LAMBDA {
      l.solve_adjoint(z);
      const V gained = team_sum_squares(z, n);
      if (Alone alone{}) l.solve(z);
      return gained;
    };
    // With weights so nearly equal, y needs no refinement. Nor does rss need a second pass over the
    // rows, unless it would cancel two bits.
    const V fitted = solve(work.y);
    V rss = squares - fitted;
    Mask<V> done = rss * V(4) > squares;
    // For many columns the proof of that would cost more than the pass.
    done = done & (V(T(Index(n) * n)) < V(T(4 * s.m)));
    if (!in_registers() && any(done)) done = done & spread_under(V(T(2 * n)), !done);
    const Mask<V> even = spread_under(V(T(s.most_spread)), done);
    if (any(sound & even & !done)) {
      rss = problem.find_defect();
      rss = rss - smaller(solve(work.step), rss);
      GPULLS_EACH(j, 0, n) work.y[j] += work.step[j];
    }

    V status = select(problem.lightest < V(0), V(kNegativeWeight),
                      select(count == V(0), V(kNoData), V(kOk)));
    Mask<V> fit = sound & even & in_range(rss + fitted);
    if (any((status == V(kOk)) & !fit)) {
      const V peak = problem.survey();
      status = fail_where(!is_finite(peak), kNonfinite, status);
      fit = fit | (sound & even & (peak == V(0)));
    }
    status = fail_where(!fit, kOutOfRange, status);
    if (Alone alone{}) {
      solve_shared<N>(group.at(call.lower).first, n, work.y);
      group.at(call.n_obs).set(problem.n_obs);
    }
    answer_at_full_rank(group, call, work.y, n, select(count == V(T(n)), V(0), rss), status);
  }
};

}  // namespace gpulls
