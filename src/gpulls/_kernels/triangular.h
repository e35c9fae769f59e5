// Substitution with an upper triangle R, and the certificate that R has full rank.
#pragma once

#include "matrix.h"

namespace gpulls {

template <class V>
struct Triangular {
  Triangle<V> r;
  V* reciprocal;  // of the diagonal

  GPULLS_INLINE Triangular(Triangle<V> triangle, V* space) : r(triangle), reciprocal(space) {
    for (int j : each(0, r.n)) reciprocal[j] = V(1) / r.row(j)[j];
  }

  // x = R⁻¹·x
  GPULLS_INLINE void solve(V* x) const {
    GPULLS_ROLLED
    for (int j = r.n - 1; j >= 0; --j) {
      // From the right, so that the entry found last is needed last.
      const V *row = r.row(j) + r.n - 1, *known = x + r.n - 1;
      const V sum =
          sum_of(x[j], r.n - 1 - j, [&](int i) GPULLS_LAMBDA { return -(row[-i] * known[-i]); });
      store(x[j], sum * reciprocal[j]);
    }
  }

  // x = R⁻ᵀ·x, for an x that is zero before `first`.
  GPULLS_INLINE void solve_transposed(V* x, int first = 0) const {
    GPULLS_ROLLED
    for (int j = first; j < r.n; ++j) {
      store(x[j], x[j] * reciprocal[j]);
      subtract_multiple(x + j + 1, x[j], r.row(j) + j + 1, r.n - j - 1);
    }
  }

  // Whether ‖diag(noise)·R⁻¹‖_F < 1. If so, no change to each column j of less than noise[j], in
  // the 2-norm of the matrix of relative changes, makes R singular. `z` is work space.
  GPULLS_INLINE Mask<V> certify(const V* noise, Mask<V> wanted, V* z) const {
    // |R⁻¹| is at most the inverse of R's comparison matrix, which costs n² and mostly suffices.
    V bound(0);
    GPULLS_ROLLED
    for (int j = 0; j < r.n; ++j) {
      const V sum =
          sum_of(noise[j], j, [&](int i) GPULLS_LAMBDA { return magnitude(r.row(i)[j]) * z[i]; });
      store(z[j], sum * reciprocal[j]);
      bound += z[j] * z[j];
    }
    const Mask<V> certified = bound < V(1);
    if (!any(wanted & !certified)) return certified;

    V norm2(0);
    GPULLS_ROLLED
    for (int j = 0; j < r.n; ++j) {
      for (int c : each(j, r.n)) z[c] = c == j ? noise[j] : V(0);
      solve_transposed(z, j);
      norm2 += team_dot(z + j, z + j, r.n - j);
    }
    return certified | (norm2 < V(1));
  }
};

}  // namespace gpulls
