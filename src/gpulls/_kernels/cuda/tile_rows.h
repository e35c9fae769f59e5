// The rows of a tall problem, read a tile at a time. It does for a warp what support/rows.h does.
//
// With its triangle in registers a thread has whole rows, and a long problem has several threads,
// its lanes. They take tiles in turn, each into a triangle of its own, and then merge those.
#pragma once

#include "../dense/reduce.h"
#include "tile.h"
#include "warp.h"

namespace gpulls {

template <class N>
struct TileRows : Scaling<N> {
  using V = Real<N>;
  using Base = Scaling<N>;
  using Base::work, Base::request, Base::scaled, Base::width;

  Source<Warp<N>>& source;
  const int lanes = source.group.lanes, lane = source.group.lane;
  // Of the rows that this thread has counted in this pass.
  Index present = 0;
  bool negative = false;
  V own_logs = V(0);

  GPULLS_INLINE TileRows(Source<Warp<N>>& source, const Work<N>& work)
      : Base(work), source(source) {}

  // Where these are constants at once, NVRTC spends no time on what they rule out.
  GPULLS_INLINE bool weighs() const {
    return GPULLS_GENERAL ? request.weighted : GPULLS_KNOWN_HAS_WEIGHTS;
  }
  GPULLS_INLINE bool omits() const {
    return GPULLS_GENERAL ? request.omit_nan : GPULLS_KNOWN_OMIT_NAN;
  }

  // Combines the values of a problem's lanes.
  template <class Value, class Combine>
  GPULLS_INLINE Value over_lanes(Value x, Combine combine) const {
    GPULLS_ROLLED
    for (int d = 1; d < lanes; d *= 2) x = combine(x, from_partner(d, x));
    return x;
  }

  GPULLS_INLINE int rows_from(Index first, int most) const {
    if (GPULLS_KNOWN_M && GPULLS_KNOWN_M % most == 0) return most;
    return int(smaller(request.m - first, Index(most)));
  }

