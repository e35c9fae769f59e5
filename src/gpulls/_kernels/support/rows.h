// Reads the rows of a problem a block at a time, and applies weights, gaps and scales to them.
#pragma once

#include "scaling.h"
#include "source.h"

namespace gpulls {

template <class Group, class N = typename Group::N>
struct Rows : Scaling<N> {
  using V = Real<N>;
  using Base = Scaling<N>;
  using Base::work, Base::request, Base::scaled, Base::n_obs, Base::negative_weight, Base::width,
      Base::may_lack_rows;
  static constexpr int kColumns = 8;  // of a pass over the block

  Source<Group>& source;
  const Strided<N> block;
  bool holds_all = false;  // whether the block has every row, as `load` left it

  GPULLS_INLINE Rows(Source<Group>& source, const Work<N>& work)
      : Base(work), source(source), block(work.rows()) {}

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
        GPULLS_EACH(i, 0, count) weight[i] = V(1);
      }
      for_tiles<kColumns>(0, request.omit_nan ? width() : 0, [&](int first_column, auto size) {
        GPULLS_EACH(i, 0, count) {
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
      GPULLS_BY_SHAPE
      for (int i = 0; i < count; ++i) {
        present = select(weight[i] == V(0), present - V(1), present);
        lowest = smaller(weight[i], lowest);
      }
      negative_weight = negative_weight | (lowest < V(0));
      if (request.sums_logs) this->logs = sum_logs(count) + (first == 0 ? V(0) : this->logs);
    }
    n_obs = first == 0 ? present : n_obs + present;
    source.tally(present, first == 0);
    return count;
  }

  GPULLS_OUTLINE V sum_logs(int count) const {
    return sum_of_logs<V>(count, [weight = work.weight](int i) GPULLS_LAMBDA {
      return select(weight[i] == V(0), V(1), weight[i]);
    });
  }

  // Of the points whose powers are the columns, for one right-hand side.
  GPULLS_OUTLINE Extent<V> extent() const {
    Extent<V> found;
    V *const t = work.block.column(0), *const y = work.block.column(1), *const weight = work.weight;
    const bool weighted = request.weighted, omit_nan = request.omit_nan;
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = int(smaller(Index(request.plan.rows), request.m - first));
      source.a.load(first, count, 1, {t, 1, 0});
      if (omit_nan) source.b.load(first, count, 1, {y, 1, 0});
      if (weighted) source.weights.load(first, count, 1, {weight, 1, 0});
      for (int i = 0; i < count; ++i) {
        found.include(t[i],
                      is_number(omit_nan ? y[i] : V(0)) & !((weighted ? weight[i] : V(1)) == V(0)));
      }
    }
    return found;
  }

  // Reads rows as the factorization wants them: scaled, times √weight, and zero where absent.
  GPULLS_OUTLINE int load(Index first) {
    const int count = read(first);
    const Strided<N> view = block;
    V* root = work.weight;
    GPULLS_BY_SHAPE
    for (int c = 0; scaled && c < width(); ++c) {
      GPULLS_EACH(i, 0, count) view(i, c) *= work.scale[c];
    }
    for_tiles<kColumns>(0, may_lack_rows() ? width() : 0, [&](int first_column, auto size) {
      // The first pass takes the roots, whose wait it can hide.
      const bool take_root = request.weighted && first_column == 0;
      const V root_scale = scaled ? work.scale[width()] : V(1);
      GPULLS_EACH(i, 0, count) {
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
    GPULLS_EACH(c, 0, width()) {
      if (!kOnGpu && view.row_stride == 1) {
        work.norm2[c] = sum_squares(&view(0, c), count);
        continue;
      }
      V sum(0);
      GPULLS_BY_SHAPE
      for (int i = 0; i < count; ++i) add_square(sum, view(i, c));
      work.norm2[c] = sum;
    }
  }

  // As Scaling::surveyed says. NaN counts as infinity.
  GPULLS_OUTLINE Mask<V> survey() {
    V* peak = work.peak;
    GPULLS_EACH(c, 0, width() + 1) peak[c] = V(0);
    GPULLS_BY_SHAPE
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = read(first);
      GPULLS_EACH(c, 0, width() + request.weighted) {
        V most = peak[c];
        GPULLS_BY_SHAPE
        for (int i = 0; i < count; ++i) {
          V size = c < width() ? peak_of(block(i, c)) : peak_of(work.weight[i]);
          if (may_lack_rows()) size = select(work.weight[i] == V(0), V(0), size);
          most = larger(size, most);
        }
        peak[c] = most;
      }
    }
    return this->surveyed();
  }

  // Folds the block of rows at `first` into the triangle, and returns their number.
  template <class Method>
  GPULLS_INLINE int fold(Triangle<N> triangle, Index first, Zeros zeros) {
    const int count = load(first);
    Method::fold(triangle, work.block, count, source.pause(), zeros);
    return count;
  }

  // Adds ‖b − A·x‖² to each `rss`, for the x that stand in the place of C.
  GPULLS_INLINE void find_misfits(Triangle<N> answers, V* rss, V* lost) {
    const int n = request.n;
    for (Index first = 0; first < request.m; first += request.plan.rows) {
      const int count = holds_all ? int(request.m) : load(first);
      for (int k = 0; k < request.k; ++k) {
        N* residual = work.block.column(n + k);
        for (int j = 0; j < n; ++j) {
          subtract_multiple(residual, answers.row(j)[n + k], work.block.column(j), count);
        }
        add_compensated(rss[k], lost[k], sum_squares(residual, count));
      }
    }
  }
};

// How a solver takes its rows. CUDA has its own way for those that are folded.
template <class Group>
struct RowsToSolve {
  using type = Rows<Group>;
};

}  // namespace gpulls
