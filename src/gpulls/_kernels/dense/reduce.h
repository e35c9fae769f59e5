// Rows to a triangle: [R | QᴴB] with Householder, [AᴴA | AᴴB] with Cholesky.
#pragma once

#include "../support/rows.h"
#include "householder.h"

namespace gpulls {

// Folds every row into work.triangle.
template <class Method, class Rows, class N>
GPULLS_INLINE void fold_with_stack(Rows& rows, const Work<N>& work) {
  const Request& request = rows.request;
  // About 4n rows at least, as in _portable/dense/householder.py: a merge costs as much as n / 3 of
  // them.
  const int folds = larger(int(kFoldsPerTriangle), work.triangle.n / 8);
  // The stack holds a triangle for each set bit of `finished`, like a binary counter.
  Triangle<N> top = work.triangle;
  for (Index first = 0, finished = 0;; top = top.next()) {
    top.clear();
    GPULLS_ROLLED
    for (int fold = 0; fold < folds && first < request.m; ++fold) {
      first += rows.template fold<Method>(top, first, fold ? Zeros::kNone : Zeros::kTriangle);
    }
    const bool last = first == request.m;
    for (Index carry = ++finished; last ? top.data != work.triangle.data : carry % 2 == 0;
         carry /= 2) {
      Method::merge(top.previous(), top, work.block, rows.source.pause());
      top = top.previous();
    }
    if (last) break;
    // Where the stack is too shallow for the rows, its bottom takes one subtree after another.
    if (finished >> (request.plan.depth - 1)) finished /= 2;
  }
}

template <class Method, class Group, class N>
GPULLS_INLINE void fold_rows(Rows<Group>& rows, const Work<N>& work) {
  fold_with_stack<Method>(rows, work);
}

// Runs `pass`, which reads the rows and sets work.norm2, and then sets work.status. Well-scaled,
// finite data are read once: trouble shows in the norms of the columns, and only then are the rows
// surveyed, and read again scaled. Returns whether A is finite.
template <class Rows, class N, class Pass>
GPULLS_INLINE Mask<N> read_in_range(Rows& rows, const Work<N>& work, int n, int width,
                                    Pass&& pass) {
  using V = Real<N>;
  Mask<V> finite = V(0) == V(0);
  for (;;) {
    pass();
    if (rows.scaled) break;
    Mask<V> plain = in_range(work.norm2[0]);
    for (int c = 1; c < width; ++c) plain = plain & in_range(work.norm2[c]);
    if (!any(!(plain | rows.negative_weight | (rows.n_obs == V(0))))) {
      GPULLS_EACH(k, 0, width - n) {
        work.status[k] = select(rows.negative_weight, V(kNegativeWeight), V(kOk));
      }
      return finite;
    }
    finite = rows.survey();
    if (!GPULLS_MAY_RESCALE) break;
    Mask<V> settled = rows.settled(0, work.norm2[0]);
    GPULLS_BY_SHAPE
    for (int c = 1; c < width; ++c) settled = settled & rows.settled(c, work.norm2[c]);
    const Mask<V> rescale = finite & !settled & !rows.negative_weight;
    if (!any(rescale)) break;
    rows.equilibrate(rescale);
  }
  Mask<V> settled = finite;
  GPULLS_BY_SHAPE
  for (int c = 0; c < n; ++c) settled = settled & rows.settled(c, work.norm2[c]);
  GPULLS_EACH(c, n, width) {
    work.status[c - n] = rows.verdict(c - n, finite, settled & rows.settled(c, work.norm2[c]));
  }
  return finite;
}

// Sets work.triangle, work.norm2 and work.status.
template <class Method, class Rows, class N>
GPULLS_INLINE void reduce_rows(Rows& rows, const Work<N>& work) {
  read_in_range(rows, work, work.triangle.n, work.triangle.width, [&]() GPULLS_LAMBDA {
    fold_rows<Method>(rows, work);
    Method::measure(work.triangle, work.norm2);
  });
}

// The same with no triangle: the block is left with every row.
template <class Group, class N>
GPULLS_OUTLINE Mask<N> load_whole(Rows<Group>& rows, const Work<N>& work) {
  const Mask<N> finite = read_in_range(rows, work, rows.request.n, rows.width(),
                                       [&]() GPULLS_LAMBDA { rows.load_all(); });
  if (!rows.holds_all) rows.load(0);
  return finite;
}

// Gives two triangles the exponents `first_exponent`: where they differ, those of the larger
// column.
template <class N, class V>
GPULLS_OUTLINE void align(Triangle<N> first, V* first_exponent, Triangle<N> second,
                          const V* second_exponent) {
  Mask<V> differ = V(0) < V(0);
  for (int c = 0; c < first.width; ++c)
    differ = differ | !(first_exponent[c] == second_exponent[c]);
  if (!any(differ)) return;
  constexpr int kZeroExponent = -16384;  // of a zero column, as in _portable/scaling.py
  GPULLS_EACH(c, 0, first.width) {
    auto true_exponent = [&](Triangle<N> triangle, V exponent) {
      const V norm = square_root(Householder::norm2_of(triangle, c));
      const Mask<V> real = (norm > V(0)) & is_finite(norm);
      return select(real, exponent + exponent_of(select(real, norm, V(1))), V(kZeroExponent));
    };
    auto shift_column = [&](Triangle<N> triangle, V by) {
      GPULLS_BY_SHAPE
      for (int i = 0, end = smaller(c, triangle.n); i <= end; ++i) {
        triangle.row(i)[c] = shifted(triangle.row(i)[c], i == triangle.n ? by + by : by);
      }
    };
    const V own = first_exponent[c], other = second_exponent[c];
    const V common =
        select(own == other, own, larger(true_exponent(first, own), true_exponent(second, other)));
    shift_column(first, own - common);
    shift_column(second, other - common);
    first_exponent[c] = common;
  }
}

}  // namespace gpulls
