// Moves a group of problems between the caller's strided arrays and the SIMD lanes.
#pragma once

#include "job.h"
#include "lanes.h"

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

// Where each lane's problem starts in one operand, whose entries are of type T.
template <class T, int L>
struct Cursor {
  static constexpr Index kIrregular = Index(1) << 62;
  const Operand& operand;
  int count;
  Index step;  // from lane to lane
  T* lane[L];

  Cursor(const Group<L>& group, Slot slot)
      : operand(group.job.operand[slot]), count(group.count), step(kIrregular) {
    auto start = [&](int l) {
      Index offset = 0;
      for (int axis = 0; axis < group.job.axes; ++axis) {
        offset += group.position[axis][l] * operand.batch[axis];
      }
      return static_cast<T*>(operand.data) + offset;
    };
    T* const first = start(0);
    if (group.in_line) {
      step = operand.batch[group.job.axes - 1];
      GPULLS_UNROLL for (int l = 0; l < L; ++l) lane[l] = first + l * step;
      return;
    }
    step = 0;
    for (int l = 0; l < L; ++l) {
      lane[l] = start(l);
      if (lane[l] != first) step = kIrregular;
    }
  }

  GPULLS_INLINE Vector<T, L> get(Index at) const {
    Vector<T, L> values;
    if (step == 0) return lane[0][at] - Vector<T, L>{};
    if (step == 1) {
      __builtin_memcpy(&values, lane[0] + at, sizeof values);
    } else {
      T gathered[L];
      GPULLS_UNROLL for (int l = 0; l < L; ++l) gathered[l] = lane[l][at];
      __builtin_memcpy(&values, gathered, sizeof values);
    }
    return values;
  }

  template <class Values>
  void set(Index at, const Values& values) const {
    const auto converted = __builtin_convertvector(values, Vector<T, L>);
    if (step == 1) {
      __builtin_memcpy(lane[0] + at, &converted, sizeof converted);
    } else {
      // Spare lanes hold the last problem's answer, and write it again.
      T scattered[L];
      __builtin_memcpy(scattered, &converted, sizeof converted);
      GPULLS_UNROLL for (int l = 0; l < L; ++l) lane[l][at] = scattered[l];
    }
  }
};

template <class T>
using Input = Cursor<T, kLanes<T>>;

GPULLS_INLINE void prefetch(const void* base, Index bytes) {
  // Integer arithmetic, since the address may lie outside the array. A prefetch cannot fault.
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(base) + bytes),
                     0, 2);
}

// Copies `count` consecutive entries of each lane's problem, from `at`, to place(0), place(1), ...
// Meanwhile prefetches the entries `ahead` of them.
template <class T, class Place>
GPULLS_INLINE void load_run(const Input<T>& from, Index at, int count, Index ahead, Place&& place) {
  constexpr int G = kGranule<T>, L = kLanes<T>, kLine = 64 / sizeof(T);
  const T* lane[L];
  GPULLS_UNROLL for (int l = 0; l < L; ++l) lane[l] = from.lane[l] + at;
  auto move = [&](int e) {
    Lanes<T> values[G];
    load_transposed(lane, e, values);
    GPULLS_UNROLL for (int g = 0; g < G; ++g) place(e + g) = values[g];
  };
  int e = 0;
  for (; e + G <= count; e += G) {
    if (e % kLine == 0) {
      GPULLS_UNROLL for (int l = 0; l < L; ++l) prefetch(lane[l], (e + ahead) * Index(sizeof(T)));
    }
    move(e);
  }
  if (e < count) move(count - G);
}

// Copies a rows × columns matrix of each lane's problem, whichever way it lies in memory.
// `row_major` lists the offsets in `into` of the entries in row-major order.
template <class T>
void load_matrix(const Input<T>& from, Index at, int rows, int columns, Index row_stride,
                 Index column_stride, Index ahead, Strided<Lanes<T>> into, const int* row_major) {
  constexpr int G = kGranule<T>;
  const bool transposing = from.step != 0 && from.step != 1;
  if (transposing && row_stride == 1 && rows >= G) {
    for (int j = 0; j < columns; ++j) {
      Lanes<T>* const column = &into(0, j);
      load_run(from, at + j * column_stride, rows, ahead,
               [&](int i) -> Lanes<T>& { return column[i * into.row_stride]; });
    }
  } else if (transposing && column_stride == 1 && row_stride == columns && rows * columns >= G) {
    load_run(from, at, rows * columns, ahead,
             [&](int e) -> Lanes<T>& { return into.data[row_major[e]]; });
  } else if (transposing && column_stride == 1 && columns >= G) {
    for (int i = 0; i < rows; ++i) {
      load_run(from, at + i * row_stride, columns, ahead,
               [&](int j) -> Lanes<T>& { return into(i, j); });
    }
  } else if (from.step == 0) {
    for (int j = 0; j < columns; ++j) {
      const T* const column = from.lane[0] + at + j * column_stride;
      for (int i = 0; i < rows; ++i) into(i, j) = Lanes<T>(column[i * row_stride]);
    }
  } else {
    for (int j = 0; j < columns; ++j) {
      for (int i = 0; i < rows; ++i) {
        const Index entry = at + i * row_stride + j * column_stride;
        // With time on the first axis, each row is a stream of its own: too many for the hardware.
        prefetch(from.lane[0] + entry, 128);
        into(i, j) = from.get(entry);
      }
    }
  }
}

}  // namespace
}  // namespace gpulls
