// A traced model with its derivatives, for the series in each lane.
//
// The CPU interprets the tape, with each instruction on a whole block of rows. CUDA gets the same
// instructions as source, in the GPULLS_MODEL_ macros, and takes one row at a time. tape.py makes
// both, and describes the tape. Either gives a block with n derivatives and then the values. Each
// derivative is yet to be multiplied by its `factor`, which is the same in all rows.
#pragma once

#include "../support/work.h"
#include "operations.h"

// A loop over the n parameters.
#define GPULLS_FOR(j) \
  GPULLS_BY_SHAPE     \
  for (int j = 0; j < n; ++j)

namespace gpulls::curves {

[[maybe_unused]] constexpr int kMostParameters = 16;

// The number of parameters, which is a constant unless Known is 0.
template <int Known>
struct Order {
  static constexpr int kMost = Known ? Known : kMostParameters;
  int value;
  GPULLS_INLINE operator int() const { return Known ? Known : value; }
};

struct NoPause {
  GPULLS_INLINE void operator()() const {}
};

template <class Settings>
GPULLS_INLINE Plan block_plan(const Settings& s) {
  return {kOnGpu ? 1 : even_rows(s.m, kRunningSumRows), 1, false};
}

#ifdef __CUDACC__
#ifndef GPULLS_MODEL_ROW  // in sizes.cu
#define GPULLS_MODEL_PARAMETERS 1
#define GPULLS_MODEL_SCALARS 1
#define GPULLS_MODEL_SLOTS 3
#define GPULLS_MODEL_NUMBERS 0
#define GPULLS_MODEL_MOVE
#define GPULLS_MODEL_FACTORS 0
#define GPULLS_MODEL_ROW
#endif

template <class V>
class Model {
 public:
  template <class Settings>
  GPULLS_INLINE Model(const Settings&, Plan, Arena<V>&) {}

  template <class Call>
  GPULLS_INLINE void prepare(const Call&) {}

  template <class Group, class Call>
  GPULLS_INLINE void seat(const Group& group, const Call& call, int) {
    columns_ = group.entries(call.columns, 0), numbers_ = group.entries(call.numbers, 0);
    across_ = call.columns.core[0], down_ = call.columns.core[1], along_ = call.numbers.core[0];
  }

  GPULLS_INLINE void move_to(const V* x) {
    GPULLS_UNROLL
    for (int j = 0; j < n; ++j) s[j] = x[j];
    GPULLS_UNROLL
    for (int i = 0; i < GPULLS_MODEL_NUMBERS; ++i) s[n + i] = numbers_[i * along_];
    GPULLS_MODEL_MOVE
  }

  GPULLS_INLINE V factor(int j) const {
    const V factors[] = {GPULLS_MODEL_FACTORS};
    return factors[j];
  }

  GPULLS_INLINE Block<V> evaluate(Index row, int, bool = false) {
    [[maybe_unused]] auto column = [&](int c) GPULLS_LAMBDA {
      return columns_[c * across_ + row * down_];
    };
    GPULLS_MODEL_ROW
    return {out, 1};
  }

 private:
  static constexpr int n = GPULLS_MODEL_PARAMETERS;
  V s[GPULLS_MODEL_SCALARS], out[GPULLS_MODEL_SLOTS];
  const V *columns_, *numbers_;
  Index across_, down_, along_;
};
#else
template <class V>
class Model {
 public:
  template <class Settings>
  GPULLS_INLINE Model(const Settings& s, Plan plan, Arena<V>& arena)
      : m_(s.m),
        n_(int(s.n)),
        stride_(plan.rows | 1),
        scalars_(arena.take(s.scalars)),
        slots_(arena.take(s.slots * stride_)),
        columns_(arena.take(s.c * s.m)) {}

  template <class Call>
  GPULLS_INLINE void prepare(const Call& call) {
    tape_ = static_cast<const int*>(call.tape.data);
    // A lane that never gets a problem works on these.
    for (int i = 0; i < call.settings.scalars; ++i) scalars_[i] = V(1);
    for (Index i = 0; i < call.settings.c * m_; ++i) columns_[i] = V(1);
    for (const double*& from : held_) from = nullptr;
  }

  template <class Group, class Call>
  GPULLS_INLINE void seat(const Group& group, const Call& call, int lane) {
    const double* const numbers = group.entries(call.numbers, lane);
    for (int i = 0; i < call.settings.q; ++i) {
      in_lane(scalars_[n_ + i], lane) = numbers[call.numbers.at(i)];
    }
    const double* const columns = group.entries(call.columns, lane);
    if (columns == held_[lane]) return;
    held_[lane] = columns;
    for (Index c = 0; c < call.settings.c; ++c) {
      for (Index i = 0; i < m_; ++i) {
        in_lane(columns_[c * m_ + i], lane) = columns[call.columns.at(c, i)];
      }
    }
  }

  GPULLS_INLINE void move_to(const V* x) {
    for (int j = 0; j < n_; ++j) scalars_[j] = x[j];
    interpret(0, tape_[kScalarsEnd], 0, 1);
  }

  GPULLS_INLINE V factor(int j) const { return scalars_[tape_[kFactors + j]]; }

  GPULLS_INLINE Block<V> evaluate(Index first, int rows, bool values_alone = false) {
    interpret(tape_[kScalarsEnd], tape_[values_alone ? kValuesEnd : kEnd], first, rows);
    return {slots_, stride_};
  }

 private:
  enum { kScalarsEnd, kValuesEnd, kEnd, kFactors };
  enum { kScalar, kSlot, kColumn };
#define GPULLS_NAME(name, value) k_##name,
  enum Operation { GPULLS_EACH_OPERATION(GPULLS_NAME) };
#undef GPULLS_NAME
  struct Instruction {
    int operation, to, a, b, c;
  };

  GPULLS_OUTLINE void interpret(int from, int end, Index first, int rows) const {
    V* const starts[] = {scalars_, slots_, columns_ + first};
    const Index strides[] = {1, stride_, m_};
    auto address = [&](int place) GPULLS_LAMBDA {
      return starts[place & 3] + (place >> 2) * strides[place & 3];
    };
    auto step = [](int place) GPULLS_LAMBDA { return Index((place & 3) != kScalar); };
    const auto* const all = reinterpret_cast<const Instruction*>(tape_ + kFactors + n_);
    for (const Instruction* now = all + from; now < all + end; ++now) {
      V *to = address(now->to), *const last = to + rows;
      const V *a = address(now->a), *b = address(now->b), *c = address(now->c);
      const Index a_step = step(now->a), b_step = step(now->b), c_step = step(now->c);
      switch (now->operation) {
#define GPULLS_CASE(name, value)                                  \
  case k_##name:                                                  \
    do {                                                          \
      *to = do_##name(*a, *b, *c);                                \
    } while (a += a_step, b += b_step, c += c_step, ++to < last); \
    break;
        GPULLS_EACH_OPERATION(GPULLS_CASE)
#undef GPULLS_CASE
      }
    }
  }

  Index m_;
  int n_;
  Step stride_;
  V *scalars_, *slots_, *columns_;
  const int* tape_ = nullptr;
  const double* held_[kLanes<double>] = {};  // whose columns each lane has
};
#endif

}  // namespace gpulls::curves
