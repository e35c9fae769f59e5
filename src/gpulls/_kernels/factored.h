// One right-hand side against a matrix that is already factored: x = R⁻¹·Qᵀ·b.
#pragma once

#include "answer.h"
#include "triangular.h"
#include "work.h"

namespace gpulls {

// The reduced Q, by rows, and √weight by row or null. Both are the same for every SIMD lane.
template <class T>
struct Basis {
  const T* q;
  const T* root_weight;
};

// `fetch(first, count, into)` copies entries of b, and `pause` is as in rows.h.
template <class V, class Fetch, class Pause, class Sink>
GPULLS_INLINE void lstsq_factored(const Request& request, const Work<V>& work,
                                  Basis<Scalar<V>> basis, const Triangular<V>& r, Fetch&& fetch,
                                  Pause pause, Sink& sink) {
  constexpr int kTile = 2 * Traits<V>::panel;
  const int n = request.n;
  V *b = work.weight, *c = work.x, *lost = work.y;
  auto fetch_block = [&](Index first) GPULLS_LAMBDA {
    const int count = int(smaller(Index(request.block_rows), request.m - first));
    fetch(first, count, b);
    return count;
  };
  auto load = [&](Index first) {
    const int count = fetch_block(first);
    if (basis.root_weight) {
      const Scalar<V>* root = basis.root_weight + first;
      for (int i : each(0, count)) b[i] = root[i] == 0 ? V(0) : b[i] * V(root[i]);
    }
    return count;
  };

  int count = 0;
  for (int j : each(0, n)) c[j] = lost[j] = V(0);
  for (Index first = 0; first < request.m; first += count) {
    count = load(first);
    for_tiles<kTile>(0, n, [&](int j, auto size) {
      constexpr int C = decltype(size)::value;
      const auto* q = basis.q + first * n + j;
      // Short sums, added up with compensation, keep a long b accurate.
      const int span = kRunningSumRows * team_size();
      GPULLS_ROLLED
      for (int start = 0; start < count; start += span) {
        V sum[C] = {};
        for (int i : each(start, smaller(start + span, count))) {
          GPULLS_UNROLL
          for (int p = 0; p < C; ++p) sum[p] += V(q[i * n + p]) * b[i];
        }
        GPULLS_UNROLL
        for (int p = 0; p < C; ++p) sum[p] = team_sum(sum[p]);
        if (Alone alone{}) {
          GPULLS_UNROLL
          for (int p = 0; p < C; ++p) add_compensated(c[j + p], lost[j + p], sum[p]);
        }
        pause();
      }
    });
  }

  V rss(0), rss_lost(0);  // ‖b − Q·c‖², as ‖b‖² − ‖c‖² would cancel
  for (Index first = 0; first < request.m; first += count) {
    if (request.m > request.block_rows) count = load(first);
    for_tiles<kTile>(0, n, [&](int j, auto size) {
      constexpr int C = decltype(size)::value;
      const auto* q = basis.q + first * n + j;
      V part[C];
      GPULLS_UNROLL
      for (int p = 0; p < C; ++p) part[p] = c[j + p];
      for (int i : each(0, count)) {
        V entry = b[i];
        GPULLS_UNROLL
        for (int p = 0; p < C; ++p) entry -= V(q[i * n + p]) * part[p];
        b[i] = entry;
        if (i % 16 == 15) pause();
      }
    });
    add_compensated(rss, rss_lost, team_dot(b, b, count));
  }

  // Nothing here multiplies b by itself but rss, so b need only stay clear of the very ends.
  V largest = square_root(rss);
  for (int j = 0; j < n; ++j) largest = larger(magnitude(c[j]), largest);
  const Mask<V> fit = (largest > negligible_square<V>()) & is_finite(rss);
  V status(kOk);
  if (any(!fit)) {
    const V infinity = V(1) / V(0);
    V peak(0);  // of the raw entries that are present; infinite if one is NaN
    for (Index first = 0; first < request.m; first += count) {
      count = fetch_block(first);
      for (int i : each(0, count)) {
        const bool absent = basis.root_weight && basis.root_weight[first + i] == 0;
        if (!absent) peak = larger(smaller(magnitude(b[i]), infinity), peak);
      }
    }
    peak = team_largest(peak);
    status = select(fit | (peak == V(0)), V(kOk), V(kOutOfRange));
    status = select(is_finite(peak), status, V(kNonfinite));
  }
  r.solve(c);
  answer(sink, 0, c, n, rss, V(Scalar<V>(n)), status);
}

}  // namespace gpulls
