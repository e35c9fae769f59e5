// What a kernel and a back end know of each other.
//
// A kernel is a struct in `kernels`. It derives from the struct in `declared` that is generated
// from kernels.toml, which has its Settings and its Call. It adds:
//   Work<N>                    its work space, made from (settings, plan, arena)
//   cost(settings)             about the cycles of a real problem, to deal problems out to threads
//   plan(settings)             if it takes its rows a block at a time
//   run(group, call, work)     the work on one group of problems: the lanes of a vector, or a warp
//
// A back end gives it a Group, which has:
//   N, Counts                  the number type, and 64-bit integers to match
//   counted(V), rounded(Counts)
//   at(operand)                a cursor on the group's problems, with read(i, j, l),
//                              write(value, i, j, l), store(first, rows, columns, entry), which
//                              writes entry(i, j) to row first + i, get(i), set(counts, i), and
//                              `first`, the address of the first problem's entries
//   Reader<E>                  made from (group, operand) for an operand in square brackets. It has
//                              load(first, rows, columns, into), and expect(entries) to prefetch
//   will_write(operand, size)  the same prefetch, for a large output
//   pause()                    gives what to call between passes: a chance to prefetch
//   stay_responsive(work)      a chance to be interrupted, after so many multiplications a row
//
// A kernel whose problems take unequal times sets kRefills. Then it runs once for each thread, and
// its Group has N, stay_responsive, and in place of the rest:
//   L                          the number of lanes
//   take(lane)                 gives that lane another problem; false if none is left
//   entries(operand, lane)     the address of the entries of that lane's problem
//   offset(operand, lane)      the same, counted in entries from the start of the array
//   look_ahead(operand, at, m) a prefetch of the rows of a later problem than the one `at`
#pragma once

#include "matrix.h"

namespace gpulls {

using float32 = float;
using float64 = double;
using complex64 = Complex<float>;
using complex128 = Complex<double>;

template <class T, class... Types>
constexpr bool kIsOneOf = (kIsOneOf<T, Types> || ...);
template <class T, class Other>
constexpr bool kIsOneOf<T, Other> = false;
template <class T>
constexpr bool kIsOneOf<T, T> = true;

enum { kMostOperands = 30 };
constexpr int kMaxAxes = 6;  // MOST_AXES in jobs.py, which packs the next two

// The problems of a job.
struct Grid {
  Index problems;
  Index segment;  // a group of consecutive problems never crosses a multiple of this
  Index axes, shape[kMaxAxes];
};

// How the entries of an operand of the kind `any` are stored, as in STORED of jobs.py.
enum StoredType { kDoubles, kSingles, kLongIntegers, kIntegers };

// An array over the grid. Strides count entries, and are 0 along an axis that is broadcast.
struct Strides {
  void* data;     // null if absent
  Index columns;  // of an operand in square brackets, and else 0
  Index stored;
  Index core[3];  // within one problem
  Index batch[kMaxAxes];

  GPULLS_INLINE Index at(Index i, Index j = 0, Index l = 0) const {
    return i * core[0] + j * core[1] + l * core[2];
  }
};

// The same with entries of type E, at this place in a signature.
template <class E, int Place>
struct Operand : Strides {};

// An operand of any type and place.
struct AnyOperand {
  const Strides& strides;
  int place;

  template <class E, int Place>
  GPULLS_INLINE AnyOperand(const Operand<E, Place>& operand) : strides(operand), place(Place) {}
};

// What a kernel decides from its settings. On CUDA these are constants.
struct Plan {
  int rows;   // of a block
  int depth;  // of a stack of partial results, which may be cut down to kLeastDepth
  int wide;   // whether it takes the transposed way, for more columns than rows
  // The rest are chosen by the CUDA back end.
  int team = 1;
  int tiled = false;    // whether a block of rows is a tile of registers, and not in the work space
  int rescales = true;  // whether badly scaled problems are solved, or marked kOutOfRange
};

// On CUDA, the way that is not taken would still take long to compile.
#ifdef __CUDACC__
#define GPULLS_IF_WIDE(plan) if constexpr (GPULLS_WIDE)
#define GPULLS_MAY_RESCALE GPULLS_RESCALES
#else
#define GPULLS_IF_WIDE(plan) if ((plan).wide)
#define GPULLS_MAY_RESCALE true
#endif
enum { kLeastDepth = 2 };

struct Kernel {
  static constexpr bool kRefills = false;

  template <class Settings>
  GPULLS_INLINE static Plan plan(const Settings&) {
    return {};
  }
};

// Deals out the work space of a problem. With no `start` it only finds the size.
template <class V>
struct Arena {
  V* start;
  Index size = 0;  // in units of V

  template <class N = V>
  GPULLS_INLINE N* take(Index count) {
    const Index first = size;
    size += count * Index(sizeof(N) / sizeof(V));
    return kOnGpu || start ? reinterpret_cast<N*>(start + first) : nullptr;
  }
};

// In real numbers, for one problem.
template <class K, class N>
GPULLS_INLINE Index work_size(const typename K::Settings& settings, Plan plan) {
  Arena<Real<N>> arena{nullptr};
  [[maybe_unused]] const typename K::template Work<N> work(settings, plan, arena);
  return arena.size;
}

// The kernel's plan, with the deepest stack that fits `room`, or else the least.
template <class K, class N>
GPULLS_INLINE Plan plan_within(const typename K::Settings& settings, Index room) {
  Plan plan = K::plan(settings);
  while (plan.depth > kLeastDepth && work_size<K, N>(settings, plan) > room) --plan.depth;
  return plan;
}

// `status`, or `failure` where a problem that has not failed yet meets the condition.
template <class V>
GPULLS_INLINE V fail_where(Mask<V> condition, Status failure, V status) {
  return select(condition & (status < V(kNonfinite)), V(failure), status);
}

// What to add to each entry of an answer, so that a failure is NaN throughout.
template <class V>
GPULLS_INLINE V blank_unless(Mask<V> sound) {
  return select(sound, V(0), not_a_number<V>());
}

template <class Group, class Operand, class Value>
GPULLS_INLINE void write_once(const Group& group, const Operand& operand, Value value) {
  if (Alone alone{}) group.at(operand).write(value);
}

// Writes values[i] + blank.
template <class Cursor, class N, class V>
GPULLS_INLINE void write_vector(const Cursor& to, int count, const N* values, V blank) {
  to.store(0, count, 1, [=](int i, int) GPULLS_LAMBDA { return values[i] + blank; });
}

// Reads the square part of a triangle.
template <class Cursor, class N>
GPULLS_OUTLINE void read_upper(const Cursor& from, Triangle<N> into) {
  GPULLS_BY_SHAPE
  for (int i = 0; i < into.n; ++i) {
    GPULLS_EACH(j, i, into.n) into.row(i)[j] = from.read(i, j);
  }
}

}  // namespace gpulls
