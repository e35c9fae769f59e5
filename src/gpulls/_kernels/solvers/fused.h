// What the kernels share that go from rows to answers.
#pragma once

#include "../support/rows.h"
#include "answer.h"

namespace gpulls {

// Calls solve(rows, ridge, sink) for a group's problems. They are apart, as a struct that points
// into itself could not live in registers.
template <class Group, class Call, class N, class Solve>
GPULLS_INLINE void with_rows(Group& group, const Call& call, const Work<N>& work, Solve solve) {
  Source<Group> source(group, work.request, call.a, call.b, call.weights);
  typename RowsToSolve<Group>::type rows(source, work);
  const Sink<Group> sink(group, call, source.n_obs);
  solve(rows, work.request.penalised ? group.at(call.ridge).read() : Real<N>(0), sink);
}

template <class Declared>
struct Fused : Declared {
  using typename Declared::Settings;

  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena) {
      Request& request = this->request;
      request.take_rows_and_rank(s);
      request.penalised = s.has_ridge;
      request.noise = s.noise, request.gram_tolerance = s.gram_tolerance;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) {
    return s.m < s.n ? Plan{int(s.m), 1, true} : fold_plan(s.m, s.has_ridge);
  }

  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, s.k); }
};

}  // namespace gpulls
