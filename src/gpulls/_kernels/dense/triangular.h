// Substitution with an upper triangle R, and the certificate that R has full rank.
#pragma once

#include "../support/work.h"

namespace gpulls {

// x[j], less what the later entries of x account for in row j.
template <class N>
GPULLS_INLINE N unexplained(Triangle<N> r, const N* x, int j) {
  const N* row = r.row(j);
  N rest = x[j];
  // From the right, so that the entry found last is needed last.
  GPULLS_INNER
  for (int c = r.n - 1; c > j; --c) subtract_product(rest, row[c], x[c]);
  return rest;
}

// The diagonal is real.
template <class N>
struct Triangular {
  using V = Real<N>;
  Triangle<N> r;
  V* reciprocal;  // of the diagonal

  GPULLS_INLINE Triangular(Triangle<N> triangle, V* space) : r(triangle), reciprocal(space) {
    GPULLS_EACH(j, 0, r.n) reciprocal[j] = V(1) / real_part(r.row(j)[j]);
  }

  // x = R⁻¹·x, by this thread alone.
  GPULLS_INLINE void solve(N* x) const {
    GPULLS_BY_SHAPE
    for (int j = r.n - 1; j >= 0; --j) x[j] = unexplained(r, x, j) * reciprocal[j];
  }

  // x = R⁻ᴴ·x, for an x that is zero before `first`.
  GPULLS_INLINE void solve_adjoint(N* x, int first = 0) const {
    GPULLS_SELDOM
    for (int j = first; j < r.n; ++j) {
      store(x[j], x[j] * reciprocal[j]);
      const N *row = r.row(j), found = x[j];
      GPULLS_EACH(c, j + 1, r.n) subtract_product(x[c], found, conjugate(row[c]));
    }
  }

  // Sets a triangle of the same order to R⁻¹.
  GPULLS_INLINE void invert(Triangle<N> inverse) const {
    GPULLS_BY_SHAPE
    for (int j = r.n - 1; j >= 0; --j) {
      const N* const row = r.row(j);
      GPULLS_EACH(c, in_registers() ? 0 : j, r.n) {
        N sum(Scalar<V>(c == j));
        for_range(j + 1, c + 1, r.n,
                  [&](int l) GPULLS_LAMBDA { subtract_product(sum, row[l], inverse.row(l)[c]); });
        if (c >= j) inverse.row(j)[c] = sum * reciprocal[j];
      }
    }
  }

  // Whether ‖diag(noise)·R⁻¹‖_F < 1. If so, no change to each column j of less than noise[j], in
  // the 2-norm of the matrix of relative changes, makes R singular. `z` is work space.
  GPULLS_INLINE Mask<V> certify(const V* noise, Mask<V> wanted, N* z) const {
    // |R⁻¹| is at most the inverse of R's comparison matrix, which costs n² and mostly suffices.
    V bound(0);
    GPULLS_BY_SHAPE
    for (int j = 0; j < r.n; ++j) {
      const V sum = sum_of(noise[j], j, [&](int i) GPULLS_LAMBDA {
        return magnitude_bound(r.row(i)[j]) * real_part(z[i]);
      });
      const V entry = sum * reciprocal[j];
      store(z[j], N(entry));
      bound += entry * entry;
    }
    const Mask<V> certified = bound < V(1);
    if (!any(wanted & !certified)) return certified;

    V norm2(0);
    GPULLS_SELDOM
    for (int j = 0; j < r.n; ++j) {
      GPULLS_EACH(c, j, r.n) z[c] = N(c == j ? noise[j] : V(0));
      solve_adjoint(z, j);
      norm2 += team_sum_squares(z + j, r.n - j);
    }
    return certified | (norm2 < V(1));
  }
};

// A triangle R, and whether it has full rank by the tolerances of the request.
template <class N>
struct Certified : Triangular<N> {
  using V = Real<N>;
  Mask<V> has_full_rank;

  // work.norm2 has the squared norms of the columns of R, and is lost. Any more columns of the
  // matrix count towards its norm.
  GPULLS_INLINE Certified(const Work<N>& work, Triangle<N> triangle, int columns, Mask<V> wanted)
      : Triangular<N>(with_noise(work, triangle, columns), work.reciprocal),
        has_full_rank(this->certify(work.noise, wanted, work.y)) {}

 private:
  GPULLS_INLINE static Triangle<N> with_noise(const Work<N>& work, Triangle<N> r, int columns) {
    const Request& request = work.request;
    V floor(0);
    if (request.rcond > 0) {
      GPULLS_BY_SHAPE
      for (int j = 0; j < columns; ++j) floor += work.norm2[j];
      floor = square_root(floor) * V(Scalar<V>(request.rcond));
    }
    const V tolerance = V(Scalar<V>(larger(request.rank_tolerance, request.gram_tolerance)));
    GPULLS_EACH(j, 0, r.n) work.noise[j] = larger(square_root(work.norm2[j]) * tolerance, floor);
    return r;
  }
};

}  // namespace gpulls
