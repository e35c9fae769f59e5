// Hands the answer for one right-hand side to a Sink, which has put(k, x, n, rss, rank, status).
#pragma once

#include "team.h"

namespace gpulls {

// `status`, or `failure` where a problem that has not failed yet meets the condition.
template <class V>
GPULLS_INLINE V fail_where(Mask<V> condition, Status failure, V status) {
  return select(condition & (status < V(kNonfinite)), V(failure), status);
}

template <class V, class Sink>
GPULLS_INLINE void answer(Sink& sink, int k, V* x, int n, V rss, V rank, V status) {
  Mask<V> finite = is_finite(x[0]);
  for (int j = 1; j < n; ++j) finite = finite & is_finite(x[j]);
  status = fail_where(!finite, kNonfinite, status);
  const Mask<V> failed = status >= V(kNonfinite);
  if (any(failed)) {
    const V nan = not_a_number<V>();
    for (int j : each(0, n)) x[j] = select(failed, nan, x[j]);
    rss = select(failed, nan, rss);
    rank = select(failed, V(-1), rank);
  }
  sink.put(k, x, n, rss, rank, status);
}

}  // namespace gpulls
