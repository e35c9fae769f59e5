// Least squares within limits, from the rows to the answers.
//
// The rows are read as `lstsq` reads them, with a problem in each lane. Tall ones are reduced to a
// triangle, and others stay whole. Small problems are then solved in their lanes, and larger ones
// one by one.
#pragma once

#include "../solvers/fused.h"
#include "../solvers/tall.h"
#include "forms.h"

namespace gpulls {
namespace limits {

// On the CPU, from so many columns on, problems that step side by side wait too long for each
// other.
enum { kColumnsAlone = 20 };
// Up to so many, the loops are so short that they must be unrolled.
enum { kKnownColumns = 6, kKnownBounded = 4 };

}  // namespace limits

struct kernels::nnls : Fused<declared::nnls> {
  // A ridge makes a wide problem tall, if that costs little.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    if (s.in_place) return {0, 0, true};
    const bool is_wide = s.m < s.n && !(s.has_ridge && s.n < limits::kColumnsAlone);
    return is_wide || s.whole ? Plan{int(s.m), 0, true} : fold_plan(s.m, s.has_ridge);
  }

  GPULLS_INLINE static limits::Shape shape(const Settings& s, Plan plan) {
    const int n = int(s.n),
              p = s.in_place  ? int(s.m)
                  : plan.wide ? plan.rows
                              : n,
              rows = s.has_c ? int(s.q) : 0;
    const bool damped = plan.wide && s.has_ridge;
    // One more than the rows may join for a moment, to show that it depends on the others.
    const int most = smaller(damped ? n : smaller(n, p + 1), s.most ? int(s.most) : n);
    return {n,
            p,
            !plan.wide,
            damped,
            bool(s.has_start),
            bool(s.has_prices),
            plan.rescales && !s.unjudged,
            rows,
            rows - int(s.inequalities),
            most,
            s.noise,
            in_registers()};
  }

