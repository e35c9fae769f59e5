// Whittaker smoothing, as in _portable/series/whittaker.py, which has the derivation. For float64.
//
// The block holds a run of points: n columns of spans, one of y, and n + 1 for the rows of the
// factor. Only that run's rows are kept. The sweep back makes those of each earlier run again, from
// a triangle that the sweep forward left where the run's answers will go.
#pragma once

#include "../support/source.h"

namespace gpulls {

// A number with its derivative.
template <class V>
struct Dual {
  V value, slope;

  Dual() = default;
  GPULLS_INLINE explicit Dual(V value, V slope = V(0)) : value(value), slope(slope) {}
  GPULLS_INLINE Dual operator+(Dual y) const { return Dual(value + y.value, slope + y.slope); }
  GPULLS_INLINE Dual operator-(Dual y) const { return Dual(value - y.value, slope - y.slope); }
  GPULLS_INLINE Dual operator*(V y) const { return Dual(value * y, slope * y); }
  GPULLS_INLINE Dual operator*(Dual y) const {
    return Dual(value * y.value, slope * y.value + value * y.slope);
  }
};

template <class V>
GPULLS_INLINE V reciprocal_or_zero(V x) {
  return select(x < V(Limits<Scalar<V>>::smallest), V(0), V(1) / x);
}
template <class V>
GPULLS_INLINE Dual<V> reciprocal_or_zero(Dual<V> x) {
  const V inverse = reciprocal_or_zero(x.value);
  return Dual<V>(inverse, -(x.slope * inverse) * inverse);
}

// Row j is (weight, c, l_0, ..., l_j−1), for d_j + Σ l·d = c. N is V or Dual<V>.
template <class N, class V>
struct DifferenceRows {
  N* data;
  int n;

  GPULLS_INLINE N* row(int j) const { return data + j * (j + 3) / 2; }
  GPULLS_INLINE void clear() const {
    GPULLS_EACH(e, 0, n * (n + 3) / 2) data[e] = N(V(0));
  }

  // Moves on by one point, and leaves the row of the penalised difference as row n. Returns what
  // the point adds to the objective. `span` has this stride.
  GPULLS_INLINE N advance(N lam, const V* span, Index stride, V weight, V y) const {
    N *const carry = row(n + 1), carry_weight = lam, p(V(1));
    for (int e = 0; e <= n; ++e) carry[e] = N(V(0));
    // Rotates the carry with a row of `count` entries and then q, and puts the upper one in `into`.
    auto rotate = [&](N* into, N row_weight, V q, int count, auto entry) GPULLS_LAMBDA {
      const N carry_part = carry_weight * p, row_part = row_weight * q;
      const N inverse = reciprocal_or_zero(into[0] = carry_part * p + row_part * q);
      const N of_carry = carry_part * inverse, of_row = row_part * inverse;
      for (int e = 0; e < count; ++e) {
        const N own = entry(e), carried = carry[e];
        into[e + 1] = of_carry * carried + of_row * own;
        carry[e] = p * own - carried * q;
      }
      carry_weight = carry_weight * (row_weight * inverse);
      p = carry[count - 1];
    };
    for (int j = n - 1; j >= 0; --j) {
      const N* old = row(j) + 1;
      rotate(row(j + 1), old[-1], -span[j * stride], j + 2, [&](int e) GPULLS_LAMBDA {
        const N own = e > j ? N(V(1)) : old[e];
        return e < 2 ? own : own - old[e - 1] * span[(e - 2) * stride];
      });
    }
    rotate(row(0), N(weight), V(1), 1, [&](int) GPULLS_LAMBDA { return N(y); });
    return carry_weight * p * p;
  }
};

template <class V>
struct WhittakerWork {
  Request request;
  Block<V> block;
  V *weight, *spare;

