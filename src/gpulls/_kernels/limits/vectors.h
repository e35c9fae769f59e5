// Loops along the vectors of the active set, in either of its two forms.
//
// V holds a number of each problem in hand, and W what a loop takes at a time: a *run*. Small
// problems go side by side, as in every kernel, and then W is V. The CPU takes a larger problem
// alone, with V a scalar and consecutive entries in the lanes of W. Its arrays are padded to whole
// runs. An index differs between problems, so it is a V too, with −1 for none.
#pragma once

#include "../support/kernel.h"

namespace gpulls::limits {

template <class V, class W>
struct Vectors {
  using T = Scalar<V>;
  static constexpr int kWidth = sizeof(W) / sizeof(V), kTile = kWidth > 1 ? 8 : 1;
  static constexpr bool kIsScalar = sizeof(V) == sizeof(T);
  static constexpr T kEpsilon = Limits<T>::epsilon;

  GPULLS_INLINE static int runs(int count) { return (count + kWidth - 1) / kWidth; }
  GPULLS_INLINE static int padded(int count) { return runs(count) * kWidth; }
  // An odd one keeps the columns of a matrix out of each other's cache sets and memory banks.
  GPULLS_INLINE static Step pitch(int count) { return (runs(count) | 1) * kWidth; }
  GPULLS_INLINE static V* take(Arena<W>& arena, Index count) {
    return reinterpret_cast<V*>(arena.take((count + kWidth - 1) / kWidth));
  }
  GPULLS_INLINE static W& at(V* x, int run) { return reinterpret_cast<W*>(x)[run]; }
  GPULLS_INLINE static V number(int i) { return V(T(i)); }
  GPULLS_INLINE static Mask<W> spread(Mask<V> x) {
    if constexpr (kWidth > 1) {
      return W(T(x)) > W(0);
    } else {
      return x;
    }
  }

  GPULLS_INLINE static W indices(int run) {
    W steps(0);
    GPULLS_UNROLL
    for (int l = 1; l < kWidth; ++l) in_lane(steps, l) = T(l);
    return kWidth > 1 ? W(T(run * kWidth)) + steps : W(T(run));
  }

  // Joins the entries of a run pairwise.
  template <class Join>
  GPULLS_INLINE static V joined(W run, Join join) {
    if constexpr (kWidth > 1) {
      T part[kWidth];
      __builtin_memcpy(part, &run, sizeof run);
      GPULLS_UNROLL
      for (int half = kWidth / 2; half; half /= 2) {
        GPULLS_UNROLL
        for (int i = 0; i < half; ++i) part[i] = join(part[i], part[i + half]);
      }
      return part[0];
    } else {
      return run;
    }
  }
  GPULLS_INLINE static V total(W run) {
    return joined(run, [](T x, T y) GPULLS_LAMBDA { return x + y; });
  }

  // Of the runs that the threads of the team hold.
  GPULLS_INLINE static V greatest(W run) {
    return team_largest(joined(run, [](T x, T y) GPULLS_LAMBDA { return larger(x, y); }));
  }

  // The team calls these, with a term for each run of `count` entries.
  template <class Term>
  GPULLS_INLINE static V sum(int count, Term term) {
    return total(sum_of(W(0), runs(count), term));
  }
  template <class Term>
  GPULLS_INLINE static V most(int count, V least, Term term) {
    W top(least);
    GPULLS_EACH(i, 0, runs(count)) top = larger(term(i), top);
    return greatest(top);
  }
  // The first index of the largest, if that is over 0.
  template <class Term>
  GPULLS_INLINE static V best_of(int count, Term term) {
    const V top = most(count, V(0), term);
    const V first = -most(count, -number(count), [&](int i) GPULLS_LAMBDA {
      return select(term(i) == W(top), -indices(i), -W(T(count)));
    });
    return select(top > V(0), first, V(-1));
  }
  GPULLS_INLINE static V best(V* scores, int count) {
    return best_of(count, [&](int i) GPULLS_LAMBDA { return at(scores, i); });
  }
  GPULLS_INLINE static V squares(V* x, int count) {
    return sum(count, [&](int i) GPULLS_LAMBDA { return at(x, i) * at(x, i); });
  }
  GPULLS_INLINE static void fill(V* x, int count, V value) {
    GPULLS_EACH(i, 0, runs(count)) at(x, i) = W(value);
  }

  // One thread does this alone.
  GPULLS_INLINE static V inner(V* x, V* y, int count) {
    return total(dot(&at(x, 0), &at(y, 0), runs(count)));
  }

  // x[index], or 0. Neither lanes nor registers can be indexed.
  GPULLS_INLINE static V get(const V* x, int count, V index) {
    if constexpr (kIsScalar) {
      if (!in_registers()) return index >= V(0) ? x[int(index)] : V(0);
    }
    V found(0);
    GPULLS_BY_SHAPE
    for (int i = 0; i < count; ++i) found = select(index == number(i), x[i], found);
    return found;
  }
  // One thread does this alone.
  GPULLS_INLINE static void set(V* x, int count, V index, V value) {
    if constexpr (kIsScalar) {
      if (!in_registers()) {
        if (index >= V(0)) x[int(index)] = value;
        return;
      }
    }
    GPULLS_BY_SHAPE
    for (int i = 0; i < count; ++i) x[i] = select(index == number(i), value, x[i]);
  }
  GPULLS_INLINE static void put(V* x, int count, V index, V value) {
    if (Alone alone{}) set(x, count, index, value);
  }
  // into[index[j]] = values[j]
  GPULLS_INLINE static void scatter(V* into, int room, const V* index, const V* values, int count) {
    GPULLS_EACH(j, 0, count) set(into, room, index[j], values[j]);
  }

  // Calls use(i, the run i of Σ shares[j]·vector(j)), with j below terms(the entries so far).
  template <class Terms, class Vector, class Use>
  GPULLS_INLINE static void combine(int count, Terms terms, const V* shares, Vector vector,
                                    Use use) {
    each_tile<kTile>(0, runs(count), [&](int first, auto size) GPULLS_LAMBDA {
      constexpr int kSize = decltype(size)::value;
      W sums[kSize];
      GPULLS_UNROLL
      for (int i = 0; i < kSize; ++i) sums[i] = W(0);
      GPULLS_INNER
      for (int j = 0, end = terms((first + kSize) * kWidth); j < end; ++j) {
        const W share(shares[j]), *const runs = &at(vector(j), first);
        GPULLS_UNROLL
        for (int i = 0; i < kSize; ++i) sums[i] += runs[i] * share;
      }
      GPULLS_UNROLL
      for (int i = 0; i < kSize; ++i) use(first + i, sums[i]);
    });
  }

  // 0 for a difference that is only the rounding of terms of this size.
  template <class U>
  GPULLS_INLINE static U unless_cancelled(U difference, U size) {
    return select(magnitude(difference) > size * U(4096 * kEpsilon), difference, U(0));
  }
};

// The sizes of a problem, and which parts it has.
struct Shape {
  int n, p;         // the columns and the rows of the matrix
  bool triangular;  // or else whole, as it was given
  bool damped;      // whether it has a ridge that was not folded into it
  bool has_bounds, has_prices;
  bool may_judge;        // whether it has the room to find out if the answer is unique
  int rows, equalities;  // of the constraints, with the equalities first
  int most;              // passive columns
  double noise;
  bool is_unrolled;  // whether the sizes are constants, so that loops should run to them
};

}  // namespace gpulls::limits
