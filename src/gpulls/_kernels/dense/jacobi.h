// The SVD by one-sided Jacobi rotations, as in _portable/dense/jacobi.py: [A | B] to [Σ·Vᴴ | Uᴴ·B].
#pragma once

#include "../support/matrix.h"

namespace gpulls {

// Row i of [A | B] is `rows.column(i)`. A has a norm near 1.
template <class N>
struct Jacobi {
  using V = Real<N>;
  static constexpr int kMostSweeps = 60;  // convergence is quadratic, and takes about six

  Block<N> rows;
  int count, length, width;  // rows, columns of A, and columns of [A | B]

  // A row of pure rounding error would shrink for ever without becoming orthogonal, so one with a
  // squared norm under this is left alone.
  GPULLS_INLINE static V floor() {
    constexpr auto epsilon = Limits<Scalar<V>>::epsilon;
    return V(epsilon * epsilon * epsilon * epsilon);
  }

  // Makes x and y orthogonal. Returns where they were not.
  GPULLS_INLINE Mask<V> rotate(N* x, N* y, V tolerance2) const {
    V xx(0), yy(0);
    N xy(0);
    GPULLS_BY_SHAPE
    for (int first = 0; first < length; first += kRunningSumRows) {
      V squares[2] = {};
      N products(0);
      GPULLS_INNER
      for (int c = first, end = smaller(first + kRunningSumRows, length); c < end; ++c) {
        add_square(squares[0], x[c]), add_square(squares[1], y[c]), add_inner(products, y[c], x[c]);
      }
      xx += squares[0], yy += squares[1], xy += products;
    }
    // In units of the larger row, so that no square of a square underflows.
    const V unit = V(1) / larger(xx, yy), least = smaller(xx, yy);
    const N overlap = xy * unit;
    const V gap = (yy - xx) * unit * V(0.5);
    const Mask<V> turned = (squared(overlap) > tolerance2 * (least * unit)) & (least > floor());
    if (!any_lane(turned)) return turned;
    // The tangent is overlap / run: the smaller root of t² + 2t·gap / overlap = 1.
    const V run = magnitude(gap) + square_root(gap * gap + squared(overlap));
    const V scale = V(1) / square_root(run * run + squared(overlap));
    const N sine = select(turned, select(gap < V(0), -overlap, overlap) * scale, N(0));
    // 1 − cos: as a correction, a small rotation adds only a small error.
    const V fall = squared(sine) / (V(1) + select(turned, run * scale, V(1)));
    GPULLS_INNER
    for (int c = 0; c < width; ++c) {
      const N top = x[c], bottom = y[c];
      x[c] = top - (sine * bottom + top * fall);
      y[c] = bottom + (conjugate(sine) * top - bottom * fall);
    }
    return turned;
  }

  // Leaves the rows in descending order, and σ² in `norm2`. Returns where it converged.
  template <class Pause>
  GPULLS_OUTLINE Mask<V> run(V* norm2, Pause pause) const {
    constexpr auto epsilon = Limits<Scalar<V>>::epsilon;
    const V tolerance2 = V(Scalar<V>(length) * epsilon * epsilon);
    // A round-robin tournament: the pairs of a round are independent. With an odd count, the
    // partner of the last seat has a bye.
    const int last = count - 1 + count % 2;
    V moved(1);
    GPULLS_ROLLED
    for (int sweep = 0; sweep < kMostSweeps && any(moved > V(0)); ++sweep) {
      moved = V(0);
      GPULLS_BY_SHAPE
      for (int round = 0; round < last; ++round) {
        GPULLS_EACH(pair, count % 2, (last + 1) / 2) {
          const int i = round >= pair ? round - pair : round - pair + last;
          const int j = pair == 0 ? last : round + pair < last ? round + pair : round + pair - last;
          moved = select(rotate(rows.column(i), rows.column(j), tolerance2), V(1), moved);
        }
        pause();
      }
      moved = team_largest(moved);
    }
    sort(norm2);
    return moved == V(0);
  }

  // By exchanges of neighbours, odd and even in turn, which every problem can do in step.
  GPULLS_INLINE void sort(V* norm2) const {
    GPULLS_EACH(i, 0, count) norm2[i] = sum_squares(rows.column(i), length);
    GPULLS_BY_SHAPE
    for (int round = 0; round < count; ++round) {
      GPULLS_EACH(i, round % 2, count - 1, 2) {
        const Mask<V> rising = norm2[i] < norm2[i + 1];
        if (!any_lane(rising)) continue;
        auto exchange = [&](auto& x, auto& y) GPULLS_LAMBDA {
          const auto first = x;
          x = select(rising, y, first), y = select(rising, first, y);
        };
        exchange(norm2[i], norm2[i + 1]);
        N *x = rows.column(i), *y = rows.column(i + 1);
        GPULLS_BY_SHAPE
        for (int c = 0; c < width; ++c) exchange(x[c], y[c]);
      }
    }
  }
};

GPULLS_INLINE double jacobi_cost(Index order, Index width) {
  return 3 * double(order) * double(order) * (150 + 6 * double(width));
}

}  // namespace gpulls
