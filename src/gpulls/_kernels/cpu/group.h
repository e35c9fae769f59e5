// The lanes of a vector as the Group of support/kernel.h: one thread's share of a job.
#pragma once

#include "tile.h"

namespace gpulls {
namespace {

struct Responsive {
  Worker* const worker;
  Index unchecked = 0;  // work since the last checkpoint

  GPULLS_INLINE void stay_responsive(Index work) {
    if ((unchecked += work) < 1 << 16) return;
    unchecked = 0;
    checkpoint(*worker);
  }
};

// Type is that of the job's entries.
template <class Type>
struct Group : Positions<kLanes<Scalar<Type>>>, Responsive {
  using T = Scalar<Type>;
  using N = InLanes<Type, T>;
  using V = Lanes<T>;
  static constexpr int L = kLanes<T>;
  using Counts = Vector<Index, L>;
  template <class E>
  using Cursor = gpulls::Cursor<E, T>;

  // What is kept from one group to the next, for an operand in square brackets.
  struct Stream {
    Tile<T> tile;
    int* offsets;  // for load_matrix
    bool listed;
    bool packed;  // whether a problem's entries are consecutive, by rows
  };

  const Plan plan;
  Stream streams[kMostOperands];
  Lookahead lookahead;

  // Takes the space of the streams from the arena.
  Group(const Grid& job, int operands, Index m, Plan plan, Arena<V>& arena, Worker* worker)
      : Positions<L>(job, operands), Responsive{worker}, plan(plan) {
    const auto* operand = reinterpret_cast<const Strides*>(&job + 1);
    for (int place = 0; place < operands; ++place, ++operand) {
      const Index listed = operand->columns > 1 ? plan.rows * operand->columns : 0;
      const Index vectors = listed * Index(sizeof(int)) / Index(sizeof(V)) + (listed > 0);
      const bool packed =
          operand->core[0] == operand->columns && operand->core[1] == (operand->columns > 1);
      streams[place] = {Tile<T>(job, *operand, m, arena),
                        reinterpret_cast<int*>(arena.take(vectors)), false, packed};
    }
  }

  template <class E, int Place>
  GPULLS_INLINE Cursor<E> at(const Operand<E, Place>&) const {
    return {*this, Place};
  }

  template <class E>
  struct Reader {
    Group& group;
    Stream& stream;
    const Cursor<E> from;

    GPULLS_INLINE Reader(Group& group, AnyOperand operand)
        : group(group), stream(group.streams[operand.place]), from(group, operand.place) {}

    // Prefetches the next group's part, if the problems lie one after another.
    GPULLS_INLINE void expect(Index entries) const {
      if (const Index step = from.track.step; step >= entries && step <= 2 * entries) {
        group.lookahead.follow(from.first, L * step * Index(sizeof(E)));
      }
    }

    GPULLS_INLINE void load(Index first, int rows, int columns, Strided<InLanes<E, T>> into) const {
      if (columns > 1 && !stream.listed) list(columns, into.row_stride, into.column_stride);
      const bool in_order = columns > 1 || into.row_stride == 1;
      if (stream.packed && from.track.step > 1 && rows * columns >= kGranule<E> && in_order) {
        return load_packed(from.first + first * columns, from.track.step, rows * columns, into.data,
                           columns > 1 ? stream.offsets : nullptr);
      }
      if constexpr (std::is_same_v<E, T>) {
        if (const V* series = stream.tile.rows(group, from)) {
          for (int i = 0; i < rows; ++i) into(i, 0).raw = series[first + i].raw;
          return;
        }
      }
      load_matrix(from, first, rows, columns,
                  Strided<InLanes<E, T>>{into.data, into.row_stride, into.column_stride},
                  stream.offsets);
    }

    GPULLS_OUTLINE void list(int columns, Index down, Index across) const {
      for (int i = 0; i < group.plan.rows; ++i) {
        for (int j = 0; j < columns; ++j)
          stream.offsets[i * columns + j] =
              int((i * down + j * across) * Index(sizeof(InLanes<E, T>)));
      }
      stream.listed = true;
    }
  };

  template <class E, int Place>
  GPULLS_INLINE void will_write(const Operand<E, Place>& operand, Index entries) {
    Reader<E>(*this, operand).expect(entries);
  }

  struct Pause {
    Lookahead* lookahead;
    GPULLS_INLINE void operator()() const { lookahead->advance(); }
  };

  GPULLS_INLINE Pause pause() { return {&lookahead}; }

  GPULLS_INLINE static Counts counted(V x) {
    return __builtin_convertvector(__builtin_convertvector(x.raw, Vector<std::int32_t, L>), Counts);
  }
  GPULLS_INLINE static V rounded(Counts x) { return __builtin_convertvector(x, typename V::Raw); }

  // Calls task() for each group of problems that this thread can claim.
  template <class Task>
  GPULLS_INLINE void take_turns(Task task) {
    const Index segment = this->grid.segment, groups_per_segment = (segment + L - 1) / L;
    for (Index index, last; claim(*worker, index, last);) {
      Index start = index / groups_per_segment * segment, within = index % groups_per_segment * L;
      for (; index < last; ++index) {
        this->move_to(start + within, int(smaller(Index(L), segment - within)));
        lookahead.restart();
        task();
        within += L;
        if (within >= segment) start += segment, within = 0;
      }
    }
  }
};

}  // namespace
}  // namespace gpulls
