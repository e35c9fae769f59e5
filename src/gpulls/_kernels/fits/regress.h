// A regression with its statistics, as in _fits/regression/inference.py.
//
// In single precision, and in a GPU's first run, it takes the plain case alone: full rank, and a
// residual far above rounding. Otherwise it also takes exact fits, and far or dependent columns.
// The rows may be a digest, which has its own column of ones, its count and its Σ log weight.
#pragma once

#include "../solvers/answer.h"
#include "design.h"

namespace gpulls {

// The bounds of rounding.py for one right-hand side.
template <class V>
struct Rounding {
  V stored, worked;

  GPULLS_INLINE Mask<V> is_harmless(V rss, V count, V harmless) const {
    return rss > larger(squared(worked / harmless) * count, squared(stored + worked));
  }
  GPULLS_INLINE Mask<V> leaves_exact(V rss) const { return square_root(rss) <= stored + worked; }
  // Negative where it blurs nothing.
  GPULLS_INLINE V blur(V rss, V sigma, V clear) const {
    const V otherwise = select(worked + worked > sigma, clear * worked, V(-1));
    return select(leaves_exact(rss), stored + worked, otherwise);
  }
};

struct kernels::regress : declared::regress {
  template <class N>
  using Work = RegressWork<N>;

  GPULLS_INLINE static Plan plan(const Settings& s) { return fold_plan(s.m, s.has_ridge); }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m + s.n, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    using T = Scalar<V>;
    const bool takes_all = FactoredDesign<N>::takes_all();
    const Settings& s = call.settings;
    const int n = work.request.n, p = work.p;
    Source<Group> source(group, work.request, call.a, call.b, call.weights);
    typename RowsToSolve<Group>::type rows(source, work);
    if (s.has_root) group.will_write(call.root, p * p);
    FactoredDesign<N> design{work};
    GPULLS_ROLLED
    for (;; source.levels = work.levels) {
      reduce_rows<Householder>(rows, work);
      if (!takes_all || source.levels || work.request.design != Design::kOnesFirst) break;
      if (!design.find_levels(s, rows.n_obs)) break;
    }
    const bool is_digest = work.request.design == Design::kGiven;
    if (is_digest) {
      rows.n_obs = Group::rounded(source.n_obs = group.at(call.counts).get());
      rows.logs = group.at(call.logs).read();
    }
    const V count = rows.n_obs, ridge = design.penalised ? group.at(call.ridge).read() : V(0);
    design.decompose(s, ridge, count, source.pause());
    const V dof = count - design.used;
    const V first_length = work.has_origins ? design.length_at_zero(group.at(call.origins)) : V(0);

    GPULLS_EACH(k, 0, work.request.k) {
      const V beyond = real_part(design.data.rss()[k]),
              whole = beyond + design.squares(n + k, 0, n);
      const Mask<V> centred = design.spans_ones(V(T(s.noise)));
      V total = select(centred, beyond + design.about_mean(n + k), whole);
      N* const x = design.fit(n + k);
      V rss = beyond + design.misfit(n + k, x), rank = design.rank, terms(0);
      if (takes_all && design.is_deficient) work.dependence.to_least_norm(work.inverse, x);

      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) terms += magnitude_bound(x[j]) * work.size[j];
      const V size = square_root(whole);
      Rounding<V> rounding{size * V(T(s.y_epsilon)), larger(size, terms) * V(T(s.arithmetic))};
      if (takes_all && source.levels) {
        const V level = squared(work.levels[n + k] * work.size[0]);
        rounding.stored = square_root(whole + level) * V(T(s.y_epsilon));
        for (int j = 1; j < p; ++j) subtract_product(x[0], work.levels[j], x[j]);
        x[0] += work.levels[n + k];
      }
      const Mask<V> has_residuals = count > rank, is_zero = rounding.stored == V(0);
      const Mask<V> plain =
          has_residuals & (is_zero | rounding.is_harmless(rss, count, V(T(s.harmless))));
      const Mask<V> taken = takes_all ? has_residuals | ((count == rank) & (ridge == V(0))) : plain;
      V status = fail_where(!taken, kOutOfRange, rows.status_of(k, design.sound));
      status = select(status == V(kSingular), V(kOutOfRange), status);  // for a GPU's second run
      if (takes_all) {
        status = select((status == V(kOk)) & (rank < V(T(p))), V(kRankDeficient), status);
        rss = select(has_residuals, rss, V(0));
      }
      N level = x[0];
      GPULLS_BY_SHAPE
      for (int j = 1; work.has_origins && j < p; ++j) {
        x[0] -= x[j] * group.at(call.origins).read(j);
      }
      conclude(x, p, rss, rank, status);

      const Mask<V> solved = status < V(kNonfinite);
      const V blank = blank_unless<V>(solved);
      const V variance = rss / dof, sigma = square_root(variance), variance_ml = rss / count;
      const bool is_blurred = takes_all && any_lane(solved & !plain);
      V blur(-1);
      if (is_blurred) {
        blur = select(solved & !plain, rounding.blur(rss, sigma, V(T(s.clear))), blur);
        total += blank_unless<V>(!rounding.leaves_exact(total));
        group.at(call.blur).write(larger(blur, V(0)) + blank, k);
      }
      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) {
        const V length = j == 0 && work.has_origins ? first_length : work.length[j];
        V error = sigma * length;
        if (is_blurred) {
          const V effect = magnitude(x[j]);
          const Mask<V> negligible = (blur >= V(0)) & (effect <= blur * length);
          error = select(negligible & (error < effect), effect, error);
          group.at(call.negligible).write(select(negligible, V(1), V(0)), k, j);
        }
        group.at(call.coef).write(x[j], k, j), group.at(call.errors).write(error, k, j);
      }
      // A complex observation is two real ones, each of half the variance.
      constexpr bool kReal = Traits<N>::parts == 1;
      const V constant(T(kReal ? 2.8378770664093453 : 2.1447298858494002));  // 1 + log(π / share)
      const V surprise = logarithm(select(solved, variance_ml, V(1))) + constant;
      group.at(call.loglike).write((rows.logs - count * surprise) * V(kReal ? 0.5 : 1) + blank, k);
      group.at(call.r2).write(V(1) - rss / total, k);
      group.at(call.r2_adj)
          .write(V(1) - variance / total * select(centred, count - V(1), count), k);
      group.at(call.variance).write(variance, k), group.at(call.variance_ml).write(variance_ml, k);
      group.at(call.dof).write(dof + blank, k), group.at(call.rss).write(rss, k);
      group.at(call.rank).write(rank, k), group.at(call.n_obs).set(source.n_obs, k);
      group.at(call.sigma).write(sigma, k), group.at(call.status).write(status, k);
      if (work.has_origins) group.at(call.level).write(level + blank, k);
    }
    if (!s.has_root) return;
    group.at(call.root).store(0, p, p,
                              [&](int i, int j) GPULLS_LAMBDA { return design.root(i, j); });
  }
};

}  // namespace gpulls
