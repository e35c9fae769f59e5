// Writes the answer for one right-hand side. One thread does all of this alone.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

// For a kernel whose outputs are x(k,n), rss(k), rank(k), n_obs(k) and status(k).
template <class Group>
struct Sink {
  using N = typename Group::N;
  using V = Real<N>;
  template <class E>
  using Cursor = typename Group::template Cursor<E>;

  const typename Group::Counts& present;
  const Cursor<Entry<N>> x;
  const Cursor<Scalar<V>> rss;
  const Cursor<int> rank;
  const Cursor<Index> n_obs;
  const Cursor<signed char> status;

  template <class Call>
  GPULLS_INLINE Sink(const Group& group, const Call& call, const typename Group::Counts& present)
      : present(present),
        x(group.at(call.x)),
        rss(group.at(call.rss)),
        rank(group.at(call.rank)),
        n_obs(group.at(call.n_obs)),
        status(group.at(call.status)) {}

  GPULLS_INLINE void put(int k, const N* values, int n, V sum, V found_rank, V code) const {
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) x.write(values[j], k, j);
    rank.write(found_rank, k), rss.write(sum, k), n_obs.set(present, k), status.write(code, k);
  }
};

// Fails an x that is not finite, and blanks out the answer of a problem that has failed.
template <class N, class V>
GPULLS_INLINE void conclude(N* x, int n, V& rss, V& rank, V& status) {
  Mask<V> finite = is_finite(x[0]);
  GPULLS_BY_SHAPE
  for (int j = 1; j < n; ++j) finite = finite & is_finite(x[j]);
  status = fail_where(!finite, kNonfinite, status);
  const Mask<V> failed = status >= V(kNonfinite);
  if (any_lane(failed)) {
    const V nan = not_a_number<V>();
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) x[j] = select(failed, N(nan), x[j]);
    rss = select(failed, nan, rss);
    rank = select(failed, V(-1), rank);
  }
}

template <class Sink, class N, class V>
GPULLS_INLINE void answer(const Sink& sink, int k, N* x, int n, V rss, V rank, V status) {
  conclude(x, n, rss, rank, status);
  sink.put(k, x, n, rss, rank, status);
}

// The same at full rank, for a kernel with one right-hand side to a problem. The team calls this.
template <class Group, class Call, class N, class V>
GPULLS_INLINE void answer_at_full_rank(Group& group, const Call& call, N* x, int n, V rss,
                                       V status) {
  if (Alone alone{}) {
    V rank = V(Scalar<V>(n));
    conclude(x, n, rss, rank, status);
    group.at(call.rss).write(rss), group.at(call.rank).write(rank);
    group.at(call.status).write(status);
  }
  write_vector(group.at(call.x), n, x, V(0));
}

}  // namespace gpulls
