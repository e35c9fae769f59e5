// Moves a group of problems between the caller's strided arrays and the SIMD lanes.
#pragma once

#include "job.h"
#include "lanes.h"
#include "lookahead.h"

namespace gpulls {
namespace {

// Where each lane's problem starts in one operand, in entries.
template <int L>
struct Track {
  Strides operand;
  bool regular;  // whether the lanes are `step` apart from `start`; if not, `listed` has them
  Index start, step, listed[L];
};

// The problems in the lanes. Spare lanes repeat the last problem.
template <int L>
struct Positions {
  const Grid& grid;
  const int operands;
  int filled = 0;   // lanes
  Index next = -1;  // the problem after these
  Index ahead = 0;  // how many lie in line along the last axis, from the first of these on
  Index moved = 0;  // along that axis, since the tracks were laid
  Track<L> tracks[kMostOperands];

  Positions(const Grid& grid, int operands) : grid(grid), operands(operands) {
    for (int place = 0; place < operands; ++place) {
      tracks[place].operand = reinterpret_cast<const Strides*>(&grid + 1)[place];
    }
  }

  GPULLS_INLINE void move_to(Index first, int count) {
    if (first == next && count == L && ahead >= 2 * L) {
      ahead -= L, moved += L;
    } else {
      jump_to(first, count);
    }
    next = first + count, filled = count;
  }

 private:
  GPULLS_OUTLINE void jump_to(Index first, int count) {
    const int last = int(grid.axes) - 1;
    Index position[kMaxAxes];
    for (int axis = last; axis > 0; --axis) {
      position[axis] = first % grid.shape[axis];
      first /= grid.shape[axis];
    }
    position[0] = first;
    ahead = count == L ? grid.shape[last] - position[last] : 0;
    moved = 0;
    const bool in_line = ahead >= L;
    for (int l = 0; l < (in_line ? 1 : L); ++l) {
      for (Track<L>* track = tracks; track < tracks + operands; ++track) {
        const Index* const strides = track->operand.batch;
        Index offset = 0;
        for (int axis = 0; axis <= last; ++axis) offset += position[axis] * strides[axis];
        if (l == 0) track->start = offset, track->step = in_line ? strides[last] : 0;
        track->regular = l == 0 || (track->regular && offset == track->start);
        track->listed[l] = offset;
      }
      for (int axis = last; l + 1 < count && ++position[axis] == grid.shape[axis]; --axis) {
        position[axis] = 0;
      }
    }
  }
};

// What holds an entry of type E for each lane, in a job whose real type is T.
template <class E, class T>
using InLanes = std::conditional_t<Traits<E>::parts == 1, Lanes<T>, Complex<Lanes<T>>>;

// Reads and writes the entries of one operand.
template <class E, class T>
struct Cursor {
  static constexpr int L = kLanes<T>;
  static constexpr bool kComplex = Traits<E>::parts > 1;
  using N = InLanes<E, T>;
  const Track<L>& track;
  E* const first;

  GPULLS_INLINE Cursor(const Positions<L>& group, int place)
      : track(group.tracks[place]),
        first(static_cast<E*>(track.operand.data) + (track.start + group.moved * track.step)) {}

  GPULLS_INLINE E* lane(int l) const {
    return first + (track.regular ? l * track.step : track.listed[l] - track.start);
  }
  GPULLS_INLINE bool broadcast() const { return track.regular && track.step == 0; }
  GPULLS_INLINE bool adjacent() const { return track.step == 1; }

  GPULLS_INLINE N read(Index i = 0, Index j = 0, Index l = 0) const {
    const Index at = track.operand.at(i, j, l);
    if constexpr (kComplex) {
      return broadcast() ? N(first[at]) : gather_parts(at);
    } else {
      return __builtin_convertvector(load(at), Vector<T, L>);
    }
  }

  GPULLS_INLINE void write(N values, Index i = 0, Index j = 0, Index l = 0) const {
    const Index at = track.operand.at(i, j, l);
    if constexpr (kComplex) {
      scatter_parts(at, values);
    } else if constexpr (std::is_integral_v<E>) {
      save(at, __builtin_convertvector(values.raw, Vector<std::int32_t, L>));
    } else {
      save(at, values.raw);
    }
  }

  GPULLS_INLINE auto get(Index i = 0) const { return load(track.operand.at(i)); }
  GPULLS_INLINE void set(const Vector<Index, L>& counts, Index i = 0) const {
    save(track.operand.at(i), counts);
  }

  // Whichever way the matrix lies in memory.
  template <class Matrix>
  GPULLS_OUTLINE void store(Index top, int rows, int columns, Matrix entry) const {
    constexpr int G = kGranule<E>;
    const bool down = track.operand.core[0] == 1;
    const int runs = down ? columns : rows, length = down ? rows : columns;
    const Index between = track.operand.core[down];
    if (length < G || !(down || track.operand.core[1] == 1)) {
      for (int i = 0; i < rows; ++i) {
        for (int j = 0; j < columns; ++j) write(entry(i, j), top + i, j);
      }
      return;
    }
    T* to[L];
    point(to, track.operand.at(top));
    for (int run = 0; run < runs; ++run) {
      for (int done = 0; done < length; done += G) {
        const int e = smaller(done, length - G);
        N values[G];
        GPULLS_UNROLL
        for (int g = 0; g < G; ++g) values[g] = entry(down ? e + g : run, down ? run : e + g);
        store_granule(to, run * between + e, values);
      }
    }
  }

  // To the real numbers of each lane, from this entry on.
  GPULLS_INLINE void point(T* (&to)[L], Index at) const {
    GPULLS_UNROLL
    for (int l = 0; l < L; ++l) to[l] = reinterpret_cast<T*>(lane(l) + at);
  }

