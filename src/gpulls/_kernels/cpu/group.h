// Moves a group of problems between the caller's strided arrays and the SIMD lanes.
#pragma once

#include "job.h"
#include "lanes.h"
#include "lookahead.h"

namespace gpulls {
namespace {

// The positions in the batch of the problems in the lanes. Spare lanes repeat the last problem.
template <int L>
struct Group {
  const Job& job;
  int count;
  bool in_line;  // full, and along the last axis alone
  Index position[kMaxAxes][L];

  GPULLS_INLINE explicit Group(const Job& job) : job(job) {}

  GPULLS_INLINE void move_to(Index first, int problems) {
    const int last = job.axes - 1;
    count = problems;
    for (int axis = last; axis > 0; --axis) {
      position[axis][0] = first % job.shape[axis];
      first /= job.shape[axis];
    }
    position[0][0] = first;
    in_line = count == L && position[last][0] + L <= job.shape[last];
    for (int l = 1; !in_line && l < L; ++l) {
      bool carry = l < count;
      for (int axis = last; axis >= 0; --axis) {
        const Index next = position[axis][l - 1] + carry;
        carry = next == job.shape[axis];
        position[axis][l] = carry ? 0 : next;
      }
    }
  }
};

// Where each lane's problem starts in one operand, whose entries are of type T, in a job that
// computes with Number.
template <class T, class Number>
struct Cursor {
  static constexpr int L = kLanes<Number>;
  const Operand& operand;
  bool regular;  // whether the lanes are `step` apart; if not, `listed` has them
  Index step;
  T* first;
  T* listed[L];

  GPULLS_INLINE Cursor(const Group<L>& group, Slot slot)
      : operand(group.job.operand[slot]),
        regular(true),
        step(operand.batch[group.job.axes - 1]),
        first(start(group, 0)) {
    if (!group.in_line) list(group);
  }

  GPULLS_INLINE T* start(const Group<L>& group, int l) const {
    Index offset = group.position[0][l] * operand.batch[0];
    for (int axis = 1; axis < group.job.axes; ++axis) {
      offset += group.position[axis][l] * operand.batch[axis];
    }
    return static_cast<T*>(operand.data) + offset;
  }

  void list(const Group<L>& group) {
    step = 0;
    for (int l = 0; l < L; ++l) {
      listed[l] = start(group, l);
      regular = regular && listed[l] == first;
    }
  }

  GPULLS_INLINE T* lane(int l) const { return regular ? first + l * step : listed[l]; }
  GPULLS_INLINE bool broadcast() const { return regular && step == 0; }
  GPULLS_INLINE bool adjacent() const { return step == 1; }

  GPULLS_INLINE Vector<T, L> get(Index at) const {
    if (broadcast()) return first[at] - Vector<T, L>{};
    Vector<T, L> values;
    if (adjacent()) {
      __builtin_memcpy(&values, first + at, sizeof values);
    } else {
      gather(at, values);
    }
    return values;
  }

  template <class Values>
  GPULLS_INLINE void set(Index at, const Values& values) const {
    const auto converted = __builtin_convertvector(values, Vector<T, L>);
    if (adjacent()) {
      __builtin_memcpy(first + at, &converted, sizeof converted);
    } else {
      scatter(at, converted);
    }
  }

  GPULLS_INLINE Lanes<Number> read(Index at) const {
    return __builtin_convertvector(get(at), Vector<Number, L>);
  }

  GPULLS_INLINE void write(Index at, Lanes<Number> values) const {
    if constexpr (std::is_integral_v<T>) {
      set(at, __builtin_convertvector(values.raw, Vector<std::int32_t, L>));
    } else {
      set(at, values.raw);
    }
  }

  GPULLS_OUTLINE void gather(Index at, Vector<T, L>& values) const {
    GPULLS_UNROLL
    for (int l = 0; l < L; ++l) values[l] = lane(l)[at];
  }

