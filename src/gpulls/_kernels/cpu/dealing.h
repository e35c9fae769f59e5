// The two passes of a counting sort, which deals the rows of a table out by their keys.
#pragma once

#include <cstdint>

#include "../support/number.h"

namespace gpulls {

// Keys from `least` on. One that is out of range, as the caller's thread has changed it, is
// skipped.
struct Keys {
  const Index* values;
  Index rows, least, bound;

  std::uint64_t code(Index row) const { return std::uint64_t(values[row]) - std::uint64_t(least); }
};

inline void count_keys(Keys keys, std::int32_t* counts) {
  for (Index row = 0; row < keys.rows; ++row) {
    if (const auto code = keys.code(row); code < std::uint64_t(keys.bound)) ++counts[code];
  }
}

// `cursors` has the next place for each key, and the rows count from `first`.
inline void deal_rows(Keys keys, std::int32_t* cursors, Index first, std::int32_t* order,
                      Index places) {
  constexpr Index kAhead = 16;
  for (Index row = 0; row < keys.rows; ++row) {
    const auto code = keys.code(row),
               later = keys.code(row + kAhead < keys.rows ? row + kAhead : row);
    if (later < std::uint64_t(keys.bound)) __builtin_prefetch(order + cursors[later], 1);
    if (code < std::uint64_t(keys.bound) && cursors[code] < places) {
      order[cursors[code]++] = std::int32_t(first + row);
    }
  }
}

}  // namespace gpulls
