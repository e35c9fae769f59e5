// The square-root Kalman smoother of _portable/series/kalman.py, which has the derivation.
//
// The sweep forward leaves each filtered state, and the root of its covariance, where the answers
// will go. The sweep back takes each step again from there, so no work space grows with the steps.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

// A compensated sum of terms and of logarithms, which are taken of several factors at once.
template <class V>
struct LongSum {
  V sum = V(0), lost = V(0), product = V(1);

  GPULLS_INLINE void add_with_logarithm(V term, V factor) {
    product *= factor;
    const Mask<V> due = (product > V(0x1p20)) | (product < V(0x1p-20));
    if (any_lane(due)) term += logarithm(select(due, product, V(1)));
    product = select(due, V(1), product);
    add_compensated(sum, lost, term);
  }
  GPULLS_INLINE V total() const { return sum + logarithm(product); }
};

template <class V>
struct KalmanWork {
  using Matrix = Strided<V>;

  Arena<V>& arena;  // for the lines below alone
  const Index steps;
  const int n, p, order = p + 2 * n;
  // Rows: the p observations, the n states, and on the way back the n unit noises of the state
  // before. Columns: the unit noises of the observations, of the process, and of that state.
  const Matrix array = matrix(order, order);
  V* const value = arena.take(order);  // the mean of each row, less any observation
  const Matrix transition = matrix(n, n), process_root = matrix(n, n);
  const Matrix observation = matrix(p, n), observation_root = matrix(p, p);
  // A filtered state, and the same of its unit noises given all observations. The mean is column n.
  const Matrix state = matrix(n, n + 1), noises = matrix(n, n + 1), product = matrix(n, n + 1);
  V *const cosine = arena.take(larger(n, p)), *const sine = arena.take(larger(n, p));
  V* const z = arena.take(p);

  GPULLS_INLINE KalmanWork(const declared::kalman::Settings& s, Plan, Arena<V>& arena)
      : arena(arena), steps(s.m), n(int(s.n)), p(int(s.p)) {}

  GPULLS_INLINE Matrix matrix(Step rows, Step columns) {
    return {arena.take(rows * columns), columns, 1};
  }
};

// For float64. Loops over the rows up to `end` leave by `break`, so that they can unroll.
template <class Group>
struct Kalman : KalmanWork<typename Group::N> {
  using V = typename Group::N;
  using Work = KalmanWork<V>;
  using typename Work::Matrix;
  using Work::steps, Work::n, Work::p, Work::order, Work::array, Work::value, Work::transition,
      Work::process_root, Work::observation, Work::observation_root, Work::state, Work::noises,
      Work::product, Work::cosine, Work::sine, Work::z;
  using Call = declared::kalman::Call<double>;
  using Numbers = typename Group::template Cursor<double>;

  Group& group;
  const Call& call;
  const Numbers observed = group.at(call.z), offset = group.at(call.offset);
  const Numbers mean = group.at(call.mean), cov = group.at(call.cov);
  V status = group.at(call.model_status).read(), poison = V(0);
  Mask<V> has_data = V(0) < V(0);
  LongSum<V> surprise;  // minus the log-likelihood

  GPULLS_INLINE Kalman(Group& group, const Call& call, const Work& work)
      : Work(work), group(group), call(call) {}

  // The matrix of step t. One that is the same at every step is read only if `anew`.
  template <class Operand>
  GPULLS_INLINE void load(const Operand& operand, Index t, bool anew, Matrix into, int rows,
                          int columns) const {
    if (!anew && operand.core[0] == 0) return;
    const Numbers from = group.at(operand);
    GPULLS_EACH(e, 0, rows * columns) {
      const int i = e / columns, j = e % columns;
      into(i, j) = from.read(t, i, j);
    }
  }

