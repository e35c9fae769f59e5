// Substitution with an upper triangle R, and the certificate that R has full rank.
#pragma once

#include "matrix.h"

namespace gpulls {

template <class V>
struct Triangular {
  Triangle<V> r;
  V* reciprocal;  // of the diagonal

  GPULLS_INLINE Triangular(Triangle<V> triangle, V* space) : r(triangle), reciprocal(space) {
    for (int j = 0; j < r.n; ++j) reciprocal[j] = V(1) / r.row(j)[j];
  }

  // x = R⁻¹·x
  GPULLS_INLINE void solve(V* x) const {
    for (int j = r.n - 1; j >= 0; --j) {
      V sum = x[j];
      for (int c = r.n - 1; c > j; --c) sum -= r.row(j)[c] * x[c];
      x[j] = sum * reciprocal[j];
    }
  }

  // x = R⁻ᵀ·x, for an x that is zero before `first`.
  GPULLS_INLINE void solve_transposed(V* x, int first = 0) const {
    for (int j = first; j < r.n; ++j) {
      x[j] *= reciprocal[j];
      subtract_multiple(x + j + 1, x[j], r.row(j) + j + 1, r.n - j - 1);
    }
  }

  // Whether ‖diag(noise)·R⁻¹‖_F < 1. If so, no change to each column j of less than noise[j], in
  // the 2-norm of the matrix of relative changes, makes R singular. `z` is work space.
  GPULLS_INLINE Mask<V> certify(const V* noise, Mask<V> wanted, V* z) const {
    // |R⁻¹| is at most the inverse of R's comparison matrix, which costs n² and mostly suffices.
    V bound(0);
    for (int j = 0; j < r.n; ++j) {
      V sum = noise[j];
      for (int i = 0; i < j; ++i) sum += magnitude(r.row(i)[j]) * z[i];
      z[j] = sum * reciprocal[j];
      bound += z[j] * z[j];
    }
    const Mask<V> certified = bound < V(1);
    if (!any(wanted & !certified)) return certified;

    V norm2(0);
    for (int j = 0; j < r.n; ++j) {
      for (int c = j; c < r.n; ++c) z[c] = c == j ? noise[j] : V(0);
      solve_transposed(z, j);
      norm2 += dot(z + j, z + j, r.n - j);
    }
    return certified | (norm2 < V(1));
  }
};

}  // namespace gpulls
