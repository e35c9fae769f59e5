// A regression with its statistics, as in _fits/regression/inference.py.
//
// It takes the plain case alone: full rank, no ridge, and a residual far above rounding. A has a
// column of ones, first for an intercept, and else last, where it is no part of the model.
#pragma once

#include "../dense/reduce.h"
#include "../dense/triangular.h"
#include "../solvers/answer.h"

namespace gpulls {

template <class N>
struct RegressWork : Work<N> {
  using V = Real<N>;
  int p;             // coefficients
  V *size, *length;  // the norms of the columns of R, and of the rows of R⁻¹
  Triangle<N> inverse;

  GPULLS_INLINE RegressWork(const declared::regress::Settings& s, Plan plan, Arena<V>& arena)
      : Work<N>({s.m, s.n, s.k, plan}, arena),
        p(int(s.p)),
        size(arena.take(s.n)),
        length(arena.take(s.p)),
        inverse{nullptr, p, p} {
    inverse.data = arena.template take<N>(inverse.size());
    Request& request = this->request;
    request.take_rows_and_rank(s);
    request.design = s.p == s.n ? Design::kOnesFirst : Design::kOnesLast;
    request.sums_logs = s.has_weights;
  }
};

template <class N>
struct Inference {
  using V = Real<N>;
  const RegressWork<N>& work;
  const Triangular<N>& r;
  const Triangle<N> data = work.triangle;
  const int n = data.n, p = work.p;

  // Σ |entry|² over these rows of a column.
  GPULLS_INLINE V squares(int column, int first, int end) const {
    V sum(0);
    for_range(first, end, n, [&](int i) GPULLS_LAMBDA { add_square(sum, data.row(i)[column]); });
    return sum;
  }

  // The coefficients that fit a column, by this thread alone.
  GPULLS_INLINE N* fit(int column) const {
    N* const x = work.own_x();
    GPULLS_BY_SHAPE
    for (int j = 0; j < p; ++j) x[j] = data.row(j)[column];
    r.solve(x);
    return x;
  }

  // Whether the model can fit a constant, and what the fit of a column then adds to its total.
  GPULLS_INLINE Mask<V> spans_ones(V noise) const {
    if (p == n) return V(0) == V(0);
    const N* const x = fit(p);
    V sum(0);
    GPULLS_BY_SHAPE
    for (int j = 0; j < p; ++j) add_square(sum, x[j] * work.size[j]);
    return real_part(data.row(p)[p]) <= noise * (work.size[p] + square_root(sum));
  }
  GPULLS_INLINE V about_mean(int column) const {
    if (p == n) return squares(column, 1, n);
    N mean(0);
    V sum(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) add_inner(mean, data.row(i)[p], data.row(i)[column]);
    mean *= V(1) / squared(work.size[p]);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) add_square(sum, data.row(i)[column] - data.row(i)[p] * mean);
    return sum;
  }
};

struct kernels::regress : declared::regress {
  template <class N>
  using Work = RegressWork<N>;

  GPULLS_INLINE static Plan plan(const Settings& s) { return fold_plan(s.m, false); }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m + s.n, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    using T = Scalar<V>;
    const Settings& s = call.settings;
    const int n = work.request.n, p = work.p;
    Source<Group> source(group, work.request, call.a, call.b, call.weights);
    typename RowsToSolve<Group>::type rows(source, work);
    if (s.has_root) group.will_write(call.root, p * p);
    reduce_rows<Householder>(rows, work);
    const V count = rows.n_obs, dof = count - V(T(p));
    GPULLS_EACH(j, 0, n) work.size[j] = square_root(work.norm2[j]);
    const Triangle<N> data = work.triangle;
    const Mask<V> wanted = (count > V(0)) & is_finite(work.norm2[p - 1]);
    const Certified<N> r(work, {data.data, p, data.width}, p, wanted);
    r.invert(work.inverse);
    GPULLS_EACH(i, 0, p) {
      V sum(0);
      for_range(i, p, p, [&](int l) GPULLS_LAMBDA { add_square(sum, work.inverse.row(i)[l]); });
      work.length[i] = square_root(sum);
    }

    const Inference<N> inference{work, r};
    GPULLS_EACH(k, 0, work.request.k) {
      const V beyond = real_part(data.rss()[k]), whole = beyond + inference.squares(n + k, 0, n);
      V rss = beyond + inference.squares(n + k, p, n), rank = V(T(p)), terms(0);
      const Mask<V> centred = inference.spans_ones(V(T(s.noise)));
      const V total = select(centred, beyond + inference.about_mean(n + k), whole);
      N* const x = inference.fit(n + k);

      // The bounds of rounding.py.
      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) terms += magnitude_bound(x[j]) * work.size[j];
      const V size = square_root(whole), worked = larger(size, terms) * V(T(s.arithmetic));
      const V blur = larger(squared(worked * V(T(1 / s.harmless))) * count,
                            squared(size * V(T(s.y_epsilon)) + worked));
      const Mask<V> plain = ((rss > blur) | (whole == V(0))) & (dof > V(0));
      V status = fail_where(!plain, kOutOfRange, rows.status_of(k, r.has_full_rank));
      conclude(x, p, rss, rank, status);

      const Mask<V> solved = status == V(kOk);
      const V variance = rss / dof, sigma = square_root(variance), variance_ml = rss / count;
      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) {
        group.at(call.coef).write(x[j], k, j);
        group.at(call.errors).write(sigma * work.length[j], k, j);
      }
      // A complex observation is two real ones, each of half the variance.
      constexpr bool kReal = Traits<N>::parts == 1;
      const V constant(T(kReal ? 2.8378770664093453 : 2.1447298858494002));  // 1 + log(π / share)
      const V surprise = logarithm(select(solved, variance_ml, V(1))) + constant;
      const V blank = blank_unless<V>(solved);
      group.at(call.loglike).write((rows.logs - count * surprise) * V(kReal ? 0.5 : 1) + blank, k);
      group.at(call.r2).write(V(1) - rss / total, k);
      group.at(call.r2_adj)
          .write(V(1) - variance / total * select(centred, count - V(1), count), k);
      group.at(call.variance).write(variance, k), group.at(call.variance_ml).write(variance_ml, k);
      group.at(call.dof).write(dof + blank, k), group.at(call.rss).write(rss, k);
      group.at(call.rank).write(rank, k), group.at(call.n_obs).set(source.n_obs, k);
      group.at(call.sigma).write(sigma, k), group.at(call.status).write(status, k);
    }
    if (!s.has_root) return;
    group.at(call.root).store(0, p, p, [g = work.inverse](int i, int j) GPULLS_LAMBDA {
      return i <= j ? g.row(i)[j] : N(0);
    });
  }
};

}  // namespace gpulls
