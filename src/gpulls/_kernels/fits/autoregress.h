// AR(1) noise for the series of one design with no gaps: ρ, and a digest of the whitened rows.
//
// The design is Q·S, and the first `fitted` columns of Q span the model. (1 − ρ²) times the inverse
// of the covariance is T = (1 + ρ²)·I − ρ·neighbours − ρ²·ends. With Qᵀ·T·Q = Rᵀ·R, the digest is
// R·S. That Gram matrix is no worse conditioned than T, whatever the design is.
#pragma once

#include "../dense/cholesky.h"
#include "../solvers/factored.h"

namespace gpulls {

template <class V>
struct AutoregressWork : FactoredWork<V> {
  int columns;
  V *whitened, *products;
  Triangle<V> gram;

  GPULLS_INLINE AutoregressWork(const declared::autoregress::Settings& s, Plan plan,
                                Arena<V>& arena)
      : FactoredWork<V>(s, plan, arena),
        columns(int(s.g)),
        whitened(arena.take(plan.rows)),
        products(arena.take(s.n)),
        gram{nullptr, this->n, this->n + 1} {
    gram.data = arena.take(gram.size());
  }
};

struct kernels::autoregress : Projects<declared::autoregress> {
  template <class N>
  using Work = AutoregressWork<N>;
  static constexpr double kLeastShare = 1e-5;  // of 1 − ρ² squared, and of the residuals' squares

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return 3 * Projects::cost(s); }

  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    with_projection(group, call, work, [&](const auto& projection) GPULLS_LAMBDA {
      const int m = int(work.m), n = work.n;
      V *const e = work.b, *const c = work.c, *const whitened = work.whitened;
      const V squares = projection.project();
      GPULLS_EACH(j, int(call.settings.fitted), n) c[j] = V(0);
      projection.basis.subtract(0, m, c, e, group.pause());
      const V left = team_sum_squares(e, m);
      // Residuals that are rounding alone say nothing of the noise.
      const Mask<V> is_noisy = left > squares * squared(V(call.settings.rounding));
      const V rho = select(is_noisy, team_dot(e, e + 1, m - 1) / left, V(0));
      const V rest = V(1) - rho * rho, inside = V(1) + rho * rho;
      GPULLS_EACH(i, 1, m - 1) whitened[i] = inside * e[i] - rho * (e[i - 1] + e[i + 1]);
      store(whitened[0], e[0] - rho * e[1]), store(whitened[m - 1], e[m - 1] - rho * e[m - 2]);
      const V whole = team_dot(e, whitened, m);
      GPULLS_EACH(j, 0, n) work.products[j] = work.lost[j] = V(0);
      projection.basis.project(0, m, whitened, work.products, work.lost, group.pause());

      const Triangle<V> r = work.gram;
      const Scalar<V>* const near = group.at(call.near).first;
      const Scalar<V>* const ends = group.at(call.ends).first;
      GPULLS_ROLLED
      for (int i = 0; i < n; ++i) {
        GPULLS_EACH(j, i, n) {
          r.row(i)[j] =
              (i == j ? inside : V(0)) - rho * (V(near[i * n + j]) + rho * V(ends[i * n + j]));
        }
        store(r.row(i)[n], work.products[i]);
      }
      Cholesky::factor(r);
      const V gain = V(1) / square_root(rest);
      const V rss =
          whole - sum_of(V(0), n, [&](int i) GPULLS_LAMBDA { return squared(r.row(i)[n]); });
      GPULLS_EACH(i, 0, n + 1) {
        V sum = i < n ? r.row(i)[n] : square_root(larger(V(0), rss));
        for (int l = i; l < n; ++l) sum += r.row(i)[l] * c[l];
        group.at(call.target).write(sum * gain, i);
      }
      // A column at a time, through the room of the products.
      const Scalar<V>* const s = group.at(call.s).first;
      GPULLS_ROLLED
      for (int j = 0; j < work.columns; ++j) {
        GPULLS_EACH(i, 0, n) {
          V sum(0);
          for (int l = i; l < n; ++l) sum += r.row(i)[l] * V(s[j * n + l]);
          work.products[i] = sum * gain;
        }
        group.at(call.design).store(j, 1, n + 1, [=, x = work.products](int, int i) GPULLS_LAMBDA {
          return i < n ? x[i] : V(0);
        });
      }

      const Mask<V> keeps_digits = (rest * rest > V(kLeastShare)) & (rss > whole * V(kLeastShare));
      V status = select(is_noisy & !keeps_digits, V(kOutOfRange), V(kOk));
      if (any(!in_range(squares))) {  // of which it takes those that are 0, or not finite
        V peak(0);
        GPULLS_EACH(i, 0, projection.fetch(0)) peak = larger(peak_of(e[i]), peak);
        peak = team_largest(peak);
        const Mask<V> is_taken = in_range(squares) | (peak == V(0)) | !is_finite(peak);
        status = select(is_taken, status, V(kOutOfRange));
      }
      write_once(group, call.rho, rho), write_once(group, call.status, status);
    });
  }
};

}  // namespace gpulls
