// A warp as the Group of tasks.h: 32 / GPULLS_TEAM problems, each with its work space in shared
// memory. The GPULLS_ constants are the fields of Variant in variants.py.
#pragma once

#include "../slots.h"
#include "../work.h"

namespace gpulls {

constexpr int kWarpSize = 32;
constexpr int kMaxAxes = 18;  // the Job must fit in 4 KB
using Operand = OperandOf<kMaxAxes>;

// The kernel's one argument: JOB in launch.py.
struct Job {
  Index problems, m, adjoint;
  double noise, rcond, rank_tolerance, gram_tolerance;
  Index shape[kMaxAxes];
  Operand operand[kSlots];
};

// Which index of a block runs fastest in global memory.
enum Order { kAcrossProblems, kAlongRows, kDownColumns };

template <class T>
struct Warp {
  using V = T;
  using Counts = Index;

  const Job& job;
  const Request request;
  const int own_team;
  const Work<V> work;
  Index problem;
  bool spare;  // past the end of the batch: it repeats the last problem, and writes nothing
  Counts n_obs = 0;

  GPULLS_INLINE Warp(const Job& job, T* shared)
      : job(job),
        request{GPULLS_M ? GPULLS_M : job.m,
                GPULLS_N,
                GPULLS_K,
                GPULLS_BLOCK_ROWS,
                GPULLS_DEPTH,
                GPULLS_WEIGHTED != 0,
                GPULLS_OMIT_NAN != 0,
                GPULLS_PENALISED != 0,
                GPULLS_BY_SVD != 0,
                GPULLS_NONNEGATIVE != 0,
                job.adjoint != 0,
                job.noise,
                job.rcond,
                job.rank_tolerance,
                job.gram_tolerance},
        own_team(threadIdx.x / GPULLS_TEAM),
        work(request, Form(GPULLS_FORM), shared + own_team * GPULLS_PITCH) {
    if (work.size > GPULLS_PITCH) __trap();
    problem = Index(blockIdx.x) * teams() + own_team;
    spare = problem >= job.problems;
    if (spare) problem = job.problems - 1;
  }

  GPULLS_INLINE static int teams() { return kWarpSize / GPULLS_TEAM; }

  // Where the team's problem starts in one operand.
  template <class E>
  struct Cursor {
    const Operand& operand;
    const bool spare;
    E* first;

    GPULLS_INLINE Cursor(const Warp& warp, Slot slot)
        : operand(warp.job.operand[slot]), spare(warp.spare) {
      Index rest = warp.problem, offset = 0;
      GPULLS_UNROLL
      for (int axis = GPULLS_AXES - 1; axis > 0; --axis) {
        offset += rest % warp.job.shape[axis] * operand.batch[axis];
        rest /= warp.job.shape[axis];
      }
      first = static_cast<E*>(operand.data) + (offset + rest * operand.batch[0]);
    }

    GPULLS_INLINE E get(Index at) const { return first[at]; }
    GPULLS_INLINE void set(Index at, E value) const {
      if (!spare) first[at] = value;
    }
    GPULLS_INLINE V read(Index at) const { return V(get(at)); }
    GPULLS_INLINE void write(Index at, V value) const { set(at, E(value)); }
  };

  // Copies rows of every team's problem, from row `first`. The whole warp does so together, in the
  // order of global memory, so that its loads coalesce whatever the team.
  GPULLS_INLINE void load_rows(const Cursor<T>& from, int order, Index first, int count,
                               int columns, Index column_stride, Strided<T> into) const {
    constexpr int kInFlight = 8;  // loads that each thread starts before it waits for one
    const int rows = GPULLS_BLOCK_ROWS, entries = rows * columns;
    const int steps = (teams() * entries + kWarpSize - 1) / kWarpSize;
    const Index row_stride = from.operand.core[0];
    const T* const data = static_cast<const T*>(from.operand.data);
    const Index start = from.first - data + first * row_stride;
    T* const first_team = into.data - own_team * GPULLS_PITCH;
    __syncwarp();
    GPULLS_ROLLED
    for (int step = 0; step < steps; step += kInFlight) {
      T value[kInFlight];
      int place[kInFlight];
      GPULLS_UNROLL
      for (int s = 0; s < kInFlight; ++s) {
        place[s] = -1;
        if (step + s >= steps) continue;
        const unsigned e = (step + s) * kWarpSize + threadIdx.x;
        const int team = order == kAcrossProblems ? e % teams() : e / entries;
        const unsigned entry = order == kAcrossProblems ? e / teams() : e % entries;
        const int i = order == kDownColumns ? entry % rows : entry / columns;
        const int j = order == kDownColumns ? entry / rows : entry % columns;
        const Index at = teams() > 1 ? __shfl_sync(kWholeWarp, start, team * GPULLS_TEAM) : start;
        if (team < teams() && i < count) {
          value[s] = __ldg(data + (at + i * row_stride + j * column_stride));
          place[s] = team * GPULLS_PITCH + int(i * into.row_stride + j * into.column_stride);
        }
      }
      GPULLS_UNROLL
      for (int s = 0; s < kInFlight; ++s) {
        if (place[s] >= 0) first_team[place[s]] = value[s];
      }
    }
    __syncwarp();
  }

  template <class Entry>
  GPULLS_INLINE void store_rows(const Cursor<T>& to, Index first, int rows, int columns,
                                Index column_stride, Entry entry) const {
    for (int e : each(0, rows * columns)) {
      const int i = e / columns, j = e % columns;
      to.write((first + i) * to.operand.core[0] + j * column_stride, entry(i, j));
    }
  }

  struct Pause {
    GPULLS_INLINE void operator()() const {}
  };
  GPULLS_INLINE Pause pause() const { return {}; }
  GPULLS_INLINE void stay_responsive() const {}
  GPULLS_INLINE V present() const { return V(n_obs); }

  struct Source {
    Warp& warp;
    const Cursor<T> a{warp, kA}, b{warp, kB}, weights{warp, kWeights};

    GPULLS_INLINE explicit Source(Warp& warp) : warp(warp) {}
    GPULLS_INLINE Pause pause() const { return {}; }

    GPULLS_INLINE void fetch(Index first, int count, Strided<V> into, V* weight) const {
      warp.load_rows(a, GPULLS_A_ORDER, first, count, GPULLS_N, a.operand.core[1], into);
      into.data = &into(0, GPULLS_N);
      if (GPULLS_K) warp.load_rows(b, GPULLS_B_ORDER, first, count, GPULLS_K, b.operand.rhs, into);
      if (GPULLS_WEIGHTED) {
        warp.load_rows(weights, GPULLS_WEIGHTS_ORDER, first, count, 1, 0, {weight, 1, 0});
      }
    }

    GPULLS_INLINE void tally(V present, bool restart) const {
      warp.n_obs = (restart ? 0 : warp.n_obs) + int(present);
    }
  };

  struct Column {
    const Warp& warp;
    const Cursor<T>& b;
    GPULLS_INLINE void operator()(Index first, int count, V* into) const {
      warp.load_rows(b, GPULLS_B_ORDER, first, count, 1, 0, {into, 1, 0});
    }
  };
  GPULLS_INLINE Column column(const Cursor<T>& b) const { return {*this, b}; }
};

}  // namespace gpulls