  GPULLS_INLINE void fetch(Index first, Tile<N> tile) const {
    const int count = rows_from(first, tile.rows), n = request.n;
    const Matrix<N> a = source.a.from.rows_from(first), b = source.b.from.rows_from(first);
    if (GPULLS_TEAM == 1) {
      a.load(tile.rows, count, request.given(), {tile.slot(request.first_given()), 1, tile.rows});
    } else {
      const bool whole = GPULLS_ROWS > 8 && tile.rows > 1 && count == tile.rows;
      whole ? fetch_by_rows(a, b, tile.rows, tile) : fetch_by_rows(a, b, count, tile);
    }
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      if (by_rows(tile, s)) continue;
      b.column(tile.column(s) - n).load(tile.rows, count, 1, {tile.slot(s), 1, 0});
    }
    if (request.design != Design::kGiven) make_columns(count, tile);
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      if (!source.levels || tile.column(s) < 0) continue;
      GPULLS_UNROLL
      for (int i = 0; i < tile.rows; ++i) {
        if (i < count) tile.slot(s)[i] -= source.levels[tile.column(s)];
      }
    }
  }

  // As in Source. Each thread of a team has loaded the points into its own columns.
  GPULLS_INLINE void make_columns(int count, Tile<N> tile) const {
    GPULLS_UNROLL
    for (int s = GPULLS_SLOTS - 1; s >= 0; --s) {
      if (!by_rows(tile, s)) continue;
      const int c = tile.column(s);
      GPULLS_UNROLL
      for (int i = 0; i < tile.rows; ++i) {
        N& entry = tile.slot(s)[i];
        if (request.design != Design::kPowers) {
          if (c == request.column_of_ones()) entry = N(V(i < count));
          continue;
        }
        const N u = source.scaled_point(tile.slot(GPULLS_TEAM == 1 ? 0 : s)[i]);
        N power = source.unity(u);
        GPULLS_SELDOM
        for (int j = 0; j < c; ++j) power = j ? power * u : u;
        if (c >= 0 && c < request.n) entry = select(i < count, power, N(0));
      }
    }
  }

  // As in support/rows.h.
  GPULLS_INLINE Extent<V> extent() const {
    Extent<V> found;
    GPULLS_ROLLED
    for (Index i = lane + team_rank(); i < request.m; i += lanes * GPULLS_TEAM) {
      const bool is_gap = omits() && !is_number(source.b.from.read(i));
      const bool weightless = weighs() && source.weights.from.read(i) == V(0);
      found.include(source.a.from.read(i), !(is_gap || weightless));
    }
    auto largest = [&](V x) GPULLS_LAMBDA {
      return over_lanes(team_largest(x), [](V y, V z) GPULLS_LAMBDA { return larger(y, z); });
    };
    return {-largest(-found.least), largest(found.most)};
  }

  // Whether a slot may have columns of A.
  GPULLS_INLINE bool by_rows(Tile<N> tile, int s) const {
    return GPULLS_GENERAL || tile.first_column(s) < request.n;
  }

  // Loads those slots a row at a time, so that few lines of the cache are open at once.
  GPULLS_INLINE void fetch_by_rows(Matrix<N> a, Matrix<N> b, int count, Tile<N> tile) const {
    const int n = request.n;
    const N* entry[GPULLS_SLOTS];
    Index step[GPULLS_SLOTS];
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      if (!by_rows(tile, s)) continue;
      const int c = tile.column(s);
      const bool of_a = tile.first_column(s + 1) <= n || c < n;
      const int stored = request.design == Design::kGiven
                             ? c
                             : smaller(larger(c - request.first_given(), 0), request.given() - 1);
      entry[s] = of_a ? a.column(stored).first : b.column(c - n).first;
      step[s] = (of_a ? a.down : b.down) * sizeof(N);
    }
    GPULLS_UNROLL
    for (int i = 0; i < tile.rows; ++i) {
      GPULLS_UNROLL
      for (int s = 0; s < GPULLS_SLOTS; ++s) {
        if (by_rows(tile, s)) tile.slot(s)[i] = N(0);
      }
      if (i >= count) continue;
      GPULLS_UNROLL
      for (int s = 0; s < GPULLS_SLOTS; ++s) {
        if (!by_rows(tile, s)) continue;
        if (s > 0 || tile.column(s) >= 0) tile.slot(s)[i] = load_entry(entry[s]);
        advance(entry[s], step[s]);
      }
    }
  }

  // A bit for each row that is left out for its NaN.
  GPULLS_INLINE unsigned gaps(Tile<N> tile) const {
    if (!omits()) return 0;
    unsigned found = 0;
    GPULLS_UNROLL
    for (int i = 0; i < tile.rows; ++i) {
      bool whole = true;
      GPULLS_UNROLL
      for (int s = 0; s < GPULLS_SLOTS; ++s) whole &= is_number(tile.slot(s)[i]);
      found |= whole ? 0 : 1u << i;
    }
    GPULLS_UNROLL
    for (int d = 1; d < GPULLS_TEAM; d *= 2) found |= from_partner(d, found);
    return found;
  }

  // Reads rows as the factorization wants them: scaled, times √weight, and zero where absent.
  GPULLS_INLINE void load(Index first, Tile<N> tile) {
    // The threads of a team take the weights in turn.
    const int turns = (GPULLS_ROWS + GPULLS_TEAM - 1) / GPULLS_TEAM, rank = team_rank();
    const int count = rows_from(first, GPULLS_ROWS);
    V root[GPULLS_ROWS];
    fetch(first, tile);
    if (weighs()) {
      Matrix<V> weights = source.weights.from.rows_from(first + rank);
      weights.down *= GPULLS_TEAM;
      weights.load(turns, (count - rank + GPULLS_TEAM - 1) / GPULLS_TEAM, 1, {root, 1, 0});
    }
    const unsigned absent = gaps(tile);
    if (weighs()) {
      V* const shared = reinterpret_cast<V*>(tile.passed);
      int counted = 0;
      meet();
      GPULLS_UNROLL
      for (int turn = 0; turn < turns; ++turn) {
        const int i = turn * GPULLS_TEAM + rank;
        const V weight = absent >> i & 1 ? V(0) : root[turn];
        counted += weight != V(0), negative |= weight < V(0);
        if (request.sums_logs && weight != V(0)) own_logs += logarithm(weight);
        root[turn] = square_root(weight) * (scaled ? work.scale[width()] : V(1));
        if (GPULLS_TEAM > 1 && i < GPULLS_ROWS) shared[i] = root[turn];
      }
      present += counted;
      meet();
      if (GPULLS_TEAM > 1) copy_in_runs(shared, root, GPULLS_ROWS, false);
    } else if (omits() && rank == 0) {
      present += larger(count, 0) - __popc(absent);
    }
    if (!(weighs() || omits() || GPULLS_RESCALES)) return;
    GPULLS_UNROLL
    for (int s = 0; s < GPULLS_SLOTS; ++s) {
      const V scale = scaled ? work.scale[larger(tile.column(s), 0)] : V(1);
      GPULLS_UNROLL
      for (int i = 0; i < GPULLS_ROWS; ++i) {
        const N entry = tile.slot(s)[i] * scale;
        tile.slot(s)[i] = weighs() ? select(root[i] == V(0), N(0), entry * root[i])
                                   : select(absent >> i & 1, N(0), entry);
      }
    }
  }

  GPULLS_INLINE void end_pass() {
    Index counted = request.m;
    if (this->may_lack_rows()) {
      // One sum for both: the top bits count the threads that met a negative weight.
      const Index both = over_lanes(team_sum(present + (Index(negative) << 56)),
                                    [](Index x, Index y) GPULLS_LAMBDA { return x + y; });
      counted = both & ((Index(1) << 56) - 1), this->negative_weight = both >> 56;
    }
    if (request.sums_logs) {
      this->logs = over_lanes(team_sum(own_logs), [](V x, V y) GPULLS_LAMBDA { return x + y; });
      own_logs = V(0);
    }
    this->n_obs = V(source.n_obs = counted), present = 0;
  }

  template <class Method>
  GPULLS_INLINE int fold(Triangle<N> triangle, Index first, Zeros = Zeros::kNone) {
    N entries[GPULLS_SLOTS * GPULLS_ROWS];
    const Tile<N> tile{entries, GPULLS_ROWS, width(), work.block.data};
    load(first, tile);
    fold_tile(Method{}, triangle, tile);
    return rows_from(first, GPULLS_ROWS);
  }

  // As Scaling::surveyed says. It is rare, and takes one row at a time to be quick to compile.
  GPULLS_INLINE bool survey() const {
    N entries[GPULLS_SLOTS];
    const Tile<N> row{entries, 1, width(), nullptr};
    V peak[GPULLS_SLOTS + 1];
    GPULLS_UNROLL
    for (int s = 0; s <= GPULLS_SLOTS; ++s) peak[s] = V(0);
    GPULLS_ROLLED
    for (Index i = lane; i - lane < request.m; i += lanes) {
      fetch(i, row);
      V weight = V(i < request.m);
      if (weighs() && i < request.m) weight = source.weights.from.read(i);
      if (gaps(row) || weight == V(0)) continue;
      GPULLS_UNROLL
      for (int s = 0; s < GPULLS_SLOTS; ++s) peak[s] = larger(peak_of(entries[s]), peak[s]);
      if (weighs()) peak[GPULLS_SLOTS] = larger(peak_of(weight), peak[GPULLS_SLOTS]);
    }
    GPULLS_ROLLED
    for (int d = 1; d < lanes; d *= 2) {
      GPULLS_UNROLL
      for (int s = 0; s <= GPULLS_SLOTS; ++s) {
        peak[s] = larger(from_partner(d, peak[s]), peak[s]);
      }
    }
    meet();
    GPULLS_UNROLL
    for (int s = 0; s <= GPULLS_SLOTS; ++s) {
      if (row.column(s) >= 0 && row.column(s) <= width()) work.peak[row.column(s)] = peak[s];
    }
    meet();
    return this->surveyed();
  }

  // As in support/rows.h.
  GPULLS_INLINE void find_misfits(Triangle<N> answers, V* rss, V* lost) {
    const int n = request.n;
    N entries[GPULLS_SLOTS * GPULLS_ROWS];
    const Tile<N> tile{entries, GPULLS_ROWS, width(), work.block.data};
    GPULLS_ROLLED
    for (Index first = 0; first < request.m; first += lanes * GPULLS_ROWS) {
      load(first + lane * GPULLS_ROWS, tile);
      tile.each_pivot(n, [&](int j, int, const N* v) GPULLS_LAMBDA {
        GPULLS_UNROLL
        for (int s = 0; s < GPULLS_SLOTS; ++s) {
          if (tile.first_column(s + 1) <= n) continue;
          const int c = tile.column(s);
          tile.subtract(s, c < n ? N(0) : answers.row(j)[c], v, GPULLS_ROWS);
        }
      });
      tile.each_rhs(n, [&](int k, V sum) GPULLS_LAMBDA { add_compensated(rss[k], lost[k], sum); });
    }
    GPULLS_EACH(k, 0, request.k * GPULLS_IN_REGISTERS) {
      rss[k] = over_lanes(rss[k], [](V x, V y) GPULLS_LAMBDA { return x + y; });
    }
  }
};

