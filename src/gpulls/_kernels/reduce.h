// Rows to a triangle: [R | QᵀB] with Householder, [AᵀA | AᵀB] with Cholesky.
#pragma once

#include "rows.h"

namespace gpulls {

// Folds every row into work.triangle, and sets work.norm2.
template <class Method, class V, class Source>
GPULLS_INLINE void fold_rows(Rows<V, Source>& rows, const Work<V>& work) {
  const Request& request = rows.request;
  // The stack holds a triangle for each set bit of `finished`, like a binary counter.
  Triangle<V> top = work.triangle;
  auto merge_top = [&] {
    Method::merge(top.previous(), top, work.block, rows.source.pause());
    top = top.previous();
  };
  for (Index first = 0, finished = 0;; top = top.next()) {
    top.clear();
    for (int fold = 0; fold < kFoldsPerTriangle && first < request.m; ++fold) {
      const int count = rows.load(first);
      Method::fold(top, work.block, count, rows.source.pause());
      first += count;
    }
    if (first == request.m) break;
    for (Index carry = ++finished; carry % 2 == 0; carry /= 2) merge_top();
  }
  while (top.data != work.triangle.data) merge_top();
  Method::measure(top, work.norm2);
}

// Sets work.triangle, work.norm2 and work.status. Well-scaled, finite data are read once: trouble
// shows in the norms of the columns, and only then are the rows surveyed, and folded again scaled.
template <class Method, class V, class Source>
GPULLS_INLINE void reduce(Rows<V, Source>& rows, const Work<V>& work) {
  const int n = rows.request.n, width = rows.width();
  Mask<V> finite = V(0) == V(0);
  for (;;) {
    fold_rows<Method>(rows, work);
    if (rows.scaled) break;
    Mask<V> plain = in_range(work.norm2[0]);
    for (int c = 1; c < width; ++c) plain = plain & in_range(work.norm2[c]);
    if (!any(!(plain | rows.negative_weight | (rows.n_obs == V(0))))) {
      for (int k = 0; k < width - n; ++k) {
        work.status[k] = select(rows.negative_weight, V(kNegativeWeight), V(kOk));
      }
      return;
    }
    finite = rows.survey();
    Mask<V> settled = rows.settled(0, work.norm2[0]);
    for (int c = 1; c < width; ++c) settled = settled & rows.settled(c, work.norm2[c]);
    const Mask<V> rescale = finite & !settled & !rows.negative_weight;
    if (!any(rescale)) break;
    rows.equilibrate(rescale);
  }
  Mask<V> settled = finite;
  for (int c = 0; c < n; ++c) settled = settled & rows.settled(c, work.norm2[c]);
  for (int c = n; c < width; ++c) {
    work.status[c - n] = rows.verdict(c - n, finite, settled & rows.settled(c, work.norm2[c]));
  }
}

}  // namespace gpulls