  template <class V>
  struct Work : Fused::Work<V> {
    using Lone = limits::ActiveSet<Scalar<V>, V>;
    const limits::Shape shape;
    const bool judges, in_place, one_by_one;
    V *space, *copy = nullptr, *answers = nullptr;  // the last has x, rss and the rank

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<V>& arena)
        : Fused::Work<V>(s, plan, arena),
          shape(nnls::shape(s, plan)),
          judges(!s.unjudged),
          in_place(!kOnGpu && s.in_place),
          one_by_one(!kOnGpu && (s.n >= limits::kColumnsAlone || s.whole || in_place)),
          space(arena.take(0)) {
      if (!one_by_one) {
        [[maybe_unused]] const limits::ActiveSet<V, V> laid_out(shape, arena);
      } else if constexpr (!kOnGpu) {
        [[maybe_unused]] const Lone laid_out(shape, arena);
        copy = arena.take(Index(Lone::Do::pitch(shape.n)) / Lone::Do::kWidth * shape.p);
        answers = arena.take(s.k * (s.n + 2));
      }
    }
  };

  GPULLS_INLINE static double cost(const Settings& s) {
    const double order = double(smaller(s.m, s.n)), rows = order + double(s.has_c ? s.q : 0);
    return Fused::cost(s) + order * double(s.k) * (200 + 8 * rows * double(s.n));
  }

  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    if constexpr (!kOnGpu) {
      if (work.in_place) return solve_in_place(group, call, work);
    }
    with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
      solve(group, call, work, rows, ridge, sink);
    });
  }

  // For rows that are too many for the lanes to hold. They must be finite and in range, with no
  // weights, and are read from where they lie.
  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void solve_in_place(Group& group, const Call& call, const Work<V>& work) {
    const int n = work.shape.n, count = work.request.k;
    for (int c = 0; work.shape.damped && c < n; ++c)
      work.x[c] = square_root(group.at(call.ridge).read());
    for (int k = 0; k < count; ++k) work.status[k] = V(kRankDeficient);
    for (int lane = 0; lane < group.filled; ++lane) {
      limits::solve_lane(group, call, work, lane, work.triangle);
    }
    const typename Group::Counts none = {};
    const Sink<Group> sink(group, call, none);
    for (int k = 0; k < count; ++k) {
      V* const found = work.answers + k * (n + 2);
      answer(sink, k, found, n, found[n], found[n + 1], work.status[k]);
    }
  }

  // Sets work.status as `Problem::solve` takes it, for rows that stay whole, and puts the entries
  // of any ridge in x.
  template <class V, class Rows>
  GPULLS_INLINE static void judge_whole(const Work<V>& work, const Rows& rows, V ridge) {
    Mask<V> is_unfit = V(0) < V(0);
    Mask<V> fills_rank = ridge > V(0);
    const V root = square_root(ridge), least(Scalar<V>(work.request.rank_tolerance));
    GPULLS_BY_SHAPE
    for (int c = 0; work.shape.damped && c < work.shape.n; ++c) {
      const V entry = rows.scaled ? shifted(root, -work.exponent[c]) : root;
      const V square = work.norm2[c] + entry * entry;
      is_unfit = is_unfit | ((ridge > V(0)) & !in_range(square));
      fills_rank = fills_rank & (entry * entry > least * least * square);
      store(work.x[c], entry);
    }
    GPULLS_EACH(k, 0, work.request.k) {
      const V status = fail_where(rows.n_obs == V(0), kNoData, work.status[k]);
      work.status[k] =
          fail_where(!fills_rank, kSingular, fail_where(is_unfit, kOutOfRange, status));
    }
  }

  template <class Group, class Call, class V, class Rows, class Sink>
  GPULLS_INLINE static void solve(Group& group, const Call& call, const Work<V>& work, Rows& rows,
                                  V ridge, const Sink& sink) {
    const Request& request = work.request;
    const bool wide = request.plan.wide;
    [[maybe_unused]] const int n = request.n;
    Triangle<V> r = work.triangle;
    GPULLS_IF_WIDE(request.plan) {
      load_whole(rows, work), judge_whole(work, rows, ridge);
    } else {
      reduce_rows<Householder>(rows, work);
      r = TallSolver<Householder, V>{work, rows.scaled, rows.n_obs, ridge}
              .factor(rows.source.pause())
              .r;
    }
    GPULLS_EACH(k, 0, request.k) {
      const V status = select(work.status[k] == V(kSingular), V(kRankDeficient), work.status[k]);
      work.status[k] =
          work.shape.has_bounds ? fail_where(rows.was_scaled(), kOutOfRange, status) : status;
    }
    const TallSolver<Householder, V> solver{work, rows.scaled, rows.n_obs, ridge};
    auto row = [&](int i) GPULLS_LAMBDA { return wide ? work.block.column(i) : r.row(i); };
    auto breathe = [&]() GPULLS_LAMBDA { rows.source.stay_responsive(); };
    auto finish = [&](int k, V rss, V rank, V status) GPULLS_LAMBDA {
      if (Alone alone{}) {
        if (!wide) rss = (request.penalised ? solver.misfit(k) : rss) + work.triangle.rss()[k];
        solver.unscale_and_answer(sink, k, rss, status);
        if (work.shape.rows) sink.rank.write(rank, k);
      }
    };
    if constexpr (!kOnGpu) {
      if (work.one_by_one) {
        for (int lane = 0; lane < group.filled; ++lane) {
          limits::solve_lane(group, call, work, lane, r);
        }
        for (int k = 0; k < request.k; ++k) {
          V* const found = work.answers + k * (n + 2);
          for (int c = 0; c < n; ++c) work.x[c] = found[c];
          finish(k, found[n], found[n + 1], work.status[k]);
        }
        return;
      }
      const limits::Shape& s = work.shape;
      const int most = s.has_bounds ? int(limits::kKnownBounded) : int(limits::kKnownColumns);
      if (n <= most && !wide && !s.rows && !s.has_prices) {
        bool is_certain = true;
        for (int k = 0; k < request.k; ++k) is_certain &= !any(work.status[k] == V(kRankDeficient));
        if (is_certain) {
          return with_constant<limits::kKnownColumns>(n, [&](auto known) GPULLS_LAMBDA {
            constexpr int kKnown = decltype(known)::value;
            if constexpr (kKnown <= limits::kKnownBounded) {
              if (s.has_bounds)
                return limits::solve_together<kKnown, true>(group, call, work, row, breathe,
                                                            finish);
            }
            limits::solve_together<kKnown>(group, call, work, row, breathe, finish);
          });
        }
      }
    }
    limits::solve_together<0>(group, call, work, row, breathe, finish);
  }
};

}  // namespace gpulls