  template <class Settings>
  GPULLS_INLINE WhittakerWork(const Settings& s, Plan plan, Arena<V>& arena)
      : request(s.m, s.n, 1, plan),
        block{arena.take((plan.rows | 1) * 2 * (s.n + 1)), plan.rows | 1},
        weight(arena.take(plan.rows)),
        spare(arena.take((s.n + 2) * (s.n + 5) + s.n)) {
    request.weighted = s.has_weights;
  }
};

// Loops over a block's points have its full length for their bound, so that they can unroll.
template <class Group>
struct Whittaker {
  using V = typename Group::N;
  // As in _portable/series/whittaker.py.
  static constexpr double kLeastLam = 1e-200, kMostLam = 1e150, kGapWeight = 1e-100;
  static constexpr double kResolved = 1e-9;
  static constexpr int kMostConstantOrder = 3;

  const WhittakerWork<V>& work;
  const Source<Group>& source;
  V lam;  // once surveyed, in units of the largest weight
  const Request& request = work.request;
  V n_obs = V(0), status = V(kOk), weight_scale = V(1), gap_weight = V(0), y_unit = V(1);
  Index held = -1;  // the first point of the block

  GPULLS_INLINE V* y() const { return work.block.column(request.n); }

  // Returns the number of points. A gap has weight 0 and y = 0.
  GPULLS_INLINE int load(Index first) {
    const int count = int(smaller(Index(request.plan.rows), request.m - first));
    if (first == held) return count;
    source.fetch(held = first, count, {work.block.data, 1, work.block.stride}, work.weight);
    V *const values = y(), *const weights = work.weight;
    const bool weighted = request.weighted;
    GPULLS_EACH(i, 0, request.plan.rows) {
      if (i >= count) break;
      const V weight = select(values[i] == values[i], weighted ? weights[i] : V(1), V(0));
      values[i] = select(weight == V(0), V(0), values[i]);
      weights[i] = weight;
    }
    return count;
  }

  GPULLS_OUTLINE void survey() {
    V lowest(0), highest(0), peak(0), poison(0), present(0);
    GPULLS_ROLLED
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = load(first);
      const V *const values = y(), *const weights = work.weight;
      GPULLS_BY_SHAPE
      for (int i = 0; i < request.plan.rows; ++i) {
        if (i >= count) break;
        present += select(weights[i] == V(0), V(0), V(1));
        lowest = smaller(weights[i], lowest), highest = larger(weights[i], highest);
        peak = larger(magnitude(values[i]), peak);
        poison += weights[i] * V(0) + values[i] * V(0);
      }
    }
    n_obs = present;
    const Mask<V> too_few = n_obs < V(request.n);
    const Mask<V> deficient = too_few | ((lam == V(0)) & (n_obs < V(request.m)));
    status = fail_where(lowest < V(0), kNegativeWeight, select(deficient, V(kRankDeficient), V(0)));
    status = fail_where(n_obs == V(0), kNoData, fail_where(!is_finite(poison), kNonfinite, status));
    weight_scale = V(1) / larger(highest, V(Limits<Scalar<V>>::smallest));
    lam = select(too_few & (lam > V(0)), V(kMostLam), lam * weight_scale);
    lam = smaller(larger(lam, V(kLeastLam)), V(kMostLam));
    gap_weight = select(deficient, V(kGapWeight), V(0));
    y_unit = shifted(V(1), exponent_of(larger(peak, V(Limits<Scalar<V>>::smallest))));
  }

  // Calls visit(i, what point i adds to the objective) after each point of the block.
  template <class N, class Visit>
  GPULLS_INLINE void advance(DifferenceRows<N, V> rows, N penalty, int count, Visit visit) const {
    const V *const values = y(), *const weights = work.weight;
    const V y_scale = V(1) / y_unit, scale = weight_scale, gap = gap_weight;
    const Block<V> spans = work.block;
    GPULLS_BY_SHAPE
    for (int i = 0, most = request.plan.rows; i < most; ++i) {
      if (i >= count) break;
      const V weight = select(weights[i] == V(0), gap, weights[i] * scale);
      visit(i, rows.advance(penalty, spans.data + i, spans.stride, weight, values[i] * y_scale));
    }
  }

