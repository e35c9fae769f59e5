// Iterative refinement of a tall problem of full rank, on the caller's own numbers.
//
// Each step solves RᴴR·dx = AᴴW·(b − A·x) − λ·x. The right side is taken in twice the working
// precision, and x is kept so too. In the norm ‖R·x‖ the error then shrinks by about ε·κ a step,
// whatever the residual, as it does on the augmented system of _portable/solvers/refine.py. Unlike
// that, this needs no Q, and so takes the rows a block at a time.
#pragma once

#include "../dense/reduce.h"
#include "../dense/triangular.h"
#include "../support/double_word.h"
#include "answer.h"

namespace gpulls {

template <class N>
struct RefineWork : Work<N> {
  using V = Real<N>;
  Block<N> a_low;  // what was lost when A was rounded
  bool has_low;
  N *x_low, *defect, *defect_low;
  N *residual, *residual_low;  // of the block's rows, times their weights
  V* size;                     // of each column

  GPULLS_INLINE RefineWork(const declared::refine::Settings& s, Plan plan, Arena<V>& arena)
      : Work<N>({s.m, s.n, 1, plan}, arena),
        a_low{arena.template take<N>(s.has_a_low * this->block.stride * s.n), this->block.stride},
        has_low(s.has_a_low),
        x_low(arena.template take<N>(s.n)),
        defect(arena.template take<N>(s.n)),
        defect_low(arena.template take<N>(s.n)),
        residual(arena.template take<N>(plan.rows)),
        residual_low(arena.template take<N>(plan.rows)),
        size(arena.take(s.n)) {
    this->request.take_rows_and_rank(s);
    this->request.penalised = s.has_ridge;
  }
};

template <class Group>
struct Defect {
  using N = typename Group::N;
  using V = Real<N>;
  const RefineWork<N>& work;
  Rows<Group>& rows;
  const typename Group::template Reader<Entry<N>>& a_low;
  const Request& request = work.request;
  const int n = request.n;
  bool holds_all = false;  // whether the block has every row, as `read` left it

  // Raw rows, with zeros where they are absent.
  GPULLS_INLINE int read(Index first) {
    if (holds_all) return int(request.m);
    const int count = rows.read(first);
    if (work.has_low) a_low.load(first, count, n, {work.a_low.data, 1, work.a_low.stride});
    GPULLS_EACH(i, 0, rows.may_lack_rows() ? count : 0) {
      const Mask<V> absent = work.weight[i] == V(0);
      for (int j = 0; j <= n; ++j) {
        work.block.column(j)[i] = select(absent, N(0), work.block.column(j)[i]);
        if (work.has_low && j < n)
          work.a_low.column(j)[i] = select(absent, N(0), work.a_low.column(j)[i]);
      }
    }
    holds_all = count == request.m;
    return count;
  }

  // Sets the residual of row i, and returns its part of rss.
  GPULLS_INLINE V find_residual(int i) const {
    N high = -work.block.column(n)[i], low(0), small(0);
    GPULLS_INNER
    for (int j = 0; j < n; ++j) {
      const N entry = work.block.column(j)[i];
      add_product_exactly(high, low, entry, work.x[j]);
      small += entry * work.x_low[j];
      if (work.has_low) small += work.a_low.column(j)[i] * work.x[j];
    }
    normalise(high, low = low + small);
    const V weight = request.weighted ? work.weight[i] : V(1);
    N weighted = -high, weighted_low = -low * weight;
    if (request.weighted) add_product_exactly(weighted = N(0), weighted_low, -high, weight);
    work.residual[i] = weighted, work.residual_low[i] = weighted_low;
    return -real_part(conjugate(high) * weighted);
  }

  GPULLS_INLINE void add_to_defect(int j, int count) const {
    N high(0), low(0), small(0);
    GPULLS_INNER
    for (int i = 0; i < count; ++i) {
      const N entry = conjugate(work.block.column(j)[i]);
      add_product_exactly(high, low, entry, work.residual[i]);
      small += entry * work.residual_low[i];
      if (work.has_low) add_inner(small, work.a_low.column(j)[i], work.residual[i]);
    }
    work.defect_low[j] += low + small;
    add_exactly(work.defect[j], work.defect_low[j], high);
    normalise(work.defect[j], work.defect_low[j]);
  }

