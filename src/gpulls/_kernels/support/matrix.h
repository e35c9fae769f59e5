// Views of work space, and the inner products on them.
#pragma once

#include "team.h"

namespace gpulls {

// An offset within a work space. That of a GPU has 32 bits.
#ifdef __CUDACC__
using Step = int;
#else
using Step = Index;
#endif

// Rows of [A | B], stored by columns.
template <class N>
struct Block {
  N* data;
  Step stride;
  GPULLS_INLINE N* column(int j) const { return data + j * stride; }
};

// A matrix stored either way round.
template <class N>
struct Strided {
  N* data;
  Step row_stride, column_stride;
  GPULLS_INLINE N& operator()(int i, int j) const {
    return data[i * row_stride + j * column_stride];
  }
};

// [R | C], n rows of `width` columns, packed. Row i starts at column i. A last row, under C alone,
// holds a sum of squares for each right-hand side.
template <class N>
struct Triangle {
  N* data;
  int n, width;

  GPULLS_INLINE N* row(int i) const { return data + i * width - (i * (i + 1) >> 1); }
  GPULLS_INLINE N* rss() const { return row(n) + n; }
  GPULLS_INLINE Index size() const { return Index(n + 1) * width - Index(n) * (n + 1) / 2; }
  GPULLS_INLINE Triangle next() const { return {data + size(), n, width}; }
  GPULLS_INLINE Triangle previous() const { return {data - size(), n, width}; }
  GPULLS_INLINE void clear() const {
    GPULLS_EACH(i, 0, int(size())) data[i] = N(0);
  }
};

struct NoPause {
  GPULLS_INLINE void operator()() const {}
};

// What is known to be zero as a block is folded into a triangle.
enum class Zeros { kNone, kTriangle, kBelowDiagonal };

// sum[p][c] = (column left + p)ᴴ · (column right + c), in one running sum.
template <int P, int C, class N>
GPULLS_INLINE void short_inner_products(Block<N> block, int rows, int left, int right,
                                        N (&sum)[P][C]) {
  // A small tile keeps two sets of sums, or each addition would wait for the one before.
  constexpr int kSets = P * C * Traits<N>::parts < 8 ? 2 : 1;
  N partial[kSets][P][C];
  GPULLS_UNROLL
  for (int i = 0; i < kSets * P * C; ++i) partial[i / (P * C)][i / C % P][i % C] = N(0);
  const N *x = block.column(left), *y = block.column(right);

  auto add_row = [&](int set, Step i) GPULLS_LAMBDA {
    GPULLS_UNROLL
    for (int p = 0; p < P; ++p) {
      const N entry = C > 1 ? loaded_once(x[p * block.stride + i]) : x[p * block.stride + i];
      GPULLS_UNROLL
      for (int c = 0; c < C; ++c) add_inner(partial[set][p][c], entry, y[c * block.stride + i]);
    }
  };
  Step i = 0;
  GPULLS_INNER
  for (; i + kSets <= rows; i += kSets) {
    GPULLS_UNROLL
    for (int set = 0; set < kSets; ++set) add_row(set, i + set);
  }
  if (kSets > 1 && i < rows) add_row(0, i);
  GPULLS_UNROLL
  for (int p = 0; p < P; ++p) {
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      sum[p][c] = kSets > 1 ? partial[0][p][c] + partial[kSets - 1][p][c] : partial[0][p][c];
    }
  }
}

// The rounding errors of a running sum of like terms add up, and would pass for rank.
[[maybe_unused]] constexpr int kRunningSumRows = 32;

template <int P, int C, class N>
GPULLS_OUTLINE void long_inner_products(Block<N> block, int rows, int left, int right,
                                        N (&sum)[P][C]) {
  GPULLS_BY_SHAPE
  for (int first = 0; first == 0 || first < rows;
       first += kRunningSumRows) {  // a share may be empty
    N part[P][C];
    short_inner_products(Block<N>{block.data + first, block.stride},
                         smaller(kRunningSumRows, rows - first), left, right, part);
    for (int p = 0; p < P; ++p) {
      for (int c = 0; c < C; ++c) sum[p][c] = first ? sum[p][c] + part[p][c] : part[p][c];
    }
  }
}

