// What the right-hand sides of a regression share: the factor of its design, and the root G of the
// covariance σ²·G·Gᴴ, as in _fits/regression/roots.py.
//
// A has a column of ones, first for an intercept, and else last, where it is no part of the model.
#pragma once

#include "../dense/reduce.h"
#include "dependent.h"

namespace gpulls {

template <class N>
struct RegressWork : Work<N> {
  using V = Real<N>;
  int p;  // coefficients
  bool has_origins;
  V *size, *length;  // the norms of the columns of R, and of the rows of G
  Triangle<N> inverse, hat;
  // The rest are for the run that takes more than the plain case.
  Strided<N> root;  // G, if it is not `inverse`
  N *spare, *levels;
  Dependence<N> dependence;

  GPULLS_INLINE RegressWork(const declared::regress::Settings& s, Plan plan, Arena<V>& arena)
      : Work<N>({s.m, s.n, s.k, plan}, arena),
        p(int(s.p)),
        has_origins(s.has_origins),
        size(arena.take(s.n)),
        length(arena.take(s.p)),
        inverse{nullptr, p, p},
        hat(inverse) {
    const int more = plan.rescales;
    inverse.data = arena.template take<N>(inverse.size());
    hat.data = arena.template take<N>(s.has_ridge * hat.size());
    root = {arena.template take<N>(more * p * p), p, 1};
    spare = arena.template take<N>(more * (s.n + s.k));
    levels = arena.template take<N>(more * (s.n + s.k));
    dependence = {p, size, arena.take(more * p), arena.take(more * p)};
    Request& request = this->request;
    request.take_rows_and_rank(s);
    request.design = s.g == s.n ? Design::kGiven
                     : p == s.n ? Design::kOnesFirst
                                : Design::kOnesLast;
    request.sums_logs = s.has_weights, request.penalised = s.has_ridge;
  }
};

template <class N>
struct FactoredDesign {
  using V = Real<N>;
  using T = Scalar<V>;
  // In single precision, a column that lies far from 0 would pass for a constant one.
  GPULLS_INLINE static bool takes_all() {
    return GPULLS_MAY_RESCALE && sizeof(T) == sizeof(double);
  }

  const RegressWork<N>& work;
  const Triangle<N> data = work.triangle;
  const int n = data.n, p = work.p;
  const bool penalised = GPULLS_MAY_RESCALE && work.request.penalised;
  const Triangle<N> factor = penalised ? data.next() : data;
  V rank = V(T(p)), used = rank;  // the second is the trace of the hat matrix
  bool is_centred = false;
  bool is_deficient = false;  // in any lane
  Mask<V> sound = V(0) == V(0);

  // Σ |entry|² over these rows of a column.
  GPULLS_INLINE V squares(int column, int first, int end) const {
    V sum(0);
    for_range(first, end, n, [&](int i) GPULLS_LAMBDA { add_square(sum, data.row(i)[column]); });
    return sum;
  }

  // Whether the rows must be read again without the means of some columns: those of A that lie far
  // from 0, as in _fits/centring.py, and those of B whose rounding would show, as in rounding.py.
  template <class Settings>
  GPULLS_INLINE bool find_levels(const Settings& s, V count) {
    const V share = squared(V(T(s.arithmetic / s.harmless))) * count;
    const V far = squared(V(T(s.dependent > 0 ? s.rank_tolerance : 0)));
    Mask<V> found = V(0) < V(0);
    GPULLS_EACH(c, 0, data.width) {
      const V level = squared(data.row(0)[c]), rss = c < n ? V(0) : real_part(data.row(n)[c]);
      Mask<V> moves = c < n ? squared(data.row(c)[c]) < level * far : level * share > rss;
      work.levels[c] = N(0);
      if (!any_lane(moves)) continue;
      const V spread = rss + squares(c, 1, smaller(c + 1, n));
      moves =
          moves & (c < n ? (spread < level * far) & (spread > level * squared(V(T(16 * s.noise))))
                         : level > V(256) * spread);
      work.levels[c] = select(moves, data.row(0)[c] / real_part(data.row(0)[0]), N(0));
      found = found | moves;
    }
    return is_centred = any(found);
  }

