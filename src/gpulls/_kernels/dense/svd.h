// The SVD that callers keep, for m ≥ n: QR, and then Jacobi rotations of R.
#pragma once

#include "jacobi.h"
#include "reduce.h"
#include "reflections.h"

namespace gpulls {

struct kernels::factor_svd : declared::factor_svd {
  template <class N>
  struct Work : gpulls::Work<N> {
    Block<N> turned;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, 0, plan}, arena, plan.rows, 2 * int(s.n)),
          turned{arena.template take<N>(s.n * (2 * s.n + 1)), Step(2 * s.n + 1)} {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {int(s.m), 0, false}; }
  GPULLS_INLINE static double cost(const Settings& s) {
    return fold_cost(s.m, s.n, 0) + jacobi_cost(s.n, s.n);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const int m = int(work.request.m), n = work.request.n;
    Source<Group> source(group, work.request, call.a);
    Rows<Group> rows(source, work);
    group.will_write(call.u, m * n), group.will_write(call.vh, n * n);
    Mask<V> finite = load_whole(rows, work);
    const Block<N> block = work.block, turned = work.turned;
    const Reflections<N> q{block, m, n, work.x, work.y};
    V *const diagonal = work.noise, *const sigma = work.reciprocal;
    q.factor(n, diagonal, group.pause());

    // [R | I] by rows, in units of a power of two near R's largest column.
    const V limit = V(Limits<Scalar<V>>::max_exponent);
    V* const exponent = work.exponent;
    GPULLS_EACH(c, 0, n) exponent[c] = rows.scaled ? exponent[c] : V(0);
    V common = -limit;
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      const Mask<V> real = in_range(work.norm2[c]);
      const V size = exponent_of(select(real, square_root(work.norm2[c]), V(1))) + exponent[c];
      common = select(real, smaller(larger(size, common), limit), common);
    }
    GPULLS_EACH(c, 0, n) {
      const V scale = select(work.norm2[c] > V(0), shifted(V(1), exponent[c] - common), V(0));
      GPULLS_BY_SHAPE
      for (int i = 0; i < n; ++i) {
        turned.column(i)[c] = c < i ? N(0) : (c == i ? N(diagonal[i]) : block.column(c)[i]) * scale;
        turned.column(i)[n + c] = N(Scalar<V>(c == i));
      }
    }
    const Mask<V> converged = Jacobi<N>{turned, n, n, 2 * n}.run(sigma, group.pause());
    const V unit = shifted(V(1), common);
    GPULLS_EACH(i, 0, n) sigma[i] = square_root(sigma[i]) * unit;
    finite = finite & is_finite(sigma[0]);
    const V blank = blank_unless<V>(finite);
    write_vector(group.at(call.s), n, sigma, blank);

    // U = Q·[U of R; 0]
    const Block<N> vectors{block.column(n), block.stride};
    auto entry = [=](int i, int j) GPULLS_LAMBDA { return vectors.column(j)[i] + blank; };
    GPULLS_EACH(j, 0, n) {
      GPULLS_BY_SHAPE
      for (int i = 0; i < m; ++i) {
        vectors.column(j)[i] = i < n ? conjugate(turned.column(j)[n + i]) : N(0);
      }
    }
    q.apply(n, 2 * n, false, group.pause());
    group.at(call.u).store(0, m, n, entry);

    // conj(V) is the Q of conj(V)·Σ, which is orthonormal where σ is 0 too.
    GPULLS_EACH(j, 0, n) {
      GPULLS_BY_SHAPE
      for (int i = 0; i < n; ++i) {
        block.column(j)[i] = turned.column(j)[i], vectors.column(j)[i] = N(Scalar<V>(i == j));
      }
    }
    const Reflections<N> square{block, n, n, work.x, work.y};
    square.factor(n, diagonal, group.pause());
    square.apply(n, 2 * n, false, group.pause());
    group.at(call.vh).store(0, n, n, [=](int i, int j) GPULLS_LAMBDA { return entry(j, i); });
    const V status = select(finite, select(converged, V(kOk), V(kNotConverged)), V(kNonfinite));
    write_once(group, call.status, status);
  }
};

}  // namespace gpulls
