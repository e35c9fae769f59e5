// Moves a group of problems between the caller's strided arrays and the SIMD lanes.
#pragma once

#include "job.h"
#include "lanes.h"
#include "lookahead.h"

namespace gpulls {
namespace {

// The positions in the batch of the problems in the lanes. Spare lanes repeat the last problem.
template <int L>
struct Positions {
  const Grid& grid;
  int count;
  bool in_line;  // full, and along the last axis alone
  Index position[kMaxAxes][L];

  GPULLS_INLINE explicit Positions(const Grid& grid) : grid(grid) {}

  GPULLS_INLINE void move_to(Index first, int problems) {
    const int last = int(grid.axes) - 1;
    count = problems;
    for (int axis = last; axis > 0; --axis) {
      position[axis][0] = first % grid.shape[axis];
      first /= grid.shape[axis];
    }
    position[0][0] = first;
    in_line = count == L && position[last][0] + L <= grid.shape[last];
    for (int l = 1; !in_line && l < L; ++l) {
      bool carry = l < count;
      for (int axis = last; axis >= 0; --axis) {
        const Index next = position[axis][l - 1] + carry;
        carry = next == grid.shape[axis];
        position[axis][l] = carry ? 0 : next;
      }
    }
  }
};

// What holds an entry of type E for each lane, in a job whose real type is T.
template <class E, class T>
using InLanes = std::conditional_t<Traits<E>::parts == 1, Lanes<T>, Complex<Lanes<T>>>;

// Where each lane's problem starts in one operand.
template <class E, class T>
struct Cursor {
  static constexpr int L = kLanes<T>;
  static constexpr bool kComplex = Traits<E>::parts > 1;
  using N = InLanes<E, T>;
  const Strides& operand;
  bool regular;  // whether the lanes are `step` apart; if not, `listed` has them
  Index step;
  E* first;
  E* listed[L];

  GPULLS_INLINE Cursor(const Positions<L>& group, const Strides& operand)
      : operand(operand),
        regular(true),
        step(operand.batch[group.grid.axes - 1]),
        first(start(group, 0)) {
    if (!group.in_line) list(group);
  }

  GPULLS_INLINE E* start(const Positions<L>& group, int l) const {
    Index offset = group.position[0][l] * operand.batch[0];
    for (int axis = 1; axis < group.grid.axes; ++axis) {
      offset += group.position[axis][l] * operand.batch[axis];
    }
    return static_cast<E*>(operand.data) + offset;
  }

  void list(const Positions<L>& group) {
    step = 0;
    for (int l = 0; l < L; ++l) {
      listed[l] = start(group, l);
      regular = regular && listed[l] == first;
    }
  }

  GPULLS_INLINE E* lane(int l) const { return regular ? first + l * step : listed[l]; }
  GPULLS_INLINE bool broadcast() const { return regular && step == 0; }
  GPULLS_INLINE bool adjacent() const { return step == 1; }

  GPULLS_INLINE N read(Index i = 0, Index j = 0, Index l = 0) const {
    const Index at = operand.at(i, j, l);
    if constexpr (kComplex) {
      return broadcast() ? N(first[at]) : gather_parts(at);
    } else {
      return __builtin_convertvector(load(at), Vector<T, L>);
    }
  }

  GPULLS_INLINE void write(N values, Index i = 0, Index j = 0, Index l = 0) const {
    const Index at = operand.at(i, j, l);
    if constexpr (kComplex) {
      scatter_parts(at, values);
    } else if constexpr (std::is_integral_v<E>) {
      save(at, __builtin_convertvector(values.raw, Vector<std::int32_t, L>));
    } else {
      save(at, values.raw);
    }
  }

  GPULLS_INLINE auto get(Index i = 0) const { return load(operand.at(i)); }
  GPULLS_INLINE void set(const Vector<Index, L>& counts, Index i = 0) const {
    save(operand.at(i), counts);
  }

  // Whichever way the matrix lies in memory.
  template <class Matrix>
  GPULLS_OUTLINE void store(Index top, int rows, int columns, Matrix entry) const {
    constexpr int G = kGranule<E>;
    const bool down = operand.core[0] == 1;
    const int runs = down ? columns : rows, length = down ? rows : columns;
    const Index between = operand.core[down];
    if (length < G || !(down || operand.core[1] == 1)) {
      for (int i = 0; i < rows; ++i) {
        for (int j = 0; j < columns; ++j) write(entry(i, j), top + i, j);
      }
      return;
    }
    T* to[L];
    point(to, operand.at(top));
    for (int run = 0; run < runs; ++run) {
      for (int start = 0; start < length; start += G) {
        const int e = smaller(start, length - G);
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
    if (regular) {
      E* to = first + at;
      const Index pitch = step;
      GPULLS_UNROLL
      for (int l = 0; l < L; ++l) to[l * pitch] = values[l];
    } else {
      for (int l = 0; l < L; ++l) listed[l][at] = values[l];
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

// Copies `count` consecutive entries of each lane's problem, from `at`, to place(0), place(1), ...
template <class E, class T, class Place>
GPULLS_INLINE void load_run(const Cursor<E, T>& from, Index at, int count, Place place) {
  constexpr int G = kGranule<E>;
  T* lane[kLanes<T>];
  from.point(lane, at);
  auto move = [&](Index e) GPULLS_LAMBDA {
    InLanes<E, T> values[G];
    load_granule(lane, e, values);
    GPULLS_UNROLL
    for (int g = 0; g < G; ++g) place(e + g) = values[g];
  };
  for (Index e = 0; e < count - G; e += G) move(e);
  move(count - G);
}

// Copies rows of each lane's problem, from row `top`, whichever way they lie in memory.
// `row_major` lists the offsets in `into` of the entries in row-major order.
template <class E, class T, class N>
void load_matrix(const Cursor<E, T>& from, Index top, int rows, int columns, Strided<N> into,
                 const int* row_major) {
  constexpr int G = kGranule<E>;
  const Index row_stride = from.operand.core[0], column_stride = from.operand.core[1];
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
    load_run(from, at, rows * columns, [=](Index e) -> N& { return into.data[row_major[e]]; });
  } else if (!from.adjacent() && column_stride == 1 && columns >= G) {
    for (int i = 0; i < rows; ++i) {
      load_run(from, at + i * row_stride, columns,
               [=, to = &into(i, 0)](Index j) -> N& { return to[j * across]; });
    }
  } else {
    for (int j = 0; j < columns; ++j) {
      for (int i = 0; i < rows; ++i) {
        const E* const entry = from.first + from.operand.at(top + i, j);
        // With time on the first axis, each row is a stream of its own: too many for the hardware.
        prefetch(reinterpret_cast<std::uintptr_t>(entry) + 2 * kLineBytes);
        into(i, j) = from.read(top + i, j);
      }
    }
  }
}

}  // namespace
}  // namespace gpulls
