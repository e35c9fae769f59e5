// A fit at one point: its loss, and the triangle of its Jacobian and residuals. It is as in
// _fits/nonlinear/linearised.py, but with exact derivatives.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/householder.h"
#include "../dense/triangular.h"
#include "losses.h"

namespace gpulls::curves {

// The largest entry of R⁻¹ for which the normal equations serve. They then lose at most half the
// digits of a step, which the next one mends, and of a covariance.
[[maybe_unused]] constexpr double kMostInverse = 8e3;

// [R | c], with room of its own.
template <class V, int Known>
struct OwnTriangle {
  static constexpr int kMost = Order<Known>::kMost;
  Order<Known> n;
  V entries[(kMost + 1) * (kMost + 2) / 2];

  GPULLS_INLINE explicit OwnTriangle(Order<Known> n) : n(n) {}
  GPULLS_INLINE Triangle<V> view() const { return {const_cast<V*>(entries), n, n + 1}; }
  GPULLS_INLINE V* row(int i) const { return view().row(i); }
  GPULLS_INLINE int size() const { return int(view().size()); }

  GPULLS_INLINE void take(Mask<V> where, const OwnTriangle& other) {
    GPULLS_BY_SHAPE
    for (int i = 0; i < size(); ++i) entries[i] = select(where, other.entries[i], entries[i]);
  }

  // Adds to the normal equations: in one go, if the registers hold all the sums.
  GPULLS_INLINE void add_products(Block<V> block, int rows) {
    if constexpr (Known && (kOnGpu || Known * (Known + 3) / 2 < 8 * Traits<V>::tile)) {
      V sums[kMost][kMost + 1];
      short_inner_products(block, rows, 0, 0, sums);
      GPULLS_FOR(i) {
        GPULLS_FOR(before) if (before + 1 >= i) row(i)[before + 1] += sums[i][before + 1];
      }
      row(0)[0] += sums[0][0];
    } else {
      Cholesky::add_products(view(), block, rows, NoPause{});
    }
  }

  // Takes in the rows of a block. Column j of an upper one has no entry below row j.
  template <bool IsUpper>
  GPULLS_OUTLINE void fold(Block<V> block, int rows) {
    [[maybe_unused]] constexpr Zeros kZeros = IsUpper ? Zeros::kBelowDiagonal : Zeros::kNone;
    if constexpr (kOnGpu) {
      reflect_plainly<IsUpper ? kMost : 1>(block);
    } else if constexpr (Known) {
      Householder::fold_inline(view(), block, rows, NoPause{}, kZeros);
    } else {
      Householder::fold(view(), block, rows, NoPause{}, kZeros);
    }
  }

 private:
  // The panels and teams of Householder::fold would take a third of the time of a compilation.
  template <int Rows>
  GPULLS_INLINE void reflect_plainly(Block<V> block) {
    GPULLS_FOR(j) {
      const V* const v = block.column(j);
      auto product = [&](int c) GPULLS_LAMBDA {
        V sum(0);
        GPULLS_BY_SHAPE
        for (int i = 0; i < Rows; ++i) sum += i <= j ? v[i] * block.column(c)[i] : V(-0.0);
        return sum;
      };
      const V norm = Reflector<V>::norm_of(row(j)[j], product(j));
      const auto reflector = Reflector<V>::between(row(j)[j], norm);
      row(j)[j] = norm;
      GPULLS_FOR(before) if (const int c = before + 1; c > j) {
        const V w = reflector.reflect(row(j)[c], product(c));
        GPULLS_BY_SHAPE
        for (int i = 0; i < Rows; ++i) {
          if (i <= j) subtract_product(block.column(c)[i], w, v[i]);
        }
      }
    }
  }
};

template <class V, int Known>
struct Point {
  static constexpr int kMost = Order<Known>::kMost;
  const Order<Known> n;
  // The columns of R have norm 1 or 0. They stand for the derivatives times their `signs`.
  OwnTriangle<V, Known> r{n};
  V norms[kMost], signs[kMost];
  V gradient[kMost];  // downhill, for derivatives of norm 1
  Sums<V> sums;
  V magnitude;
  Gauge<V> gauge;
  Mask<V> is_finite;
  Mask<V> is_certified;  // whether the normal equations serve here

  GPULLS_INLINE explicit Point(Order<Known> n) : n(n) {}

