// Reads the rows of a table for the lanes of the kernel of stretches, and writes their answers.
#pragma once

#include "../support/exponential.h"
#include "../support/scaling.h"
#include "room.h"

namespace gpulls {

// Between two times, of which whole ones may lie further apart than their type can count.
GPULLS_INLINE double elapsed(double earlier, double later) { return later - earlier; }
GPULLS_INLINE unsigned long long elapsed(Index earlier, Index later) {
  return (unsigned long long)later - (unsigned long long)earlier;
}

template <class Group, class Call, class N>
struct Table {
  using V = Real<N>;
  static constexpr int L = Group::L, kParts = Traits<N>::parts;

  Group& group;
  const Call& call;
  const StretchWork<N>& work;
  Starts<L> starts[declared::stretches::kOperands];
  Places<L> places;
  // The powers are those of (a − centre) / radius.
  V centre = V(0), radius = V(1), reciprocal_radius = V(1);

  GPULLS_INLINE Table(Group& group, const Call& call, const StretchWork<N>& work)
      : group(group), call(call), work(work) {}

  // For the problems that the first `seated` lanes have just taken. The rest repeat the first.
  GPULLS_INLINE void find_starts(int seated) {
    const auto& s = work.s;
    auto find = [&](bool is_there, const auto&... operands) GPULLS_LAMBDA {
      if (is_there) (find_start(operands, seated), ...);
    };
    find(true, call.b, call.task, call.leads), find(s.has_a, call.a);
    find(s.has_weights, call.weights), find(s.has_ridge, call.ridge);
    find(s.has_clock, call.clock), find(s.has_nodes, call.nodes), find(s.has_rss, call.rss);
    find(s.has_coef, call.coef, call.rank, call.n_obs, call.status);
    find(s.has_errors, call.errors, call.r2, call.sigma, call.root), find(s.has_level, call.level);
    find(s.has_remainder, call.remainder, call.root_remainder);
    find(s.has_loglike, call.r2_adj, call.variance, call.variance_ml, call.loglike, call.dof);
    find(s.has_centre, call.centre, call.radius);
  }

  template <class E, int Place>
  GPULLS_INLINE E* of(const Operand<E, Place>& operand, int lane) const {
    return static_cast<E*>(operand.data) + starts[Place].offset[lane];
  }

  // The times of a lane's series, if they are of this type.
  template <class E>
  struct Clock {
    const E* first;
    Index stride;
    GPULLS_INLINE E operator[](Index place) const { return first[place * stride]; }
  };
  template <class Use>
  GPULLS_INLINE void with_clock(int lane, Use use) const {
    const Index offset = start_of(call.clock).offset[lane], stride = call.clock.core[0];
    if (call.clock.stored == kLongIntegers) {
      use(Clock<Index>{static_cast<const Index*>(call.clock.data) + offset, stride});
    } else {
      use(Clock<double>{static_cast<const double*>(call.clock.data) + offset, stride});
    }
  }

  // Lane l takes up to counts[l] places from first[l] on, forward or back. Rows past those get no
  // weight. Returns the most that a lane has.
  GPULLS_OUTLINE int read(const Index (&first)[L], const Index (&counts)[L], int direction) {
    const auto& s = work.s;
    const int n = work.form.n, k = work.form.k, width = n + k;
    places.set(first, counts, direction);
    if (!places.most) return 0;
    group.stay_responsive(width * (n + 16));
    V ends;
    for (int l = 0; l < L; ++l) in_lane(ends, l) = places.count[l];
    if (s.decays) read_fades(ends);
    if (s.has_order) places.look_up(static_cast<const Index*>(call.order.data), call.order.core[0]);
    N* const given = work.entries + (work.design() == Design::kOnesFirst);
    GPULLS_BY_SHAPE
    for (int j = 0; j < s.g; ++j) load(call.a, call.a.at(0, j), 0, given + j, width);
    GPULLS_BY_SHAPE
    for (int c = 0; c < k; ++c) load(call.b, call.b.at(c), 1, work.entries + n + c, width);
    if (s.has_weights) load(call.weights, 0, 0, work.weights, 1);
    for (int r = 0; r < places.most; ++r) {
      work.weights[r] = select(V(r) < ends, s.has_weights ? work.weights[r] : V(1), V(0));
    }
    return places.most;
  }

