// Products with a matrix that all the problems of a group share, and so read as scalars.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

// A sum for each of so many columns fits the registers.
template <class N>
constexpr int kSharedColumns = kOnGpu ? 4 : 12 / Traits<N>::parts;

// sum[c] = Σ conjugate(q[i·stride + c])·v[i], over i = first, first + step, ... below `end`.
template <int C, class N>
GPULLS_INLINE void shared_products(const Entry<N>* q, Step stride, const N* v, int first, int end,
                                   int step, N (&sum)[C]) {
  // Few sums come in sets, or each addition would wait for the one before.
  constexpr int kSums = C * Traits<N>::parts, kSets = kOnGpu || kSums > 6 ? 1 : kSums > 3 ? 2 : 4;
  N partial[kSets][C] = {};
  int i = first;
  auto add_row = [&](auto set) GPULLS_LAMBDA {
    const N entry = v[i];
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) add_inner(partial[set.value][c], N(q[i * stride + c]), entry);
    i += step;
  };
  GPULLS_INNER
  while (i + (kSets - 1) * step < end) for_constants<kSets>(add_row);
  while (kSets > 1 && i < end) add_row(Constant<0>{});
  GPULLS_UNROLL
  for (int c = 0; c < C; ++c) {
    sum[c] = partial[0][c];
    GPULLS_UNROLL
    for (int set = 1; set < kSets; ++set) sum[c] += partial[set][c];
  }
}

// Q in strips of `width` columns, each contiguous by rows. Zeros fill the last.
template <class N>
struct SharedMatrix {
  const Entry<N>* data;
  Index m;
  int columns, width;

  GPULLS_INLINE const Entry<N>* at(Index i, int j) const {
    return data + (j / width * m + i) * width + j % width;
  }

  // c += Qᴴ·v, over `count` rows from `first`. Short sums, added with compensation, keep a long v
  // accurate.
  template <class Pause>
  GPULLS_OUTLINE void project(Index first, int count, const N* v, N* c, N* lost,
                              Pause pause) const {
    const int span = kRunningSumRows * team_size();
    const Entry<N>* strip = data + first * width;
    GPULLS_BY_SHAPE
    for (int left = 0; left < columns; left += width, strip += m * width) {
      for_tiles<kSharedColumns<N>>(
          0, smaller(width, columns - left), [&](int j, auto size) GPULLS_LAMBDA {
            constexpr int C = decltype(size)::value;
            GPULLS_ROLLED
            for (int start = 0; start < count; start += span) {
              N sum[C];
              shared_products(strip + j, width, v, start + team_rank(),
                              smaller(start + span, count), team_size(), sum);
              GPULLS_UNROLL
              for (int p = 0; p < C; ++p) sum[p] = team_sum(sum[p]);
              if (Alone alone{}) {
                GPULLS_UNROLL
                for (int p = 0; p < C; ++p)
                  add_compensated(c[left + j + p], lost[left + j + p], sum[p]);
              }
              pause();
            }
          });
    }
  }

  // v −= Q·c, over the same rows.
  template <class Pause>
  GPULLS_OUTLINE void subtract(Index first, int count, const N* c, N* v, Pause pause) const {
    constexpr int kRows = kOnGpu ? 1 : 8 / Traits<N>::parts;
    each_tile<kRows>(0, count, [&](int top, auto size) GPULLS_LAMBDA {
      constexpr int R = decltype(size)::value;
      N rest[R];
      GPULLS_UNROLL
      for (int i = 0; i < R; ++i) rest[i] = v[top + i];
      const Entry<N>* strip = data + (first + top) * width;
      GPULLS_BY_SHAPE
      for (int left = 0; left < columns; left += width, strip += m * width) {
        GPULLS_INNER
        for (Step j = 0, end = smaller(width, columns - left); j < end; ++j) {
          const N factor = c[left + j];
          GPULLS_UNROLL
          for (int i = 0; i < R; ++i)
            subtract_product(rest[i], N(strip[i * Step(width) + j]), factor);
        }
      }
      GPULLS_UNROLL
      for (int i = 0; i < R; ++i) v[top + i] = rest[i];
      if (top % kRunningSumRows == 0) pause();
    });
  }

  // Adds Qᴴ·diag(weight)·Q to a triangle, over at most kRunningSumRows rows. `panel` is work space.
  static constexpr int kPanel = kOnGpu ? 1 : 3, kTile = kOnGpu ? 2 : 4 / Traits<N>::parts;
  GPULLS_OUTLINE void add_gram(Index first, int count, const Real<N>* weight, Triangle<N> gram,
                               N* panel) const {
    GPULLS_BY_SHAPE
    for (int top = 0; top < columns; top += kPanel) {
      GPULLS_UNROLL
      for (int p = 0; p < kPanel; ++p) {
        const Entry<N>* const q = at(first, smaller(top + p, columns - 1));
        GPULLS_EACH(i, 0, count) panel[i * kPanel + p] = conjugate(N(q[i * width])) * weight[i];
      }
      // A strip holds whole tiles.
      GPULLS_EACH(left, top - top % kTile, columns, kTile) {
        const Entry<N>* q = at(first, left);
        N sum[kPanel][kTile] = {};
        GPULLS_INNER
        for (const N *row = panel, *end = row + count * kPanel; row < end;
             row += kPanel, q += width) {
          GPULLS_UNROLL
          for (int e = 0; e < kTile * kPanel; ++e) {
            subtract_product(sum[e % kPanel][e / kPanel], row[e % kPanel], N(q[e / kPanel]));
          }
        }
        GPULLS_UNROLL
        for (int e = 0; e < kTile * kPanel; ++e) {
          const int i = top + e / kTile, j = left + e % kTile;
          if (i <= j && j < columns) gram.row(i)[j] -= sum[e / kTile][e % kTile];
        }
      }
    }
  }
};

// x = R⁻¹·x by this thread alone, given Rᴴ contiguous by rows. The diagonal is real.
template <class N>
GPULLS_OUTLINE void solve_shared(const Entry<N>* lower, int n, N* x) {
  for_tiles<kOnGpu ? 1 : 8 / Traits<N>::parts>(0, n, [&](int done, auto size) GPULLS_LAMBDA {
    constexpr int C = decltype(size)::value;
    const int top = n - done - C;
    N sum[C];
    if (in_registers()) {
      sum[0] = N(0);
      for_range(top + 1, n, n,
                [&](int i) GPULLS_LAMBDA { add_inner(sum[0], N(lower[i * n + top]), x[i]); });
    } else {
      shared_products(lower + top, n, x, top + C, n, 1, sum);
    }
    GPULLS_UNROLL
    for (int c = C - 1; c >= 0; --c) {
      const Entry<N>* const row = lower + Step(top + c) * n + top;
      const N found = x[top + c] = (x[top + c] - sum[c]) * Real<N>(1 / real_part(row[c]));
      GPULLS_UNROLL
      for (int above = 0; above < c; ++above) add_inner(sum[above], N(row[above]), found);
    }
  });
}

}  // namespace gpulls
