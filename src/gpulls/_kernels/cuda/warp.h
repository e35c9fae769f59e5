// A warp as the Group of support/kernel.h.
#pragma once

#include "loads.h"

extern __shared__ __align__(16) double shared_memory[];

namespace gpulls {

constexpr int kWarpSize = 32;

template <class Type>
struct Warp {
  using N = Type;
  using T = Real<N>;
  using Counts = Index;

  const Grid& grid;
  // A problem has a team, or else lanes that each have its whole work space, in registers.
  const int lanes, lane = threadIdx.x & (lanes - 1);
  const int own_team = threadIdx.x / GPULLS_TEAM;
  Index problem;
  // Past the end of the batch, a team repeats the last problem. Only a first lane writes.
  const bool spare = problem >= grid.problems || lane > 0;

  GPULLS_INLINE Warp(const Grid& grid, Index first_block, int lane_bits)
      : grid(grid),
        lanes(1 << lane_bits),
        problem(((first_block + blockIdx.x) * teams() + own_team) >> lane_bits) {
    problem = smaller(problem, grid.problems - 1);
  }

  GPULLS_INLINE static int teams() { return kWarpSize / GPULLS_TEAM; }

  // Where the team's problem starts in one operand.
  GPULLS_INLINE Index offset(const Strides& operand, int = 0) const {
    Index rest = problem, found = 0;
    GPULLS_UNROLL
    for (int axis = GPULLS_AXES - 1; axis > 0; --axis) {
      found += rest % grid.shape[axis] * operand.batch[axis];
      rest /= grid.shape[axis];
    }
    return found + rest * operand.batch[0];
  }

  template <class E>
  struct Cursor {
    const Strides& operand;
    const bool spare;
    E* first;

    GPULLS_INLINE Cursor(const Warp& warp, const Strides& operand)
        : operand(operand),
          spare(warp.spare),
          first(static_cast<E*>(operand.data) + warp.offset(operand)) {}

    GPULLS_INLINE Matrix<E> rows_from(Index i) const {
      return {first + operand.at(i), operand.core[0], operand.core[1]};
    }
    GPULLS_INLINE E get(Index i = 0) const { return first[operand.at(i)]; }
    GPULLS_INLINE void set(E value, Index i = 0) const { write(value, i); }
    GPULLS_INLINE auto read(Index i = 0, Index j = 0, Index l = 0) const {
      if constexpr (Traits<E>::parts > 1) {
        return first[operand.at(i, j, l)];
      } else {
        return T(first[operand.at(i, j, l)]);
      }
    }
    template <class Value>
    GPULLS_INLINE void write(Value value, Index i = 0, Index j = 0, Index l = 0) const {
      if (!spare) first[operand.at(i, j, l)] = E(value);
    }

    template <class Entry>
    GPULLS_INLINE void store(Index top, int rows, int columns, Entry entry) const {
      const Barriers barriers;
      if (!spare) rows_from(top).store(rows, columns, entry);
    }
  };

  template <class E, int Place>
  GPULLS_INLINE Cursor<E> at(const Operand<E, Place>& operand) const {
    return {*this, operand};
  }

  // A team has one lane, and one problem for it.
  static constexpr int L = 1;
  int turns = spare;
  GPULLS_INLINE bool take(int) { return !turns++; }
  template <class E, int Place>
  GPULLS_INLINE E* entries(const Operand<E, Place>& operand, int) const {
    return at(operand).first;
  }
  GPULLS_INLINE void look_ahead(const Strides&, const double*, Index) const {}

  template <class E>
  struct Reader {
    const Cursor<E> from;

    GPULLS_INLINE Reader(const Warp& warp, AnyOperand operand) : from(warp, operand.strides) {}

    GPULLS_INLINE void expect(Index) const {}

    GPULLS_INLINE void load(Index first, int count, int columns, Strided<E> into) const {
      const Matrix<E> rows = from.rows_from(first);
      if (GPULLS_IN_REGISTERS) return rows.load(GPULLS_ROWS, count, columns, into);
      const Barriers barriers;
      rows.each_entry(count, columns, [&](int i, int j, const E* at) GPULLS_LAMBDA {
        into(i, j) = load_entry(at);
      });
    }
  };

  GPULLS_INLINE void will_write(AnyOperand, Index) const {}

  GPULLS_INLINE NoPause pause() const { return {}; }
  GPULLS_INLINE void stay_responsive(Index) const {}
  GPULLS_INLINE static Counts counted(T x) { return int(x); }
  GPULLS_INLINE static T rounded(Counts x) { return T(x); }
};

}  // namespace gpulls