  // For the windows that end at these places.
  GPULLS_INLINE void read_ridges() const { load(call.ridge, 0, 0, work.ridges, 1); }

  // Writes the answers that the work space holds to these places.
  GPULLS_OUTLINE void write(bool wants_root) const {
    const auto& s = work.s;
    const int n = work.form.n, k = work.form.k;
    GPULLS_BY_SHAPE
    for (int c = 0; c < k; ++c) {
      auto statistic = [&](const auto& operand, Statistic which) GPULLS_LAMBDA {
        store(operand, operand.at(c), 1, work.statistics_of(0, c) + which, k * kStatistics);
      };
      GPULLS_BY_SHAPE
      for (int j = 0; j < work.p; ++j) {
        store(call.coef, call.coef.at(c, 0, j), 1, work.coef + c * n + j, k * n);
        if (s.has_remainder) {
          keep_remainders(work.coef + c * n + j, k * n);
          store(call.remainder, call.remainder.at(c, 0, j), 1, work.coef + c * n + j, k * n);
        }
        if (s.infers) store(call.errors, call.errors.at(c, 0, j), 1, work.errors + c * n + j, k * n);
      }
      statistic(call.rank, kRank), statistic(call.status, kCode);
      store(call.n_obs, call.n_obs.at(c), 1, work.counts, 1);
      if (s.has_rss) statistic(call.rss, kRss);
      if (s.has_level) store(call.level, call.level.at(c), 1, work.level + c, k);
      if (s.has_centre) {
        work.statistics_of(0, c)[kCentre] = centre, work.statistics_of(0, c)[kRadius] = radius;
        statistic(call.centre, kCentre), statistic(call.radius, kRadius);
      }
      if (s.infers) statistic(call.r2, kR2), statistic(call.sigma, kSigma);
      if (!s.has_loglike) continue;
      statistic(call.r2_adj, kR2Adjusted), statistic(call.variance, kVariance);
      statistic(call.variance_ml, kVarianceMl), statistic(call.loglike, kLoglike);
      statistic(call.dof, kDof);
    }
    if (!wants_root) return;
    Places<L> own = places;
    for (int l = 0; l < L; ++l) {
      if (!*of(call.leads, l)) own.count[l] = 0, own.alike = false;
    }
    GPULLS_BY_SHAPE
    for (int e = 0; e < work.p * work.p; ++e) {
      const int i = e / work.p, j = e % work.p;
      store(call.root, call.root.at(0, i, j), 0, work.root + i * n + j, n * n, &own);
      if (!s.has_remainder) continue;
      keep_remainders(work.root + i * n + j, n * n);
      store(call.root_remainder, call.root_remainder.at(0, i, j), 0, work.root + i * n + j, n * n, &own);
    }
  }

 private:
  template <class E, int Place>
  GPULLS_INLINE const Starts<L>& start_of(const Operand<E, Place>&) const {
    return starts[Place];
  }

  template <class E, int Place>
  GPULLS_INLINE void find_start(const Operand<E, Place>& operand, int seated) {
    Starts<L>& found = starts[Place];
    for (int l = 0; l < L; ++l) found.offset[l] = group.offset(operand, l < seated ? l : 0);
    found.step = found.offset[L > 1] - found.offset[0];
    for (int l = 2; l < L; ++l) {
      if (found.offset[l] - found.offset[l - 1] != found.step) found.step = -1;
    }
  }

  // By how much each row ages those before it.
  GPULLS_INLINE void read_fades(V ends) const {
    for (int l = 0; work.s.has_clock && l < L; ++l) {
      with_clock(l, [&](auto clock) GPULLS_LAMBDA {
        for (int r = 0; r < places.count[l]; ++r) {
          const Index place = places.row[l][r];
          in_lane(work.fades[r], l) = double(elapsed(clock[place - (place > 0)], clock[place]));
        }
      });
    }
    for (int r = 0; r < places.most; ++r) {
      const Mask<V> is_own = V(r) < ends;
      if (work.s.has_clock) {
        const V step = select(is_own & (work.fades[r] > V(0)), work.fades[r], V(0));
        work.fades[r] = exponential(step * V(-work.s.rate));
      } else {
        work.fades[r] = select(is_own, V(work.s.fade), V(1));
      }
    }
  }

