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
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, 1, plan}, arena) {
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

// x = N⁻¹·(AᴴW·b + c) and r = b − A·x, as in _linalg/augmented.py.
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

// The gradient of lstsq in one go, as derivatives/rule.py composes it. With s the gradient of
// rss, z = N⁻¹·(that of x − 2s·λ·x) and u = W·(A·z + 2s·r), that of b is u, and that of A is
// W·r·zᴴ − u·xᴴ. A failed problem and an absent row have none.
struct kernels::lstsq_gradient : TwoPasses<declared::lstsq_gradient> {
  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const Request& request = work.request;
    const int n = request.n;
    Source<Group> source(group, request, call.a, call.b, call.weights);
    Rows<Group> rows(source, work);
    if (call.settings.has_of_a) group.will_write(call.of_a, request.m * n);
    const V ridge = request.penalised ? group.at(call.ridge).read() : V(0);
    const Triangular<N> r = factor(work, rows, ridge);
    const Mask<V> solved = group.at(call.given_status).read() < V(kNonfinite);
    const V s = select(solved, group.at(call.of_rss).read(), V(0));
    N *const x = work.x, *const z = work.y;
    if (Alone alone{}) {
      const auto given = group.at(call.x), seed = group.at(call.of_x);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) x[j] = select(solved, given.read(j), N(0));
      solve_adjoint(
          r, [&](int j) GPULLS_LAMBDA { return seed.read(j) - x[j] * (s + s) * ridge; }, z);
      r.solve(z);
      V of_ridge(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) {
        z[j] = select(solved, z[j], N(0));
        of_ridge -= real_part(conjugate(z[j]) * x[j]);
      }
      group.at(call.of_ridge).write(of_ridge);
      group.at(call.status).write(select(solved, work.status[0], V(kOk)));
    }

    // The block's first column takes u, its last W·r, and its weights their own gradient.
    const Block<N> block = work.block;
    N *const u = block.column(0), *const weighted = block.column(n);
    V* const weight = work.weight;
    const bool has_weights = rows.may_lack_rows();
    GPULLS_BY_SHAPE
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = rows.read(first);
      GPULLS_EACH(i, 0, count) {
        const N residual = weighted[i] - row_times(block, i, n, x);
        const N image = row_times(block, i, n, z) + residual * s;
        const V w = has_weights ? weight[i] : V(1), own = real_part(conjugate(residual) * image);
        const Mask<V> present = solved & !(w == V(0));
        u[i] = select(present, (image + residual * s) * w, N(0));
        weighted[i] = select(present, residual * w, N(0));
        weight[i] = select(present | (solved & is_finite(own)), own, V(0));
      }
      group.at(call.of_b).store(first, count, 1, [=](int i, int) GPULLS_LAMBDA { return u[i]; });
      if (call.settings.has_of_weights) {
        group.at(call.of_weights).store(first, count, 1, [=](int i, int) GPULLS_LAMBDA {
          return weight[i];
        });
      }
      if (call.settings.has_of_a) {
        group.at(call.of_a).store(first, count, n, [=](int i, int j) GPULLS_LAMBDA {
          return weighted[i] * conjugate(z[j]) - u[i] * conjugate(x[j]);
        });
      }
    }
  }
};

}  // namespace gpulls
