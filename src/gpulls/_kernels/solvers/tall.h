// Least squares with m ≥ n: min ‖A·x − b‖² + λ‖x‖², for problems whose full rank is certified.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/householder.h"
#include "../dense/reduce.h"
#include "../dense/triangular.h"
#include "answer.h"

namespace gpulls {

// The step from a reduced problem, in `work`, to its answers.
template <class Method, class N>
struct TallSolver {
  using V = Real<N>;
  const Work<N>& work;
  bool scaled;  // whether work.exponent applies
  V n_obs, ridge;
  const Request& request = work.request;

  // R of the penalised problem, with its failures marked in work.status.
  template <class Pause>
  GPULLS_INLINE Triangular<N> factor(Pause pause) const {
    const int n = request.n;
    Triangle<N> triangle = work.triangle;
    Mask<V> unfit = V(0) < V(0);
    if (request.penalised) {
      // The rows √λ·I go on top: below, a large λ would cancel the digits of x.
      const Triangle<N> penalty = triangle.next();
      const V root = square_root(ridge);
      penalty.clear();
      for (int j : each(0, n)) {
        const V entry = scaled ? shifted(root, -work.exponent[j]) : root;
        penalty.row(j)[j] = N(Method::kSquaresCondition ? entry * entry : entry);
        work.norm2[j] += entry * entry;
      }
      for (int j = 0; j < n; ++j) unfit = unfit | ((ridge > V(0)) & !in_range(work.norm2[j]));
      Method::merge(penalty, triangle, work.block, pause);
      triangle = penalty;
    }
    if constexpr (Method::kSquaresCondition) Method::factor(triangle);

    V floor(0);
    if (request.rcond > 0) {
      GPULLS_ROLLED
      for (int j = 0; j < n; ++j) {
        floor += work.norm2[j];
        if (scaled) unfit = unfit | !(work.exponent[j] == V(0));  // rcond is on the unscaled matrix
      }
      floor = square_root(floor) * V(Scalar<V>(request.rcond));
    }
    const V tolerance = V(Scalar<V>(larger(request.rank_tolerance, request.gram_tolerance)));
    for (int j : each(0, n)) work.noise[j] = larger(square_root(work.norm2[j]) * tolerance, floor);
    const Triangular<N> r(triangle, work.reciprocal);
    const Mask<V> certified =
        r.certify(work.noise, (n_obs > V(0)) & is_finite(work.norm2[n - 1]), work.y);

    for (int k : each(0, request.k)) {
      const V status = fail_where(n_obs == V(0), kNoData, work.status[k]);
      work.status[k] = fail_where(!certified, kSingular, fail_where(unfit, kOutOfRange, status));
    }
    return r;
  }

  // work.x = R⁻¹·c_k, in the scale of the triangle.
  GPULLS_INLINE void substitute(const Triangular<N>& r, int k) const {
    for (int j : each(0, request.n)) work.x[j] = r.r.row(j)[request.n + k];
    r.solve(work.x);
  }

  // ‖R·x − c_k‖², which a ridge adds to rss. Taking λ‖x‖² from the penalised rss would cancel.
  GPULLS_INLINE V misfit(int k) const {
    const Triangle<N> data = work.triangle;
    V sum(0);
    GPULLS_ROLLED
    for (int i = 0; i < data.n; ++i) {
      const N *row = data.row(i) + i, *x = work.x + i;
      const N fit = sum_of(N(0), data.n - i, [&](int j) GPULLS_LAMBDA { return row[j] * x[j]; });
      add_square(sum, data.row(i)[data.n + k] - fit);
    }
    return sum;
  }

  template <class Sink>
  GPULLS_INLINE void unscale_and_answer(Sink& sink, int k, V rss, V status) const {
    const int n = request.n;
    if (scaled) {
      const V exponent = work.exponent[n + k];
      for (int j : each(0, n)) work.x[j] = shifted(work.x[j], exponent - work.exponent[j]);
      rss = shifted(rss, exponent + exponent);
    }
    answer(sink, k, work.x, n, rss, V(Scalar<V>(n)), status);
  }

  template <class Sink>
  GPULLS_INLINE void finish(Sink& sink, int k, V rss) const {
    const Mask<V> exact = (n_obs == V(Scalar<V>(request.n))) & (ridge == V(0));
    unscale_and_answer(sink, k, select(exact, V(0), rss), work.status[k]);
  }
};

// The solve primitive: from [R | QᴴB] in work.triangle, with work.norm2 and work.status.
template <class Method, class N, class Pause, class Sink>
GPULLS_INLINE void solve_reduced(const TallSolver<Method, N>& solver, Pause pause, Sink& sink) {
  using V = Real<N>;
  const Triangular<N> r = solver.factor(pause);
  const Triangle<N> data = solver.work.triangle;
  GPULLS_ROLLED
  for (int k = 0; k < solver.request.k; ++k) {
    solver.substitute(r, k);
    const V misfit = solver.request.penalised ? solver.misfit(k) : V(0);
    solver.finish(sink, k, real_part(data.rss()[k]) + select(solver.ridge > V(0), misfit, V(0)));
  }
}

// The same from [AᴴA | AᴴB]. bᴴb − cᴴc would cancel, so rss takes a second pass over the rows.
template <class N, class Group, class Sink>
GPULLS_INLINE void solve_normal(const TallSolver<Cholesky, N>& solver, Rows<Group>& rows,
                                Sink& sink) {
  using V = Real<N>;
  const Request& request = solver.request;
  const Work<N>& work = solver.work;
  const int n = request.n;
  const Triangular<N> r = solver.factor(rows.source.pause());
  const Triangle<N> answers = r.r;                             // each x replaces its c
  V *const rss = work.peak + n, *const lost = work.norm2 + n;  // to rounding
  GPULLS_ROLLED
  for (int k = 0; k < request.k; ++k) {
    solver.substitute(r, k);
    for (int j : each(0, n)) answers.row(j)[n + k] = work.x[j];
    if (Alone alone{}) rss[k] = lost[k] = V(0);
  }
  for (Index first = 0; first < request.m; first += request.plan.rows) {
    const int count = rows.holds_all ? int(request.m) : rows.load(first);
    GPULLS_ROLLED
    for (int k = 0; k < request.k; ++k) {
      N* residual = work.block.column(n + k);
      GPULLS_ROLLED
      for (int j = 0; j < n; ++j) {
        subtract_multiple(residual, answers.row(j)[n + k], work.block.column(j), count);
      }
      const V squares = team_sum_squares(residual, count);
      if (Alone alone{}) add_compensated(rss[k], lost[k], squares);
    }
  }
  GPULLS_ROLLED
  for (int k = 0; k < request.k; ++k) {
    for (int j : each(0, n)) work.x[j] = answers.row(j)[n + k];
    solver.finish(sink, k, rss[k]);
  }
}

template <class Method, class N, class Group, class Sink>
GPULLS_INLINE void lstsq_tall(const Work<N>& work, Rows<Group>& rows, Real<N> ridge, Sink& sink) {
  reduce_rows<Method>(rows, work);
  const TallSolver<Method, N> solver{work, rows.scaled, rows.n_obs, ridge};
  if constexpr (Method::kSquaresCondition) {
    solve_normal(solver, rows, sink);
  } else {
    solve_reduced(solver, rows.source.pause(), sink);
  }
}

}  // namespace gpulls
