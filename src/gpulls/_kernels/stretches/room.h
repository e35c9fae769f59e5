// The work space of the kernel of stretches.
#pragma once

#include "places.h"
#include "stretch.h"

namespace gpulls {

// What is written for each right-hand side, beside its coefficients and their errors.
enum Statistic {
  kRank,
  kCode,
  kRss,
  kR2,
  kSigma,
  kR2Adjusted,
  kVariance,
  kVarianceMl,
  kLoglike,
  kDof
};

// The most rows of a task that finds the frame of its points, as in _dispatch/stretches.py. They
// are passed over twice, and so the CPU keeps them.
[[maybe_unused]] constexpr int kLongestPolynomial = 4096;

template <class N>
struct StretchWork {
  using V = Real<N>;
  using Settings = declared::stretches::Settings;
  static constexpr int R = kRowsAtOnce;

  Settings s;
  Form form;
  // A few rows, as they were read: of a, and of each right-hand side in turn.
  N *given, *observed;
  V *weights, *fades, *ridges;
  V* faults;
  // The last rows of a window, a copy of some first ones, and the window.
  V *recent, *older, *window;
  V *heads, *slots;  // the stretches of the first rows of a round's windows, and which each takes
  N *row, *spare, *penalised, *inverse, *spread, *image, *x;
  V *reciprocal, *size, *length;
  // The answers of those few rows.
  N *coef, *level, *root;
  V* starts;  // of each operand, which would take too many of a GPU's registers
  V *errors, *statistics, *counts;

  GPULLS_INLINE StretchWork(const Settings& s, Plan, Arena<V>& arena)
      : s(s),
        form{int(s.n), int(s.k), s.infers && s.has_weights, bool(s.decays), s.infers && s.decays} {
    const int n = form.n, k = form.k, stretch = Stretch<N>{nullptr, form}.size();
    given = arena.template take<N>(held() * g()), observed = arena.template take<N>(held() * k);
    weights = arena.take(held()), fades = arena.take(R), ridges = arena.take(R),
    faults = arena.take(k);
    recent = arena.take(stretch), older = arena.take(stretch), window = arena.take(stretch);
    row = arena.template take<N>(n + k), spare = arena.template take<N>(n + k),
    x = arena.template take<N>(n);
    penalised = arena.template take<N>(s.has_ridge * Triangle<N>{nullptr, n, n + k}.size());
    inverse = arena.template take<N>(n * n), spread = arena.template take<N>(s.infers * n * n);
    image = arena.template take<N>((s.has_ridge || s.decays) * s.infers * n * n);
    reciprocal = arena.take(n), size = arena.take(n), length = arena.take(n);
    coef = arena.template take<N>(R * k * n), level = arena.template take<N>(s.has_level * R * k);
    root = arena.template take<N>(s.infers * R * n * n), errors = arena.take(s.infers * R * k * n);
    statistics = arena.take(R * k * (1 + (s.infers ? kDof : kRss))), counts = arena.take(R);
    starts = arena.take(2 * declared::stretches::kOperands);
    slots = arena.take(s.by_time * s.depth), heads = arena.take((s.depth + 1) * stretch);
  }

  GPULLS_INLINE Stretch<N> at(V* data) const { return {data, form}; }
  GPULLS_INLINE Design design() const { return Design(s.design); }
  GPULLS_INLINE bool finds_frames() const { return design() == Design::kPowers && !s.has_frame; }
  GPULLS_INLINE bool keeps_rows() const { return !kOnGpu && finds_frames(); }
  GPULLS_INLINE int held() const { return keeps_rows() ? kLongestPolynomial : R; }
  // The coefficients, and the columns of a.
  GPULLS_INLINE int p() const { return form.n - (design() == Design::kOnesLast); }
  GPULLS_INLINE int g() const {
    return design() == Design::kPowers ? 1 : form.n - (design() != Design::kGiven);
  }
  // Of right-hand side k, for each of the few rows.
  GPULLS_INLINE V* all(Statistic which, int k) const {
    return statistics + (which * form.k + k) * R;
  }
};

}  // namespace gpulls