  // Rotates `count` columns from `first`, last one first, into column `row`, until that row of them
  // is zero. Later rows up to `end` follow. If `careful`, what cancels to `noise` becomes zero.
  GPULLS_OUTLINE void rotate(int row, int first, int count, int end, bool careful = false,
                             V noise = V(0)) const {
    V *const c = cosine, *const s = sine;
    const Matrix m = array;
    if (Alone alone{}) {
      V *const entries = &m(row, first), peak(Limits<Scalar<V>>::smallest);
      GPULLS_BY_SHAPE
      for (int j = 0; j < count; ++j) peak = larger(peak, magnitude(entries[j]));
      const V unit = larger(peak, magnitude(m(row, row))), scale = V(1) / unit;
      // The largest square is put near the top of the range, so that the least may be far below it.
      constexpr double top = 0x1p504;
      V pivot = m(row, row), length = pivot * scale * V(top), norm2 = length * length;
      GPULLS_BY_SHAPE
      for (int j = count - 1; j >= 0; --j) {
        const V entry = entries[j] * scale * V(top);
        const Mask<V> idle = entry * entry < negligible_square<V>();
        norm2 += select(idle, V(0), entry * entry);
        const V longer = square_root(norm2), inverse = V(1) / longer;
        c[j] = select(idle, V(1), length * inverse);
        s[j] = select(idle, V(0), entry * inverse);
        length = select(idle, length, longer);
        pivot = select(idle, pivot, longer * V(1 / top) * unit);
        entries[j] = V(0);
      }
      m(row, row) = pivot;
    }
    GPULLS_EACH(i, row + 1, order) {
      if (i >= end) break;
      V *const entries = &m(i, first), top = m(i, row);
      GPULLS_BY_SHAPE
      for (int j = count - 1; j >= 0; --j) {
        const V entry = entries[j], kept = c[j] * entry, rest = kept - s[j] * top;
        top = c[j] * top + s[j] * entry;
        entries[j] = careful ? unless_cancelled(rest, noise * magnitude(kept)) : rest;
      }
      m(i, row) = top;
    }
  }

  GPULLS_INLINE static V unless_cancelled(V x, V noise) {
    return select(magnitude(x) < noise, V(0), x);
  }

  // Row i of `left` times column j of a root with its mean: lower triangular but for column n.
  GPULLS_INLINE V times(const V* left, Matrix root, int j) const {
    V sum(0);
    GPULLS_BY_SHAPE
    for (int l = j < n ? j : 0; l < n; ++l) sum += left[l] * root(l, j);
    return sum;
  }

  // From `state`, that of step t − 1, to step t before its observations. The prior is a step too.
  GPULLS_OUTLINE void predict(Index t, int end) const {
    if (t == 0) {
      GPULLS_EACH(i, 0, n * n) transition.data[i] = V(0);
      GPULLS_EACH(i, 0, n * (n + 1)) state.data[i] = V(0);
      load(call.initial_root, 0, true, process_root, n, n);
    } else {
      load(call.transition, t - 1, t == 1, transition, n, n);
      load(call.process_root, t - 1, t == 1, process_root, n, n);
    }
    GPULLS_EACH(i, 0, 2 * n) {
      if (p + i >= end) break;
      V* const row = &array(p + i, 0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < p; ++j) row[j] = V(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) {
        row[p + j] = i < n ? process_root(i, j) : V(0);
        row[p + n + j] = i < n ? times(&transition(i, 0), state, j) : V(i - n == j);
      }
      V sum(0);
      if (i < n && t == 0) {
        sum = group.at(call.initial_mean).read(0, i);
      } else if (i < n) {
        sum = times(&transition(i, 0), state, n);
        if (call.offset.data) sum += offset.read(t - 1, i);
      }
      value[p + i] = sum;
    }
    GPULLS_BY_SHAPE
    for (int i = 0; i < n; ++i) rotate(p + i, p + n, n, end);
  }

