// The middle of robust errors, as in _fits/regression/robust.py: the scores of the rows, each alone
// or summed over a window or a cluster, are folded into a triangle.
//
// The rows of a cluster must be adjacent. A row of a leverage near 1 leaves its problem.
#pragma once

#include "../dense/householder.h"
#include "../support/rows.h"

namespace gpulls {

template <class N>
struct SandwichWork : Work<N> {
  using V = Real<N>;
  int w, waiting;  // the columns of G, and the sums that are under way
  int leverage, is_clustered, has_basis;
  Strided<N> root;  // with the coefficients as its last column
  Block<N> scores, sums;
  Triangle<N> middle;
  V *of_root, *of_fit;  // by coefficient: the size of its terms in a row of U, and in a residual
  V *by_row, *is_new;

  GPULLS_INLINE SandwichWork(const declared::sandwich::Settings& s, Plan plan, Arena<V>& arena)
      : Work<N>({s.m, s.n, 1, plan}, arena, plan.rows, int(s.n) + 1, true),
        w(int(s.w)),
        waiting(s.has_keys ? 1 : int(s.most_lags)),
        leverage(int(s.leverage)),
        is_clustered(int(s.has_keys)),
        has_basis(int(s.has_basis)),
        root{arena.template take<N>(s.n * (w + 1)), w + 1, 1},
        scores{arena.template take<N>((w + 1) * (plan.rows | 1)), plan.rows | 1},
        sums{arena.template take<N>(w * (waiting | 1)), waiting | 1},
        middle{nullptr, w, w},
        of_root(arena.take(s.n)),
        of_fit(arena.take(s.n)),
        by_row(arena.take(plan.rows)),
        is_new(arena.take(plan.rows)) {
    middle.data = arena.template take<N>(middle.size());
    Request& request = this->request;
    request.weighted = s.has_weights, request.omit_nan = s.omit_nan;
    request.design = s.g == s.n ? Design::kGiven : Design::kOnesFirst;
  }
};

template <class N>
struct Scores {
  using V = Real<N>;
  static constexpr int kColumns = kOnGpu ? 2 : 8 / Traits<N>::parts, kRows = kOnGpu ? 1 : 4;
  static constexpr int kFewLags = 8;

  const SandwichWork<N>& work;
  const int p = work.request.n, w = work.w;
  const bool may_lack_rows = work.request.weighted || work.request.omit_nan;
  V root_terms = V(0), fit_terms = V(0), least_rest = V(1);  // over this thread's rows

  GPULLS_INLINE Mask<V> is_present(int i) const {
    return may_lack_rows ? !(work.weight[i] == V(0)) : V(0) == V(0);
  }

  // From the rows in the block, which are zero where they are absent. The lanes may share a
  // `basis`, which has the rows of A·G without their weights.
  GPULLS_OUTLINE void of_rows(int count, V reciprocal_sigma, const Entry<N>* basis) {
    const Strided<N> a = work.rows(), root = work.root;
    const Block<N> scores = work.scores;
    for_tiles<kColumns>(0, work.has_basis ? 0 : w, [&](int first, auto size) GPULLS_LAMBDA {
      GPULLS_EACH(i, 0, count) {
        N sum[decltype(size)::value] = {};
        GPULLS_INNER
        for (int j = 0; j < p; ++j) {
          const N entry = a(i, j);
          GPULLS_UNROLL
          for (int c = 0; c < size.value; ++c) sum[c] += entry * root(j, first + c);
        }
        GPULLS_UNROLL
        for (int c = 0; c < size.value; ++c) scores.column(first + c)[i] = sum[c];
      }
    });
    // Several rows at a time, or each addition would wait for the one before.
    N* const errors = scores.column(w);
    V of_roots(0), of_fits(0);
    each_tile<kRows>(0, count, [&](int top, auto size) GPULLS_LAMBDA {
      V of_root[decltype(size)::value] = {}, of_fit[decltype(size)::value] = {};
      N fit[decltype(size)::value] = {};
      GPULLS_INNER
      for (int j = 0; j < p; ++j) {
        GPULLS_UNROLL
        for (int i = 0; i < size.value; ++i) {
          const N entry = a(top + i, j);
          fit[i] += entry * root(j, w), of_fit[i] += magnitude_bound(entry) * work.of_fit[j];
          if (work.leverage) of_root[i] += magnitude_bound(entry) * work.of_root[j];
        }
      }
      GPULLS_UNROLL
      for (int i = 0; i < size.value; ++i) {
        errors[top + i] = (a(top + i, p) - fit[i]) * reciprocal_sigma;
        add_square(of_roots, of_root[i]), add_square(of_fits, of_fit[i]);
      }
    });
    root_terms += of_roots, fit_terms += of_fits;
    work.has_basis ? times_errors(count, [=](int i, int c) { return N(basis[i * w + c]); })
                   : times_errors(count, [=](int i, int c) { return scores.column(c)[i]; });
  }

  template <class Basis>
  GPULLS_INLINE void times_errors(int count, Basis u) {
    const Block<N> scores = work.scores;
    const int width = w;
    GPULLS_EACH(i, 0, count) {
      const V weight = work.has_basis && may_lack_rows ? work.weight[i] : V(1);
      N e = scores.column(width)[i] * weight;
      if (work.leverage) {
        V squares(0);
        GPULLS_INNER
        for (int c = 0; c < width; ++c) add_square(squares, u(i, c));
        const V rest = V(1) - squares * squared(weight);
        least_rest = smaller(rest, least_rest);
        e = e / (work.leverage > 1 ? rest : square_root(rest));
      }
      GPULLS_INNER
      for (int c = 0; c < width; ++c) scores.column(c)[i] = conjugate(u(i, c)) * e;
    }
  }

