// Least squares with m < n: the least-norm (s, x) with √λ·s + A·x = b, from RᴴR = λI + A·Aᴴ.
//
// The block holds Aᵀ, which is the adjoint of conj(A). So b is conjugated, and x in return.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/householder.h"
#include "../dense/triangular.h"
#include "../support/rows.h"
#include "answer.h"

namespace gpulls {

template <class Method, class N, class Group, class Sink>
GPULLS_INLINE void lstsq_wide(const Work<N>& work, Rows<Group>& rows, Real<N> ridge, Sink& sink) {
  using V = Real<N>;
  const Request& request = work.request;
  const int m = int(request.m), n = request.n;
  const Block<N> block = work.block;  // column i is row i of [A | B]
  rows.load_all();

  V widest(0), total(0);  // the largest squared norm of a column of A, and the sum of them
  for (int c = 0; c < n; ++c) widest = larger(work.norm2[c], widest), total += work.norm2[c];
  Mask<V> plain = in_range(total);
  for (int c = n; c < rows.width(); ++c) plain = plain & in_range(work.norm2[c]);
  GPULLS_EACH(k, 0, request.k) work.status[k] = V(kOk);
  if (any(!plain)) {
    const Mask<V> finite = rows.survey();
    V peak(0);
    for (int c = 0; c < n; ++c) peak = larger(work.peak[c], peak);
    const Mask<V> settled = in_range(total) | (peak == V(0));
    GPULLS_EACH(k, 0, request.k) {
      work.status[k] = rows.verdict(k, finite, settled & rows.settled(n + k, work.norm2[n + k]));
    }
    rows.load(0);
  }

  const Triangle<N> triangle = work.triangle;
  const V root = request.penalised ? square_root(ridge) : V(0);
  triangle.clear();
  GPULLS_EACH(i, 0, m) triangle.row(i)[i] = N(Method::kSquaresCondition ? ridge : root);
  Method::fold(triangle, block, n, rows.source.pause());

  // Scaling A's columns to unit norm divides no singular value by more than the largest norm.
  const V floor = larger(square_root(widest + ridge) * V(Scalar<V>(request.rank_tolerance)),
                         square_root(total + ridge) * V(Scalar<V>(request.rcond)));
  const Mask<V> ridge_fills_rank = root > floor;
  GPULLS_EACH(i, 0, m) {
    work.noise[i] = select(ridge_fills_rank, V(0), floor);
    if constexpr (Method::kSquaresCondition) {
      const V noise =
          square_root(real_part(triangle.row(i)[i])) * V(Scalar<V>(request.gram_tolerance));
      work.noise[i] = larger(noise, work.noise[i]);
    }
  }
  if constexpr (Method::kSquaresCondition) Method::factor(triangle);
  const Triangular<N> r(triangle, work.reciprocal);
  const Mask<V> certified = r.certify(work.noise, is_finite(total), work.y);
  const Mask<V> unfit = (ridge > V(0)) & !in_range(total + ridge);
  const V rank = select(ridge_fills_rank, V(Scalar<V>(n)), V(Scalar<V>(m)));

  GPULLS_BY_SHAPE
  for (int k = 0; k < request.k; ++k) {
    N *x = work.x, *y = work.y;
    // x is a sum of rows of A, in shares of about this size, which must be in range too.
    using L = Limits<Scalar<V>>;
    const V share = square_root(work.norm2[n + k]) / (total + ridge),
            margin(L::epsilon * L::epsilon);
    const Mask<V> is_lost = ((share * margin < V(L::smallest)) & (work.norm2[n + k] > V(0))) |
                            ((share > margin * V(L::largest)) & (total > V(0)));
    GPULLS_EACH(i, 0, m) y[i] = conjugate(block.column(i)[n + k]);
    r.solve_adjoint(y);
    if constexpr (Method::kSquaresCondition) {
      if (Alone alone{}) r.solve(y);
      GPULLS_EACH(j, 0, n) x[j] = N(0);
      GPULLS_BY_SHAPE
      for (int i = 0; i < m; ++i) subtract_multiple(x, -y[i], block.column(i), n);
      GPULLS_EACH(i, 0, m) y[i] *= root;
    } else {
      Method::apply_q(triangle, root, block, n, y, x);
    }
    GPULLS_EACH(i, 0, m) y[i] *= root;  // from s to the residual
    conjugate_all(x, n);
    V status = fail_where(rows.n_obs == V(0), kNoData, work.status[k]);
    status = fail_where(!certified, kSingular, fail_where(unfit | is_lost, kOutOfRange, status));
    const V rss = team_sum_squares(y, m);
    if (Alone alone{}) answer(sink, k, x, n, rss, rank, status);
  }
}

}  // namespace gpulls
