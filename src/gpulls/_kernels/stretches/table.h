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
  Starts<L>* const starts = reinterpret_cast<Starts<L>*>(work.starts);
  Places<L> places;
  // The powers are those of (a − centre) / radius, for points from `least` to `most`.
  V least, most, centre = V(0), reciprocal_radius = V(1);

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
    find(s.has_least, call.least, call.most), find(s.has_frame, call.frame);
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
  // weight. They are held from row `at` on. Returns the most that a lane has.
  GPULLS_OUTLINE int read(const Index (&first)[L], const Index (&counts)[L], int direction,
                          int at = 0) {
    const auto& s = work.s;
    const int n = work.form.n, k = work.form.k;
    places.set(first, counts, direction);
    if (!places.most) return 0;
    group.stay_responsive((n + k) * (n + 16));
    V ends;
    for (int l = 0; l < L; ++l) in_lane(ends, l) = places.count[l];
    if (s.decays) read_fades(ends);
    if (s.has_order) with_order([&](auto* order) GPULLS_LAMBDA { places.look_up(order); });
    if (s.has_a) load(call.a, 0, 0, work.g(), work.given + at * work.g());
    GPULLS_BY_SHAPE
    for (int c = 0; c < k; ++c)
      load(call.b, call.b.at(c), 1, 1, work.observed + c * work.held() + at);
    V* const weights = work.weights + at;
    if (s.has_weights) load(call.weights, 0, 0, 1, weights);
    for (int r = 0; r < kRowsAtOnce && r < places.most; ++r) {
      weights[r] = select(V(r) < ends, s.has_weights ? weights[r] : V(1), V(0));
    }
    for (int l = 0; s.has_order && direction > 0 && l < L; ++l) {
      expect(l, first[l] + kRowsAtOnce, counts[l] - kRowsAtOnce);
    }
    return places.most;
  }

  // Prefetches some rows of a lane's series from this place on, which the hardware cannot foresee.
  GPULLS_INLINE void expect([[maybe_unused]] int lane, [[maybe_unused]] Index first,
                            [[maybe_unused]] Index count) const {
#ifndef __CUDACC__
    auto fetch = [&](const auto& operand, int axis) GPULLS_LAMBDA {
      const Index size =
          kParts * (operand.stored == kDoubles || operand.stored == kLongIntegers ? 8 : 4);
      const std::uintptr_t start =
          std::uintptr_t(operand.data) + start_of(operand).offset[lane] * size;
      const Index step = operand.core[axis] * size,
                  end = first + smaller(count, Index(kRowsAtOnce));
      if (work.s.has_order) {
        with_order([&](auto* order) GPULLS_LAMBDA {
          for (Index place = first; place < end; ++place) prefetch(start + order[place] * step);
        });
      } else {
        for (Index place = first; place < end + 4; place += 4) prefetch(start + place * step);
      }
    };
    if (work.s.has_a) fetch(call.a, 0);
    fetch(call.b, 1);
#endif
  }

  template <class Use>
  GPULLS_INLINE void with_order(Use use) const {
    if (call.order.stored == kIntegers) return use(static_cast<const int*>(call.order.data));
    use(static_cast<const Index*>(call.order.data));
  }

  // For the windows that end at these places.
  GPULLS_INLINE void read_ridges() const { load(call.ridge, 0, 0, 1, work.ridges); }

  // Writes the answers that the work space holds to these places.
  GPULLS_OUTLINE void write(bool wants_root) {
    const auto& s = work.s;
    const int p = work.p();
    GPULLS_BY_SHAPE
    for (int c = 0; c < work.form.k; ++c) {
      auto each = [&](const auto& operand, auto* values, int width = 1)
                      GPULLS_LAMBDA { store(operand, operand.at(c), 1, width, values); };
      auto statistic = [&](const auto& operand, Statistic which)
                           GPULLS_LAMBDA { each(operand, work.all(which, c)); };
      N* const coef = work.coef + c * kRowsAtOnce * p;
      each(call.coef, coef, p), each(call.n_obs, work.counts);
      statistic(call.rank, kRank), statistic(call.status, kCode);
      if (s.has_remainder) each(call.remainder, remainders(coef, p), p);
      if (s.has_rss) statistic(call.rss, kRss);
      if (s.has_level) each(call.level, work.level + c * kRowsAtOnce);
      if (s.has_least) each(call.least, &least), each(call.most, &most);
      if (!s.infers) continue;
      each(call.errors, work.errors + c * kRowsAtOnce * p, p);
      statistic(call.r2, kR2), statistic(call.sigma, kSigma);
      if (!s.has_loglike) continue;
      statistic(call.r2_adj, kR2Adjusted), statistic(call.variance, kVariance);
      statistic(call.variance_ml, kVarianceMl), statistic(call.loglike, kLoglike);
      statistic(call.dof, kDof);
    }
    if (!wants_root) return;
    for (int l = 0; l < L; ++l) {
      if (!*of(call.leads, l)) places.count[l] = places.fewest = 0, places.alike = false;
    }
    store(call.root, 0, 0, p * p, work.root);
    if (s.has_remainder) store(call.root_remainder, 0, 0, p * p, remainders(work.root, p * p));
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
    if (L > 1) found.step = found.offset[L > 1] - found.offset[0];
    for (int l = 2; l < L; ++l) {
      if (found.offset[l] - found.offset[l - 1] != found.step) found.step = -1;
    }
  }

  // By how much each row ages those before it.
  GPULLS_INLINE void read_fades(V ends) const {
    for (int l = 0; work.s.has_clock && l < L; ++l) {
      with_clock(l, [&](auto clock) GPULLS_LAMBDA {
        for (int r = 0; r < kRowsAtOnce && r < places.count[l]; ++r) {
          const Index place = places.row(l, r);
          in_lane(work.fades[r], l) = double(elapsed(clock[place - (place > 0)], clock[place]));
        }
      });
    }
    for (int r = 0; r < kRowsAtOnce && r < places.most; ++r) {
      const Mask<V> is_own = V(r) < ends;
      if (work.s.has_clock) {
        const V step = select(is_own & (work.fades[r] > V(0)), work.fades[r], V(0));
        work.fades[r] = exponential(step * V(-work.s.rate));
      } else {
        work.fades[r] = select(is_own, V(work.s.fade), V(1));
      }
    }
  }

  // Leaves what rounding to single precision takes from so many numbers of each row.
  GPULLS_OUTLINE N* remainders(N* numbers, int width) const {
    GPULLS_BY_SHAPE
    for (int e = 0; e < (kOnGpu ? 1 : places.most) * width * kParts; ++e) {
      V &x = reinterpret_cast<V*>(numbers)[e], rounded;
      for (int l = 0; l < L; ++l) in_lane(rounded, l) = float(in_lane(x, l));
      x = select(is_finite(rounded), x - rounded, V(0));
    }
    return numbers;
  }

  // Calls move(band, numbers, pitch) for `width` entries of each row, from entry `at` on. The rows
  // lie along `axis`, and the entries along the next.
  template <class E, int Place, class Data, class Numbers, class Move>
  GPULLS_INLINE void each_part(const Operand<E, Place>& operand, Data* data, Index at, int axis,
                               int width, Numbers* numbers, Move move) const {
    constexpr int parts = Traits<Numbers>::parts;
    const Index down = operand.core[axis] * parts, across = operand.core[axis + 1] * parts;
    V* const reals = reinterpret_cast<V*>(numbers);
    if constexpr (parts == 1) {
      move(Band<Data, L>{data + at, down, across, width, starts[Place], 1}, reals, width);
    } else {
      for (int j = 0; j < width; ++j) {
        move(Band<Data, L>{data + at * 2 + j * across, down, 1, 2, starts[Place], 2}, reals + 2 * j,
             2 * width);
      }
    }
  }

  template <int Place, class Into>
  GPULLS_INLINE void load(const Operand<void, Place>& operand, Index at, int axis, int width,
                          Into* into) const {
    auto as = [&](auto* data) GPULLS_LAMBDA {
      each_part(operand, data, at, axis, width, into,
                [&](auto band, V* reals, int pitch)
                    GPULLS_LAMBDA { band.load(places, reals, pitch); });
    };
    if (operand.stored == kDoubles) return as(static_cast<double*>(operand.data));
    if (operand.stored == kSingles) return as(static_cast<float*>(operand.data));
    if (operand.stored == kLongIntegers) return as(static_cast<Index*>(operand.data));
    as(static_cast<int*>(operand.data));
  }

  template <int Place, class E, class From>
  GPULLS_INLINE void store(const Operand<E, Place>& operand, Index at, int axis, int width,
                           From* from) const {
    auto as = [&](auto* data) GPULLS_LAMBDA {
      each_part(operand, data, at, axis, width, from,
                [&](auto band, V* reals, int pitch)
                    GPULLS_LAMBDA { band.store(places, reals, pitch); });
    };
    if constexpr (!kIsOneOf<E, void>) {
      as(static_cast<E*>(operand.data));
    } else if (operand.stored == kDoubles) {
      as(static_cast<double*>(operand.data));
    } else {
      as(static_cast<float*>(operand.data));
    }
  }
};

// Row r of those that were read, with the columns that are made, and as a stretch takes it.
template <class N, class V>
GPULLS_INLINE Row<N> row_at(const StretchWork<N>& work, int r, N* row, V centre,
                            V reciprocal_radius) {
  const int n = work.form.n, width = n + work.form.k;
  const Design design = work.design();
  const N* const given = work.given + r * work.g();
  if (design == Design::kPowers) {
    const N u = (given[0] - N(centre)) * reciprocal_radius;
    row[0] = select(is_finite(u), N(1), u);  // bad data are bad at any degree
    GPULLS_BY_SHAPE
    for (int j = 1; j < n; ++j) row[j] = j > 1 ? row[j - 1] * u : u;
  } else if (design == Design::kOnesFirst) {
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) row[j] = j ? given[j - 1] : N(1);
  } else {
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) row[j] = j < n - 1 || design == Design::kGiven ? given[j] : N(1);
  }
  GPULLS_BY_SHAPE
  for (int c = n; c < width; ++c) row[c] = work.observed[(c - n) * work.held() + r];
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
