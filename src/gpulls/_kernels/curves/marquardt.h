// Which steps are tried and taken, and when a fit has ended, as in marquardt.py, verdicts.py and
// runaways.py of _fits/nonlinear. Those give the reason for each constant.
#pragma once

#include "starting.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kSlow = 10, kNear = 1e-3, kGoodGain = 0.75, kCorrection = 0.1;
[[maybe_unused]] constexpr double kFirm = 1e-2, kLeastFirm = 1e-5;
[[maybe_unused]] constexpr double kOrdinary = 1e40;  // data beyond this factor of 1 need scaling

// Starts afresh with the region and the scales.
template <class V, int Known>
GPULLS_INLINE void renew(Fits<V, Known>& fits, Mask<V> where, double caution) {
  const auto n = fits.n;
  auto& s = fits.kept;
  V squares(0);
  GPULLS_FOR(j) add_square(squares, fits.here.norms[j] * s.trial[j]);
  fits.keep(where, s.scales, fits.here.norms);
  set(where, s.region.radius, square_root(larger(squares, fits.here.sums.loss)) * V(caution));
  set(where, s.region.margin, V(kMargin)), set(where, s.former_offset, infinity<V>());
  fits.has_target = fits.has_target & !where, fits.was_plain = fits.was_plain & !where;
}

// Gives the fits that start from here.
template <class V, int Known>
GPULLS_INLINE Mask<V> begin(Fits<V, Known>& fits) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const auto& here = fits.here;
  Mask<V> starts = fits.is(kStarting);
  if (!any_lane(starts)) return starts;
  fits.copy(starts, s.x, s.trial);
  const Mask<V> is_sound = here.is_finite & (s.size < V(kOrdinary)) & (s.size > V(1 / kOrdinary));
  set(starts, s.loss, infinity<V>()), fits.leave(starts & !is_sound);
  const Mask<V> is_low = starts & is_sound & fits.may_scale & (here.magnitude < V(kLow) * s.size);
  fits.may_scale = fits.may_scale & !starts, fits.go(is_low, kGauging);
  starts = starts & is_sound & !is_low;
  renew(fits, starts, fits.is_bounded ? 0.1 : 1);
  set(starts, s.region.damping, V(0)), set(starts, s.turn, V(0));
  set(starts, s.stalled_at, infinity<V>()), set(starts, s.round_loss, here.sums.loss);
  set(starts, s.anchor_pivot, V(kLeastFirm));
  GPULLS_FOR_KEPT(j) set(starts, s.anchor[j], infinity<V>() * V(0));
  fits.is_jammed = fits.is_jammed & !starts;
  return starts;
}

// The trust region grows or shrinks by how well the gain of the step was predicted.
template <class V, int Known>
GPULLS_INLINE void resize(Fits<V, Known>& fits, Mask<V> where, V gain, V ratio) {
  const Stride<V>& step = fits.kept.stride;
  Region<V>& region = fits.kept.region;
  const Mask<V> is_poor = !(ratio > V(0.25)), is_great = ratio >= V(kGoodGain);
  const Mask<V> is_good = is_great | (step.damping == V(0));
  V radius = select(is_good, larger(region.radius, V(2) * step.length), region.radius);
  V damping = select(is_good, step.damping * V(0.5), step.damping);
  if (any_lane(where & is_poor)) {
    const V shrink = larger(step.slope / (V(2) * step.slope - smaller(gain, V(0))), V(0.1));
    set(is_poor, radius, shrink * smaller(region.radius, step.length));
    set(is_poor, damping, step.damping / shrink);
  }
  set(where, region.radius, radius), set(where, region.damping, damping);
  set(where, region.margin, select(fits.is_cut & is_great, squared(region.margin), V(kMargin)));
}

// Whether the failure of the step shows that no shorter one is worth a try.
template <class V, int Known>
GPULLS_INLINE Mask<V> shows_roughness(const Fits<V, Known>& fits) {
  const auto& s = fits.kept;
  const Stride<V>& step = s.stride;
  const Mask<V> is_near = step.offset < V(kNear) * s.gauge.scale;
  const Mask<V> is_noise =
      fits.was_plain & (step.damping == V(0)) & (step.offset < V(0.2) * s.former_offset);
  const Mask<V> is_kink = step.predicted < V(6e-5) * s.gauge.scale * step.offset;
  return (step.pivot > V(kFirm)) & ((is_near & is_noise) | ((!is_near) & is_kink));
}

