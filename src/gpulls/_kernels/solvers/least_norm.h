// Least squares at any rank, as in _portable/solvers/by_svd.py, by_pivoted_qr.py and
// minimum_norm.py, which give the reasons. A ridge, or data that need scaling, are left to those.
#pragma once

#include "../dense/jacobi.h"
#include "../dense/reduce.h"
#include "../dense/triangular.h"
#include "fused.h"

namespace gpulls {

// p ≤ n rows of [A | B], where row i is `rows.column(i)`.
template <class N>
struct LeastNorm {
  using V = Real<N>;
  const Work<N>& work;
  Block<N> rows;
  Block<N> combination;  // row r: how much of pivot column r was taken from each column
  V* const unit;         // by column: what it was divided by
  bool pivots;           // whether pivoting finds the rank, and not the SVD
  V* const growth;       // then, by row: its part of the squared norm of the inverse
  int p;
  const Request& request = work.request;
  V* const pivot = work.noise;  // by row: its largest entry, or 0 if it is noise

  GPULLS_INLINE N& entry(int i, int c) const { return rows.column(i)[c]; }

  // Divides the columns by their norms, or under an rcond all by the largest.
  GPULLS_INLINE void normalise() const {
    V widest(0);
    for (int c = 0; c < request.n; ++c) widest = larger(work.norm2[c], widest);
    GPULLS_EACH(c, 0, request.n) {
      const V norm2 = request.noise > 0 ? work.norm2[c] : widest;
      unit[c] = select(norm2 > V(0), square_root(norm2), V(1));
      const V scale = V(1) / unit[c];
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) entry(i, c) *= scale;
    }
  }

  GPULLS_INLINE static V squares_of(Block<N> matrix, int first, int end, int c) {
    V sum(0);
    GPULLS_BY_SHAPE
    for (int r = first; r < end; ++r) add_square(sum, matrix.column(r)[c]);
    return sum;
  }

  // Sets `left` to the norms of the columns from row i down. Where `live`, one that its own noise
  // and that of the earlier pivots can account for becomes zero.
  GPULLS_INLINE void flush_noise(int i, Mask<V> live, V* left) const {
    const int n = request.n;
    GPULLS_EACH(c, 0, n) left[c] = square_root(squares_of(rows, i, p, c));
    V clearest(0);
    for (int c = 0; c < n; ++c) clearest = larger(left[c], clearest);
    const V noise = V(Scalar<V>(request.noise));
    const V gap = clearest * square_root(V(Limits<Scalar<V>>::epsilon));
    GPULLS_EACH(c, 0, n) {
      const V inherited = smaller(noise * square_root(squares_of(combination, 0, i, c)), gap);
      const Mask<V> stays = (left[c] > noise + inherited) | (left[c] == clearest) | !live;
      left[c] = select(stays, left[c], V(0));
      GPULLS_BY_SHAPE
      for (int r = i; r < p; ++r) entry(r, c) = select(stays, entry(r, c), N(0));
    }
  }