  // One pass over the rows, where the model now is.
  GPULLS_INLINE void linearise(Model<V>& model, const Observed<V>& series, const Weighing<V>& how,
                               V dof, Mask<V> by_qr) {
    OwnTriangle<V, Known> apart(n);
    OwnTriangle<V, Known>& reflected = kOnGpu ? r : apart;  // a thread needs only one of them
    const bool has_qr = any_lane(by_qr), has_gram = any_lane(!by_qr);
    r.view().clear();
    if (has_qr) reflected.view().clear();
    sums = {};
    series.each_block([&](Index first, int rows) GPULLS_LAMBDA {
      const Block<V> block = model.evaluate(first, rows);
      weigh(sums, series, how, first, rows, block, n);
      if (has_gram) r.add_products(block, rows);
      if (has_qr) reflected.template fold<false>(block, rows);
    });
    V squares[kMost];
    GPULLS_FOR(j) squares[j] = r.row(j)[j];
    if (has_gram) Cholesky::factor_inline(r.view());
    if (has_qr) {
      GPULLS_FOR(j) {
        squares[j] = select(by_qr, Householder::norm2_of(reflected.view(), j), squares[j]);
      }
      r.take(by_qr, reflected);
    }
    conclude(series.loss, how, dof);
    normalise(model, squares);
  }

 private:
  GPULLS_INLINE void conclude(int loss, const Weighing<V>& how, V dof) {
    magnitude = square_root(sums.magnitude);
    sums.loss = loss == kSquares ? sums.squares : select(how.is_plain, sums.squares, sums.loss);
    if (loss == kSquares) sums.rss = sums.loss;
    if (loss == kHuber) {
      gauge = how.gauge;
    } else {
      sums.former_loss = sums.loss;
      gauge.scale = gauge.far = square_root(sums.loss / larger(dof, V(1)));
    }
  }

  GPULLS_INLINE void normalise(const Model<V>& model, const V* squares) {
    V total = sums.loss + magnitude, bounds[kMost];
    is_certified = V(0) == V(0);
    GPULLS_FOR(j) {
      const V norm = square_root(squares[j]), factor = model.factor(j);
      const Mask<V> is_zero = (squares[j] < negligible_square<V>()) | (factor == V(0));
      const V inverse = V(1) / norm;
      signs[j] = phase(factor), norms[j] = select(is_zero, V(0), norm * factor * signs[j]);
      total += norms[j];
      // |R⁻¹| is at most the inverse of R's comparison matrix.
      V slope(0), bound(1);
      GPULLS_FOR(i) {
        if (i > j) continue;
        const V entry = r.row(i)[j] = select(is_zero, V(0), r.row(i)[j] * inverse);
        slope += entry * r.row(i)[n];
        if (i < j) bound += larger(entry, -entry) * bounds[i];
      }
      gradient[j] = slope * signs[j], bounds[j] = bound / r.row(j)[j];
      is_certified = is_certified & (bounds[j] < V(kMostInverse)) & (bounds[j] > V(0));
    }
    is_finite = total < infinity<V>();
  }
};

// The triangle of [R | c] and of a diagonal below it, without the columns that are held. Their
// parameters solve to 0. `moved` has what those that are held have moved by, or is null.
template <class V, int Known>
GPULLS_OUTLINE void with_diagonal(OwnTriangle<V, Known>& found, const OwnTriangle<V, Known>& r,
                                  const Mask<V>* is_held, const V* diagonal, const V* moved) {
  constexpr int kMost = Order<Known>::kMost;
  const Order<Known> n = r.n;
  V below[kMost * (kMost + 1)];
  const Block<V> block{below, n};
  GPULLS_FOR(i) {
    V rest = r.row(i)[n];
    GPULLS_FOR(j) {
      block.column(j)[i] = i == j ? select(is_held[j], V(1), diagonal ? diagonal[j] : V(0)) : V(0);
      if (j < i) continue;
      found.row(i)[j] = select(is_held[j], V(0), r.row(i)[j]);
      if (moved) subtract_product(rest, r.row(i)[j], select(is_held[j], moved[j], V(0)));
    }
    found.row(i)[n] = rest, block.column(n)[i] = V(0);
  }
  found.row(n)[n] = V(0);
  found.template fold<true>(block, n);
}

// R without the columns that are held. A lane that holds none keeps its bits.
template <class V, int Known>
GPULLS_INLINE OwnTriangle<V, Known> holding(const OwnTriangle<V, Known>& r, const Mask<V>* is_held,
                                            Mask<V> wanted, bool may_hold = true) {
  const Order<Known> n = r.n;
  Mask<V> holds_any = V(0) > V(0);
  GPULLS_FOR(j) holds_any = holds_any | is_held[j];
  OwnTriangle<V, Known> found(n);
  if (may_hold && any_lane(holds_any & wanted)) {
    with_diagonal<V>(found, r, is_held, nullptr, nullptr);
    found.take(!holds_any, r);
  } else {
    GPULLS_BY_SHAPE
    for (int i = 0; i < r.size(); ++i) found.entries[i] = r.entries[i];
  }
  return found;
}

// u = R⁻¹·c
template <class V, int Known>
GPULLS_INLINE Triangular<V> solve(const OwnTriangle<V, Known>& r, V* reciprocals, V* u) {
  const Order<Known> n = r.n;
  const Triangular<V> triangle(r.view(), reciprocals);
  GPULLS_FOR(j) u[j] = r.row(j)[n];
  triangle.solve(u);
  return triangle;
}

}  // namespace gpulls::curves
