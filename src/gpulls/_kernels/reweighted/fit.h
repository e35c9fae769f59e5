// A whole reweighted fit for each problem. It seats one in each lane, and takes steps until all
// have ended. The loss chooses a course, which has begin(), step() and close().
#pragma once

#include "likelihood.h"
#include "robust.h"
#include "simplex.h"

namespace gpulls {
namespace reweighting {

template <class Group, class Call>
class Usher {
  using V = typename Group::N;
  static constexpr int L = Group::L;
  // To close and begin costs about so many steps of all the lanes, however few are new. So those
  // that have ended wait until they have lost as much.
  static constexpr int kPatience = 2;

 public:
  GPULLS_INLINE Usher(Group& group, const Call& call, const Seated<V>& seated)
      : group_(group), call_(call), p(seated) {}

  template <class Course>
  GPULLS_INLINE void run(Course course) {
    p.design.prepare(group_, call_);
    GPULLS_ROLLED
    for (;;) {
      refill();
      if (any(p.is(kSeated))) {
        p.find_bases(), course.begin(p, p.is(kSeated));
        p.mark(p.is(kSeated), kRunning);
      }
      if (!any(!p.is(kEmpty)) && is_drained_) return;
      GPULLS_ROLLED
      for (int lost = 0; any(p.is(kRunning)) && (is_drained_ || lost < kPatience * L);) {
        course.step(p, p.is(kRunning));
        lost += L - lanes_in(p.is(kRunning));
        group_.stay_responsive(Index(p.m) * (p.n + 8) * p.n);
      }
      write_blanks(p.is(kOutOfRange));
      if (const Mask<V> has_ended = p.status >= V(0); any(has_ended))
        write(course.close(p, has_ended));
    }
  }

 private:
  GPULLS_INLINE static int lanes_in(Mask<V> where) {
    int count = 0;
    for (int lane = 0; lane < L; ++lane) count += holds_in(where, lane);
    return count;
  }

  // With problems whose data are sound, if there are enough.
  GPULLS_OUTLINE void refill() {
    GPULLS_ROLLED
    while (!is_drained_ && (kOnGpu || 4 * lanes_in(p.is(kEmpty)) >= L)) {
      const Mask<V> is_free = p.is(kEmpty);
      for (int lane = 0; lane < L && !is_drained_; ++lane) {
        if (holds_in(is_free, lane) && !(is_drained_ = !group_.take(lane)))
          in_lane(p.status, lane) = kSeated;
      }
      is_drained_ |= kOnGpu;
      // A few rows for each lane in turn, while their vectors are in the first cache.
      const Mask<V> is_new = is_free & p.is(kSeated);
      const int rows = kOnGpu ? p.m : kRunningSumRows;
      GPULLS_ROLLED
      for (int first = 0; first < p.m; first += rows) {
        for (int lane = 0; lane < L; ++lane) {
          if (holds_in(is_new, lane))
            p.seat(group_, call_, lane, first, smaller(first + rows, p.m));
        }
      }
      p.survey(is_new);
      write_blanks((p.status >= V(0)) & is_free);
      group_.stay_responsive(p.m);
    }
  }

  // Calls body(lane) for these lanes, on one thread of a team, and empties them.
  template <class Body>
  GPULLS_INLINE void dismiss(Mask<V> where, Body body) {
    if (Alone alone{}) {
      for (int lane = 0; lane < L; ++lane) {
        if (!holds_in(where, lane)) continue;
        *group_.entries(call_.status, lane) = static_cast<signed char>(in_lane(p.status, lane));
        *group_.entries(call_.n_obs, lane) = Index(in_lane(p.n_obs, lane));
        *group_.entries(call_.iterations, lane) = int(in_lane(p.steps, lane));
        body(lane);
      }
    }
    p.mark(where, kEmpty);
  }