  // Calls body(n), with a constant for the common orders, so that their loops unroll.
  template <class Body>
  GPULLS_INLINE void with_order(Body body) const {
#ifndef __CUDACC__
    if (request.n <= kMostConstantOrder) {
      return with_constant<kMostConstantOrder>(
          request.n, [&](auto n) GPULLS_LAMBDA { body(decltype(n)::value); });
    }
#endif
    body(request.n);
  }

  // For a constant order, gives `use` a copy of the numbers that can stay in registers, as each
  // step of a lone series waits for the one before.
  template <class Use>
  GPULLS_INLINE void with_copy(V* numbers, int n, int count, Use use) const {
    if (kOnGpu || n > kMostConstantOrder) return use(numbers);
    V own[(kMostConstantOrder + 2) * (kMostConstantOrder + 5) / 2];
    for (int e = 0; e < count; ++e) own[e] = numbers[e];
    use(own);
    for (int e = 0; e < count; ++e) numbers[e] = own[e];
  }

  GPULLS_OUTLINE void factor_block(int count) const {
    const Block<V> factor{y() + work.block.stride, work.block.stride};
    if (Alone alone{}) {
      with_order([&](int n) GPULLS_LAMBDA {
        with_copy(work.spare, n, n * (n + 3) / 2, [&](V* data) GPULLS_LAMBDA {
          const DifferenceRows<V, V> rows{data, n};
          advance(rows, lam, count, [&](int i, V) GPULLS_LAMBDA {
            for (int e = 0; e <= n; ++e) factor.column(e)[i] = rows.row(n)[e + 1];
          });
        });
      });
    }
  }

  // From the differences d at the block's last point to those before its first. Replaces y by z.
  GPULLS_OUTLINE void substitute_block(int count, V* differences) const {
    const Block<V> spans = work.block, factor{y() + spans.stride, spans.stride};
    V *const z = y(), unit = y_unit;
    if (Alone alone{}) {
      with_order([&](int n) GPULLS_LAMBDA {
        with_copy(differences, n, n, [&](V* d) GPULLS_LAMBDA {
          GPULLS_BY_SHAPE
          for (int i = (kOnGpu ? request.plan.rows : count) - 1; i >= 0; --i) {
            if (i >= count) continue;
            z[i] = d[0] * unit;
            V top = factor.column(0)[i];
            for (int j = 0; j < n; ++j) top -= factor.column(j + 1)[i] * d[j];
            for (int j = 0; j < n; ++j) d[j] -= spans.column(j)[i] * (j + 1 < n ? d[j + 1] : top);
          }
        });
      });
    }
  }