  // Leaves what rounding to single precision takes from these numbers, one for each row.
  GPULLS_OUTLINE void keep_remainders(N* first, int pitch) const {
    for (int r = 0; r < places.most; ++r) {
      for (int part = 0; part < kParts; ++part) {
        V &x = reinterpret_cast<V*>(first + r * pitch)[part], rounded;
        for (int l = 0; l < L; ++l) in_lane(rounded, l) = float(in_lane(x, l));
        x = select(is_finite(rounded), x - rounded, V(0));
      }
    }
  }

  // `axis` is that of the rows in the operand.
  template <int Place, class Into>
  GPULLS_INLINE void load(const Operand<void, Place>& operand, Index at, int axis, Into* into,
                          int pitch) const {
    constexpr int parts = Traits<Into>::parts;
    auto as = [&](auto* data) GPULLS_LAMBDA {
      GPULLS_UNROLL
      for (int part = 0; part < parts; ++part) {
        column(data + at * parts + part, operand.core[axis], starts[Place], parts)
            .load(places, reinterpret_cast<V*>(into) + part, pitch * parts);
      }
    };
    if (operand.stored == kDoubles) return as(static_cast<double*>(operand.data));
    if (operand.stored == kSingles) return as(static_cast<float*>(operand.data));
    if (operand.stored == kLongIntegers) return as(static_cast<Index*>(operand.data));
    as(static_cast<int*>(operand.data));
  }

  template <int Place, class E, class From>
  GPULLS_INLINE void store(const Operand<E, Place>& operand, Index at, int axis, From* from,
                           int pitch, const Places<L>* own = nullptr) const {
    constexpr int parts = Traits<From>::parts;
    auto as = [&](auto* data) GPULLS_LAMBDA {
      GPULLS_UNROLL
      for (int part = 0; part < parts; ++part) {
        column(data + at * parts + part, operand.core[axis], starts[Place], parts)
            .store(own ? *own : places, reinterpret_cast<V*>(from) + part, pitch * parts);
      }
    };
    if constexpr (!kIsOneOf<E, void>) {
      as(static_cast<E*>(operand.data));
    } else if (operand.stored == kDoubles) {
      as(static_cast<double*>(operand.data));
    } else {
      as(static_cast<float*>(operand.data));
    }
  }

  template <class E>
  GPULLS_INLINE static Column<E, L> column(E* first, Index stride, const Starts<L>& starts, int parts) {
    return {first, stride, starts, parts};
  }
};

// Row r of those that were read, with the columns that are made, and as a stretch takes it.
template <class N, class V>
GPULLS_INLINE Row<N> row_at(const StretchWork<N>& work, int r, N* row, V centre, V reciprocal_radius) {
  const int n = work.form.n, width = n + work.form.k;
  const Design design = work.design();
  GPULLS_BY_SHAPE
  for (int c = 0; c < width; ++c) row[c] = work.entries[r * width + c];
  if (design == Design::kOnesFirst) row[0] = N(1);
  if (design == Design::kOnesLast) row[n - 1] = N(1);
  if (design == Design::kPowers) {
    const N u = (row[0] - N(centre)) * reciprocal_radius;
    row[0] = select(is_finite(u), N(1), u);  // bad data are bad at any degree
    GPULLS_BY_SHAPE
    for (int j = 1; j < n; ++j) row[j] = row[j - 1] * u;
  }
  V weight = work.weights[r], fault(kOk);
  if (work.s.omit_nan) {
    GPULLS_BY_SHAPE
    for (int c = 0; c < width; ++c) weight = select(is_number(row[c]), weight, V(0));
  }
  const Mask<V> absent = weight == V(0);
  GPULLS_BY_SHAPE
  for (int c = 0; c < width; ++c) {
    row[c] = select(absent, N(0), row[c]);
    if (c < n) fault = select(is_finite(row[c]), fault, V(kNonfinite));
  }
  if (work.s.has_weights) {  // a rotation would lose one of a wilder size
    const Mask<V> is_tame = absent | ((weight > V(1e-100)) & (weight < V(1e100)));
    fault = select(is_tame, fault, V(kOutOfRange));
  }
  GPULLS_BY_SHAPE
  for (int c = n; c < width; ++c) {
    work.faults[c - n] = select(is_finite(row[c]), fault, larger(fault, V(kNonfinite)));
  }
  return {row, work.faults, weight};
}

}  // namespace gpulls