// Judges the steps that this pass has tried. It gives those that are taken, and sets `is_bent` for
// those that are to be corrected first.
template <class V, int Known>
GPULLS_INLINE Mask<V> weigh_step(Fits<V, Known>& fits, Mask<V>& is_bent) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const auto& here = fits.here;
  const Stride<V>& step = s.stride;
  const Mask<V> is_first = fits.is(kStepping), corrects = fits.is(kCorrecting);
  Mask<V> is_sound = here.is_finite;
  GPULLS_FOR(j) {
    const Mask<V> is_far = V(2) * magnitude(s.trial[j] - s.x[j]) > magnitude(s.x[j]);
    is_sound = is_sound & !(is_far & (here.norms[j] < V(1e-4) * s.norms[j]));
  }
  const V gain = select(is_sound, s.loss - here.sums.former_loss, -infinity<V>());
  const Mask<V> is_visible = step.predicted > s.rounding;
  set(is_first | corrects, s.steps, s.steps + V(1));
  is_bent = is_first & is_sound & is_visible & (gain < V(kGoodGain) * step.predicted) &
            (step.damping > V(0)) & (s.steps > V(kSlow)) & (s.steps < fits.maxiter);
  const Mask<V> is_worse = corrects & !(here.is_finite & (here.sums.former_loss < s.best_loss));
  const Mask<V> decides = ((is_first & !is_bent) | (corrects & !is_worse)) | fits.is(kUncorrected);
  const V ratio =
      select((!is_visible) & (gain >= -s.rounding), V(1), gain / magnitude(step.predicted));
  const Mask<V> moves = decides & (ratio > V(1e-4)), stays = decides & !moves;
  resize(fits, decides & !fits.leaps, gain, ratio);
  fits.is_jammed = fits.is_jammed & !decides;
  if (any_lane(stays | is_worse)) {
    const Mask<V> is_mild = gain > V(-1e-2) * squared(s.gauge.scale);
    fits.is_jammed = fits.is_jammed | (stays & (!fits.leaps) & is_mild & shows_roughness(fits));
    fits.copy(stays, s.trial, s.x), fits.go(stays, kReturning);
    fits.copy(is_worse, s.trial, s.target), fits.go(is_worse, kUncorrected);
  }
  flag<Mask<V>>(decides, fits.has_target, moves & fits.is_whole);
  flag<Mask<V>>(decides, fits.was_plain, moves & fits.is_whole & !fits.leaps);
  set(moves, s.former_offset, step.offset);
  return moves;
}

// Makes this point the last that was taken.
template <class V, int Known>
GPULLS_INLINE void arrive(Fits<V, Known>& fits, Mask<V> where) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const auto& here = fits.here;
  fits.copy(where, s.x, s.trial), fits.keep(where, s.norms, here.norms);
  GPULLS_FOR(j) set(where, s.scales[j], larger(s.scales[j], here.norms[j]));
  set(where, s.loss, here.sums.loss), set(where, s.magnitude, here.magnitude);
  set(where, s.gauge.scale, here.gauge.scale), set(where, s.gauge.far, here.gauge.far);
}

// One proposal serves all three kinds: an ordinary step, a correction, and the joint step of the
// parameters that are marked in `origin`.
template <class V, int Known>
GPULLS_INLINE void propose(Fits<V, Known>& fits, Proposal<V, Known>& step, Mask<V> arrives,
                           Mask<V> is_bent) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const auto& here = fits.here;
  const Mask<V> revives = fits.is(kReviving), joins = fits.is(kJoining) | revives,
                is_other = joins | is_bent;
  Region<V> region = s.region;
  GPULLS_FOR(j) step.is_held[j] = is_flat(s.trial[j], here.norms[j], here.magnitude, 0.1);
  if (any_lane(is_other)) {
    GPULLS_FOR(j) {
      const Mask<V> is_held = (here.norms[j] == V(0)) | (joins & (s.origin[j] == V(0)));
      flag(is_other, step.is_held[j], is_held);
    }
    fits.keep(joins, s.scales, here.norms);
    set(is_other, region.radius, select(joins, infinity<V>(), V(kCorrection) * s.stride.length));
    set(is_other, region.damping, select(joins, V(0), s.stride.damping / V(kCorrection)));
    set(is_other, region.margin, select(revives, V(0), V(kMargin)));
  }
  step.make(s.trial, fits.is_bounded ? s.lower : nullptr, s.upper, s.scales, region,
            arrives | is_other);
  if (any_lane(is_other)) {
    fits.copy(is_bent, s.target, s.trial), set(is_bent, s.best_loss, here.sums.former_loss);
    fits.copy(is_other, s.trial, step.x);
    fits.go(joins, kJoined), fits.go(revives, kRevived), fits.go(is_bent, kCorrecting);
  }
}

