// With time on the first axis, a group takes half a cache line from each of m distant rows, which
// share too few cache sets to stay for the next group. A tile reads those rows for several groups.
#pragma once

#include "group.h"

namespace gpulls {
namespace {

template <class T>
class Tile {
  using V = Lanes<T>;
  static constexpr int L = kLanes<T>, kGroups = 256 / kVectorBytes, kRowsAhead = 8;

 public:
  // In vectors. It is 0 unless the operand is one series for each problem, and would gain.
  static Index size(const Job& job, Slot slot) {
    const Operand& operand = job.operand[slot];
    const Index m = job.request.m;
    const bool series = job.request.k == 1 && job.form != Form::kKalman;
    const bool distant = operand.batch[job.axes - 1] == 1 && operand.core[0] >= 4 * kGroups * L;
    // Fewer rows stay in the cache after all, and more would overflow it with the tile.
    return series && distant && m >= 1024 && m <= 8192 ? m * kGroups : 0;
  }

  Tile(const Job& job, Slot slot, V* space) : space_(size(job, slot) ? space : nullptr) {}

  // The group's m rows, or null if they must be read where they lie.
  GPULLS_INLINE const V* rows(const Group<L>& group, const Input<T>& from) {
    if (!space_ || !from.adjacent()) return nullptr;
    const Index ahead = groups_ ? from.first - first_ : -1;
    if (ahead >= 0 && ahead < groups_ * L && ahead % L == 0) {
      return space_ + ahead / L * group.job.request.m;
    }
    fill(group, from);
    return space_;
  }

 private:
  void fill(const Group<L>& group, const Input<T>& from) {
    const int last = group.job.axes - 1;
    const Index m = group.job.request.m, stride = from.operand.core[0];
    const int groups =
        int(smaller(Index(kGroups), (group.job.shape[last] - group.position[last][0]) / L));
    first_ = from.first, groups_ = groups;
    V* const to = space_;
    for (Index i = 0; i < m; ++i) {
      const T* const row = from.first + i * stride;
      const auto next = reinterpret_cast<std::uintptr_t>(row) + kRowsAhead * stride * sizeof(T);
      for (int byte = 0; byte <= kGroups * kVectorBytes; byte += kLineBytes) prefetch(next + byte);
      for (int g = 0; g < groups; ++g) {
        typename V::Raw values;
        __builtin_memcpy(&values, row + g * L, sizeof values);
        to[g * m + i] = values;
      }
    }
  }

  V* const space_;
  const T* first_ = nullptr;
  int groups_ = 0;
};

}  // namespace
}  // namespace gpulls