  // Sets the rows of the observations. That of a gap is zero.
  GPULLS_INLINE void set_observations(bool careful, V noise) const {
    GPULLS_EACH(i, 0, p) {
      const Mask<V> present = z[i] == z[i];
      const V* const h = &observation(i, 0);
      V sum = -z[i];
      GPULLS_BY_SHAPE
      for (int j = 0; j <= i; ++j) array(i, j) = select(present, observation_root(i, j), V(0));
      GPULLS_BY_SHAPE
      for (int j = i + 1; j < p; ++j) array(i, j) = V(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) {
        V entry(0), size(0);
        GPULLS_BY_SHAPE
        for (int l = j; l < n; ++l) {
          entry += h[l] * array(p + l, p + j);
          if (careful) size += magnitude(h[l] * array(p + l, p + j));
        }
        array(i, p + j) = select(present, unless_cancelled(entry, noise * size), V(0));
        sum += h[j] * value[p + j];
      }
      value[i] = select(present, sum, V(0));
    }
  }

  GPULLS_OUTLINE void observe(Index t, int end, bool forward) {
    load(call.observation, t, t == 0, observation, p, n);
    load(call.observation_root, t, t == 0, observation_root, p, p);
    GPULLS_EACH(i, 0, p) z[i] = observed.read(t, i);
    Mask<V> exact = V(0) < V(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) exact = exact | ((z[i] == z[i]) & (observation_root(i, i) == V(0)));
    const bool careful = any(exact);
    const V noise = select(exact, V(call.settings.noise), V(0));
    set_observations(careful, noise);
    GPULLS_BY_SHAPE
    for (int i = 0; i < p; ++i) {
      // The noises of earlier gaps are still unknown.
      Mask<V> correlated = V(0) < V(0);
      GPULLS_BY_SHAPE
      for (int j = 0; j < i; ++j) correlated = correlated | !(array(i, j) == V(0));
      if (any(correlated)) rotate(i, 0, i, p, careful, noise);
      rotate(i, p, n, end, careful, noise);
      const V pivot = array(i, i), miss = value[i];
      const Mask<V> known = pivot == V(0), present = z[i] == z[i];
      const V deviate = select(known, V(0), miss / pivot);
      if (forward) {
        has_data = has_data | present;
        poison += miss * V(0);
        if (careful) note_known(i, known & present, miss);
        const V term = V(0.5) * deviate * deviate + V(0.9189385332046727);  // log √(2π)
        surprise.add_with_logarithm(select(known, V(0), term), select(known, V(1), pivot));
      }
      GPULLS_EACH(r, i + 1, order) {
        if (r >= end) break;
        value[r] -= deviate * array(r, i);
        array(r, i) = select(known, array(r, i), V(0));
      }
    }
  }