template <class V>
struct Verdict {
  Mask<V> has_ended, is_minimum, takes_last_step, starts_over, runs_away;
};

template <class V, int Known>
GPULLS_INLINE Verdict<V> judge(Fits<V, Known>& fits, const Proposal<V, Known>& step,
                               Mask<V> where) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const V sigma = s.gauge.scale, offset = step.offset;
  V terms = larger(s.magnitude, s.size);
  GPULLS_FOR_KEPT(j) terms += magnitude(s.x[j]) * s.norms[j];
  const V grain = V(kEpsilon) * terms, spread = sigma * square_root(magnitude(s.dof) + V(1));
  set(where, s.rounding, V(4) * (grain * (spread + grain) + V(kEpsilon) * s.loss));
  const Mask<V> is_undamped = step.damping == V(0), shrinks = offset < s.former_offset;
  const Mask<V> is_safe = is_undamped & (squared(step.length) <= offset * s.magnitude);
  const V rate = select(is_safe & fits.was_plain & shrinks, offset / s.former_offset, V(1));
  const Mask<V> has_converged =
      (offset * larger(rate, V(0.01)) <= fits.tol * sigma) | (offset <= grain);
  const Mask<V> is_credible = is_undamped & (shrinks | step.is_cut) & (step.length > V(0));
  const Mask<V> has_stalled = (!((step.predicted > s.rounding) | is_credible)) | fits.is_jammed;
  const Mask<V> is_near =
      (offset <= larger(V(kNear), fits.tol) * sigma) | (squared(offset) <= V(16) * s.rounding);
  Verdict<V> found;
  found.is_minimum = where & (has_converged | (has_stalled & is_near));
  found.starts_over = where & has_stalled & (!found.is_minimum) & (!fits.is_jammed) &
                      (s.loss < V(0.999) * s.stalled_at);
  found.has_ended = found.is_minimum | (where & has_stalled & !found.starts_over);
  found.takes_last_step = where & has_converged & is_safe;
  found.runs_away = V(0) > V(0);
  return found;
}

// Whether a parameter has changed since the anchor, by this factor, as one does that runs away.
template <class V, int Known>
GPULLS_INLINE Mask<V> has_run(const Fits<V, Known>& fits, int j, double factor) {
  const auto& s = fits.kept;
  const V x = s.x[j], growth = magnitude(x / s.anchor[j]), fading = s.anchor_norms[j] / s.norms[j];
  const Mask<V> is_open = !is_finite(select(x > V(0), fits.upper(j), fits.lower(j)));
  const Mask<V> cancels = magnitude(x) * s.norms[j] > V(10) * s.magnitude;
  const Mask<V> grows = (growth > V(factor)) & ((fading > V(factor)) | cancels) & is_open;
  const Mask<V> shrinks = (growth < V(1 / factor)) & (fading < V(1 / factor));
  return grows | (shrinks & (fits.lower(j) < V(0)) & (fits.upper(j) > V(0)));
}

