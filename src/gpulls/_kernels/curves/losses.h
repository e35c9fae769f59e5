// What a fit minimises, as in _fits/nonlinear/losses.py.
#pragma once

#include "../support/selection.h"
#include "observed.h"

namespace gpulls::curves {

[[maybe_unused]] constexpr double kEpsilon = Limits<double>::epsilon;
[[maybe_unused]] constexpr double kTuning = 1.345;
[[maybe_unused]] constexpr double kFar = 100, kLeastMean = 1e-280, kUnlikely = 1e-6;

template <class V>
struct Gauge {
  V scale;  // the σ of the residuals
  V far;    // the size to which Huber's loss pulls outliers in
};

// How the rows count in one pass.
template <class V>
struct Weighing {
  Gauge<V> gauge, former;  // for Huber's loss: here, and at the point before
  V least_mean;            // τ, for counts
  Mask<V> is_exact;        // whether τ holds for counts of 0 alone
  Mask<V> is_plain;        // whether the rows are to be those of least squares after all
};

template <class V>
struct Sums {
  V loss{0.0}, former_loss{0.0}, rss{0.0};
  V squares{0.0};             // of the residuals that the triangle gets
  V magnitude{0.0};           // the square of the norm of the model
  V least = infinity<V>();    // of the means of counts
  V pulls{0.0}, inside{0.0};  // for Huber's errors: Σψ², and the rows that have their full weight
};

// The median of |y|, with the weights.
template <class V>
GPULLS_INLINE V middle_of(const Observed<V>& series, V n_obs, Mask<V> wanted) {
  V largest(0);
  GPULLS_ROLLED
  for (Index i = 0; i < series.m; ++i) largest = larger(magnitude(series.row(i).y), largest);
  wanted = wanted & is_finite(largest);
  return median(series.m, n_obs, largest, largest * V(0.5), wanted,
                [&](Index i) GPULLS_LAMBDA {
                  const Row<V> row = series.row(i);
                  return select(row.factor > V(0), magnitude(row.y), infinity<V>());
                })
      .value();
}

// The gauge of Huber's loss, where the model now is.
template <class V>
GPULLS_OUTLINE Gauge<V> robust_gauge(Model<V>& model, const Observed<V>& series, int n, V n_obs,
                                     V guess, Mask<V> wanted) {
  V squares(0), largest(0);
  auto size_of = [&](Index i, V value) GPULLS_LAMBDA {
    const Row<V> row = series.row(i);
    return select(row.factor > V(0), magnitude(row.y - value * row.factor), infinity<V>());
  };
  series.each_block([&](Index first, int rows) GPULLS_LAMBDA {
    const V* const values = model.evaluate(first, rows, true).column(n);
    for (int i = 0; i < rows; ++i) {
      const V factor = series.row(first + i).factor, size = size_of(first + i, values[i]);
      add_square(squares, select(factor > V(0), values[i] * factor, V(0)));
      largest = larger(select(factor > V(0), size, V(0)), largest);
      if constexpr (!kOnGpu) series.size(first + i) = size;
    }
  });
  const V norm = square_root(squares);
  wanted = wanted & is_finite(norm + largest);
  const V middle = median(series.m, n_obs, largest, guess * V(kNormalMedian), wanted,
                          [&](Index i) GPULLS_LAMBDA {
                            if constexpr (kOnGpu) {
                              return size_of(i, *model.evaluate(i, 1, true).column(n));
                            } else {
                              return series.size(i);
                            }
                          })
                       .value();
  const V scale = larger(middle / V(kNormalMedian), V(kEpsilon) * norm + V(0x1p-409));
  return {scale, V(kFar) * (norm + scale)};
}

// Adds a row to the sums. It gives the residual for the triangle, and sets `root` to the root of
// the weight that the loss gives it.
template <class V>
GPULLS_INLINE V add_robust(Sums<V>& sums, const Weighing<V>& how, V y, V value, V& root) {
  auto residual_by = [&](const Gauge<V>& gauge) GPULLS_LAMBDA {
    return larger(-gauge.far, smaller(gauge.far, y)) - value;
  };
  const V residual = residual_by(how.gauge), size = magnitude(residual);
  const V limit = V(kTuning) * how.gauge.scale, capped = smaller(size, limit);
  const V former_size = magnitude(residual_by(how.former));
  const V former_capped = smaller(former_size, V(kTuning) * how.former.scale);
  sums.loss += capped * (size + size - capped);
  sums.former_loss += former_capped * (former_size + former_size - former_capped);
  sums.inside += select(size <= limit, V(1), V(0));
  add_square(sums.pulls, capped), add_square(sums.rss, y - value);
  add_square(sums.magnitude, value);
  root = square_root(limit / larger(size, limit));
  return residual * root;
}

template <class V>
GPULLS_INLINE V mean_of(const Weighing<V>& how, V y, V value) {
  return larger(select(how.is_exact & (y > V(0)), V(kLeastMean), how.least_mean), value);
}

// With q = y/μ, the deviance is 2μ·(1 − q + q·log q), which the rounding of q hardly moves. This is
// the part in brackets.
template <class V>
GPULLS_INLINE V divergence(const Weighing<V>& how, V y, V value) {
  const V q = y / mean_of(how, y, value);
  return (V(1) - q) + q * logarithm(select(q > V(0), q, V(1)));
}

// `root` comes with the divergence.
template <class V>
GPULLS_INLINE V add_count(Sums<V>& sums, const Weighing<V>& how, V y, V value, Mask<V> is_present,
                          V& root) {
  const V mean = mean_of(how, y, value), inverse = V(1) / mean, under = value - mean;
  const V deviance = (mean + mean) * root;
  const V term = deviance + under * ((V(2) * (mean - y) + under) * inverse);
  sums.loss += select(is_present, term, V(0));
  sums.rss +=
      select(under < V(0), V(2) * larger(value, V(0)), deviance);  // only counts of 0 end so
  sums.magnitude += value * (value * inverse);
  sums.least = smaller(select(is_present, value, infinity<V>()), sums.least);
  const Mask<V> is_unlikely = mean < V(kUnlikely) * y;
  const V heavier = square_root(select(is_unlikely, V(kUnlikely) * y, mean));
  root = heavier * inverse;
  return (y - value) * (any_lane(is_unlikely) ? select(is_unlikely, V(1) / heavier, root) : root);
}

template <int Kind, bool Weighted, class V>
GPULLS_INLINE void add_rows(Sums<V>& total, const Observed<V>& series, const Weighing<V>& how,
                            Index first, int rows, V* values, V* roots) {
  auto factor_of = [&](int i)
                       GPULLS_LAMBDA { return Weighted ? series.row(first + i).factor : V(1); };
  auto value_of = [&](int i) GPULLS_LAMBDA {
    return Weighted ? select(factor_of(i) > V(0), values[i] * factor_of(i), V(0)) : values[i];
  };
  // In a loop of its own, so that the processor overlaps more of the logarithms.
  for (int i = 0; Kind == kCounts && i < rows; ++i) {
    roots[i] = divergence(how, series.row(first + i).y, value_of(i));
  }
  Sums<V> sums = total;
  V other_magnitude(0), other_squares(0);  // which take turns, so that no addition waits
  for (int i = 0; i < rows; ++i) {
    const Row<V> row = series.row(first + i);
    const V factor = factor_of(i), value = value_of(i);
    const Mask<V> is_present = factor > V(0);
    V residual = row.y - value, root = Kind == kCounts ? roots[i] : V(1);
    if constexpr (Kind == kSquares) {
      add_square(sums.magnitude, value);
    } else {
      const V own = Kind == kHuber ? add_robust(sums, how, row.y, value, root)
                                   : add_count(sums, how, row.y, value, is_present, root);
      residual = select(how.is_plain, residual, own), root = select(how.is_plain, V(1), root);
    }
    add_square(sums.squares, values[i] = residual);
    if (Weighted || Kind != kSquares) roots[i] = root * factor;
    if constexpr (Kind == kSquares && !kOnGpu) {
      const V magnitude = sums.magnitude, squares = sums.squares;
      sums.magnitude = other_magnitude, sums.squares = other_squares;
      other_magnitude = magnitude, other_squares = squares;
    }
  }
  if constexpr (!kOnGpu) sums.magnitude += other_magnitude, sums.squares += other_squares;
  total = sums;
}

// Turns a block of the model into weighted derivatives and residuals, and adds it to the sums.
template <class V>
GPULLS_OUTLINE void weigh(Sums<V>& sums, const Observed<V>& series, const Weighing<V>& how,
                          Index first, int rows, Block<V> block, int n) {
  V *const values = block.column(n), *const roots = block.column(n + 1);
  with_constant<3>(series.loss + 1, [&](auto number) GPULLS_LAMBDA {
    constexpr int kKind = decltype(number)::value - 1;
    if (series.is_weighted) {
      add_rows<kKind, true>(sums, series, how, first, rows, values, roots);
    } else {
      add_rows<kKind, false>(sums, series, how, first, rows, values, roots);
    }
  });
  if (!series.is_weighted && series.loss == kSquares) return;
  GPULLS_FOR(j) {
    V* const column = block.column(j);
    if (series.is_weighted) {
      for (int i = 0; i < rows; ++i) {
        column[i] = select(roots[i] == V(0), V(0), column[i] * roots[i]);
      }
    } else {
      for (int i = 0; i < rows; ++i) column[i] *= roots[i];
    }
  }
}

}  // namespace gpulls::curves