  // Step i of a Householder QR that pivots in the caller's units, or to `judge` the rank, in those
  // of the rows. Columns stay where they are.
  GPULLS_OUTLINE void eliminate(int i, Mask<V> live, bool judge = false) const {
    const int n = request.n;
    V* const left = work.norm2;  // which is done with
    N* const v = work.y;
    if (judge) {
      GPULLS_EACH(c, 0, n) left[c] = squares_of(rows, i, p, c);
    } else {
      flush_noise(i, live, left);
    }

    V largest(0), length(0), chosen(-1);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      const V size = judge ? left[c] : left[c] * unit[c];
      const Mask<V> better = live & (size > largest);
      largest = select(better, size, largest);
      length = select(better, left[c], length);
      chosen = select(better, V(Scalar<V>(c)), chosen);
    }
    GPULLS_EACH(r, 0, p) {
      const N* row = (r < i ? combination : rows).column(r);
      N found(0);
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) found = select(chosen == V(Scalar<V>(c)), row[c], found);
      v[r] = found;
    }
    if (judge) {  // column i of the inverse of the pivots' triangle is (−v, 1) / length
      store(growth[i], (V(1) + sum_squares(v, i)) / length);
      length = select(length < negligible_square<V>(), V(0), square_root(length));
    }
    const Mask<V> real = length > V(0);
    const N side = -phase(v[i]), diagonal = side * length, head = v[i] - diagonal;
    const V gain = select(real, V(1) / (length * magnitude(head)), V(0));
    const N reciprocal = select(real, conjugate(side) / length, N(0));
    if (Alone alone{}) v[i] = head, pivot[i] = select(live, largest, pivot[i]);

    GPULLS_EACH(c, 0, n + request.k) {
      const Mask<V> is_pivot = chosen == V(Scalar<V>(c));
      N w(0);
      GPULLS_BY_SHAPE
      for (int r = i; r < p; ++r) add_inner(w, v[r], entry(r, c));
      w *= gain;
      GPULLS_BY_SHAPE
      for (int r = i; r < p; ++r) {
        entry(r, c) = select(is_pivot, r == i ? diagonal : N(0), entry(r, c) - w * v[r]);
      }
      if (c >= n) continue;
      const N ratio = combination.column(i)[c] = entry(i, c) * reciprocal;
      GPULLS_BY_SHAPE
      for (int r = 0; r < i; ++r) combination.column(r)[c] -= v[r] * ratio;
    }
  }

  // As Jacobi::run, with pivot[i] the sum of the squares in the rows from i on, which bounds σᵢ².
  // Sets `cut`, and returns where the rank that it gives is proven.
  template <class Pause>
  GPULLS_INLINE Mask<V> reveal(V tolerance, V& cut, Pause pause) const {
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) eliminate(i, V(0) == V(0), true), pause();
    V tail(0), widest(0);
    GPULLS_BY_SHAPE
    for (int i = p - 1; i >= 0; --i) {
      const V squares = team_sum_squares(rows.column(i), request.n);
      widest = larger(squares, widest);
      store(pivot[i], tail = tail + squares);
    }
    cut = widest * tolerance * tolerance;
    V inverse2(0), dropped(0);
    GPULLS_BY_SHAPE
    for (int i = p - 1; i >= 0; --i) {
      inverse2 += select(pivot[i] > cut, growth[i], V(0));
      dropped = select(pivot[i] > cut, dropped, pivot[i]);
    }
    // An rcond that cuts more than rounding means the truncated SVD itself.
    const V rounding(request.noise > 0 ? 1
                                       : 10 * Scalar<V>(request.n) * Limits<Scalar<V>>::epsilon);
    return (inverse2 * tail * tolerance * tolerance < V(1)) &
           (dropped <= tail * rounding * rounding);
  }

  // Where a tall problem has one answer, makes its rows [I | x], from the triangle. Pivoting has
  // mixed them, which would lose a coefficient that a light row alone decides.
  GPULLS_INLINE void substitute_where(Mask<V> unique) const {
    const int n = request.n;
    const Triangular<N> r(work.triangle, work.reciprocal);
    GPULLS_EACH(k, 0, request.k) {
      N* const x = work.own_x();
      for (int j = 0; j < n; ++j) x[j] = r.r.row(j)[n + k];
      r.solve(x);
      for (int j = 0; j < n; ++j) entry(j, n + k) = select(unique, x[j] * unit[j], entry(j, n + k));
    }
    GPULLS_EACH(i, 0, n) {
      pivot[i] = select(unique, V(1), pivot[i]);
      for (int c = 0; c < n; ++c) entry(i, c) = select(unique, N(Scalar<V>(c == i)), entry(i, c));
    }
  }

  // `rss` is that of the rows that were reduced away, or null. `unfit` problems are not solved.
  template <class Pause, class Sink>
  GPULLS_INLINE void solve(const N* rss, V n_obs, Mask<V> unfit, Pause pause, Sink& sink) const {
    const int n = request.n, width = n + request.k;
    normalise();
    const V tolerance = V(Scalar<V>(larger(request.noise, request.rcond)));
    V cut;
    if (pivots) {
      unfit = unfit | !reveal(tolerance, cut, pause);
    } else {
      unfit = unfit | !Jacobi<N>{rows, p, n, width}.run(pivot, pause);
      cut = pivot[0] * tolerance * tolerance;
    }
    V rank(0);
    for (int i = 0; i < p; ++i) rank = select(pivot[i] > cut, rank + V(1), rank);
    const V floor = Jacobi<N>::floor();  // below it σ is not known, which a tiny rcond may need
    unfit = unfit | ((pivot[0] > V(0)) & (larger(cut, pivot[p - 1]) <= floor));
    // With one answer only, the units do not matter, and the rows are orthogonal as they are.
    const Mask<V> unique = rank == V(Scalar<V>(n));
    GPULLS_EACH(i, 0, p) {
      const Mask<V> kept = pivot[i] > cut;
      pivot[i] = select(unique, square_root(pivot[i]), V(0));
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) entry(i, c) = select(kept, entry(i, c), N(0));
    }
    if (pivots && p == n && any(unique)) substitute_where(unique);
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) {
      const Mask<V> live = (V(Scalar<V>(i)) < rank) & !unique;
      if (!any(live)) break;
      eliminate(i, live);
    }

    // The rows, in the caller's units and with pivots of 1, are a wide problem of full rank, which
    // is solved as in wide.h.
    const Triangle<N> triangle{work.triangle.data, p, p};  // ends before a tall problem's rss
    triangle.clear();
    GPULLS_EACH(i, 0, p) {
      const V scale = select(pivot[i] > V(0), V(1) / pivot[i], V(0));
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) entry(i, c) *= select(unique, scale, unit[c] * scale);
      triangle.row(i)[i] = N(select(pivot[i] > V(0), V(0), V(1)));
    }
    Householder::fold(triangle, rows, n, pause);
    const Triangular<N> r(triangle, work.reciprocal);

    GPULLS_BY_SHAPE
    for (int k = 0; k < request.k; ++k) {
      const V misfit = sum_of(rss ? real_part(rss[k]) : V(0), p, [&](int i) GPULLS_LAMBDA {
        return select(pivot[i] > V(0), V(0), squared(entry(i, n + k)));
      });
      N *x = work.x, *y = work.y;
      GPULLS_EACH(i, 0, p) {
        y[i] = select(pivot[i] > V(0), conjugate(entry(i, n + k)) / pivot[i], N(0));
      }
      r.solve_adjoint(y);
      Householder::apply_q(triangle, V(0), rows, n, y, x);
      GPULLS_EACH(c, 0, n) x[c] = conjugate(select(unique, x[c] / unit[c], x[c]));
      V status = fail_where(unfit, kOutOfRange, fail_where(n_obs == V(0), kNoData, work.status[k]));
      status = select((status == V(kOk)) & (rank < V(Scalar<V>(p))), V(kRankDeficient), status);
      if (Alone alone{}) answer(sink, k, x, n, select(rank == n_obs, V(0), misfit), rank, status);
    }
  }
};

