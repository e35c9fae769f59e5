// From the stretch of a window to its answers, with the statistics of
// _fits/regression/inference.py.
//
// It takes the plain case alone: full rank, an ordinary scale, and a residual far above rounding.
#pragma once

#include "room.h"

namespace gpulls {

template <class N>
struct WindowSolver {
  using V = Real<N>;
  const StretchWork<N>& work;
  const Stretch<N> window;
  const int r;            // the place of the window among the few whose answers are kept
  const double* origins;  // of the columns
  const int n = work.form.n, p = work.p();
  const Triangle<N> data = window.rows();
  const V ridge = work.s.has_ridge ? work.ridges[r] : V(0);
  Triangle<N> model = data;  // with the ridge
  Mask<V> is_plain = V(0) == V(0), is_centred = is_plain;
  V condition = V(0);     // its square, for columns of norm 1
  V used = V(double(p));  // the trace of the hat matrix

  GPULLS_INLINE void solve(bool wants_root) {
    if (work.s.has_ridge) penalise();
    invert();
    if (work.s.infers) find_spread(wants_root);
    work.counts[r] = window.count();
    GPULLS_BY_SHAPE
    for (int k = 0; k < work.form.k; ++k) answer(k);
  }

 private:
  GPULLS_INLINE static V weight_of(Triangle<N> triangle, int j) {
    return real_part(triangle.row(j)[j]);
  }
  GPULLS_INLINE N& inverse(int i, int j) const { return work.inverse[i * n + j]; }
  GPULLS_INLINE N& image(int i, int j) const { return work.image[i * n + j]; }

  GPULLS_INLINE void penalise() {
    model.data = work.penalised;
    GPULLS_BY_SHAPE
    for (int e = 0; e < int(data.size()); ++e) model.data[e] = data.data[e];
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) {
      if (j >= p || (j == 0 && work.design() == Design::kOnesFirst)) continue;
      GPULLS_BY_SHAPE
      for (int c = j; c < model.width; ++c) work.spare[c] = N(double(c == j));
      rotate_in(model, model, work.spare, ridge, j);
      if (work.design() == Design::kOnesFirst) is_plain = is_plain & varies(j);
    }
  }

  // A ridge would hide a constant column from the certificate, and fit its rounding. Zeros pass.
  GPULLS_INLINE Mask<V> varies(int j) const {
    V spread = weight_of(data, j);
    GPULLS_BY_SHAPE
    for (int i = 1; i < j; ++i) spread += weight_of(data, i) * squared(data.row(i)[j]);
    return spread >= V(squared(16 * work.s.noise)) * weight_of(data, 0) * squared(data.row(0)[j]);
  }

  // U⁻¹, the squared lengths of the rows of R⁻¹, and the certificate of dense/triangular.h. A
  // column of ones that is no part of the model gets a reciprocal of 0.
  GPULLS_INLINE void invert() {
    V total(0), bound(0);
    GPULLS_BY_SHAPE
    for (int j = n - 1; j >= 0; --j) {
      work.size[j] = weighted_squares(model, j), work.reciprocal[j] = V(0);
      if (j < n - 1 || p == n) {
        work.reciprocal[j] = V(1) / weight_of(model, j), total += work.size[j];
        is_plain = is_plain & in_range(weight_of(model, j));
      }
      V length = work.reciprocal[j];
      inverse(j, j) = N(1);
      GPULLS_BY_SHAPE
      for (int c = j + 1; c < n; ++c) {
        N sum = -model.row(j)[c];
        GPULLS_BY_SHAPE
        for (int l = j + 1; l < c; ++l) subtract_product(sum, model.row(j)[l], inverse(l, c));
        inverse(j, c) = sum, length += squared(sum) * work.reciprocal[c];
      }
      work.length[j] = length, condition += length * work.size[j], bound += length;
    }
    bound =
        condition * V(squared(work.s.rank_tolerance)) + bound * total * V(squared(work.s.rcond));
    is_plain = is_plain & (bound < V(1));
  }

