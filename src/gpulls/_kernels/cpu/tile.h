// With time on the first axis, a group takes half a cache line from each of m distant rows, which
// share too few cache sets to stay for the next group. A tile reads those rows for several groups.
#pragma once

#include "cursor.h"

namespace gpulls {
namespace {

template <class T>
class Tile {
  using V = Lanes<T>;
  static constexpr int L = kLanes<T>, kGroups = 256 / kVectorBytes, kRowsAhead = 8;

 public:
  Tile() = default;

  // It takes no space unless the operand is one series for each problem, and would gain.
  Tile(const Grid& grid, const Strides& operand, Index m, Arena<V>& arena) : m_(m) {
    const bool distant = operand.batch[grid.axes - 1] == 1 && operand.core[0] >= 4 * kGroups * L;
    // Fewer rows stay in the cache after all, and more would overflow it with the tile.
    if (operand.columns == 1 && distant && m >= 1024 && m <= 8192) space_ = arena.take(m * kGroups);
  }

  // The group's m rows, or null if they must be read where they lie.
  GPULLS_INLINE const V* rows(const Positions<L>& group, const Cursor<T, T>& from) {
    if (!space_ || !from.adjacent()) return nullptr;
    const Index ahead = groups_ ? from.first - first_ : -1;
    if (ahead >= 0 && ahead < groups_ * L && ahead % L == 0) {
      return space_ + ahead / L * m_;
    }
    fill(group, from);
    return space_;
  }

 private:
  void fill(const Positions<L>& group, const Cursor<T, T>& from) {
    const Index m = m_, stride = from.track.operand.core[0];
    const int groups = int(smaller(Index(kGroups), group.ahead / L));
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

  V* space_ = nullptr;
  Index m_ = 0;
  const T* first_ = nullptr;
  int groups_ = 0;
};

}  // namespace
}  // namespace gpulls
