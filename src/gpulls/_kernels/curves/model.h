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

template <class Settings>
GPULLS_INLINE Plan block_plan(const Settings& s) {
  return {kOnGpu ? 1 : int(smaller(s.m, Index((even_rows(s.m, kRunningSumRows) + 3) / 4 * 4))), 1,
          false};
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
        stride_((plan.rows + kTurn - 1) / kTurn * kTurn + 1),
        scalars_(arena.take(s.scalars)),
        slots_(arena.take(s.slots * stride_)),
        columns_(arena.take(s.c * s.m + kTurn)) {}

  template <class Call>
  GPULLS_INLINE void prepare(const Call& call) {
    tape_ = static_cast<const int*>(call.tape.data);
    // For the padding, and for a lane that never gets a problem.
    for (int i = 0; i < call.settings.scalars; ++i) scalars_[i] = V(1);
    for (Index i = 0; i < call.settings.c * m_ + kTurn; ++i) columns_[i] = V(1);
    for (Index i = 0; i < call.settings.slots * stride_; ++i) slots_[i] = V(1);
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
    work_out_scalars();
  }

  GPULLS_INLINE V factor(int j) const { return scalars_[tape_[kFactors + j]]; }

  GPULLS_INLINE Block<V> evaluate(Index first, int rows, bool values_alone = false) {
    work_out_rows(tape_[values_alone ? kValuesEnd : kEnd], first, rows);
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

  // A bit of Scalars is set for each operand that is one. The last turn may run into the padding.
  template <int Scalars, class Function>
  GPULLS_INLINE static void sweep(V* to, const V* a, const V* b, const V* c, int rows, Function f) {
    const V first = *a, second = *b, third = *c;
    for (Index i = 0; i < rows; i += kTurn) {
      V found[kTurn];
      GPULLS_UNROLL
      for (int k = 0; k < kTurn; ++k) {
        found[k] = f(Scalars & 1 ? first : a[i + k], Scalars & 2 ? second : b[i + k],
                     Scalars & 4 ? third : c[i + k]);
      }
      GPULLS_UNROLL
      for (int k = 0; k < kTurn; ++k) to[i + k].raw = found[k].raw;
    }
  }

  GPULLS_OUTLINE void work_out_scalars() const {
    for (const Instruction *now = code(0), *end = code(tape_[kScalarsEnd]); now < end; ++now) {
      const V a = scalars_[now->a >> 2], b = scalars_[now->b >> 2], c = scalars_[now->c >> 2];
      switch (now->operation) {
#define GPULLS_CASE(name, value)                 \
  case k_##name:                                 \
    scalars_[now->to >> 2] = do_##name(a, b, c); \
    break;
        GPULLS_EACH_OPERATION(GPULLS_CASE)
#undef GPULLS_CASE
      }
    }
  }

  // The quick operations have a loop for each mix of scalars and rows.
  GPULLS_OUTLINE void work_out_rows(int count, Index first, int rows) const {
    V* const starts[] = {scalars_, slots_, columns_ + first};
    const Index strides[] = {1, stride_, m_};
    auto address = [&](int cell)
                       GPULLS_LAMBDA { return starts[cell & 3] + (cell >> 2) * strides[cell & 3]; };
    auto step = [](int cell) GPULLS_LAMBDA { return int((cell & 3) != kScalar); };
    for (const Instruction *now = code(tape_[kScalarsEnd]), *end = code(count); now < end; ++now) {
      V* const to = address(now->to);
      const V *const a = address(now->a), *const b = address(now->b), *const c = address(now->c);
      const int a_step = step(now->a), b_step = step(now->b), c_step = step(now->c);
      auto run = [&](auto operation, auto f) GPULLS_LAMBDA {
        if constexpr (decltype(operation)::value < k_sqrt) {
          with_constant<8>(8 - a_step - 2 * b_step - 4 * c_step, [&](auto mix) GPULLS_LAMBDA {
            sweep<decltype(mix)::value - 1>(to, a, b, c, rows, f);
          });
        } else {
          for (Index i = 0; i < rows; ++i) to[i] = f(a[i * a_step], b[i * b_step], c[i * c_step]);
        }
      };
      switch (now->operation) {
#define GPULLS_CASE(name, value)                                                               \
  case k_##name:                                                                               \
    run(Constant<k_##name>{}, [](V a, V b, V c) GPULLS_LAMBDA { return do_##name(a, b, c); }); \
    break;
        GPULLS_EACH_OPERATION(GPULLS_CASE)
#undef GPULLS_CASE
      }
    }
  }

  GPULLS_INLINE const Instruction* code(int place) const {
    return reinterpret_cast<const Instruction*>(tape_ + kFactors + n_) + place;
  }

  static constexpr int kTurn = 4;  // rows
  Index m_;
  int n_;
  Step stride_;
  V *scalars_, *slots_, *columns_;
  const int* tape_ = nullptr;
  const double* held_[kLanes<double>] = {};  // whose columns each lane has
};
#endif

}  // namespace gpulls::curves