 private:
  using Raw = Vector<Scalar<E>, L>;

  GPULLS_INLINE Raw load(Index at) const {
    if (broadcast()) return first[at] - Raw{};
    Raw values;
    if (adjacent()) {
      __builtin_memcpy(&values, first + at, sizeof values);
    } else {
      gather(at, values);
    }
    return values;
  }

  template <class Values>
  GPULLS_INLINE void save(Index at, const Values& values) const {
    const auto converted = __builtin_convertvector(values, Raw);
    if (adjacent()) {
      __builtin_memcpy(first + at, &converted, sizeof converted);
    } else {
      scatter(at, converted);
    }
  }

  GPULLS_OUTLINE void gather(Index at, Raw& values) const {
    GPULLS_UNROLL
    for (int l = 0; l < L; ++l) values[l] = lane(l)[at];
  }

  // Spare lanes hold the last problem's answer, and write it again.
  GPULLS_OUTLINE void scatter(Index at, const Raw& values) const {
    if (track.regular) {
      E* to = first + at;
      const Index pitch = track.step;
      GPULLS_UNROLL
      for (int l = 0; l < L; ++l) to[l * pitch] = values[l];
    } else {
      for (int l = 0; l < L; ++l) lane(l)[at] = values[l];
    }
  }

  GPULLS_OUTLINE N gather_parts(Index at) const {
    Raw re, im;
    GPULLS_UNROLL
    for (int l = 0; l < L; ++l) re[l] = lane(l)[at].re, im[l] = lane(l)[at].im;
    return {re, im};
  }

  GPULLS_OUTLINE void scatter_parts(Index at, const N& values) const {
    GPULLS_UNROLL
    for (int l = 0; l < L; ++l) lane(l)[at] = {values.re.raw[l], values.im.raw[l]};
  }
};

template <class N>
GPULLS_INLINE N& at_offset(N* start, int bytes) {
  return *reinterpret_cast<N*>(reinterpret_cast<char*>(start) + bytes);
}

// Copies `count` consecutive entries of each lane, a granule or more, to place(0), place(1), ...
template <class E, class T, class Place>
GPULLS_INLINE void load_lanes(const T* const* lane, int count, Place place) {
  constexpr int G = kGranule<E>;
  auto move = [&](Index e) GPULLS_LAMBDA {
    InLanes<E, T> values[G];
    load_granule(lane, e, values);
    GPULLS_UNROLL
    for (int g = 0; g < G; ++g) place(e + g) = values[g];
  };
  for (Index e = 0; e < count - G; e += G) move(e);
  move(count - G);
}

template <class E, class T, class Place>
GPULLS_INLINE void load_run(const Cursor<E, T>& from, Index at, int count, Place place) {
  T* lane[kLanes<T>];
  from.point(lane, at);
  load_lanes<E>(lane, count, place);
}

// The usual case, with few arguments: lanes that are `step` apart, and a run for each. `offsets` in
// bytes place the entries, which are else consecutive.
template <class E, class N>
GPULLS_OUTLINE void load_packed(const E* first, Index step, int count, N* into,
                                const int* offsets) {
  using T = Scalar<E>;
  const T* lane[kLanes<T>];
  GPULLS_UNROLL
  for (int l = 0; l < kLanes<T>; ++l) lane[l] = reinterpret_cast<const T*>(first + l * step);
  if (!offsets) return load_lanes<E>(lane, count, [=](Index e) -> N& { return into[e]; });
  load_lanes<E>(lane, count, [=](Index e) -> N& { return at_offset(into, offsets[e]); });
}

// Copies rows of each lane's problem, from row `top`, whichever way they lie in memory.
// `row_major` lists the byte offsets in `into` of the entries in row-major order.
template <class E, class T, class N>
GPULLS_OUTLINE void load_matrix(const Cursor<E, T>& from, Index top, int rows, int columns,
                                const Strided<N>& into, const int* row_major) {
  constexpr int G = kGranule<E>;
  const Index row_stride = from.track.operand.core[0], column_stride = from.track.operand.core[1];
  const Index at = top * row_stride, down = into.row_stride, across = into.column_stride;
  if (from.broadcast()) {
    for (int j = 0; j < columns; ++j) {
      const E* const column = from.first + at + j * column_stride;
      N* const to = &into(0, j);
      _Pragma("GCC unroll 4") for (Index i = 0; i < rows; ++i) to[i * down] =
          N(column[i * row_stride]);
    }
  } else if (!from.adjacent() && row_stride == 1 && rows >= G) {
    for (int j = 0; j < columns; ++j) {
      load_run(from, at + j * column_stride, rows,
               [=, to = &into(0, j)](Index i) -> N& { return to[i * down]; });
    }
  } else if (!from.adjacent() && column_stride == 1 && row_stride == columns &&
             rows * columns >= G) {
    load_run(from, at, rows * columns,
             [=](Index e) -> N& { return at_offset(into.data, row_major[e]); });
  } else if (!from.adjacent() && column_stride == 1 && columns >= G) {
    for (int i = 0; i < rows; ++i) {
      load_run(from, at + i * row_stride, columns,
               [=, to = &into(i, 0)](Index j) -> N& { return to[j * across]; });
    }
  } else {
    for (int j = 0; j < columns; ++j) {
      for (int i = 0; i < rows; ++i) {
        const E* const entry = from.first + from.track.operand.at(top + i, j);
        // With time on the first axis, each row is a stream of its own: too many for the hardware.
        prefetch(reinterpret_cast<std::uintptr_t>(entry) + 2 * kLineBytes);
        into(i, j) = from.read(top + i, j);
      }
    }
  }
}

}  // namespace
}  // namespace gpulls
