// The primitives reduce, merge and solve, on the Triangle of _core/triangle.py.
#pragma once

#include "tall.h"

namespace gpulls {

// The arrays of one such Triangle.
template <class Group>
struct Stored {
  using N = typename Group::N;
  using V = Real<N>;

  const typename Group::template Cursor<Entry<N>> r, c;
  const typename Group::template Cursor<Scalar<V>> r_exponent, c_exponent, rss;

  template <class... Operands>
  GPULLS_INLINE static Stored in(const Group& group, const Operands&... operands) {
    return {group.at(operands)...};
  }

  GPULLS_OUTLINE void read(Triangle<N> triangle, V* exponent) const {
    const int n = triangle.n, k = triangle.width - n;
    read_upper(r, triangle);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) {
      GPULLS_EACH(j, 0, k) triangle.row(i)[n + j] = c.read(i, j);
    }
    GPULLS_EACH(j, 0, n) exponent[j] = r_exponent.read(j);
    GPULLS_EACH(j, 0, k) exponent[n + j] = c_exponent.read(j), triangle.rss()[j] = N(rss.read(j));
  }

  // Leaves the zeros of R as they are, and without `exponent`, the exponents too.
  GPULLS_OUTLINE void write(Triangle<N> triangle, const V* exponent) const {
    // A failed problem's triangle means nothing, but it must be safe to compute with.
    auto safe = [](auto x) GPULLS_LAMBDA { return select(is_finite(x), x, decltype(x)(0)); };
    const int n = triangle.n, k = triangle.width - n;
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) {
      GPULLS_EACH(j, i, n) r.write(safe(triangle.row(i)[j]), i, j);
      GPULLS_EACH(j, 0, k) c.write(safe(triangle.row(i)[n + j]), i, j);
    }
    GPULLS_EACH(j, 0, k) rss.write(safe(real_part(triangle.rss()[j])), j);
    GPULLS_EACH(j, 0, n) {
      if (exponent) r_exponent.write(safe(exponent[j]), j);
    }
    GPULLS_EACH(j, 0, k) {
      if (exponent) c_exponent.write(safe(exponent[n + j]), j);
    }
  }
};

struct kernels::reduce : declared::reduce {
  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.m, s.n, s.k, plan}, arena) {
      this->request.weighted = s.has_weights, this->request.omit_nan = s.omit_nan;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return fold_plan(s.m, false); }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.m, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    Source<Group> source(group, work.request, call.a, call.b, call.weights);
    typename RowsToSolve<Group>::type rows(source, work);
    reduce_rows<Householder>(rows, work);
    Stored<Group>::in(group, call.r, call.c, call.r_exponent, call.c_exponent, call.rss)
        .write(work.triangle, rows.scaled ? work.exponent : nullptr);
    const auto status = group.at(call.status);
    GPULLS_EACH(k, 0, work.request.k) status.write(work.status[k], k);
    if (Alone alone{}) group.at(call.n_obs).set(source.n_obs);
  }
};

struct kernels::merge : declared::merge {
  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.n, s.n, s.k, plan}, arena) {}
  };

  GPULLS_INLINE static Plan plan(const Settings&) { return {0, 2, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.n, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    const Triangle<N> into = work.triangle, other = into.next();
    Stored<Group>::in(group, call.first_r, call.first_c, call.first_r_exponent,
                      call.first_c_exponent, call.first_rss)
        .read(into, work.exponent);
    Stored<Group>::in(group, call.second_r, call.second_c, call.second_r_exponent,
                      call.second_c_exponent, call.second_rss)
        .read(other, work.scale);
    align(into, work.exponent, other, work.scale);
    Householder::merge(into, other, work.block, group.pause());
    Stored<Group>::in(group, call.r, call.c, call.r_exponent, call.c_exponent, call.rss)
        .write(into, work.exponent);
  }
};

struct kernels::solve : declared::solve {
  template <class N>
  struct Work : gpulls::Work<N> {
    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<Real<N>>& arena)
        : gpulls::Work<N>({s.n, s.n, s.k, plan}, arena) {
      Request& request = this->request;
      request.penalised = s.has_ridge;
      request.rcond = s.rcond, request.rank_tolerance = s.rank_tolerance;
    }
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return {0, s.has_ridge ? 2 : 1, false}; }
  GPULLS_INLINE static double cost(const Settings& s) { return fold_cost(s.n, s.n, s.k); }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    using V = Real<N>;
    const Request& request = work.request;
    Stored<Group>::in(group, call.given_r, call.given_c, call.given_r_exponent,
                      call.given_c_exponent, call.given_rss)
        .read(work.triangle, work.exponent);
    Mask<V> scaled = V(0) < V(0);
    for (int c = 0; c < request.n + request.k; ++c) scaled = scaled | !(work.exponent[c] == V(0));
    const auto status = group.at(call.given_status);
    GPULLS_EACH(k, 0, request.k) work.status[k] = status.read(k);
    Householder::measure(work.triangle, work.norm2);
    const typename Group::Counts n_obs = group.at(call.given_n_obs).get();
    const V ridge = request.penalised ? group.at(call.ridge).read() : V(0);
    const Sink<Group> sink(group, call, n_obs);
    solve_reduced(TallSolver<Householder, N>{work, any(scaled), Group::rounded(n_obs), ridge},
                  group.pause(), sink);
  }
};

}  // namespace gpulls