  template <class Settings, class Pause>
  GPULLS_INLINE void decompose(const Settings& s, V ridge, V count, Pause pause) {
    const Mask<V> wanted = (count > V(0)) & is_finite(work.norm2[p - 1]);
    GPULLS_EACH(j, 0, n) work.size[j] = square_root(work.norm2[j]);
    if (takes_all() && is_centred && s.dependent > 0) {  // the rounding of a mean still counts
      const V share = work.size[0] * square_root(V(T(4 * p))) * V(T(s.noise / s.rank_tolerance));
      GPULLS_EACH(j, 0, p) work.norm2[j] += squared(work.levels[j] * share);
    }
    if (penalised) {
      penalise(ridge, T(s.rank_tolerance), T(takes_all() ? s.dependent : 0), pause);
    } else if (takes_all() && s.dependent > 0) {
      rank -= work.dependence.drop(data, wanted, T(s.rank_tolerance), work.spare);
      is_deficient = any(rank < used), used = rank;
    }
    const Certified<N> r(work, {factor.data, p, factor.width}, p, wanted);
    sound = sound & r.has_full_rank;
    r.invert(work.inverse);
    if (penalised) sandwich(ridge, s.bread);
    if (takes_all() && is_deficient) {
      V condition;
      sound = sound & work.dependence.settle(work.inverse, T(s.dependent), condition);
      const V most = V(1) / (condition * square_root(V(T(4 * p))));
      work.dependence.arrange(work.inverse, rank, smaller(most, V(T(s.undetermined))),
                              T(s.of_zeros), work.root);
    }
    if (takes_all() && is_centred) restore_intercept();
    GPULLS_EACH(i, 0, p) {
      V sum(0);
      for_range(is_square() ? 0 : i, p, p,
                [&](int l) GPULLS_LAMBDA { add_square(sum, kept(i, l)); });
      work.length[i] = square_root(sum);
      if (takes_all() && is_deficient) {
        work.length[i] += blank_unless<V>(work.dependence.unknown[i] == V(0));
      }
    }
  }

  GPULLS_INLINE bool is_square() const { return penalised || (takes_all() && is_deficient); }
  GPULLS_INLINE N root(int i, int j) const {
    return is_square() ? work.root(i, j) : i <= j ? work.inverse.row(i)[j] : N(0);
  }
  GPULLS_INLINE N kept(int i, int j) const {
    return takes_all() && is_deficient ? select(V(T(j)) < rank, root(i, j), N(0)) : root(i, j);
  }

  // The length of the first row of G, for the columns as they were before they lost their origins.
  template <class Origins>
  GPULLS_INLINE V length_at_zero(const Origins& origins) const {
    V sum(0), blank = work.length[0] * V(0);
    GPULLS_BY_SHAPE
    for (int c = 0; c < p; ++c) {
      N entry = kept(0, c);
      for_range(1, p, p, [&](int j) GPULLS_LAMBDA { entry -= kept(j, c) * origins.read(j); });
      add_square(sum, entry);
      blank += select(origins.read(c) == V(0), V(0), work.length[c] * V(0));
    }
    return square_root(sum) + blank;
  }

  // The rest are for one column, which a thread takes alone. This gives its coefficients.
  GPULLS_INLINE N* fit(int column) const {
    N* const x = work.own_x();
    GPULLS_BY_SHAPE
    for (int j = p - 1; j >= 0; --j) {
      x[j] = factor.row(j)[column];
      x[j] = unexplained(Triangle<N>{factor.data, p, factor.width}, x, j) * work.reciprocal[j];
    }
    return x;
  }

  // What the coefficients x leave of it within the triangle.
  GPULLS_INLINE V misfit(int column, const N* x) const {
    V sum = squares(column, p, n);
    GPULLS_ROLLED
    for (int i = 0; penalised && i < p; ++i) {
      N rest = data.row(i)[column];
      for (int j = i; j < p; ++j) subtract_product(rest, data.row(i)[j], x[j]);
      add_square(sum, rest);
    }
    return sum;
  }

