// The factorizations that callers keep. Each holds its whole matrix.
//
// An Output has these, which the whole team calls:
//   put(slot, rows, columns, entry)          writes entry(i, j)
//   put_vector(slot, count, values, blank)   writes values[i] + blank
//   finish(status)
#pragma once

#include "cholesky.h"
#include "jacobi.h"
#include "reduce.h"
#include "reflections.h"
#include "slots.h"
#include "triangular.h"

namespace gpulls {

// What to add to each entry of a factor, so that a failure is NaN throughout.
template <class V>
GPULLS_INLINE V blank_unless(Mask<V> sound) {
  return select(sound, V(0), not_a_number<V>());
}

// R goes to kRight. The Reflections go to kLeft, kGain and kDiagonal.
template <class V, class Source, class Output>
GPULLS_INLINE void factor_qr(const Request& request, const Work<V>& work, Source& source,
                             const Output& out) {
  const int m = int(request.m), n = request.n, p = smaller(m, n);
  Rows<V, Source> rows{source, request, work};
  Mask<V> finite = load_whole(rows, work);
  const Block<V> block = work.block;
  const Reflections<V> q{block, m, p, work.reciprocal, work.noise};
  V *const diagonal = work.y, *const scale = work.scale;
  q.factor(n, diagonal, source.pause());

  for (int c : each(0, n)) scale[c] = rows.scaled ? V(1) / scale[c] : V(1);
  for (int c = 0; rows.scaled && c < n; ++c) {
    finite = finite & is_finite(square_root(work.norm2[c]) * scale[c]);
  }
  const V blank = blank_unless<V>(finite);
  out.put(kRight, p, n, [=](int i, int j) GPULLS_LAMBDA {
    return j < i ? blank : (j == i ? diagonal[i] : block.column(j)[i]) * scale[j] + blank;
  });
  out.put(kLeft, m, p,
          [=](int i, int j) GPULLS_LAMBDA { return i < j ? blank : block.column(j)[i] + blank; });
  out.put_vector(kGain, p, q.gain, blank);
  out.put_vector(kDiagonal, p, q.sign, blank);
  out.finish(select(finite, V(kOk), V(kNonfinite)));
}

// The lower factor goes to kLeft. The tests of symmetry are those of _portable/definite.py.
template <class V, class Source, class Output>
GPULLS_INLINE void factor_cholesky(const Request& request, const Work<V>& work, Source& source,
                                   const Output& out) {
  const int n = request.n;
  const Strided<V> s = work.rows();
  const Triangle<V> triangle = work.triangle;
  V* root = work.x;
  source.fetch(0, n, s, nullptr);
  for (int j : each(0, n)) {
    root[j] = square_root(s(j, j));
    work.noise[j] = root[j] * V(Scalar<V>(request.gram_tolerance));
  }
  V nonfinite(0), lopsided(0), above(0);
  for (int j : each(0, n)) {
    const V slack = root[j] * V(Scalar<V>(request.noise));
    GPULLS_ROLLED
    for (int i = j; i < n; ++i) {
      const V lower = triangle.row(j)[i] = s(i, j), upper = s(j, i);
      nonfinite = select(is_finite(lower) & is_finite(upper), nonfinite, V(1));
      lopsided = select(magnitude(lower - upper) > slack * root[i], V(1), lopsided);
      if (i > j) above = larger(magnitude(upper), above);
    }
    source.pause()();
  }
  const Mask<V> finite = team_largest(nonfinite) == V(0);
  const Mask<V> mirrored = team_largest(lopsided) == V(0), bare = team_largest(above) == V(0);

  Cholesky::factor(triangle);
  const Triangular<V> r(triangle, work.reciprocal);
  const Mask<V> sound = finite & (mirrored | bare) & is_finite(r.reciprocal[n - 1]);
  const Mask<V> definite = sound & r.certify(work.noise, sound, work.y);
  const V blank = blank_unless<V>(definite);
  out.put(kLeft, n, n,
          [=](int i, int j) GPULLS_LAMBDA { return i < j ? blank : triangle.row(j)[i] + blank; });
  out.finish(select(finite, select(definite, V(kOk), V(kSingular)), V(kNonfinite)));
}

// For m ≥ n: U goes to kLeft, σ to kDiagonal and Vᵀ to kRight.
template <class V, class Source, class Output>
GPULLS_INLINE void factor_svd(const Request& request, const Work<V>& work, Source& source,
                              const Output& out) {
  const int m = int(request.m), n = request.n;
  Rows<V, Source> rows{source, request, work};
  Mask<V> finite = load_whole(rows, work);
  const Block<V> block = work.block, turned{work.spare, 2 * n + 1};
  Reflections<V> q{block, m, n, work.reciprocal, work.noise};
  V *const diagonal = work.y, *const sigma = work.x;
  q.factor(n, diagonal, source.pause());

  // [R | I] by rows, in units of a power of two near R's largest column.
  const V limit = V(Limits<Scalar<V>>::max_exponent);
  auto exponent = [&](int c) GPULLS_LAMBDA { return rows.scaled ? work.exponent[c] : V(0); };
  V common = -limit;
  GPULLS_ROLLED
  for (int c = 0; c < n; ++c) {
    const Mask<V> real = in_range(work.norm2[c]);
    const V size = exponent_of(select(real, square_root(work.norm2[c]), V(1))) + exponent(c);
    common = select(real, smaller(larger(size, common), limit), common);
  }
  for (int c : each(0, n)) {
    const V scale = select(work.norm2[c] > V(0), shifted(V(1), exponent(c) - common), V(0));
    GPULLS_ROLLED
    for (int i = 0; i < n; ++i) {
      turned.column(i)[c] = c < i ? V(0) : (c == i ? diagonal[i] : block.column(c)[i]) * scale;
      turned.column(i)[n + c] = V(Scalar<V>(c == i));
    }
  }
  const Mask<V> converged = Jacobi<V>{turned, n, n, 2 * n}.run(sigma, source.pause());
  const V unit = shifted(V(1), common);
  for (int i : each(0, n)) sigma[i] = square_root(sigma[i]) * unit;
  finite = finite & is_finite(sigma[0]);
  const V blank = blank_unless<V>(finite);
  out.put_vector(kDiagonal, n, sigma, blank);

  // U = Q·[U of R; 0]. Then V is the Q of V·Σ, which is orthonormal where σ is zero too.
  GPULLS_ROLLED
  for (int side = 0; side < 2; ++side) {
    for (int j : each(0, n)) {
      GPULLS_ROLLED
      for (int i = 0; i < q.rows; ++i) {
        if (side) block.column(j)[i] = turned.column(j)[i];
        const V identity = V(Scalar<V>(i == j));
        block.column(n + j)[i] = side || i >= n ? identity : turned.column(j)[n + i];
      }
    }
    if (side) q.factor(n, diagonal, source.pause());
    q.apply(n, 2 * n, false, source.pause());
    const Strided<V> vectors{block.column(n), side ? block.stride : 1, side ? 1 : block.stride};
    out.put(side ? kRight : kLeft, q.rows, n,
            [=](int i, int j) GPULLS_LAMBDA { return vectors(i, j) + blank; });
    q.rows = n;
  }
  out.finish(select(finite, select(converged, V(kOk), V(kNotConverged)), V(kNonfinite)));
}

}  // namespace gpulls