// After every few folds the lanes merge their triangles, by halves. Where that is not the end, the
// problem has the whole warp, and the result goes on a stack as in fold_with_stack.
template <class Method, class N>
GPULLS_INLINE void fold_by_lanes(TileRows<N>& rows, const Work<N>& work) {
  const Triangle<N> own = work.triangle;
  const Index m = rows.request.m;
  const int step = rows.lanes * GPULLS_ROWS, size = int(own.size());
  N* top = reinterpret_cast<N*>(shared_memory);
  GPULLS_ROLLED
  for (Index first = 0, finished = 0;; top += size) {
    own.clear();
    const Index end = GPULLS_KNOWN_M ? m : smaller(first + kFoldsPerTriangle * step, m);
    GPULLS_ROLLED
    do {
      rows.template fold<Method>(own, first + rows.lane * GPULLS_ROWS);
    } while ((first += step) < end);
    if (GPULLS_KNOWN_M) return;

    const bool last = first >= m;
    Index carry = ++finished;
    GPULLS_ROLLED
    for (int distance = 1;;) {
      N other[(GPULLS_KNOWN_N + 1) * GPULLS_SLOTS];
      if (distance < rows.lanes) {
        GPULLS_EACH(e, 0, size) other[e] = from_partner(distance, own.data[e]);
        distance *= 2;
      } else if (last ? top != reinterpret_cast<N*>(shared_memory) : carry % 2 == 0) {
        top -= size, carry /= 2;
        GPULLS_EACH(e, 0, size) other[e] = top[e];
      } else {
        break;
      }
      Method::merge(own, Triangle<N>{other, own.n, own.width}, work.block, rows.source.pause());
    }
    if (last) return;
    __syncwarp();
    if (rows.lane == 0) {
      GPULLS_EACH(e, 0, size) top[e] = own.data[e];
    }
    __syncwarp();
  }
}

template <class Method, class N>
GPULLS_INLINE void fold_rows(TileRows<N>& rows, const Work<N>& work) {
  if (GPULLS_IN_REGISTERS) {
    fold_by_lanes<Method>(rows, work);
  } else {
    fold_with_stack<Method>(rows, work);
  }
  rows.end_pass();
}

template <class N>
struct RowsToSolve<Warp<N>> {
  using type = TileRows<N>;
};

}  // namespace gpulls
