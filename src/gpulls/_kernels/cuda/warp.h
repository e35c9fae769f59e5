// A warp as the Group of support/kernel.h. layouts.py chooses the GPULLS_ constants.
#pragma once

#include "loads.h"

extern __shared__ __align__(16) double shared_memory[];

namespace gpulls {

constexpr int kWarpSize = 32;

// Which index of a block runs fastest in global memory. GPULLS_ORDERS has two bits for each
// operand.
enum Order { kAcrossProblems, kAlongRows, kDownColumns };

template <class Type>
struct Warp {
  using N = Type;
  using T = Real<N>;
  using Counts = Index;
  static constexpr bool new_matrix = true;

  const Grid& grid;
  const int pitch;  // real numbers from one work space in shared memory to the next
  // A problem has a team, or else lanes that each have its whole work space, in registers.
  const int lanes, lane = threadIdx.x & (lanes - 1);
  const int own_team = threadIdx.x / GPULLS_TEAM;
  Index problem;
  // Past the end of the batch, a team repeats the last problem. Only a first lane writes.
  const bool spare = problem >= grid.problems || lane > 0;

  GPULLS_INLINE Warp(const Grid& grid, Index first_block, int lane_bits, int pitch)
      : grid(grid),
        pitch(pitch),
        lanes(1 << lane_bits),
        problem(((first_block + blockIdx.x) * teams() + own_team) >> lane_bits) {
    problem = smaller(problem, grid.problems - 1);
  }

  GPULLS_INLINE static int teams() { return kWarpSize / GPULLS_TEAM; }

  // Where the team's problem starts in one operand.
  template <class E>
  struct Cursor {
    const Strides& operand;
    const bool spare;
    E* first;

    GPULLS_INLINE Cursor(const Warp& warp, const Strides& operand)
        : operand(operand), spare(warp.spare) {
      Index rest = warp.problem, offset = 0;
      GPULLS_UNROLL
      for (int axis = GPULLS_AXES - 1; axis > 0; --axis) {
        offset += rest % warp.grid.shape[axis] * operand.batch[axis];
        rest /= warp.grid.shape[axis];
      }
      first = static_cast<E*>(operand.data) + (offset + rest * operand.batch[0]);
    }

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

    template <class Matrix>
    GPULLS_INLINE void store(Index top, int rows, int columns, Matrix entry) const {
      GPULLS_EACH(e, 0, rows * columns) {
        write(entry(e / columns, e % columns), top + e / columns, e % columns);
      }
    }
  };

  template <class E, int Place>
  GPULLS_INLINE Cursor<E> at(const Operand<E, Place>& operand) const {
    return {*this, operand};
  }

  template <class E>
  struct Reader {
    const Cursor<E> from;
    const int own_team, pitch, order;

    GPULLS_INLINE Reader(const Warp& warp, AnyOperand operand)
        : from(warp, operand.strides),
          own_team(warp.own_team),
          pitch(warp.pitch),
          order(GPULLS_ORDERS >> 2 * operand.place & 3) {}

    GPULLS_INLINE void expect(Index) const {}

    // Copies rows of every team's problem. The whole warp does so together, a real number each and
    // in the order of global memory, so that its loads coalesce whatever the team.
    GPULLS_INLINE void load(Index first, int count, int columns, Strided<E> into) const {
      if (GPULLS_IN_REGISTERS) return from.rows_from(first).load(GPULLS_ROWS, count, columns, into);
      constexpr int kInFlight = 8;  // loads that each thread starts before it waits for one
      constexpr int kParts = Traits<E>::parts;
      const int rows = GPULLS_ROWS ? GPULLS_ROWS : count, entries = rows * columns;
      const int steps = (teams() * entries * kParts + kWarpSize - 1) / kWarpSize;
      const E* const data = static_cast<const E*>(from.operand.data);
      const Index start = from.first - data + from.operand.at(first);
      T* const first_team = reinterpret_cast<T*>(into.data) - own_team * pitch;
      const int part = threadIdx.x % kParts;
      __syncwarp();
      GPULLS_ROLLED
      for (int step = 0; step < steps; step += kInFlight) {
        T value[kInFlight];
        int place[kInFlight];
        GPULLS_UNROLL
        for (int s = 0; s < kInFlight; ++s) {
          place[s] = -1;
          if (step + s >= steps) continue;
          const unsigned e = ((step + s) * kWarpSize + threadIdx.x) / kParts;
          const int team = order == kAcrossProblems ? e % teams() : e / entries;
          const unsigned entry = order == kAcrossProblems ? e / teams() : e % entries;
          const int i = order == kDownColumns ? entry % rows : entry / columns;
          const int j = order == kDownColumns ? entry / rows : entry % columns;
          const Index at = teams() > 1 ? __shfl_sync(kWholeWarp, start, team * GPULLS_TEAM) : start;
          if (team < teams() && i < count) {
            value[s] =
                __ldg(reinterpret_cast<const T*>(data + (at + from.operand.at(i, j))) + part);
            const int within = int(i * into.row_stride + j * into.column_stride);
            place[s] = team * pitch + within * kParts + part;
          }
        }
        GPULLS_UNROLL
        for (int s = 0; s < kInFlight; ++s) {
          if (place[s] >= 0) first_team[place[s]] = value[s];
        }
      }
      __syncwarp();
    }
  };

  struct Pause {
    GPULLS_INLINE void operator()() const {}
  };
  GPULLS_INLINE Pause pause() const { return {}; }
  GPULLS_INLINE void stay_responsive(Index) const {}
  GPULLS_INLINE static Counts counted(T x) { return int(x); }
  GPULLS_INLINE static T rounded(Counts x) { return T(x); }
};

}  // namespace gpulls
