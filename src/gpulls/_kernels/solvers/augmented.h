// What the derivatives of least squares need, for tall problems of full rank and ordinary scale.
// With N = AᴴW·A + λ·I = RᴴR, one pass over the rows finds R, and a second one the residuals.
// R comes from one long fold, so these are not for problems of very many rows.
#pragma once

#include "../dense/reduce.h"
#include "../dense/triangular.h"

namespace gpulls {

template <class Declared>
struct TwoPasses : Declared {
  using typename Declared::Settings;

  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena, Index k = 1)
        : gpulls::Work<N>({s.m, s.n, k, plan}, arena) {
      this->request.take_rows_and_rank(s);
      this->request.penalised = s.has_ridge;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {even_rows(s.m, kRunningSumRows), 1, false};
  }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 3); }

  // Gives R, beside which stands Qᴴb. Sets work.status[0].
  template <class Group, class N>
  GPULLS_INLINE static Triangular<N> factor(const gpulls::Work<N>& work, Rows<Group>& rows,
                                            Real<N> ridge) {
    using V = Real<N>;
    const Triangle<N> triangle = work.triangle;
    const int n = work.request.n;
    triangle.clear();
    GPULLS_EACH(j, 0, n) triangle.row(j)[j] = N(square_root(ridge));
    GPULLS_ROLLED
    for (Index first = 0; first < work.request.m;) {
      const bool is_empty = !kOnGpu && first == 0 && !work.request.penalised;
      first += rows.template fold<Householder>(triangle, first,
                                               is_empty ? Zeros::kTriangle : Zeros::kNone);
    }
    Householder::measure(triangle, work.norm2);
    Mask<V> fit = V(0) == V(0);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) fit = fit & in_range(work.norm2[j]);
    const Certified<N> r(work, triangle, n, fit);
    store(work.status[0], select(fit & r.has_full_rank, V(kOk), V(kOutOfRange)));
    return r;
  }

  // Sets x to R⁻ᴴ·c, by this thread alone.
  template <class N, class Entries>
  GPULLS_INLINE static void solve_adjoint(const Triangular<N>& r, Entries c, N* x) {
    GPULLS_BY_SHAPE
    for (int j = 0; j < r.r.n; ++j) {
      N rest = c(j);
      for_range(0, j, r.r.n, [&](int i) GPULLS_LAMBDA {
        subtract_product(rest, x[i], conjugate(r.r.row(i)[j]));
      });
      x[j] = rest * r.reciprocal[j];
    }
  }

  // Row i of the block, times x.
  template <class N>
  GPULLS_INLINE static N row_times(Block<N> block, int i, int n, const N* x) {
    N sum(0);
    GPULLS_INNER
    for (int j = 0; j < n; ++j) sum += block.column(j)[i] * x[j];
    return sum;
  }
};

// x = N⁻¹·(AᴴW·b + c) and r = b − A·x, as in _linalg/derivatives/augmented.py.
struct kernels::augmented : TwoPasses<declared::augmented> {
  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const Request& request = work.request;
    const int n = request.n;
    Source<Group> source(group, request, call.a, call.b, call.weights);
    Rows<Group> rows(source, work);
    group.will_write(call.r, request.m);
    const V ridge = request.penalised ? group.at(call.ridge).read() : V(0);
    const Triangular<N> r = factor(work, rows, ridge);
    N* const x = work.x;
    if (Alone alone{}) {
      solve_adjoint(r, [c = group.at(call.c)](int j) GPULLS_LAMBDA { return c.read(j); }, x);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) x[j] += r.r.row(j)[n];
      r.solve(x);
    }
    write_vector(group.at(call.x), n, x, V(0));

    const Block<N> block = work.block;
    V poison(0);
    GPULLS_BY_SHAPE
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = int(smaller(Index(request.plan.rows), request.m - first));
      source.fetch(first, count, work.rows(), work.weight);
      GPULLS_EACH(i, 0, count) {
        const N residual = block.column(n)[i] - row_times(block, i, n, x);
        block.column(n)[i] = residual, poison += magnitude_bound(residual) * V(0);
      }
      group.at(call.r).store(first, count, 1,
                             [=](int i, int) GPULLS_LAMBDA { return block.column(n)[i]; });
    }
    const Mask<V> overflowed = !is_finite(team_sum(poison));
    write_once(group, call.status, fail_where(overflowed, kOutOfRange, work.status[0]));
  }
};

// The gradient of lstsq in one go, as derivatives/rule.py composes it, for t right-hand sides of a
// matrix. With s the gradient of rss, z = N⁻¹·(that of x − 2s·λ·x) and u = W·(A·z + 2s·r), that of
// b is u, and that of A is Σ W·r·zᴴ − u·xᴴ. A failed problem and an absent row have none.
struct kernels::lstsq_gradient : TwoPasses<declared::lstsq_gradient> {
  template <class N>
  struct Work : TwoPasses::Work<N> {
    N *xs, *zs, *us;  // a run of n, of n and of a block's rows for each right-hand side
    Real<N>*solved, *s;

