// Reads the rows of a problem a block at a time, and applies weights, gaps and scales to them.
#pragma once

#include "source.h"

namespace gpulls {

template <class Group>
struct Rows {
  using N = typename Group::N;
  using V = Real<N>;
  static constexpr int kColumns = 8;  // of a pass over the block

  Source<Group>& source;
  const Work<N>& work;
  const Request& request = work.request;
  Strided<N> block = work.rows();
  bool scaled = false;     // whether work.scale and work.exponent apply
  bool holds_all = false;  // whether the block has every row, as `load` left it
  // As of the last pass. The count is rounded where it is large.
  V n_obs = V(0);
  Mask<V> negative_weight = V(0) < V(0);

  GPULLS_INLINE int width() const { return request.n + request.k; }
  GPULLS_INLINE bool may_lack_rows() const { return request.weighted || request.omit_nan; }

  // Reads raw rows. If any may be absent, those are the ones left with a weight of 0.
  GPULLS_OUTLINE int read(Index first) {
    const int count = int(smaller(Index(request.plan.rows), request.m - first));
    V* weight = work.weight;
    const Strided<N> view = block;  // a copy that no store can alias
    source.fetch(first, count, block, weight);
    holds_all = false;
    V present = V(Scalar<V>(count));
    if (may_lack_rows()) {
      if (!request.weighted) {
        for (int i : each(0, count)) weight[i] = V(1);
      }
      for_tiles<kColumns>(0, request.omit_nan ? width() : 0, [&](int first_column, auto size) {
        for (int i : each(0, count)) {
          V kept = weight[i];
          GPULLS_UNROLL
          for (int c = 0; c < decltype(size)::value; ++c) {
            kept = select(is_number(view(i, first_column + c)), kept, V(0));
          }
          weight[i] = kept;
        }
        source.pause()();
      });
      V lowest(0);
      GPULLS_ROLLED
      for (int i = 0; i < count; ++i) {
        present = select(weight[i] == V(0), present - V(1), present);
        lowest = smaller(weight[i], lowest);
      }
      negative_weight = negative_weight | (lowest < V(0));
    }
    n_obs = first == 0 ? present : n_obs + present;
    source.tally(present, first == 0);
    return count;
  }

  // Reads rows as the factorization wants them: scaled, times √weight, and zero where absent.
  GPULLS_OUTLINE int load(Index first) {
    const int count = read(first);
    const Strided<N> view = block;
    V* root = work.weight;
    GPULLS_ROLLED
    for (int c = 0; scaled && c < width(); ++c) {
      for (int i : each(0, count)) view(i, c) *= work.scale[c];
    }
    for_tiles<kColumns>(0, may_lack_rows() ? width() : 0, [&](int first_column, auto size) {
      // The first pass takes the roots, whose wait it can hide.
      const bool take_root = request.weighted && first_column == 0;
      const V root_scale = scaled ? work.scale[width()] : V(1);
      for (int i : each(0, count)) {
        if (take_root) root[i] = square_root(root[i]) * root_scale;
        const V factor = root[i];
        GPULLS_UNROLL
        for (int c = 0; c < decltype(size)::value; ++c) {
          N& entry = view(i, first_column + c);
          entry = select(factor == V(0), N(0), entry * factor);
        }
      }
      source.pause()();
    });
    holds_all = count == request.m;
    return count;
  }

  // Loads every row into the block, and sets work.norm2.
  GPULLS_INLINE void load_all() {
    const int count = load(0);
    const Strided<N> view = block;
    for (int c : each(0, width())) {
      V sum(0);
      GPULLS_ROLLED
      for (int i = 0; i < count; ++i) add_square(sum, view(i, c));
      work.norm2[c] = sum;
    }
  }

  // Sets work.peak to the largest raw magnitude in each column, and the largest √weight, over the
  // rows present. NaN counts as infinity. Returns whether A and the weights are finite.
  GPULLS_OUTLINE Mask<V> survey() {
    V* peak = work.peak;
    for (int c : each(0, width() + 1)) peak[c] = V(0);
    GPULLS_ROLLED
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = read(first);
      for (int c : each(0, width() + request.weighted)) {
        V most = peak[c];
        GPULLS_ROLLED
        for (int i = 0; i < count; ++i) {
          V size = c < width() ? peak_of(block(i, c)) : peak_of(work.weight[i]);
          if (may_lack_rows()) size = select(work.weight[i] == V(0), V(0), size);
          most = larger(size, most);
        }
        peak[c] = most;
      }
    }
    store(peak[width()], square_root(peak[width()]));
    Mask<V> finite = is_finite(peak[width()]);
    GPULLS_ROLLED
    for (int c = 0; c < request.n; ++c) finite = finite & is_finite(peak[c]);
    return finite;
  }

  // Where `wanted`, has later loads bring the surveyed peaks near 1. Column c is then the true
  // weighted column times 2^−exponent[c].
  GPULLS_OUTLINE void equilibrate(Mask<V> wanted) {
    const V limit = V(Limits<Scalar<V>>::max_exponent);
    for (int c : each(0, width() + 1)) {
      const V peak =
          select(wanted & (work.peak[c] > V(0)) & is_finite(work.peak[c]), work.peak[c], V(1));
      work.exponent[c] = smaller(larger(exponent_of(peak), -limit), limit);
      work.scale[c] = shifted(V(1), -work.exponent[c]);
    }
    for (int c : each(0, width())) work.exponent[c] += work.exponent[width()];
    scaled = true;
  }

  // Whether column c needs no more scaling, given its norm and a survey.
  GPULLS_INLINE Mask<V> settled(int c, V norm2) const {
    return in_range(norm2) | (work.peak[c] == V(0)) | !is_finite(work.peak[c]);
  }

  // The status of right-hand side k as far as the data alone decide it, after a survey.
  GPULLS_INLINE V verdict(int k, Mask<V> finite_matrix, Mask<V> well_scaled) const {
    const Mask<V> finite = finite_matrix & is_finite(work.peak[request.n + k]);
    const V status = select(finite, select(well_scaled, V(kOk), V(kOutOfRange)), V(kNonfinite));
    return select(negative_weight, V(kNegativeWeight), status);
  }
};

}  // namespace gpulls