  // Sets work.defect to AᴴW·(b − A·x) − λ·x, and returns rss.
  GPULLS_OUTLINE V find(V ridge) {
    GPULLS_EACH(j, 0, n) {
      work.defect[j] = N(0), work.defect_low[j] = work.x_low[j] * -ridge;
      add_product_exactly(work.defect[j], work.defect_low[j], work.x[j], -ridge);
    }
    V rss(0), lost(0);
    GPULLS_ROLLED
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = read(first);
      V part(0);
      GPULLS_EACH(i, 0, count) part += find_residual(i);
      add_compensated(rss, lost, team_sum(part));
      GPULLS_EACH(j, 0, n) add_to_defect(j, count), rows.source.pause()();
    }
    return rss;
  }
};

struct kernels::refine : declared::refine {
  static constexpr int kMostSteps = 12;

  template <class N>
  using Work = RefineWork<N>;

  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {even_rows(s.m, kRunningSumRows), 1, false};
  }
  GPULLS_INLINE static double cost(const Settings& s) { return 4 * fold_cost(s.m, s.n, 1); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const Request& request = work.request;
    const int n = request.n;
    const V ridge = request.penalised ? group.at(call.ridge).read() : V(0);
    Source<Group> source(group, request, call.a, call.b, call.weights);
    Rows<Group> rows(source, work);
    const typename Group::template Reader<Entry<N>> a_low(group, call.a_low);

    // One long fold is exact enough for an R that only has to make the steps converge.
    const Triangle<N> triangle = work.triangle;
    triangle.clear();
    GPULLS_EACH(j, 0, n) triangle.row(j)[j] = N(square_root(ridge));
    GPULLS_ROLLED
    for (Index first = 0; first < request.m;) {
      first += rows.template fold<Householder>(triangle, first, Zeros::kNone);
    }
    Householder::measure(triangle, work.norm2);
    Mask<V> fit = in_range(work.norm2[n]);
    for (int j = 0; j < n; ++j) fit = fit & in_range(work.norm2[j]);
    GPULLS_EACH(j, 0, n) {
      work.size[j] = square_root(work.norm2[j]);
      work.x[j] = triangle.row(j)[n], work.x_low[j] = N(0);
    }
    const Certified<N> r(work, triangle, n, fit);
    if (Alone alone{}) r.solve(work.x);

    Defect<Group> defect{work, rows, a_low};
    const V epsilon(Limits<Scalar<V>>::epsilon);
    Mask<V> active = fit & r.has_full_rank, converged = V(0) < V(0);
    V rss(0), previous = V(1) / V(0);
    GPULLS_ROLLED
    for (int step = 0; step < kMostSteps && any(active); ++step) {
      rss = select(active, defect.find(ridge), rss);
      N* const dx = work.defect;
      r.solve_adjoint(dx);
      if (Alone alone{}) r.solve(dx);
      V change(0), whole(0), excess(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) {
        const V moved = magnitude_bound(dx[j]) * work.size[j];
        const V part = magnitude_bound(work.x[j]) * work.size[j];
        change += moved, whole += part, excess = larger(moved - part * epsilon, excess);
      }
      GPULLS_EACH(j, 0, n) {
        add_exactly(work.x[j], work.x_low[j], select(active, dx[j], N(0)));
        normalise(work.x[j], work.x_low[j]);
      }
      converged = (active & (change <= whole * epsilon)) | (converged & !active);
      // An entry that should be 0 never settles, but its steps stop shrinking or vanish.
      const Mask<V> settled = (excess <= whole * epsilon * epsilon) | !(change < previous * V(0.5));
      // rss is of the x before the step, so that of an exact fit needs one more.
      active =
          active & !(settled & (converged | !(change < previous)) & (V(Scalar<V>(step)) > V(0)));
      previous = change;
    }
    write_vector(group.at(call.x), n, work.x, V(0));
    write_vector(group.at(call.x_low), n, work.x_low, V(0));
    write_once(group, call.rss, rss);
    write_once(group, call.status, select(converged & is_finite(rss), V(kOk), V(kOutOfRange)));
  }
};

}  // namespace gpulls