  // Whether the model can fit a constant, and what the fit of a column then adds to its total.
  GPULLS_INLINE Mask<V> spans_ones(V noise) const {
    if (p == n) return V(0) == V(0);
    const N* const x = fit(p);
    V sum(0);
    GPULLS_BY_SHAPE
    for (int j = 0; j < p; ++j) add_square(sum, x[j] * work.size[j]);
    return real_part(data.row(p)[p]) <= noise * (work.size[p] + square_root(sum));
  }
  GPULLS_INLINE V about_mean(int column) const {
    if (p == n) return squares(column, 1, n);
    N mean(0);
    V sum(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) add_inner(mean, data.row(i)[p], data.row(i)[column]);
    mean *= V(1) / squared(work.size[p]);
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) add_square(sum, data.row(i)[column] - data.row(i)[p] * mean);
    return sum;
  }

 private:
  GPULLS_INLINE void restore_intercept() const {
    GPULLS_EACH(c, 0, p) {
      N& entry = is_square() ? work.root(0, c) : work.inverse.row(0)[c];
      for (int j = 1; j < p; ++j) subtract_product(entry, work.levels[j], root(j, c));
    }
    V* const unknown = work.dependence.unknown;
    GPULLS_ROLLED
    for (int j = 1; is_deficient && j < p; ++j) {
      store(unknown[0],
            select(peak_of(work.levels[j]) > V(0), unknown[0] + unknown[j], unknown[0]));
    }
  }

  // As in TallSolver, but the column of ones is not shrunk. The ridge would hide from the
  // certificate a column that lies far from 0, and a model that nearly spans the ones.
  template <class Pause>
  GPULLS_INLINE void penalise(V ridge, T tolerance, T noise, Pause pause) {
    const int first = p == n;
    factor.clear();
    GPULLS_EACH(j, first, p) factor.row(j)[j] = N(square_root(ridge)), work.norm2[j] += ridge;
    GPULLS_ROLLED
    for (int j = first; j < p; ++j) {
      const V spread = square_root(squares(j, first, j + 1)), size = work.size[j];
      const Mask<V> is_clear = (spread >= size * V(tolerance)) | (spread < size * V(noise));
      sound = sound & in_range(work.norm2[j]) & is_clear;
      const Mask<V> is_constant =
          (spread < size * V(noise)) & (ridge > V(0));  // as in inference.py
      if (!any(is_constant)) continue;
      GPULLS_EACH(i, 0, j + 1) data.row(i)[j] = select(is_constant, N(0), data.row(i)[j]);
    }
    if (!first) {
      const V left = real_part(data.row(p)[p]) / work.size[p];
      sound = sound & ((left > V(tolerance)) | (left < V(16 * Limits<T>::epsilon)));
    }
    Householder::merge(factor, data, work.block, pause);
  }

  // G = R⁻¹·(A·R⁻¹)ᴴ for the penalised R, or just the first of those as the bread of robust errors.
  GPULLS_INLINE void sandwich(V ridge, bool bread) {
    const Triangle<N> inverse = work.inverse, hat = work.hat;
    V trace(0);
    GPULLS_ROLLED
    for (int i = 0; i < p; ++i) {
      GPULLS_EACH(c, i, p) {
        N sum(0);
        for (int l = i; l <= c; ++l) sum += data.row(i)[l] * inverse.row(l)[c];
        hat.row(i)[c] = sum;
      }
      trace += team_sum_squares(hat.row(i) + i, p - i);
    }
    used = select(ridge > V(0), trace, rank);
    GPULLS_ROLLED
    for (int i = 0; i < p; ++i) {
      GPULLS_EACH(j, 0, p) {
        N sum = bread && j >= i ? inverse.row(i)[j] : N(0);
        for (int l = larger(i, j); !bread && l < p; ++l) {
          add_inner(sum, hat.row(j)[l], inverse.row(i)[l]);
        }
        work.root(i, j) = sum;
      }
    }
  }
};

}  // namespace gpulls