  // Spare lanes hold the last problem's answer, and write it again.
  GPULLS_OUTLINE void scatter(Index at, const Vector<T, L>& values) const {
    if (regular) {
      T* to = first + at;
      const Index pitch = step;
      GPULLS_UNROLL
      for (int l = 0; l < L; ++l) to[l * pitch] = values[l];
    } else {
      for (int l = 0; l < L; ++l) listed[l][at] = values[l];
    }
  }
};

template <class T>
using Input = Cursor<T, T>;

// Copies `count` consecutive entries of each lane's problem, from `at`, to place(0), place(1), ...
template <class T, class Place>
GPULLS_INLINE void load_run(const Input<T>& from, Index at, int count, Place place) {
  constexpr int G = kGranule<T>, L = kLanes<T>;
  const T* lane[L];
  GPULLS_UNROLL
  for (int l = 0; l < L; ++l) lane[l] = from.lane(l) + at;
  auto move = [&](Index e) GPULLS_LAMBDA {
    Lanes<T> values[G];
    load_transposed(lane, e, values);
    GPULLS_UNROLL
    for (int g = 0; g < G; ++g) place(e + g) = values[g];
  };
  for (Index e = 0; e < count - G; e += G) move(e);
  move(count - G);
}

// Copies a rows × columns matrix of each lane's problem, whichever way it lies in memory.
// `row_major` lists the offsets in `into` of the entries in row-major order.
template <class T>
void load_matrix(const Input<T>& from, Index at, int rows, int columns, Index row_stride,
                 Index column_stride, Strided<Lanes<T>> into, const int* row_major) {
  using V = Lanes<T>;
  constexpr int G = kGranule<T>;
  const Index down = into.row_stride, across = into.column_stride;
  if (from.broadcast()) {
    for (int j = 0; j < columns; ++j) {
      const T* const column = from.first + at + j * column_stride;
      V* const to = &into(0, j);
      _Pragma("GCC unroll 4") for (Index i = 0; i < rows; ++i) to[i * down] =
          V(column[i * row_stride]);
    }
  } else if (!from.adjacent() && row_stride == 1 && rows >= G) {
    for (int j = 0; j < columns; ++j) {
      load_run(from, at + j * column_stride, rows,
               [=, to = &into(0, j)](Index i) -> V& { return to[i * down]; });
    }
  } else if (!from.adjacent() && column_stride == 1 && row_stride == columns &&
             rows * columns >= G) {
    load_run(from, at, rows * columns, [=](Index e) -> V& { return into.data[row_major[e]]; });
  } else if (!from.adjacent() && column_stride == 1 && columns >= G) {
    for (int i = 0; i < rows; ++i) {
      load_run(from, at + i * row_stride, columns,
               [=, to = &into(i, 0)](Index j) -> V& { return to[j * across]; });
    }
  } else {
    for (int j = 0; j < columns; ++j) {
      for (int i = 0; i < rows; ++i) {
        const Index entry = at + i * row_stride + j * column_stride;
        // With time on the first axis, each row is a stream of its own: too many for the hardware.
        prefetch(reinterpret_cast<std::uintptr_t>(from.first + entry) + 2 * kLineBytes);
        into(i, j) = from.get(entry);
      }
    }
  }
}

// Writes entry(i, j) of each lane's rows × columns matrix, whichever way it lies in memory.
template <class T, class Entry>
GPULLS_OUTLINE void store_matrix(const Cursor<T, T>& to, Index at, int rows, int columns,
                                 Index row_stride, Index column_stride, Entry entry) {
  constexpr int G = kGranule<T>, L = kLanes<T>;
  const bool down = row_stride == 1;
  const int runs = down ? columns : rows, length = down ? rows : columns;
  const Index between = down ? column_stride : row_stride;
  if (length < G || !(down || column_stride == 1)) {
    for (int i = 0; i < rows; ++i) {
      for (int j = 0; j < columns; ++j)
        to.write(at + i * row_stride + j * column_stride, entry(i, j));
    }
    return;
  }
  T* lane[L];
  GPULLS_UNROLL
  for (int l = 0; l < L; ++l) lane[l] = to.lane(l) + at;
  for (int run = 0; run < runs; ++run) {
    for (int start = 0; start < length; start += G) {
      const int e = smaller(start, length - G);
      Lanes<T> values[G];
      GPULLS_UNROLL
      for (int g = 0; g < G; ++g) values[g] = entry(down ? e + g : run, down ? run : e + g);
      store_transposed(lane, run * between + e, values);
    }
  }
}

}  // namespace
}  // namespace gpulls