  // Each row that is present ends a window of lags + 1 such rows. `sums` has those that are under
  // way, the oldest first. A few of them, of all the rows, stay in registers.
  GPULLS_OUTLINE void sum_windows(int count, V lags) const {
    const int last = work.waiting - 1;
    if (!kOnGpu && !may_lack_rows && work.waiting <= kFewLags && !any(lags < V(last + 1))) {
      return with_constant<kFewLags>(work.waiting,
                                     [&](auto size) { sum_short<size.value>(count); });
    }
    GPULLS_EACH(l, 0, last + 1) work.by_row[l] = select(V(Scalar<V>(l)) < lags, V(1), V(0));
    GPULLS_EACH(c, 0, w) {
      N *const scores = work.scores.column(c), *const sums = work.sums.column(c);
      GPULLS_ROLLED
      for (int i = 0; i < count; ++i) {
        const Mask<V> present = is_present(i);
        const N own = scores[i];
        scores[i] = select(present, own + sums[0], N(0));
        for (int l = 0; l <= last; ++l) {
          sums[l] =
              select(present, own * work.by_row[l] + (l < last ? sums[l + 1] : N(0)), sums[l]);
        }
      }
    }
  }

  template <int Lags>
  GPULLS_INLINE void sum_short(int count) const {
    for (int c = 0; c < w; ++c) {
      N *const scores = work.scores.column(c), sums[Lags];
      for (int l = 0; l < Lags; ++l) sums[l] = work.sums.column(c)[l];
      for (int i = 0; i < count; ++i) {
        const N own = scores[i];
        scores[i] = own + sums[0];
        GPULLS_UNROLL
        for (int l = 0; l < Lags; ++l) sums[l] = l + 1 < Lags ? own + sums[(l + 1) % Lags] : own;
      }
      for (int l = 0; l < Lags; ++l) work.sums.column(c)[l] = sums[l];
    }
  }

  // Each row that starts a cluster gives the sum of the one before.
  GPULLS_OUTLINE void sum_clusters(int count) const {
    GPULLS_EACH(c, 0, w) {
      N *const scores = work.scores.column(c), sum = work.sums.column(c)[0];
      GPULLS_ROLLED
      for (int i = 0; i < count; ++i) {
        const N ended = sum * work.is_new[i];
        sum = (sum - ended) + scores[i], scores[i] = ended;
      }
      work.sums.column(c)[0] = sum;
    }
  }
};

struct kernels::sandwich : declared::sandwich {
  template <class N>
  using Work = SandwichWork<N>;
  static constexpr double kLeastRest = 1e-4;  // of 1 − leverage

  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {larger(even_rows(s.m, kRunningSumRows), int(s.most_lags)), 0, false};
  }
  GPULLS_INLINE static double cost(const Settings& s) { return 2 * fold_cost(s.m, s.n, 1); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int p = work.request.n, w = work.w;
    Source<Group> source(group, work.request, call.a, call.b, call.weights);
    Rows<Group> rows(source, work);
    const V sigma = group.at(call.sigma).read(), lags = group.at(call.lags).read();
    const V reciprocal = V(1) / select(sigma == V(0), V(1), sigma);
    GPULLS_EACH(j, 0, p) {
      V sum(0);
      GPULLS_ROLLED
      for (int c = 0; c < w; ++c) {
        sum += magnitude_bound(work.root(j, c) = group.at(call.root).read(j, c));
      }
      work.of_root[j] = sum, work.root(j, w) = group.at(call.coef).read(j);
      work.of_fit[j] = sum + magnitude_bound(work.root(j, w)) * reciprocal;
    }
    GPULLS_EACH(e, 0, w * int(work.sums.stride)) work.sums.data[e] = N(0);
    work.middle.clear();

    Scores<N> scores{work};
    const Entry<N>* const basis = group.at(call.basis).first;
    V key(-1), clusters(0);
    // One more turn takes the sums that are under way at the end.
    GPULLS_ROLLED
    for (Index first = 0; first < work.request.m + (work.waiting > 0);) {
      const bool is_end = first == work.request.m;
      const int count = is_end ? work.waiting : rows.load(first);
      if (!is_end) scores.of_rows(count, reciprocal, basis + work.has_basis * first * w);
      if (!is_end && work.is_clustered) {
        GPULLS_EACH(i, 0, count) work.by_row[i] = group.at(call.keys).read(first + i);
        GPULLS_ROLLED
        for (int i = 0; i < count; ++i) {
          const V own =
              select(scores.is_present(i) & (work.by_row[i] >= V(0)), work.by_row[i], key);
          const V is_new = select(own == key, V(0), V(1));
          store(work.is_new[i], is_new), clusters += is_new, key = own;
        }
        scores.sum_clusters(count);
      } else if (!is_end && work.waiting) {
        scores.sum_windows(count, lags);
      }
      Householder::fold(work.middle, is_end ? work.sums : work.scores, count, source.pause());
      first += count;
    }

    const V gain = V(1) / square_root(lags + V(1));
    const V root_terms = team_sum(scores.root_terms), fit_terms = team_sum(scores.fit_terms);
    const V least = V(Scalar<V>(kLeastRest)) + square_root(root_terms) * V(Scalar<V>(1e-12));
    const Mask<V> is_left = -team_largest(-scores.least_rest) < least;
    write_once(group, call.terms, square_root(fit_terms));
    write_once(group, call.clusters, clusters);
    write_once(group, call.status, select(is_left, V(kOutOfRange), V(kOk)));
    group.at(call.plus).store(0, w, w, [=, t = work.middle](int i, int j) GPULLS_LAMBDA {
      return j <= i ? t.row(j)[i] * gain : N(0);
    });
  }
};

}  // namespace gpulls