  // `values` is a cursor on the answers.
  template <class Values>
  GPULLS_INLINE void smooth(const Values& values) {
    auto put = [&](Index first, int count, const V* z) GPULLS_LAMBDA {
      values.store(first, count, 1, [=](int i, int) GPULLS_LAMBDA { return z[i]; });
    };
    const DifferenceRows<V, V> rows{work.spare, request.n};
    const int n = request.n, kept = n * (n + 3) / 2;
    const int length = request.plan.rows;
    const Index last = (request.m - 1) / length * length;
    V* const d = rows.row(n + 2);
    V poison(0);
    rows.clear();
    GPULLS_ROLLED
    for (Index turn = 0; turn <= 2 * last; turn += length) {
      const Index first = smaller(turn, 2 * last - turn);
      const int count = load(first);
      if (turn < last) put(first, kept, rows.data);
      if (turn > last) {
        GPULLS_EACH(e, 0, kept) rows.data[e] = values.read(first + e);
      }
      factor_block(count);
      if (turn < last) continue;
      GPULLS_BY_SHAPE
      for (int j = 0; turn == last && j < n; ++j) {
        const V* row = rows.row(j) + 1;
        store(d[j], sum_of(row[0], j, [&](int l) GPULLS_LAMBDA { return -(row[l + 1] * d[l]); }));
      }
      substitute_block(count, d);
      const V *z = y(), blank = blank_unless<V>(status < V(kNonfinite));
      poison = sum_of(poison, length,
                      [&](int i) GPULLS_LAMBDA { return i < count ? z[i] * V(0) : V(0); });
      if (any(status >= V(kNonfinite))) {
        GPULLS_EACH(i, 0, length) y()[i] += blank;
      }
      if (!kOnGpu || count == length) {
        put(first, kOnGpu ? length : count, z);
      } else {
        GPULLS_EACH(i, 0, length) {
          if (i < count) values.write(z[i], first + i);
        }
      }
    }
    const Mask<V> overflowed = (status < V(kNonfinite)) & !is_finite(poison);
    status = select(overflowed, V(kNonfinite), status);
    GPULLS_ROLLED
    for (Index i = 0, end = any(overflowed) ? request.m : 0; i < end; ++i) {
      if (Alone alone{}) values.write(values.read(i) + poison, i);
    }
  }

  // √rss / (n_obs − the trace of the hat matrix), or infinity where rounding hides either.
  GPULLS_OUTLINE V gcv_score() {
    using N = Dual<V>;
    N* const data = reinterpret_cast<N*>(work.spare);
    DifferenceRows<N, V>{data, request.n}.clear();
    // Only the team's first thread has these.
    N objective(V(0));
    V leverage(0);
    auto of_data = [](N weight) GPULLS_LAMBDA { return V(1) - weight.slope / weight.value; };
    GPULLS_ROLLED
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = load(first);
      if (Alone alone{}) {
        with_order([&](int n) GPULLS_LAMBDA {
          const DifferenceRows<N, V> rows{data, n};
          advance(rows, N(lam, lam), count, [&](int, N added) GPULLS_LAMBDA {
            objective = objective + added;
            leverage += of_data(rows.row(n)[0]);
          });
        });
      }
    }
    const DifferenceRows<N, V> rows{data, request.n};
    for (int j = 0; j < request.n; ++j) leverage += of_data(rows.row(j)[0]);
    const V rss = objective.value - objective.slope, dof = n_obs - leverage;
    const Mask<V> resolved = (status == V(kOk)) & (rss >= V(kResolved) * objective.value) &
                             (dof > V(kResolved * double(request.m)));
    return select(resolved, square_root(rss) / dof * y_unit, V(1) / V(0));
  }
};

template <class Declared>
struct WhittakerSweep : Declared {
  using typename Declared::Settings;
  template <class V>
  using Work = WhittakerWork<V>;

  // A series of one block is factored once. Any block but the last must have room for a triangle.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    const Index wanted = kOnGpu ? 8 : 4096 / (s.n + 2);
    return {int(smaller(s.m, larger(wanted, s.n * (s.n + 3) / 2))), 0, false};
  }

  GPULLS_INLINE static double cost(const Settings& s) {
    return 2 * double(s.m) * squared(2 * double(s.n) + 5);
  }
};

struct kernels::whittaker : WhittakerSweep<declared::whittaker> {
  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    const Source<Group> source(group, work.request, call.spans, call.y, call.weights);
    Whittaker<Group> series{work, source, group.at(call.lam).read()};
    series.survey();
    series.smooth(group.at(call.values));
    write_once(group, call.status, series.status);
  }
};

struct kernels::gcv : WhittakerSweep<declared::gcv> {
  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    const Source<Group> source(group, work.request, call.spans, call.y, call.weights);
    Whittaker<Group> series{work, source, group.at(call.lam).read()};
    series.survey();
    write_once(group, call.score, series.gcv_score());
  }
};

}  // namespace gpulls