  // `of(values, i)` gives each number.
  template <class Of>
  GPULLS_INLINE void write_lane(int lane, const Ending<V>& end, int rank, Of of) const {
    const int n = p.n;
    double* const x = group_.entries(call_.x, lane);
    GPULLS_ROLLED
    for (int j = 0; j < n; ++j) x[call_.x.at(j)] = of(p.normal.spare, j);
    *group_.entries(call_.scale, lane) = of(&end.scale, 0);
    if (!p.s.has_root) return;
    double *const errors = group_.entries(call_.errors, lane), *const root =
                                                                   group_.entries(call_.root, lane);
    GPULLS_ROLLED
    for (int j = 0; j < n; ++j) {
      errors[call_.errors.at(j)] = of(end.errors, j);
      GPULLS_INNER
      for (int k = 0; k < n; ++k) root[call_.root.at(j, k)] = of(end.root, j * n + k);
    }
    *group_.entries(call_.deviance, lane) = of(&end.deviance, 0);
    *group_.entries(call_.loglike, lane) = of(&end.loglike, 0);
    *group_.entries(call_.rank, lane) = rank;
  }

  GPULLS_OUTLINE void write_blanks(Mask<V> where) {
    dismiss(where, [&](int lane) GPULLS_LAMBDA {
      write_lane(lane, {V(0)}, -1,
                 [](const V*, int) GPULLS_LAMBDA { return not_a_number<double>(); });
    });
  }

  GPULLS_OUTLINE void write(const Ending<V>& end) {
    V* const x = p.normal.spare;
    V largest(0);
    GPULLS_EACH(j, 0, p.n) {
      V sum(0);
      for_range(0, p.n, p.n, [&](int l) GPULLS_LAMBDA { sum += p.design.back(j, l) * p.u[l]; });
      x[j] = sum, largest = larger(peak_of(sum), largest);
    }
    const Mask<V> has_ended = p.status >= V(0);
    p.mark(has_ended & (team_largest(largest) > V(p.s.largest)), kOutOfRange);
    dismiss(has_ended, [&](int lane) GPULLS_LAMBDA {
      write_lane(lane, end, p.n, [&](const V* values, int i) GPULLS_LAMBDA {
        return in_lane(const_cast<V&>(values[i]), lane);
      });
    });
  }

  Group& group_;
  const Call& call_;
  Seated<V> p;
  bool is_drained_ = false;
};

}  // namespace reweighting

struct kernels::reweighted : declared::reweighted {
  static constexpr bool kRefills = true;

  // Only one course runs, so they share their room.
  template <class V>
  struct Work {
    V* const first;
    const reweighting::Seated<V> seated;
    Arena<V> rest;
    Index size;

    GPULLS_INLINE Work(const Settings& s, Plan, Arena<V>& arena)
        : first(arena.take(0)), seated(s, arena), rest(arena) {
      using namespace reweighting;
      if (s.loss < kQuantile) Robust<V>{s, arena};
      if (s.loss == kQuantile) Simplex<V, 1>{s, arena};
      if (s.loss > kQuantile) LikelihoodWork<V>{s, arena};
      size = arena.size;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) {
    return {int(smaller(s.m, Index(256))), 0, false};
  }

  // Of ten steps.
  GPULLS_INLINE static double cost(const Settings& s) { return 10 * fold_cost(s.m, s.n, 2); }

  template <class Group, class V>
  GPULLS_INLINE static void run(Group& group, const Call<double>& call, const Work<V>& work) {
    // An empty lane has numbers that are quick to work with.
    for (Index i = 0; !kOnGpu && i < work.size; ++i) work.first[i] = V(1);
#if GPULLS_KNOWN_LOSS  // NVRTC takes twice as long if it sees the other courses
    follow<GPULLS_KNOWN_LOSS>(group, call, work);
#else
    with_constant<reweighting::kGamma>(int(call.settings.loss), [&](auto loss) GPULLS_LAMBDA {
      follow<decltype(loss)::value>(group, call, work);
    });
#endif
  }

 private:
  template <int Loss, class Group, class V>
  GPULLS_INLINE static void follow(Group& group, const Call<double>& call, const Work<V>& work) {
    using namespace reweighting;
    const Settings& s = work.seated.s;
    Usher<Group, Call<double>> usher(group, call, work.seated);
    Arena<V> arena = work.rest;
    if constexpr (Loss < kQuantile) usher.run(Robust<V>(s, arena));
    if constexpr (Loss == kQuantile) usher.run(Simplex<V, Group::L>(s, arena));
    if constexpr (Loss > kQuantile) usher.run(Likelihood<Loss, V>(LikelihoodWork<V>(s, arena)));
  }
};

}  // namespace gpulls
