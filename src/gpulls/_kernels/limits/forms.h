// Solves the problems of a group: side by side in their lanes, or on the CPU, one lane at a time.
#pragma once

#include "problem.h"

namespace gpulls::limits {

// The problems of a group, side by side.
template <class Group>
struct AllLanes {
  const Group& group;

  template <class V>
  GPULLS_INLINE V operator()(V x) const {
    return x;
  }
  template <class Operand>
  GPULLS_INLINE auto read(const Operand& operand, int k, int i, int j = 0) const {
    return group.at(operand).read(k, i, j);
  }
};

// One of them.
template <class Group>
struct OneLane {
  const Group& group;
  const int lane;

  template <class V>
  GPULLS_INLINE Scalar<V> operator()(V& x) const {
    return in_lane(x, lane);
  }
  template <class Operand>
  GPULLS_INLINE auto read(const Operand& operand, int k, int i, int j = 0) const {
    return group.at(operand).lane(lane)[operand.at(k, i, j)];
  }
};

// `Known` is n, for the commonest small problems: triangles of full rank, with only bounds.
template <int Known, bool HasBounds = false, class Group, class Call, class Space, class Row,
          class Breathe, class Finish>
GPULLS_FLAT void solve_together(const Group& group, const Call& call, const Space& work, Row row,
                                Breathe breathe, Finish finish) {
  using V = typename Group::N;
  Shape s = work.shape;
  if (Known) s = {Known, Known, true, false, HasBounds, false, false, 0, 0, Known, s.noise, true};
  V space[Known ? Known * (Known | 1) + Known * (Known + 3) / 2 + 17 * Known
                : 1];  // Q, R and the vectors
  Arena<V> arena{Known ? space : work.space};
  ActiveSet<V, V> set(s, arena);
  set.design.data = row(0), set.design.packed = s.triangular;
  set.design.stride = s.triangular ? work.triangle.width : work.block.stride;
  GPULLS_EACH(c, 0, s.damped ? s.n : 0) set.design.damping[c] = work.x[c];
  set.design.measure();
  const AllLanes<Group> given{group};
  GPULLS_BY_SHAPE
  for (int k = 0; k < work.request.k; ++k) {
    GPULLS_EACH(i, 0, set.factor.most_height) set.b[i] = i < s.p ? row(i)[s.n + k] : V(0);
    V status = work.status[k];
    Problem<V, V, decltype(given), Call> problem{set, given, call, k};
    auto put = [&](int c, V x) GPULLS_LAMBDA { work.x[c] = x; };
    const V rss = problem.solve(status, work.judges && !Known, put, breathe);
    finish(k, rss, problem.rank, status);
  }
}

// The rows are in `r` or in the block, or else in place. The last lane that is filled also answers
// for those after it, which repeat its problem.
template <class Group, class Call, class Space>
GPULLS_OUTLINE void solve_lane(Group& group, const Call& call, const Space& work, int lane,
                               Triangle<typename Group::N> r) {
  using V = typename Group::N;
  using T = Scalar<V>;
  using Do = Vectors<T, V>;
  const Shape& s = work.shape;
  const OneLane<Group> own{group, lane};
  const int last = lane + 1 < group.filled ? lane : Group::L - 1;
  auto give = [&](V& place, T value) GPULLS_LAMBDA {
    for (int l = lane; l <= last; ++l) in_lane(place, l) = value;
  };
  auto entry = [&](int i, int c) GPULLS_LAMBDA {  // of [A | B]
    if (work.in_place) return c < s.n ? own.read(call.a, i, c) : own.read(call.b, i, c - s.n);
    return own((s.triangular ? r.row(i) : work.block.column(i))[c]);
  };
  auto breathe = [&]() GPULLS_LAMBDA { group.stay_responsive(Index(s.p + s.rows) * s.n / 16 + 1); };
  Arena<V> arena{work.space};
  ActiveSet<T, V> set(s, arena);
  Design<T, V>& design = set.design;
  design.data = reinterpret_cast<T*>(work.copy), design.stride = Do::pitch(s.n);
  for (int i = 0; i < s.p; ++i) {
    Do::fill(design.row(i), s.n, 0);
    for (int c = s.triangular ? i : 0; c < s.n; ++c) design.row(i)[c] = entry(i, c);
  }
  for (int c = 0; s.damped && c < Do::padded(s.n); ++c)
    design.damping[c] = c < s.n ? own(work.x[c]) : 0;
  design.measure();
  for (int k = 0; k < work.request.k; ++k) {
    Do::fill(set.b, set.factor.most_height, 0);
    for (int i = 0; i < s.p; ++i) set.b[i] = entry(i, s.n + k);
    V* const found = work.answers + k * (s.n + 2);
    T status = own(work.status[k]);
    Problem<T, V, decltype(own), Call> problem{set, own, call, k};
    const T rss = problem.solve(
        status, work.judges, [&](int c, T x) GPULLS_LAMBDA { give(found[c], x); }, breathe);
    give(found[s.n], rss), give(found[s.n + 1], problem.rank), give(work.status[k], status);
  }
}

}  // namespace gpulls::limits
