// Order statistics of sizes from 0 up, which are infinite for the rows that do not count.
//
// Nothing is moved: each pass counts the sizes up to a pivot, and narrows the range that holds the
// one that is wanted. A guess decides only how many passes that takes.
#pragma once

#include "team.h"

namespace gpulls {

[[maybe_unused]] constexpr double kNormalMedian = 0.6744897501960817;  // of |z|

template <class V>
struct Bracket {
  V high, up_to;            // a size, and the weight of the rows up to it, which is enough
  V low{0.0}, before{0.0};  // the weight of those below `low` is not
  V next = infinity<V>();   // the size after `high`

  // A thread with no team may go its own way.
  GPULLS_INLINE bool goes_on(Mask<V>& is_open) const {
    is_open = is_open & (low < high);
    return team_size() > 1 ? any(is_open) : any_lane(is_open);
  }

  // By interpolation, but by halving in every fourth pass. `reach` is a weight past the one needed.
  GPULLS_INLINE V pivot(int pass, V guess, V needed, V reach) const {
    const V share = pass % 4 == 3 ? V(0.5) : (needed - before) / (up_to - before);
    V found = pass ? low + (high - low) * share : guess;
    if (pass % 4 != 3) found = smaller(low * reach / before, found);  // past outliers
    return select((found >= low) & (found < high), found, low);
  }

  template <class Size, class Weight>
  GPULLS_INLINE void narrow(Index m, V pivot, V needed, Mask<V> is_open, Size size, Weight weight) {
    V count(0), below(0), above = infinity<V>();
    GPULLS_ROLLED
    for (Index i = team_rank(); i < m; i += team_size()) {
      const V own = size(i);
      const Mask<V> is_below = own <= pivot;
      count += select(is_below, weight(i), V(0));
      below = larger(select(is_below, own, V(0)), below);
      above = smaller(select(is_below, infinity<V>(), own), above);
    }
    count = team_sum(count), below = team_largest(below), above = -team_largest(-above);
    const Mask<V> falls = is_open & (count >= needed), rises = is_open & !falls;
    high = select(falls, below, high), next = select(falls, above, next);
    up_to = select(falls, count, up_to);
    low = select(rises, above, low), before = select(rises, count, before);
  }
};

// The two sizes in the middle, which are one for an odd number of rows.
template <class V>
struct Median {
  V lower, upper;
  GPULLS_INLINE V value() const { return (lower + upper) * V(0.5); }
};

template <class V, class Size>
GPULLS_INLINE Median<V> median(Index m, V n_obs, V largest, V guess, Mask<V> is_open, Size size) {
  const V half = n_obs * V(0.5);  // the middle one has a rank of half or half + 1/2
  Bracket<V> range{largest, n_obs};
  GPULLS_ROLLED
  for (int pass = 0; is_open = is_open & (range.up_to >= half + V(1)), range.goes_on(is_open);
       ++pass) {
    const V pivot = range.pivot(pass, guess, half, half + V(1));
    range.narrow(m, select(range.before + V(1) < half, pivot, range.low), half, is_open, size,
                 [](Index) GPULLS_LAMBDA { return V(1); });
  }
  return {range.high, select(range.up_to == half, range.next, range.high)};
}

// The least size up to which the weights add up to what is needed. `all` has the largest and the
// total, and `usual` is the weight of a row.
template <class V, class Size, class Weight>
GPULLS_INLINE V weighted_quantile(Index m, Bracket<V> all, V needed, V usual, V guess,
                                  Mask<V> is_open, Size size, Weight weight) {
  GPULLS_ROLLED
  for (int pass = 0; all.goes_on(is_open); ++pass) {
    const V pivot = all.pivot(pass, guess, needed, needed + usual);
    all.narrow(m, select(all.before + usual < needed, pivot, all.low), needed, is_open, size,
               weight);
  }
  return all.high;
}

}  // namespace gpulls
