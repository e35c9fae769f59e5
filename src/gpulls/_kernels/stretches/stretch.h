// What a stretch of rows reduces to. Rows are only ever added to one, by Gentleman's rotations,
// which take no square root: R is √D·U, with D on the diagonal and the unit triangle U above it.
#pragma once

#include "../support/work.h"

namespace gpulls {

// Sets `into` to `from` with one more row, which is zero before `first`, and is lost. A row of
// zeros with no weight changes no bit.
template <class N>
GPULLS_INLINE void rotate_in(Triangle<N> from, Triangle<N> into, N* row, Real<N> weight,
                             int first = 0) {
  using V = Real<N>;
  const V least = negligible_square<V>();
  GPULLS_BY_SHAPE
  for (int j = kOnGpu ? 0 : first; j < into.n; ++j) {  // which NVRTC can then always unroll
    if (j < first) continue;
    const N entry = row[j];
    const V held = real_part(from.row(j)[j]), grown = held + weight * squared(entry);
    const V reciprocal = V(1) / grown;
    const V kept = select(grown > larger(held, least), held * reciprocal, V(1));
    const N taken = conjugate(entry) * select(grown > least, weight * reciprocal, V(0));
    into.row(j)[j] = N(grown), weight *= kept;
    for_range(j + 1, into.width, into.width, [&](int c) GPULLS_LAMBDA {
      const N above = from.row(j)[c], below = row[c];
      into.row(j)[c] = above * kept + taken * below;
      subtract_product(row[c], entry, above);
    });
  }
  GPULLS_BY_SHAPE
  for (int c = into.n; c < into.width; ++c) {
    into.row(into.n)[c] = from.row(into.n)[c] + weight * squared(row[c]);
  }
}

// The same for all the rows of `other`, with their weights times `factor`. `row` is work space.
template <class N>
GPULLS_INLINE void rotate_in(Triangle<N> from, Triangle<N> into, Triangle<N> other, Real<N> factor,
                             N* row) {
  GPULLS_BY_SHAPE
  for (int i = 0; i < into.n; ++i) {
    row[i] = N(1);
    for_range(i + 1, into.width, into.width,
              [&](int c) GPULLS_LAMBDA { row[c] = other.row(i)[c]; });
    rotate_in(i ? into : from, into, row, real_part(other.row(i)[i]) * factor, i);
  }
  GPULLS_BY_SHAPE
  for (int c = into.n; c < into.width; ++c) into.row(into.n)[c] += other.row(into.n)[c] * factor;
}

template <class N>
GPULLS_INLINE void scale_weights(Triangle<N> triangle, Real<N> factor) {
  GPULLS_BY_SHAPE
  for (int c = 0; c < triangle.width; ++c) triangle.row(smaller(c, triangle.n))[c] *= factor;
}

// Σ weight·|entry|² over a column of the design.
template <class N>
GPULLS_INLINE Real<N> weighted_squares(Triangle<N> triangle, int column) {
  Real<N> sum = real_part(triangle.row(column)[column]);
  GPULLS_BY_SHAPE
  for (int i = 0; i < column; ++i) {
    sum += real_part(triangle.row(i)[i]) * squared(triangle.row(i)[column]);
  }
  return sum;
}

// What the stretches of a call hold.
struct Form {
  int n, k;
  bool sums_logs, decays;
  bool echoes;  // whether there is a second triangle, of the design with the square of each decay
};

// One row, as a stretch takes it.
template <class N>
struct Row {
  N* entries;       // zero if it is absent
  Real<N>* faults;  // for each right-hand side: the status that the row gives its problems
  Real<N> weight;
};

// The weights are as of the stretch's last row.
template <class N>
struct Stretch {
  using V = Real<N>;
  static constexpr int kParts = Traits<N>::parts;
  V* data;
  Form form;

  GPULLS_INLINE Triangle<N> rows() const { return at(data, form.n + form.k); }
  GPULLS_INLINE V* faults() const { return data + int(rows().size()) * kParts; }
  GPULLS_INLINE V& count() const { return faults()[form.k]; }
  GPULLS_INLINE V& logs() const { return faults()[form.k + 1]; }  // Σ decay·log weight
  GPULLS_INLINE V& fade() const { return faults()[form.k + 2]; }  // of the row before the first
  GPULLS_INLINE V& mass() const { return faults()[form.k + 3]; }  // Σ decay
  GPULLS_INLINE V& echo_mass() const { return faults()[form.k + 4]; }
  GPULLS_INLINE Triangle<N> echo() const { return at(faults() + form.k + 5, form.n); }

  GPULLS_INLINE int size() const {
    const int tallies = form.decays ? 5 : 1 + form.sums_logs;
    const int entries = (form.n + 1) * (form.n * (1 + form.echoes) + 2 * form.k) / 2;
    return entries * kParts + form.k + tallies;
  }
  GPULLS_INLINE Stretch later(int places) const { return {data + places * size(), form}; }

  GPULLS_INLINE void clear() const {
    GPULLS_BY_SHAPE
    for (int e = 0; e < size(); ++e) data[e] = V(0);
    if (form.decays) fade() = V(1);
  }

  GPULLS_INLINE void copy(Stretch from) const {
    GPULLS_BY_SHAPE
    for (int e = 0; e < size(); ++e) data[e] = from.data[e];
  }

  // Time passes after its last row.
  GPULLS_INLINE void age(V factor) const {
    scale_weights(rows(), factor);
    logs() *= factor, fade() *= factor, mass() *= factor;
    if (!form.echoes) return;
    scale_weights(echo(), factor * factor);
    echo_mass() *= factor * factor;
  }

  // Becomes `from` with one more row, of this decay. `spare` is work space for a row.
  GPULLS_INLINE void add(Stretch from, const Row<N>& row, V decay, N* spare) const {
    const Mask<V> absent = row.weight == V(0);
    const V share = select(absent, V(0), decay), weight = row.weight * decay;
    count() = from.count() + select(absent, V(0), V(1));
    GPULLS_BY_SHAPE
    for (int c = 0; c < form.k; ++c) faults()[c] = larger(row.faults[c], from.faults()[c]);
    if (form.sums_logs) logs() = from.logs() + share * logarithm(select(absent, V(1), row.weight));
    if (form.decays) mass() = from.mass() + share;
    if (form.echoes) {
      GPULLS_BY_SHAPE
      for (int c = 0; c < form.n; ++c) spare[c] = row.entries[c];
      rotate_in(from.echo(), echo(), spare, weight * decay);
      echo_mass() = from.echo_mass() + share * share;
    }
    rotate_in(from.rows(), rows(), row.entries, weight);
  }

  // Becomes `from` with the rows of another stretch, whose decays are times `factor`.
  GPULLS_INLINE void add(Stretch from, Stretch other, V factor, N* spare) const {
    count() = from.count() + other.count();
    GPULLS_BY_SHAPE
    for (int c = 0; c < form.k; ++c) faults()[c] = larger(other.faults()[c], from.faults()[c]);
    if (form.sums_logs) logs() = from.logs() + factor * other.logs();
    if (form.decays) mass() = from.mass() + factor * other.mass();
    if (form.echoes) {
      rotate_in(from.echo(), echo(), other.echo(), factor * factor, spare);
      echo_mass() = from.echo_mass() + factor * factor * other.echo_mass();
    }
    rotate_in(from.rows(), rows(), other.rows(), factor, spare);
  }

 private:
  GPULLS_INLINE Triangle<N> at(V* start, int width) const {
    return {reinterpret_cast<N*>(start), form.n, width};
  }
};

}  // namespace gpulls