  // An observation with no variance adds nothing if it agrees with what is known.
  GPULLS_INLINE void note_known(int i, Mask<V> known, V miss) {
    V size = magnitude(z[i]);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) size += magnitude(observation(i, j) * value[p + j]);
    const Mask<V> agrees = magnitude(miss) <= V(call.settings.noise) * size;
    status = fail_where(known, kRankDeficient, status);
    status = fail_where(known & !agrees & is_finite(miss), kSingular, status);
  }

  // Copies the root in the array's diagonal block at `first`, with its mean.
  GPULLS_INLINE void take_root(Matrix into, int first) const {
    GPULLS_EACH(i, 0, n) {
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) into(i, j) = array(first + i, first + j);
      into(i, n) = value[first + i];
    }
  }

  GPULLS_OUTLINE void keep(Index t) const {
    take_root(state, p);
    GPULLS_EACH(i, 0, n) {
      mean.write(state(i, n), t, i);
      GPULLS_BY_SHAPE
      for (int j = 0; j <= i; ++j) cov.write(state(i, j), t, i, j);
    }
  }

  GPULLS_OUTLINE void recall(Index t) const {
    GPULLS_EACH(i, 0, n) {
      state(i, n) = mean.read(t, i);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) state(i, j) = j > i ? V(0) : cov.read(t, i, j);
    }
  }

  // From the noises of a state to those of the state before, by the last rows of the array.
  GPULLS_OUTLINE void step_back() const {
    GPULLS_EACH(i, p + n, order) {
      V* const row = &array(i, p);
      value[i] += times(row, noises, n);
      GPULLS_BY_SHAPE
      for (int j = 0; j < n; ++j) row[j] = times(row, noises, j);
    }
    GPULLS_BY_SHAPE
    for (int i = p + n; i < order; ++i) rotate(i, p, n, order);
    take_root(noises, p + n);
  }

  GPULLS_OUTLINE void answer(Index t) {
    GPULLS_EACH(i, 0, n) {
      GPULLS_BY_SHAPE
      for (int j = 0; j <= n; ++j) product(i, j) = times(&state(i, 0), noises, j);
      product(i, n) += state(i, n);
    }
    auto covariance = [&](int i, int j) GPULLS_LAMBDA {
      V sum(0);
      GPULLS_BY_SHAPE
      for (int l = 0; l <= j; ++l) sum += product(i, l) * product(j, l);
      return sum;
    };
    const V blank = blank_unless<V>(status < V(kNonfinite));
    GPULLS_EACH(i, 0, n) {
      mean.write(product(i, n) + blank, t, i);
      GPULLS_BY_SHAPE
      for (int j = 0; j <= i; ++j) {
        const V entry = covariance(i, j) + blank;
        cov.write(entry, t, i, j);
        if (j < i) cov.write(entry, t, j, i);
      }
    }
    poison = sum_of(poison, n, [&](int i) GPULLS_LAMBDA {
      return covariance(i, i) * V(0) + product(i, n) * V(0);
    });
  }

  // Sets `status`, and returns the log-likelihood.
  GPULLS_INLINE V smooth() {
    GPULLS_EACH(e, 0, n * (n + 1)) noises.data[e] = V(e % (n + 2) == 0);
    // One loop for both sweeps, as a step must round alike each time that it is taken.
    GPULLS_ROLLED
    for (Index turn = 0; turn < 2 * steps; ++turn) {
      const bool forward = turn < steps;
      const Index t = forward ? turn : 2 * steps - turn;
      const int end = forward ? p + n : order;
      group.stay_responsive((n + 16) * (n + p));
      if (turn > steps) recall(t - 1);
      if (t < steps) {
        predict(t, end);
        observe(t, end, forward);
      } else {
        status = fail_where(!is_finite(poison), kNonfinite, fail_where(!has_data, kNoData, status));
      }
      if (turn > steps) step_back();
      forward ? keep(t) : answer(t - 1);
    }
    const Mask<V> overflowed = (status < V(kNonfinite)) & !is_finite(poison);
    status = select(overflowed, V(kNonfinite), status);
    const V blank = blank_unless<V>(status < V(kNonfinite));
    GPULLS_ROLLED
    for (Index t = 0, end = any(overflowed) ? steps : 0; t < end; ++t) {
      GPULLS_EACH(i, 0, n) mean.write(mean.read(t, i) + blank, t, i);
      GPULLS_EACH(e, 0, n * n) {
        cov.write(cov.read(t, e / n, e % n) + blank, t, e / n, e % n);
      }
    }
    return blank - surprise.total();
  }
};

struct kernels::kalman : declared::kalman {
  template <class V>
  using Work = KalmanWork<V>;

  GPULLS_INLINE static double cost(const Settings& s) {
    const double side = double(2 * s.n + s.p + 4);
    return 2 * double(s.m) * side * side * side;
  }

  template <class Group, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call<double>& call, const Work<V>& work) {
    Kalman<Group> series(group, call, work);
    write_once(group, call.loglike, series.smooth());
    write_once(group, call.status, series.status);
  }
};

}  // namespace gpulls