#ifdef __CUDACC__
#define GPULLS_IS_SHORT(rows, stride) (GPULLS_PITCH && (stride) <= kRunningSumRows + 1)
#else
#define GPULLS_IS_SHORT(rows, stride) ((rows) <= kRunningSumRows)
#endif

// The same for any number of rows.
template <int P, int C, class N>
GPULLS_INLINE void inner_products(Block<N> block, int rows, int left, int right, N (&sum)[P][C]) {
  // A GPU takes one of the two ways, by a constant: code that never runs takes time to compile too.
  if (GPULLS_IS_SHORT(rows, block.stride))
    return short_inner_products(block, rows, left, right, sum);
  N total[P][C];  // apart, so that `sum` can live in registers
  long_inner_products(block, rows, left, right, total);
  GPULLS_UNROLL
  for (int i = 0; i < P * C; ++i) sum[i / C][i % C] = total[i / C][i % C];
}

// xᴴ·y
template <class N>
GPULLS_INLINE N dot(const N* x, const N* y, int count) {
  N sum[4] = {};
  int i = 0;
  GPULLS_BY_SHAPE
  for (; i + 4 <= count; i += 4) {
    GPULLS_UNROLL
    for (int set = 0; set < 4; ++set) add_inner(sum[set], x[i + set], y[i + set]);
  }
  GPULLS_BY_SHAPE
  for (; i < count; ++i) add_inner(sum[0], x[i], y[i]);
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

template <class N>
GPULLS_INLINE Real<N> sum_squares(const N* x, int count) {
  return real_part(dot(x, x, count));
}

// The same three, with the rows shared by the team.
template <int C, class N>
GPULLS_INLINE void team_inner_products(Block<N> block, int rows, int left, int right,
                                       N (&sum)[1][C]) {
  const Share own(rows);
  inner_products(Block<N>{block.data + own.first, block.stride}, own.count, left, right, sum);
  GPULLS_UNROLL
  for (int c = 0; c < C; ++c) sum[0][c] = team_sum(sum[0][c]);
}

template <class N>
GPULLS_INLINE N team_dot(const N* x, const N* y, int count) {
  const Share own(count);
  return team_sum(dot(x + own.first, y + own.first, own.count));
}

template <class N>
GPULLS_INLINE Real<N> team_sum_squares(const N* x, int count) {
  const Share own(count);
  return team_sum(sum_squares(x + own.first, own.count));
}

// Kahan's sum, so that the error does not grow with the number of blocks.
template <class N>
GPULLS_INLINE void add_compensated(N& sum, N& lost, N term) {
  term -= lost;
  const N next = sum + term;
  lost = (next - sum) - term;
  sum = next;
}

// y −= factor·x
template <class N>
GPULLS_INLINE void subtract_multiple(N* y, N factor, const N* x, int count) {
  GPULLS_EACH(i, 0, count) subtract_product(y[i], factor, x[i]);
}

template <class N>
GPULLS_INLINE void conjugate_all(N* x, int count) {
  if constexpr (Traits<N>::parts > 1) {
    GPULLS_EACH(i, 0, count) x[i] = conjugate(x[i]);
  }
}

// Calls body(i) for i in [first, end), which lies in [0, limit). To keep a work space in registers,
// NVRTC must unroll every loop, and may not where the bounds depend on an outer loop.
template <class Body>
GPULLS_INLINE void for_range(int first, int end, int limit, Body&& body) {
  GPULLS_INNER
  for (int i = in_registers() ? 0 : first; i < (in_registers() ? limit : end); ++i) {
    if (i >= first && i < end) body(i);
  }
}

// Calls body(first, Constant<size>) for tiles of at most Most that cover [first, end).
template <int Most, class Body>
GPULLS_INLINE void for_tiles(int first, int end, Body&& body) {
  GPULLS_BY_SHAPE
  for (; first < end; first += Most) {
    with_constant<Most>(end - first, [&](auto size) GPULLS_LAMBDA { body(first, size); });
  }
}

// The same, with the tiles dealt out to the team.
template <int Most, class Body>
GPULLS_INLINE void each_tile(int first, int end, Body&& body) {
  GPULLS_EACH(start, first, end, Most) {
    with_constant<Most>(end - start, [&](auto size) GPULLS_LAMBDA { body(start, size); });
  }
}

}  // namespace gpulls
