// A block of rows of [A | B] in the registers of a team, and its fold into a triangle.
//
// The columns are dealt out in turn, so each thread has one in each of GPULLS_SLOTS slots. The last
// slot is full and the first may not be, as the columns that are finished first cost least. A
// thread writes its own columns of the triangle alone.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/householder.h"
#include "loads.h"

// With bounds that depend on an outer loop, NVRTC may unroll only part of a loop.
#define GPULLS_SLOTS_FROM(s, first)      \
  GPULLS_UNROLL                          \
  for (int s = 0; s < GPULLS_SLOTS; ++s) \
    if (s >= (first))

namespace gpulls {

template <class N>
struct Tile {
  using V = Real<N>;

  N* entries;  // GPULLS_SLOTS × rows
  int rows, width;
  N* passed;           // shared by the team, for one column
  int first = 0;       // the columns before this are zero
  bool upper = false;  // whether it is zero below its diagonal, for a thread that has every column

  GPULLS_INLINE N* slot(int s) const { return entries + s * rows; }
  // Negative where the first slot is empty.
  GPULLS_INLINE int first_column(int s) const { return width - (GPULLS_SLOTS - s) * GPULLS_TEAM; }
  GPULLS_INLINE int column(int s) const { return first_column(s) + team_rank(); }
  GPULLS_INLINE int rows_at(int j) const { return upper ? j + 1 : rows; }

  // Calls step(j, s, v) for each column j of A. It is in slot s of its owner, and v is a copy.
  template <class Step>
  GPULLS_INLINE void each_pivot(int n, Step step) const {
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      const int end = smaller(first_column(s + 1), n);
      if (GPULLS_TEAM == 1) {
        if (s >= first && s < n) step(s, s, slot(s));
        continue;
      }
      if (end <= 0 || first_column(s) >= n) continue;
      GPULLS_ROLLED
      for (int j = larger(first_column(s), first); j < end; ++j) {
        meet();
        if (column(s) == j) copy_in_runs(slot(s), passed, rows, true);
        meet();
        N v[GPULLS_ROWS];
        copy_in_runs(passed, v, rows, false);
        step(j, s, v);
      }
    }
  }

  // vᴴ times the columns from slot `own` on. Where those are few, two sums halve the wait.
  GPULLS_INLINE void products(const N* v, int own, int count, N* dots) const {
    const bool two = GPULLS_TEAM > 1 && (GPULLS_SLOTS - own) * Traits<N>::parts < 4;
    N odd[GPULLS_SLOTS];
    GPULLS_UNROLL
    for (int i = 0; i < count; ++i) {
      GPULLS_SLOTS_FROM(s, own) {
        if (i == 0) dots[s] = odd[s] = N(0);
        add_inner(two && i % 2 ? odd[s] : dots[s], v[i], slot(s)[i]);
        if (two && i == count - 1) dots[s] += odd[s];
      }
    }
  }

  GPULLS_INLINE void subtract(int s, N factor, const N* v, int count) const {
    GPULLS_UNROLL
    for (int i = 0; i < count; ++i) subtract_product(slot(s)[i], factor, v[i]);
  }

  // Calls use(k, its sum of squares) for this thread's columns of B.
  template <class Use>
  GPULLS_INLINE void each_rhs(int n, Use use) const {
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      if (first_column(s + 1) <= n) continue;
      V squares(0);
      GPULLS_UNROLL
      for (int i = 0; i < rows; ++i) add_square(squares, slot(s)[i]);
      if (column(s) >= n) use(column(s) - n, squares);
    }
  }

  GPULLS_INLINE void add_squares(Triangle<N> triangle) const {
    each_rhs(triangle.n, [&](int k, V squares) GPULLS_LAMBDA { triangle.rss()[k] += N(squares); });
  }
};

// As Householder::fold, a reflector at a time.
template <class N>
GPULLS_INLINE void fold_tile(Householder, Triangle<N> triangle, Tile<N> tile) {
  using V = Real<N>;
  tile.each_pivot(triangle.n, [&](int j, int own, const N* v) GPULLS_LAMBDA {
    const int count = tile.rows_at(j);
    N* const row = triangle.row(j);
    const V diagonal = real_part(row[j]);
    const int next = own + (GPULLS_TEAM == 1);
    // Each step takes every slot, so that their waits overlap.
    N top[GPULLS_SLOTS], w[GPULLS_SLOTS];
    GPULLS_SLOTS_FROM(s, next) top[s] = row[s > own ? tile.column(s) : larger(tile.column(s), j)];
    tile.products(v, own, count, w);
    const V squares = from_rank(j - tile.first_column(own), real_part(w[own]));
    const V norm = Reflector<N>::norm_of(diagonal, squares);
    const auto reflector = Reflector<N>::between(diagonal, norm);
    // The new top is (diagonal·top + vᴴ·y) / norm. Tiles are short and so folds are many, and as a
    // correction to the old one it adds a third of the error that Reflector::reflect does.
    const V reciprocal = reflector.head * reflector.gain;
    const V growth = squares * (norm * reflector.gain);  // norm − diagonal
    GPULLS_SLOTS_FROM(s, next) {
      const N change = top[s] * -growth + w[s];
      w[s] = (top[s] * reflector.head + w[s]) * reflector.gain;
      top[s] += change * reciprocal;
    }
    meet();
    GPULLS_SLOTS_FROM(s, own) {
      const int c = tile.column(s);
      if (s > own || c >= j) row[c] = s > own || c > j ? top[s] : N(norm);
    }
    // What becomes of a column up to j in the tile does not matter.
    GPULLS_SLOTS_FROM(s, next) tile.subtract(s, w[s], v, count);
  });
  tile.add_squares(triangle);
}

// As Cholesky::fold.
template <class N>
GPULLS_INLINE void fold_tile(Cholesky, Triangle<N> gram, Tile<N> tile) {
  tile.each_pivot(gram.n, [&](int j, int own, const N* v) GPULLS_LAMBDA {
    N dots[GPULLS_SLOTS];
    tile.products(v, own, tile.rows, dots);
    GPULLS_SLOTS_FROM(s, own) {
      if (s > own || tile.column(s) >= j) gram.row(j)[tile.column(s)] += dots[s];
    }
  });
  tile.add_squares(gram);
}

// Folds the rows of `other`. In shared memory, short tiles keep this rare step quick to compile.
template <class N>
GPULLS_INLINE void fold_as_tiles(Triangle<N> into, Triangle<N> other, N* passed) {
  const int rows = GPULLS_IN_REGISTERS ? GPULLS_KNOWN_N
                   : GPULLS_ROWS < 8   ? GPULLS_ROWS
                                       : GPULLS_ROWS / 2;
  N entries[GPULLS_SLOTS * rows];
  GPULLS_SELDOM
  for (int first = 0; first < other.n; first += rows) {
    const Tile<N> tile{entries, rows, other.width, passed, first, bool(GPULLS_IN_REGISTERS)};
    GPULLS_UNROLL
    for (int i = 0; i < rows; ++i) {
      const int r = first + i;
      GPULLS_UNROLL
      for (int s = 0; s < GPULLS_SLOTS; ++s) {
        // Any entry that is there will do to load, which saves a branch.
        const bool stored = r < other.n && tile.column(s) >= r;
        const N entry = other.data[stored ? other.row(r) - other.data + tile.column(s) : 0];
        tile.slot(s)[i] = select(stored, entry, N(0));
      }
    }
    meet();
    fold_tile(Householder{}, into, tile);
  }
  meet();
}

}  // namespace gpulls