struct kernels::lstsq_svd : Fused<declared::lstsq_svd> {
  template <class N>
  struct Work : Fused::Work<N> {
    Block<N> combination;
    bool pivots;
    Real<N>*unit, *growth;
    N* reduced;  // room for the triangle as whole rows

    GPULLS_INLINE Work(const Settings& settings, Plan plan, Arena<Real<N>>& arena)
        : Fused::Work<N>(settings, plan, arena),
          combination{arena.template take<N>(this->triangle.n * settings.n), Step(settings.n)},
          pivots(settings.pivots),
          unit(arena.take(settings.n)),
          growth(arena.take(pivots ? settings.n : 0)),
          reduced(plan.tiled ? arena.template take<N>(settings.n * (settings.n + settings.k))
                             : this->block.data) {
      this->keep_y_apart(arena);
    }
  };

  GPULLS_INLINE static double cost(const Settings& s) {
    return Fused::cost(s) + jacobi_cost(smaller(s.m, s.n), s.n + s.k) / (s.pivots ? 4 : 1);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
      solve(work, rows, ridge, sink);
    });
  }

  template <class N, class Rows, class Sink>
  GPULLS_INLINE static void solve(const Work<N>& work, Rows& rows, Real<N> ridge,
                                  const Sink& sink) {
    using V = Real<N>;
    const bool wide = work.request.plan.wide;
    const int n = work.request.n, width = rows.width();
    const Block<N> by_rows{work.reduced, wide ? work.block.stride : width};
    GPULLS_IF_WIDE(work.request.plan) {
      load_whole(rows, work);
    } else {
      reduce_rows<Householder>(rows, work);
      GPULLS_BY_SHAPE
      for (int i = 0; i < n; ++i) {
        GPULLS_EACH(c, 0, width) by_rows.column(i)[c] = c < i ? N(0) : work.triangle.row(i)[c];
      }
    }
    const Mask<V> unfit = (ridge > V(0)) | rows.was_scaled();
    const LeastNorm<N> system{work,        by_rows,     work.combination, work.unit,
                              work.pivots, work.growth, work.triangle.n};
    system.solve(wide ? nullptr : work.triangle.rss(), rows.n_obs, unfit, rows.source.pause(),
                 sink);
  }
};

}  // namespace gpulls
