// What the fit in each lane keeps from one pass over its rows to the next.
//
// All lanes make each pass together, each at its own `trial` and for a purpose of its own, which is
// its phase. No triangle is kept: a fit whose step is refused passes over its last point again.
#pragma once

#include "steps.h"

// GPULLS_FOR, for a loop that touches only the course. CUDA can index that, and so compiles less.
#define GPULLS_FOR_KEPT(j) GPULLS_ROLLED for (int j = 0; j < n; ++j)

namespace gpulls::curves {

enum Phase {
  kIdle,
  kSeated,
  kStarting,
  kGauging,  // these four bring a low start to the scale of the data
  kTesting,
  kJoining,
  kJoined,
  kStepping,
  kCorrecting,   // at a step that has been led back to the floor of a valley
  kUncorrected,  // at that step again, as it was better before
  kReturning,
  kReviving,  // with other values for the parameters that are idle at their bounds
  kRevived,   // after a step from there
  kProbing,
  kClosing,  // at the answer, for its errors
  kEnded,
};

template <class V, int Most>
struct Course {
  V start[Most], lower[Most], upper[Most];
  V trial[Most];
  V x[Most], norms[Most];  // of the last point that was taken
  V scales[Most];          // the largest norm that each derivative has had
  // The point before, and where its undamped step led. Other phases keep their own notes here.
  V origin[Most], target[Most];
  V anchor[Most], anchor_norms[Most];  // as in runaways.py
  V proposal[2 * Most];

  V phase, status, steps, turn, restarts;
  V n_obs, dof, total;  // as in `Survey`
  V size;               // the norm that the data would have with no outlier
  V least_mean, stage;  // for counts
  V loss, rss, magnitude, rounding;
  Gauge<V> gauge;
  Region<V> region;
  Stride<V> stride;
  V former_offset, stalled_at, anchor_pivot, round_loss;
  V column, move, best_column, best_value, best_loss;  // of probes
  V kicked_at, kicked_loss;
};

template <class V>
GPULLS_INLINE void set(Mask<V> where, V& place, V value) {
  if constexpr (kOnGpu) {
    if (where) place = value;
  } else {
    place = select(where, value, place);
  }
}
template <class Flag>
GPULLS_INLINE void flag(Flag where, Flag& place, Flag value) {
  place = (where & value) | ((!where) & place);
}

template <class V, int Known>
struct Fits {
  static constexpr int kMost = Order<Known>::kMost;
  const Order<Known> n;
  Course<V, kMost>& kept;
  const int loss;
  const bool is_bounded;
  const V tol, maxiter;

  Point<V, Known> here{n};
  V purpose{0.0};  // the phase in which this pass was made
  Mask<V> by_qr{}, may_scale{}, was_kicked{};
  Mask<V> is_cut{}, is_whole{}, leaps{};           // of the step that is being tried
  Mask<V> has_target{}, was_plain{}, is_jammed{};  // of the one before
  Mask<V> rises_ahead{}, rises{};                  // at the probes of one parameter

  GPULLS_INLINE Mask<V> is(Phase phase) const { return purpose == V(phase); }
  GPULLS_INLINE void go(Mask<V> where, Phase phase) const { set(where, kept.phase, V(phase)); }
  GPULLS_INLINE void end(Mask<V> where, Status status) const {
    go(where, kEnded), set(where, kept.status, V(status));
  }
  // To the portable code.
  GPULLS_INLINE void leave(Mask<V> where) const { end(where, kOutOfRange); }

  // Within the course, and into it.
  GPULLS_INLINE void copy(Mask<V> where, V* to, const V* from) const {
    GPULLS_FOR_KEPT(j) set(where, to[j], from[j]);
  }
  GPULLS_INLINE void keep(Mask<V> where, V* to, const V* from) const {
    GPULLS_FOR(j) set(where, to[j], from[j]);
  }
  GPULLS_INLINE V lower(int j) const { return is_bounded ? kept.lower[j] : -infinity<V>(); }
  GPULLS_INLINE V upper(int j) const { return is_bounded ? kept.upper[j] : infinity<V>(); }
  GPULLS_INLINE V clipped(int j, V x) const {
    return is_bounded ? smaller(upper(j), larger(lower(j), x)) : x;
  }
  // The entry at `kept.column`.
  GPULLS_INLINE V in_column(const V* values) const {
    if constexpr (kOnGpu) {
      return values[smaller(int(kept.column), n - 1)];
    } else {
      V found(0);
      GPULLS_FOR(j) found = select(kept.column == V(j), values[j], found);
      return found;
    }
  }
  // Makes the trial the last point, with one parameter moved.
  GPULLS_INLINE void try_one(Mask<V> where, V column, V value) const {
    GPULLS_FOR_KEPT(j) { set(where, kept.trial[j], select(column == V(j), value, kept.x[j])); }
  }
};

// The sizes and shares of derivatives.py. The derivatives here are exact, but one counts as flat,
// and a rank as deficient, where the portable code would say so.
[[maybe_unused]] constexpr double kCoarseShare = 0x1p-26, kFineShare = 1.1262823690696052e-6;

template <class V>
GPULLS_INLINE V largest_size(V x) {
  return select(x == V(0), V(1e16), V(1e4) * larger(magnitude(x), V(1)));
}
template <class V>
GPULLS_INLINE V size_for(V x, V reach) {
  const V own = magnitude(x);
  return smaller(larger(smaller(own, V(4) * square_root(reach * own)), reach * V(1. / 16)),
                 largest_size(x));
}
template <class V>
GPULLS_INLINE Mask<V> is_flat(V x, V norm, V model_norm, double most_noise) {
  return !(norm * largest_size(x) * V(most_noise * kCoarseShare / kEpsilon) > model_norm);
}

// Moves the trial by a share of σ, in no direction that a symmetry would keep. Parameter j goes in
// proportion to sin(j²), for which `now` turns by the angle of `step`, and that by 2.
template <class V, int Known>
GPULLS_INLINE void turn_aside(const Fits<V, Known>& fits, Mask<V> where, V change, double share) {
  Complex<double> now(1.0), step(0.5403023058681398, 0.8414709848078965);
  const Complex<double> bend = step * step;
  V* const x = fits.kept.trial;
  const auto n = fits.n;
  const auto& s = fits.kept;
  GPULLS_FOR_KEPT(j) {
    const V inverse = V(1) / s.norms[j];
    const V size = smaller(change * inverse, size_for(s.x[j], s.magnitude * inverse));
    now *= step, step *= bend;
    const V found = x[j] + V(share * now.im) * size;
    const Mask<V> is_free =
        (smaller(x[j], found) > fits.lower(j)) & (larger(x[j], found) < fits.upper(j));
    set(where & is_free & (s.norms[j] > V(0)), x[j], found);
  }
}

}  // namespace gpulls::curves
