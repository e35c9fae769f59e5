// Views of work space, and the inner products on them.
#pragma once

#include "team.h"

namespace gpulls {

// Rows of [A | B], stored by columns.
template <class V>
struct Block {
  V* data;
  Index stride;
  GPULLS_INLINE V* column(int j) const { return data + j * stride; }
};

// A matrix stored either way round.
template <class V>
struct Strided {
  V* data;
  Index row_stride, column_stride;
  GPULLS_INLINE V& operator()(int i, int j) const {
    return data[i * row_stride + j * column_stride];
  }
};

// [R | C], n rows of `width` columns, packed. Row i starts at column i. A last row, under C alone,
// holds a sum of squares for each right-hand side.
template <class V>
struct Triangle {
  V* data;
  int n, width;

  GPULLS_INLINE V* row(int i) const { return data + i * width - i * (i + 1) / 2; }
  GPULLS_INLINE V* rss() const { return row(n) + n; }
  GPULLS_INLINE int size() const { return (n + 1) * width - n * (n + 1) / 2; }
  GPULLS_INLINE Triangle next() const { return {data + size(), n, width}; }
  GPULLS_INLINE Triangle previous() const { return {data - size(), n, width}; }
  GPULLS_INLINE void clear() const {
    for (int i : each(0, size())) data[i] = V(0);
  }
};

// sum[p][c] = (column left + p) · (column right + c), in one running sum.
template <int P, int C, class V>
GPULLS_INLINE void short_inner_products(Block<V> block, int rows, int left, int right,
                                        V (&sum)[P][C]) {
  // A small tile keeps two sets of sums, or each addition would wait for the one before.
  constexpr int kSets = P * C < 8 ? 2 : 1;
  V partial[kSets][P][C];
  GPULLS_UNROLL
  for (int i = 0; i < kSets * P * C; ++i) partial[i / (P * C)][i / C % P][i % C] = V(0);
  const V *x = block.column(left), *y = block.column(right);

  auto add_row = [&](int set, Index i) GPULLS_LAMBDA {
    GPULLS_UNROLL
    for (int c = 0; c < C; ++c) {
      const V entry = y[c * block.stride + i];
      GPULLS_UNROLL
      for (int p = 0; p < P; ++p) partial[set][p][c] += x[p * block.stride + i] * entry;
    }
  };
  Index i = 0;
  GPULLS_ROLLED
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

template <int P, int C, class V>
GPULLS_OUTLINE void long_inner_products(Block<V> block, int rows, int left, int right,
                                        V (&sum)[P][C]) {
  GPULLS_ROLLED
  for (int first = 0; first < rows; first += kRunningSumRows) {
    V part[P][C];
    short_inner_products(Block<V>{block.data + first, block.stride},
                         smaller(kRunningSumRows, rows - first), left, right, part);
    for (int p = 0; p < P; ++p) {
      for (int c = 0; c < C; ++c) sum[p][c] = first ? sum[p][c] + part[p][c] : part[p][c];
    }
  }
}

// The same for any number of rows.
template <int P, int C, class V>
GPULLS_INLINE void inner_products(Block<V> block, int rows, int left, int right, V (&sum)[P][C]) {
#ifdef __CUDACC__
  // Only a wide problem has a long block, and code that never runs still takes time to compile.
  if (GPULLS_FORM == 0) return short_inner_products(block, rows, left, right, sum);
#endif
  if (rows <= kRunningSumRows) return short_inner_products(block, rows, left, right, sum);
  V total[P][C];  // apart, so that `sum` can live in registers
  long_inner_products(block, rows, left, right, total);
  GPULLS_UNROLL
  for (int i = 0; i < P * C; ++i) sum[i / C][i % C] = total[i / C][i % C];
}

template <class V>
GPULLS_INLINE V dot(const V* x, const V* y, int count) {
  V sum[4] = {};
  int i = 0;
  GPULLS_ROLLED
  for (; i + 4 <= count; i += 4) {
    GPULLS_UNROLL
    for (int set = 0; set < 4; ++set) sum[set] += x[i + set] * y[i + set];
  }
  GPULLS_ROLLED
  for (; i < count; ++i) sum[0] += x[i] * y[i];
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

// The same two, with the rows shared by the team.
template <int C, class V>
GPULLS_INLINE void team_inner_products(Block<V> block, int rows, int left, int right,
                                       V (&sum)[1][C]) {
  const Share own(rows);
  inner_products(Block<V>{block.data + own.first, block.stride}, own.count, left, right, sum);
  GPULLS_UNROLL
  for (int c = 0; c < C; ++c) sum[0][c] = team_sum(sum[0][c]);
}

template <class V>
GPULLS_INLINE V team_dot(const V* x, const V* y, int count) {
  const Share own(count);
  return team_sum(dot(x + own.first, y + own.first, own.count));
}

// Kahan's sum, so that the error does not grow with the number of blocks.
template <class V>
GPULLS_INLINE void add_compensated(V& sum, V& lost, V term) {
  term -= lost;
  const V next = sum + term;
  lost = (next - sum) - term;
  sum = next;
}

// y −= factor·x
template <class V>
GPULLS_INLINE void subtract_multiple(V* y, V factor, const V* x, int count) {
  for (int i : each(0, count)) y[i] -= factor * x[i];
}

// Calls body(first, Constant<size>) for tiles of at most Most that cover [first, end).
template <int Most, class Body>
GPULLS_INLINE void for_tiles(int first, int end, Body&& body) {
  GPULLS_ROLLED
  for (; first < end; first += Most) {
    with_constant<Most>(end - first, [&](auto size) GPULLS_LAMBDA { body(first, size); });
  }
}

// The same, with the tiles dealt out to the team.
template <int Most, class Body>
GPULLS_INLINE void each_tile(int first, int end, Body&& body) {
  for (int start : each(first, end, Most)) {
    with_constant<Most>(end - start, [&](auto size) GPULLS_LAMBDA { body(start, size); });
  }
}

}  // namespace gpulls
