// The series in each lane, as in _fits/nonlinear/series.py.
//
// The CPU copies a series into its lane. CUDA reads it again in each pass over the rows.
#pragma once

#include "model.h"

namespace gpulls::curves {

enum Loss { kSquares, kHuber, kCounts };  // as in _dispatch/curves.py

template <class V>
struct Row {
  V y;       // times the factor, and 0 where the row is absent
  V factor;  // √weight, or for counts the weight
};

// What a series shows before it is fitted.
struct Survey {
  double n_obs;
  double total;  // of the squares of its rows, or of its counts
  Status status;
};

template <class V>
class Observed {
 public:
  const Index m;
  const int loss, block_rows;
  const bool is_weighted;

  template <class Settings>
  GPULLS_INLINE Observed(const Settings& s, Plan plan, Arena<V>& arena)
      : m(s.m),
        loss(int(s.loss)),
        block_rows(plan.rows),
        is_weighted(s.has_weights || s.omit_nan),
        has_weights_(s.has_weights),
        omits_nan_(s.omit_nan),
        y_(arena.take(kOnGpu ? 0 : m)),
        factors_(arena.take(kOnGpu || !is_weighted ? 0 : m)),
        sizes_(arena.take(kOnGpu || loss != kHuber ? 0 : m)) {}

  GPULLS_INLINE void prepare() const {
    for (Index i = 0; !kOnGpu && i < m; ++i) {
      y_[i] = V(1);
      if (is_weighted) factors_[i] = V(1);
    }
  }

  template <class Group, class Call>
  GPULLS_INLINE Survey seat(const Group& group, const Call& call, int lane) {
    given_ = group.entries(call.y, lane), step_ = call.y.core[0];
    if (has_weights_) weights_ = group.entries(call.weights, lane);
    weight_step_ = call.weights.core[0];
    group.look_ahead(call.y, given_, m);
    if (has_weights_) group.look_ahead(call.weights, weights_, m);
    Survey found{double(m), 0, kOk};
    bool is_sound = true;
    if (!kOnGpu && !is_weighted && loss != kCounts) {
      found.total = copy_plain(lane);
      is_sound = is_finite(found.total);
    } else {
      found.n_obs = 0;
      GPULLS_ROLLED
      for (Index i = 0; i < m; ++i) {
        const Row<double> row = read(i);
        if constexpr (!kOnGpu) {
          in_lane(y_[i], lane) = row.y;
          if (is_weighted) in_lane(factors_[i], lane) = row.factor;
        }
        found.n_obs += row.factor != 0, found.total += loss == kCounts ? row.y : row.y * row.y;
        is_sound &= loss != kCounts || (row.y >= 0 && row.factor >= 0);
      }
      is_sound &= is_finite(found.total);
    }
    found.status = !is_sound ? fault() : found.n_obs == 0 ? kNoData : kOk;
    return found;
  }

  // Whether over a third of the series that was seated last is one value. Misra and Gries (1982)
  // find two candidates in one pass.
  GPULLS_INLINE bool is_tied(double n_obs) const {
    double first = 0, second = 0;
    Index firsts = 0, seconds = 0;
    each_present([&](double y) GPULLS_LAMBDA {
      if (y == first || (!firsts && y != second)) {
        first = y, ++firsts;
      } else if (y == second || !seconds) {
        second = y, ++seconds;
      } else {
        --firsts, --seconds;
      }
    });
    firsts = seconds = 0;
    each_present([&](double y) GPULLS_LAMBDA { firsts += y == first, seconds += y == second; });
    return larger(firsts, seconds) >= Index(n_obs) / 3 + 2;
  }

  GPULLS_INLINE Row<V> row(Index i) const {
    if constexpr (kOnGpu) {
      return read(i);
    } else {
      return {y_[i], is_weighted ? factors_[i] : V(1)};
    }
  }

  // On the CPU: room for a number in each row, under Huber's loss.
  GPULLS_INLINE V& size(Index i) const { return sizes_[i]; }

  // Calls body(first, rows) for each block.
  template <class Body>
  GPULLS_INLINE void each_block(Body body) const {
    GPULLS_ROLLED
    for (Index first = 0; first < m; first += block_rows) {
      body(first, kOnGpu ? 1 : int(smaller(Index(block_rows), m - first)));
    }
  }

 private:
  GPULLS_INLINE double weight(Index i) const {
    const double y = given_[i * step_];
    return omits_nan_ && y != y ? 0 : has_weights_ ? weights_[i * weight_step_] : 1;
  }

  GPULLS_INLINE Row<double> read(Index i) const {
    const double own = weight(i), factor = has_weights_ && loss != kCounts ? square_root(own) : own;
    return {own == 0 ? 0 : given_[i * step_] * factor, factor};
  }

  template <class Body>
  GPULLS_INLINE void each_present(Body body) const {
    GPULLS_ROLLED
    for (Index i = 0; i < m; ++i) {
      if (weight(i) != 0) body(given_[i * step_]);
    }
  }

  // Gives the sum of squares, in four parts so that no addition waits for the one before.
  GPULLS_INLINE double copy_plain(int lane) const {
    double parts[4] = {};
    const double* from = given_;
    V *to = y_, *const end = y_ + m;
    auto copy = [&](double& sum)
                    GPULLS_LAMBDA { add_square(sum, in_lane(*to++, lane) = *from), from += step_; };
    while (end - to >= 4) copy(parts[0]), copy(parts[1]), copy(parts[2]), copy(parts[3]);
    while (to < end) copy(parts[0]);
    return (parts[0] + parts[1]) + (parts[2] + parts[3]);
  }

  // OK if the sum has only overflowed.
  GPULLS_INLINE Status fault() const {
    bool has_negative_weight = false, has_negative_count = false, is_broken = false;
    GPULLS_ROLLED
    for (Index i = 0; i < m; ++i) {
      const double own = weight(i), y = given_[i * step_];
      has_negative_weight |= own < 0, has_negative_count |= loss == kCounts && own > 0 && y < 0;
      is_broken |= own != 0 && !(is_finite(own) && is_finite(y));
    }
    if (has_negative_weight) return kNegativeWeight;
    return is_broken ? kNonfinite : has_negative_count ? kInfeasible : kOk;
  }

  const bool has_weights_, omits_nan_;
  V *const y_, *const factors_, *const sizes_;
  const double *given_ = nullptr, *weights_ = nullptr;  // of the series that was seated last
  Index step_ = 0, weight_step_ = 0;
};

}  // namespace gpulls::curves