    GPULLS_INLINE Work(const Settings& of, Plan plan, Arena<Real<N>>& arena)
        : TwoPasses::Work<N>(of, plan, arena, of.t),
          xs(arena.template take<N>(of.t * of.n)),
          zs(arena.template take<N>(of.t * of.n)),
          us(arena.template take<N>(of.t * plan.rows)),
          solved(arena.take(of.t)),
          s(arena.take(of.t)) {}
  };

  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, 3 * s.t); }

  // Sets x, unless it is given, and z. Writes the status and the gradient of the ridge.
  template <class Group, class Call, class N>
  GPULLS_INLINE static void solve_each(Group& group, const Call& call, const Work<N>& work,
                                       const Triangular<N>& r, Real<N> ridge) {
    using V = Real<N>;
    const int n = work.request.n;
    const auto given = group.at(call.x), seed = group.at(call.of_x);
    V of_ridge(0), status(kOk);
    GPULLS_BY_SHAPE
    for (int k = 0; k < work.request.k; ++k) {
      const Mask<V> solved = group.at(call.given_status).read(k) < V(kNonfinite);
      const V s = select(solved, group.at(call.of_rss).read(k), V(0));
      N *const x = work.xs + k * n, *const z = work.zs + k * n;
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) x[j] = call.settings.has_x ? given.read(k, j) : r.r.row(j)[n + k];
      if (!call.settings.has_x) r.solve(x);
      solve_adjoint(
          r, [&](int j) GPULLS_LAMBDA { return seed.read(k, j) - x[j] * (s + s) * ridge; }, z);
      r.solve(z);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) {
        x[j] = select(solved, x[j], N(0)), z[j] = select(solved, z[j], N(0));
        of_ridge -= real_part(conjugate(z[j]) * x[j]);
        if (call.settings.has_own_x) group.at(call.own_x).write(x[j], k, j);
      }
      work.solved[k] = select(solved, V(1), V(0)), work.s[k] = s;
      status = select(solved, work.status[0], status);
    }
    group.at(call.of_ridge).write(of_ridge);
    group.at(call.status).write(status);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const Request& request = work.request;
    const int n = request.n, t = request.k, height = request.plan.rows;
    Source<Group> source(group, request, call.a, call.b, call.weights);
    Rows<Group> rows(source, work);
    if (call.settings.has_of_a) group.will_write(call.of_a, request.m * n);
    const V ridge = request.penalised ? group.at(call.ridge).read() : V(0);
    const Triangular<N> r = factor(work, rows, ridge);
    if (Alone alone{}) solve_each(group, call, work, r, ridge);

    // The block's b becomes W·r, and its weights their own gradient.
    const Block<N> block = work.block;
    const N *const xs = work.xs, *const zs = work.zs;
    N* const us = work.us;
    V* const weight = work.weight;
    const bool has_weights = rows.may_lack_rows();
    GPULLS_BY_SHAPE
    for (Index first = 0; first < request.m; first += height) {
      const int count = rows.read(first);
      GPULLS_EACH(i, 0, count) {
        const V w = has_weights ? weight[i] : V(1);
        V of_weight(0);
        GPULLS_BY_SHAPE
        for (int k = 0; k < t; ++k) {
          const V s = work.s[k];
          const N residual = block.column(n + k)[i] - row_times(block, i, n, xs + k * n);
          const N image = row_times(block, i, n, zs + k * n) + residual * s;
          const V own = real_part(conjugate(residual) * image);
          const Mask<V> solved = work.solved[k] > V(0), present = solved & !(w == V(0));
          us[k * height + i] = select(present, (image + residual * s) * w, N(0));
          block.column(n + k)[i] = select(present, residual * w, N(0));
          of_weight += select(present | (solved & is_finite(own)), own, V(0));
        }
        weight[i] = of_weight;
      }
      if (call.settings.has_of_b) {
        group.at(call.of_b).store(first, count, t,
                                  [=](int i, int k) GPULLS_LAMBDA { return us[k * height + i]; });
      }
      if (call.settings.has_of_weights) {
        group.at(call.of_weights).store(first, count, 1, [=](int i, int) GPULLS_LAMBDA {
          return weight[i];
        });
      }
      if (!call.settings.has_of_a) continue;
      // The block's A, which has served, takes the sum of all but the first.
      GPULLS_BY_SHAPE
      for (int k = 1; k < t; ++k) {
        GPULLS_BY_SHAPE
        for (int j = 0; j < n; ++j) {
          N* const sum = block.column(j);
          const N z = conjugate(zs[k * n + j]), x = conjugate(xs[k * n + j]);
          const N *const weighted = block.column(n + k), *const u = us + k * height;
          GPULLS_EACH(i, 0, count) sum[i] = (k > 1 ? sum[i] : N(0)) + weighted[i] * z - u[i] * x;
        }
      }
      group.at(call.of_a).store(first, count, n, [=](int i, int j) GPULLS_LAMBDA {
        const N own = block.column(n)[i] * conjugate(zs[j]) - us[i] * conjugate(xs[j]);
        return t > 1 ? own + block.column(j)[i] : own;
      });
    }
  }
};

}  // namespace gpulls