// Moves the anchor. At the end of a round, it gives whether a fit has run, gains little, and sees
// no end.
template <class V, int Known>
GPULLS_INLINE Mask<V> follow_trail(Fits<V, Known>& fits, V pivot, Mask<V> where) {
  const auto n = fits.n;
  auto& s = fits.kept;
  const Mask<V> is_firm = where & (smaller(pivot, V(kFirm)) >= s.anchor_pivot);
  fits.copy(is_firm, s.anchor, s.x), fits.copy(is_firm, s.anchor_norms, s.norms);
  set(is_firm, s.anchor_pivot, smaller(pivot, V(kFirm)));
  const Mask<V> ends_round = where & (s.turn == V(8));
  const Mask<V> is_idle = (magnitude(s.round_loss - s.loss) < V(1e-2) * squared(s.gauge.scale)) &
                          (s.magnitude < V(300) * s.gauge.scale);
  const Mask<V> is_late = s.steps > larger(V(0.9) * fits.maxiter, V(100));
  set(ends_round, s.round_loss, s.loss), set(ends_round, s.turn, V(4));
  const Mask<V> may = ends_round & (is_idle | is_late) & (pivot < V(0.3) * s.anchor_pivot);
  if (!any_lane(may)) return may;
  V u[Fits<V, Known>::kMost], reciprocals[Fits<V, Known>::kMost];
  solve(fits.here.r, reciprocals, u);
  Mask<V> found = V(0) > V(0);
  GPULLS_FOR(j) {
    const V onward = u[j] * fits.here.signs[j] * phase(s.x[j] - s.anchor[j]);
    found = found | (has_run(fits, j, 1.4) & (onward > magnitude(s.x[j]) * s.norms[j]));
  }
  return may & found;
}

// Makes the trial the limit of the steps, if they go on shrinking as the last two did.
template <class V, int Known>
GPULLS_INLINE Mask<V> extrapolate(Fits<V, Known>& fits, const V* x, Mask<V> may) {
  const auto n = fits.n;
  auto& s = fits.kept;
  V now[Fits<V, Known>::kMost], bend[Fits<V, Known>::kMost], overlap(0), squares(0);
  GPULLS_FOR(j) {
    const V unit = s.norms[j] * fits.here.signs[j];
    now[j] = (x[j] - s.x[j]) * unit, bend[j] = now[j] - (s.target[j] - s.origin[j]) * unit;
  }
  GPULLS_FOR(i) {
    V own(0), change(0);
    GPULLS_FOR(j) if (j >= i) {
      own += fits.here.r.row(i)[j] * now[j], change += fits.here.r.row(i)[j] * bend[j];
    }
    overlap += change * own, add_square(squares, change);
  }
  const V share = overlap / squares;
  may = may & (share > V(-30)) & (share < V(1));
  GPULLS_FOR(j) {
    now[j] = x[j] - share * (x[j] - s.target[j]);
    may = may & (now[j] >= fits.lower(j)) & (now[j] <= fits.upper(j));
  }
  fits.keep(may, s.trial, now);
  return may;
}

// Sets the next trial of the fits that go on.
template <class V, int Known>
GPULLS_INLINE void advance(Fits<V, Known>& fits, const Proposal<V, Known>& step, Mask<V> where,
                           Mask<V> starts_over) {
  auto& s = fits.kept;
  set(where, s.turn, s.turn + V(1));
  if (any_lane(starts_over = starts_over & where)) {
    renew(fits, starts_over, 1), fits.go(starts_over, kReturning);
    set(starts_over, s.stalled_at, s.loss), set(starts_over, s.steps, s.steps + V(1));
    where = where & !starts_over;
  }
  const Mask<V> is_whole = (step.damping == V(0)) & !step.is_cut;
  Mask<V> leaps = where & is_whole & fits.has_target & (step.offset > V(0.1) * s.former_offset) &
                  (step.offset < V(0.5) * s.gauge.scale);
  fits.copy(where, s.trial, step.x);
  if (any_lane(leaps)) leaps = extrapolate(fits, step.x, leaps);
  if (const Mask<V> is_second = where & (s.turn == V(2)); any_lane(is_second)) {
    const V change = smaller(square_root(magnitude(step.predicted)), s.gauge.scale);
    turn_aside(fits, is_second, change, 1e-3);
  }
  fits.copy(where, s.origin, s.x), fits.copy(where, s.target, step.x);
  flag(where, fits.is_cut, step.is_cut), flag(where, fits.is_whole, is_whole);
  flag(where, fits.leaps, leaps), fits.go(where, kStepping);
  Stride<V>& to = s.stride;
  set(where, to.length, step.length), set(where, to.predicted, step.predicted);
  set(where, to.slope, step.slope), set(where, to.damping, step.damping);
  set(where, to.offset, step.offset), set(where, to.pivot, step.pivot);
}

}  // namespace gpulls::curves