  // The root of the covariance is G = R⁻¹. With a ridge or a decay it is G·(E·G)ᴴ, where E is the
  // triangle of the rows alone, with the square of each decay.
  GPULLS_INLINE void find_spread(bool wants_root) {
    N* const root = work.spread;
    const bool is_sandwich = work.s.has_ridge || work.form.decays;
    if (wants_root || is_sandwich || work.s.has_origins) {
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) {
        const V scale = square_root(work.reciprocal[c]);
        GPULLS_BY_SHAPE
        for (int i = 0; i < n; ++i) root[i * n + c] = i <= c ? inverse(i, c) * scale : N(0);
      }
    }
    if (is_sandwich) sandwich(root);
    if (wants_root) {
      GPULLS_BY_SHAPE
      for (int e = 0; e < n * n; ++e) {
        if (p == n || (e / n < p && e % n < p)) work.root[(r * p + e / n) * p + e % n] = root[e];
      }
    }
    if (work.s.has_origins) {
      work.length[0] = V(0);
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) add_square(work.length[0], at_zero(root + c, n));
    }
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) work.length[j] = square_root(work.length[j]);
    if (p < n) {  // as in `spans_ones` of fits/regress.h, but what is in doubt is left
      const V rest = weight_of(data, n - 1), ones = weighted_squares(data, n - 1);
      const V noise = V(squared(work.s.noise)) * ones;
      is_centred = (rest <= noise) & (ridge == V(0));
      const V doubt = select(ridge > V(0), V(1e-6) * ones, V(0)) + V(16 * p) * condition * noise;
      is_plain = is_plain & (is_centred | (rest > doubt));
    }
  }

  GPULLS_INLINE void sandwich(N* root) {
    const Triangle<N> echo = work.form.decays ? window.echo() : data;
    V trace(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) {
      const V scale = square_root(weight_of(echo, i));
      if (work.form.decays) is_plain = is_plain & in_range(weight_of(echo, i));
      GPULLS_BY_SHAPE
      for (int c = i; c < p; ++c) {
        N sum = root[i * n + c];
        GPULLS_BY_SHAPE
        for (int l = i + 1; l <= c; ++l) sum += echo.row(i)[l] * root[l * n + c];
        add_square(trace, image(i, c) = sum * scale);
      }
    }
    used = work.form.decays ? trace : select(ridge > V(0), trace, used);
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) {
      work.length[i] = V(0);
      GPULLS_BY_SHAPE
      for (int c = 0; c < p; ++c) {  // which needs none of the entries before it
        N sum(0);
        GPULLS_BY_SHAPE
        for (int l = larger(i, c); l < p; ++l) add_inner(sum, image(c, l), root[i * n + l]);
        add_square(work.length[i], root[i * n + c] = sum);
      }
    }
  }

  // The intercept for the columns as they were given.
  GPULLS_INLINE N at_zero(const N* x, int pitch) const {
    N sum = x[0];
    GPULLS_BY_SHAPE
    for (int j = 1; j < n; ++j) sum -= x[j * pitch] * V(origins[j - 1]);
    return sum;
  }

  GPULLS_INLINE N top(int i, int k) const { return data.row(i)[n + k]; }
  GPULLS_INLINE V squares(int k, int first) const {
    V sum = real_part(data.rss()[k]);
    GPULLS_BY_SHAPE
    for (int i = first; i < n; ++i) sum += weight_of(data, i) * squared(top(i, k));
    return sum;
  }

  // The sum of squares of y − A·x.
  GPULLS_INLINE V misfit(int k, const N* x) const {
    V sum = real_part(data.rss()[k]);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) {
      N rest = top(i, k) - x[i];
      GPULLS_BY_SHAPE
      for (int c = i + 1; c < n; ++c) subtract_product(rest, data.row(i)[c], x[c]);
      sum += weight_of(data, i) * squared(rest);
    }
    return sum;
  }

  GPULLS_INLINE void answer(int k) const {
    N* const x = work.x;
    V peak = real_part(data.rss()[k]);
    GPULLS_BY_SHAPE
    for (int j = n - 1; j >= 0; --j) {
      N rest = model.row(j)[n + k];
      GPULLS_BY_SHAPE
      for (int c = n - 1; c > j; --c) subtract_product(rest, model.row(j)[c], x[c]);
      x[j] = j < n - 1 || p == n ? rest : N(0), peak += magnitude_bound(top(j, k));
    }
    V rss = real_part(data.rss()[k]);
    if (p < n) rss = squares(k, n - 1);
    if (work.s.has_ridge) rss = select(ridge > V(0), misfit(k, x), rss);
    const Mask<V> is_exact = (window.count() == V(double(p))) & (ridge == V(0));
    rss = select(is_exact, V(0), rss);

    const V whole = squares(k, 0);
    auto out = [&](Statistic which) GPULLS_LAMBDA -> V& { return work.all(which, k)[r]; };
    V terms(0);  // a bound on the square of the sum of their sizes
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) terms += squared(x[j]) * work.size[j] * V(double(p));
    Mask<V> plain = is_plain & ((in_range(whole) & is_finite(terms)) | (peak == V(0)));
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) plain = plain & (magnitude_bound(x[j]) < V(work.s.largest));
    if (work.s.has_origins) plain = plain & (magnitude_bound(at_zero(x, 1)) < V(work.s.largest));
    V total(0), mass(0), rest(0);
    if (work.s.infers) {
      total = p == n ? squares(k, 1) : select(is_centred, about_mean(k), whole);
      mass = work.form.decays ? window.mass() : window.count();
      rest = select(is_exact, V(0), mass - used);
      // The bounds of rounding.py.
      const V worked = larger(whole, terms) * V(squared(work.s.arithmetic));
      const V blur = larger(worked * V(1 / squared(work.s.harmless)) * mass * gain(),
                            V(2) * (whole * V(squared(work.s.y_epsilon)) + worked));
      plain = plain & ((select(is_exact, total, rss) > blur) | (peak == V(0))) &
              (is_exact | (rest > V(1e-6) * mass));
    }
    V status = select(plain, V(kOk), V(kOutOfRange));
    status = select(window.faults()[k] > V(0), window.faults()[k], status);
    status = select(window.count() < V(work.s.fewest), V(kNoData), status);
    const Mask<V> solved = status == V(kOk);
    auto given = [&](auto value) GPULLS_LAMBDA {
      return select(solved, value, decltype(value)(not_a_number<V>()));
    };
    const int first = (k * kRowsAtOnce + r) * p;
    if (work.s.has_origins) work.level[k * kRowsAtOnce + r] = given(x[0]), x[0] = at_zero(x, 1);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) {
      if (j < n - 1 || p == n) work.coef[first + j] = given(x[j]);
    }
    out(kRss) = rss = given(rss), out(kCode) = status;
    out(kRank) = select(solved, V(double(p)), V(-1));
    if (!work.s.infers) return;

    const V variance = rss / rest, sigma = square_root(variance);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) {
      if (j < n - 1 || p == n) work.errors[first + j] = sigma * work.length[j];
    }
    out(kR2) = V(1) - rss / total, out(kSigma) = sigma;
    if (!work.s.has_loglike) return;
    V constants = select(is_centred, V(1), V(0));
    if (work.form.decays) {
      constants *= p == n ? weight_of(window.echo(), 0) / weight_of(data, 0)
                          : weighted_squares(window.echo(), n - 1) / weighted_squares(data, n - 1);
    }
    out(kR2Adjusted) = V(1) - variance / total * (mass - constants);
    out(kVariance) = variance, out(kVarianceMl) = rss / mass;
    out(kDof) = given(rest * gain());
    // A complex observation is two real ones, each of half the variance.
    constexpr bool kReal = Traits<N>::parts == 1;
    const V constant(kReal ? 2.8378770664093453 : 2.1447298858494002);  // 1 + log(π / share)
    const V surprise = logarithm(select(solved, out(kVarianceMl), V(1))) + constant;
    const V logs = work.form.sums_logs ? window.logs() : V(0);
    out(kLoglike) = given((logs - mass * surprise) * V(kReal ? 0.5 : 1));
  }

  // Rows for each unit of decay, by Kish's count of those that are in effect.
  GPULLS_INLINE V gain() const {
    return work.form.echoes ? window.mass() / window.echo_mass() : V(1);
  }

  // Where the last column is of ones.
  GPULLS_INLINE V about_mean(int k) const {
    auto ones = [&](int i) GPULLS_LAMBDA { return i < n - 1 ? data.row(i)[n - 1] : N(1); };
    N mean(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) add_inner(mean, ones(i) * weight_of(data, i), top(i, k));
    mean *= V(1) / weighted_squares(data, n - 1);
    V sum = real_part(data.rss()[k]);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) sum += weight_of(data, i) * squared(top(i, k) - ones(i) * mean);
    return sum;
  }
};

}  // namespace gpulls
