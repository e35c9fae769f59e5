// The Group of a kernel that refills its lanes: each takes the next problem when its own has ended.
#pragma once

#include "group.h"

namespace gpulls {
namespace {

template <class Type>
class Seats : public Responsive {
 public:
  using N = typename Group<Type>::N;
  static constexpr int L = Group<Type>::L;

  Seats(const Grid& grid, Worker* worker) : Responsive{worker}, grid_(grid) {}

  template <class Task>
  GPULLS_INLINE void take_turns(Task task) {
    task();
  }

  GPULLS_INLINE bool take(int lane) {
    if (next_ == end_) {
      Index first, last;
      if (!claim(*worker, first, last)) return false;
      next_ = first * L, end_ = smaller(last * L, grid_.problems);
    }
    Index rest = next_++;
    for (Index axis = grid_.axes - 1; axis > 0; --axis) {
      positions_[lane][axis] = rest % grid_.shape[axis];
      rest /= grid_.shape[axis];
    }
    positions_[lane][0] = rest;
    return true;
  }

  GPULLS_INLINE Index offset(const Strides& operand, int lane) const {
    Index found = positions_[lane][0] * operand.batch[0];
    for (Index axis = 1; axis < grid_.axes; ++axis) {
      found += positions_[lane][axis] * operand.batch[axis];
    }
    return found;
  }

  template <class E, int Place>
  GPULLS_INLINE E* entries(const Operand<E, Place>& operand, int lane) const {
    return static_cast<E*>(operand.data) + offset(operand, lane);
  }

  // The same for the problem that is so many later along the last axis, or else the last there.
  template <class E, int Place>
  GPULLS_INLINE E* later(const Operand<E, Place>& operand, int lane, Index steps) const {
    const Index last = grid_.axes - 1, left = grid_.shape[last] - 1 - positions_[lane][last];
    return entries(operand, lane) + smaller(steps, left) * operand.batch[last];
  }

  // Prefetches a series that will be seated soon. The hardware cannot, as the fits lie in between.
  GPULLS_INLINE void look_ahead(const Strides& operand, const double* first, Index m) const {
    const Index between = operand.batch[grid_.axes - 1] * 8, step = operand.core[0] * 8;  // bytes
    const std::uintptr_t later =
        std::uintptr_t(first) + (between == 8 ? 2 * kLineBytes : 8 * between);
    if (between == 8 && later % kLineBytes) return;
    const Index rows = between ? smaller(m, Index(256)) : 0;
    for (Index i = 0; i < rows; i += step == 8 ? kLineBytes / 8 : 1) prefetch(later + i * step);
  }

 private:
  const Grid& grid_;
  Index next_ = 0, end_ = 0;  // of the problems that this thread has claimed
  Index positions_[L][kMaxAxes];
};

}  // namespace
}  // namespace gpulls
