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
  bool has_penalty = false;  // whether `take_penalty` has been called
  const Request& request = work.request;

  // The ridge is then on ‖P·x‖², for an upper triangle P whose diagonal is real and not negative.
  template <class Cursor>
  GPULLS_INLINE void take_penalty(const Cursor& p) {
    const Triangle<N> penalty = work.triangle.next();
    const V root = square_root(ridge);
    penalty.clear();
    GPULLS_BY_SHAPE
    for (int i = 0; i < request.n; ++i) {
      GPULLS_EACH(j, i, request.n) {
        penalty.row(i)[j] = p.read(i, j) * (scaled ? shifted(root, -work.exponent[j]) : root);
      }
    }
    GPULLS_EACH(j, 0, request.n) work.norm2[j] += Method::norm2_of(penalty, j);
    has_penalty = true;
  }

  // R of the penalised problem, with its failures marked in work.status.
  template <class Pause>
  GPULLS_INLINE Triangular<N> factor(Pause pause) const {
    const int n = request.n;
    Triangle<N> triangle = work.triangle;
    Mask<V> unfit = V(0) < V(0);
    if (request.penalised) {
      // The rows √λ·I go on top: below, a large λ would cancel the digits of x.
      const Triangle<N> penalty = triangle.next();
      if (!has_penalty) {
        const V root = square_root(ridge);
        penalty.clear();
        GPULLS_EACH(j, 0, n) {
          const V entry = scaled ? shifted(root, -work.exponent[j]) : root;
          penalty.row(j)[j] = N(Method::kSquaresCondition ? entry * entry : entry);
          work.norm2[j] += entry * entry;
        }
      }
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) unfit = unfit | ((ridge > V(0)) & !in_range(work.norm2[j]));
      Method::merge(penalty, triangle, work.block, pause);
      triangle = penalty;
    }
    if constexpr (Method::kSquaresCondition) Method::factor(triangle);

    if (request.rcond > 0 && scaled) {  // rcond is on the unscaled matrix
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) unfit = unfit | !(work.exponent[j] == V(0));
    }
    const Certified<N> r(work, triangle, n, (n_obs > V(0)) & is_finite(work.norm2[n - 1]));

    GPULLS_EACH(k, 0, request.k) {
      const V status = fail_where(n_obs == V(0), kNoData, work.status[k]);
      work.status[k] =
          fail_where(!r.has_full_rank, kSingular, fail_where(unfit, kOutOfRange, status));
    }
    return r;
  }

  // The rest are for one right-hand side, which a thread takes alone.

  // x = R⁻¹·c_k, in the scale of the triangle.
  GPULLS_INLINE void substitute(const Triangular<N>& r, int k) const {
    N* const x = work.own_x();
    GPULLS_BY_SHAPE
    for (int j = 0; j < request.n; ++j) x[j] = r.r.row(j)[request.n + k];
    r.solve(x);
  }

  // ‖R·x − c_k‖², which a ridge adds to rss. Taking λ‖x‖² from the penalised rss would cancel.
  GPULLS_INLINE V misfit(int k) const {
    const Triangle<N> data = work.triangle;
    V sum(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < data.n; ++i) {
      const N *row = data.row(i), *x = work.own_x();
      N fit(0);
      GPULLS_INNER
      for (int j = i; j < data.n; ++j) fit += row[j] * x[j];
      add_square(sum, row[data.n + k] - fit);
    }
    return sum;
  }

  template <class Sink>
  GPULLS_INLINE void unscale_and_answer(Sink& sink, int k, V rss, V status) const {
    const int n = request.n;
    N* const x = work.own_x();
    if (scaled) {
      const V exponent = work.exponent[n + k];
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) x[j] = shifted(x[j], exponent - work.exponent[j]);
      rss = shifted(rss, exponent + exponent);
    }
    answer(sink, k, x, n, rss, V(Scalar<V>(n)), status);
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
  GPULLS_EACH(k, 0, solver.request.k) {
    solver.substitute(r, k);
    const V misfit = solver.request.penalised ? solver.misfit(k) : V(0);
    solver.finish(sink, k, real_part(data.rss()[k]) + select(solver.ridge > V(0), misfit, V(0)));
  }
}

// The same from [AᴴA | AᴴB]. bᴴb − cᴴc would cancel, so rss takes a second pass over the rows.
template <class N, class Rows, class Sink>
GPULLS_INLINE void solve_normal(const TallSolver<Cholesky, N>& solver, Rows& rows, Sink& sink) {
  using V = Real<N>;
  const Request& request = solver.request;
  const Work<N>& work = solver.work;
  const int n = request.n;
  const Triangular<N> r = solver.factor(rows.source.pause());
  const Triangle<N> answers = r.r;                             // each x replaces its c
  V *const rss = work.peak + n, *const lost = work.norm2 + n;  // to rounding
  N* const x = work.own_x();
  GPULLS_EACH(k, 0, request.k) {
    solver.substitute(r, k);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) answers.row(j)[n + k] = x[j];
    rss[k] = lost[k] = V(0);
  }
  rows.find_misfits(answers, rss, lost);
  GPULLS_EACH(k, 0, request.k) {
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) x[j] = answers.row(j)[n + k];
    solver.finish(sink, k, rss[k]);
  }
}

struct PlainRidge {
  template <class Solver>
  GPULLS_INLINE void operator()(Solver&) const {}
};

// `shape_ridge` may give the solver a penalty, once the rows are reduced.
template <class Method, class N, class Rows, class Sink, class Shaping = PlainRidge>
GPULLS_INLINE void lstsq_tall(const Work<N>& work, Rows& rows, Real<N> ridge, Sink& sink,
                              Shaping shape_ridge = {}) {
  reduce_rows<Method>(rows, work);
  TallSolver<Method, N> solver{work, rows.scaled, rows.n_obs, ridge};
  shape_ridge(solver);
  if constexpr (Method::kSquaresCondition) {
    solve_normal(solver, rows, sink);
  } else {
    solve_reduced(solver, rows.source.pause(), sink);
  }
}

}  // namespace gpulls
