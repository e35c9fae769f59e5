// Least squares within limits, from the rows to the answers.
//
// The rows are read as `lstsq` reads them, with a problem in each lane. Tall ones are reduced to a
// triangle, and others stay whole. Small problems are then solved in their lanes, and larger ones
// one by one.
#pragma once

#include "../solvers/fused.h"
#include "../solvers/tall.h"
#include "problem.h"

namespace gpulls {
namespace limits {

// On the CPU, from so many columns on, problems that step side by side wait too long for each
// other.
enum { kColumnsAlone = 20 };
// Up to so many, the loops are so short that they must be unrolled.
enum { kKnownColumns = 6 };

// The problems of a group, side by side.
template <class Group>
struct AllLanes {
  const Group& group;

  template <class V>
  GPULLS_INLINE V operator()(V x) const {
    return x;
  }
  template <class Operand>
  GPULLS_INLINE auto read(const Operand& operand, int k, int i, int j = 0) const {
    return group.at(operand).read(k, i, j);
  }
};

// One of them.
template <class Group>
struct OneLane {
  const Group& group;
  const int lane;

  template <class V>
  GPULLS_INLINE Scalar<V> operator()(V& x) const {
    return in_lane(x, lane);
  }
  template <class Operand>
  GPULLS_INLINE auto read(const Operand& operand, int k, int i, int j = 0) const {
    return group.at(operand).lane(lane)[operand.at(k, i, j)];
  }
};

}  // namespace limits

struct kernels::nnls : Fused<declared::nnls> {
  // A ridge makes a wide problem tall, if that costs little.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    const bool is_wide = s.m < s.n && !(s.has_ridge && s.n < limits::kColumnsAlone);
    return is_wide || s.whole ? Plan{int(s.m), 0, true} : fold_plan(s.m, s.has_ridge);
  }

  GPULLS_INLINE static limits::Shape shape(const Settings& s, Plan plan) {
    const int n = int(s.n), p = plan.wide ? plan.rows : n, rows = s.has_c ? int(s.q) : 0;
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
    const bool judges, one_by_one;
    V *space, *copy = nullptr, *answers = nullptr;  // the last has x, rss and the rank

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<V>& arena)
        : Fused::Work<V>(s, plan, arena),
          shape(nnls::shape(s, plan)),
          judges(!s.unjudged),
          one_by_one(!kOnGpu && (s.n >= limits::kColumnsAlone || s.whole)),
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
    with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
      solve(group, call, work, rows, ridge, sink);
    });
  }

  // Sets work.status as `Problem::solve` takes it, for rows that stay whole, and puts the entries
  // of any ridge in x.
  template <class V, class Rows>
  GPULLS_INLINE static void judge_whole(const Work<V>& work, const Rows& rows, V ridge) {
    Mask<V> is_unfit = V(0)<V(0), fills_rank = ridge> V(0);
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
        for (int lane = 0; lane < group.filled; ++lane)
          solve_lane(group, call, work, lane, row, breathe);
        for (int k = 0; k < request.k; ++k) {
          V* const found = work.answers + k * (n + 2);
          for (int c = 0; c < n; ++c) work.x[c] = found[c];
          finish(k, found[n], found[n + 1], work.status[k]);
        }
        return;
      }
    }
    if constexpr (!kOnGpu) {
      if (const limits::Shape& s = work.shape;
          n <= limits::kKnownColumns && !wide && !s.rows && !s.has_prices) {
        bool is_certain = true;
        for (int k = 0; k < request.k; ++k) is_certain &= !any(work.status[k] == V(kRankDeficient));
        if (is_certain) {
          return with_constant<limits::kKnownColumns>(n, [&](auto known) GPULLS_LAMBDA {
            constexpr int kKnown = decltype(known)::value;
            if (s.has_bounds)
              return solve_together<kKnown, true>(group, call, work, row, breathe, finish);
            solve_together<kKnown>(group, call, work, row, breathe, finish);
          });
        }
      }
    }
    solve_together<0>(group, call, work, row, breathe, finish);
  }

  // `Known` is n, for the commonest small problems: triangles of full rank, with only bounds.
  template <int Known, bool HasBounds = false, class Group, class Call, class V, class Row,
            class Breathe, class Finish>
  GPULLS_FLAT static void solve_together(const Group& group, const Call& call, const Work<V>& work,
                                         Row row, Breathe breathe, Finish finish) {
    limits::Shape s = work.shape;
    if (Known) s = {Known, Known, true, false, HasBounds, false, false, 0, 0, Known, s.noise, true};
    V space[Known ? 2 * Known * (Known + 10) : 1];
    Arena<V> arena{Known ? space : work.space};
    limits::ActiveSet<V, V> set(s, arena);
    set.design.data = row(0), set.design.packed = s.triangular;
    set.design.stride = s.triangular ? work.triangle.width : work.block.stride;
    GPULLS_EACH(c, 0, s.damped ? s.n : 0) set.design.damping[c] = work.x[c];
    set.design.measure();
    const limits::AllLanes<Group> given{group};
    GPULLS_BY_SHAPE
    for (int k = 0; k < work.request.k; ++k) {
      GPULLS_EACH(i, 0, set.factor.most_height) set.b[i] = i < s.p ? row(i)[s.n + k] : V(0);
      V status = work.status[k];
      limits::Problem<V, V, decltype(given), Call> problem{set, given, call, k};
      auto put = [&](int c, V x) GPULLS_LAMBDA { work.x[c] = x; };
      const V rss = problem.solve(status, work.judges && !Known, put, breathe);
      finish(k, rss, problem.rank, status);
    }
  }

  // The last lane that is filled also answers for those after it, which repeat its problem.
  template <class Group, class Call, class V, class Row, class Breathe>
  GPULLS_OUTLINE static void solve_lane(const Group& group, const Call& call, const Work<V>& work,
                                        int lane, Row row, Breathe breathe) {
    using T = Scalar<V>;
    using Do = limits::Vectors<T, V>;
    const limits::Shape& s = work.shape;
    const limits::OneLane<Group> own{group, lane};
    const int last = lane + 1 < group.filled ? lane : Group::L - 1;
    auto give = [&](V& place, T value) GPULLS_LAMBDA {
      for (int l = lane; l <= last; ++l) in_lane(place, l) = value;
    };
    Arena<V> arena{work.space};
    limits::ActiveSet<T, V> set(s, arena);
    limits::Design<T, V>& design = set.design;
    design.data = reinterpret_cast<T*>(work.copy), design.stride = Do::pitch(s.n);
    for (int i = 0; i < s.p; ++i) {
      Do::fill(design.row(i), s.n, 0);
      for (int c = s.triangular ? i : 0; c < s.n; ++c) design.row(i)[c] = own(row(i)[c]);
    }
    for (int c = 0; s.damped && c < Do::padded(s.n); ++c)
      design.damping[c] = c < s.n ? own(work.x[c]) : 0;
    design.measure();
    for (int k = 0; k < work.request.k; ++k) {
      Do::fill(set.b, set.factor.most_height, 0);
      for (int i = 0; i < s.p; ++i) set.b[i] = own(row(i)[s.n + k]);
      V* const found = work.answers + k * (s.n + 2);
      T status = own(work.status[k]);
      limits::Problem<T, V, decltype(own), Call> problem{set, own, call, k};
      const T rss = problem.solve(
          status, work.judges, [&](int c, T x) GPULLS_LAMBDA { give(found[c], x); }, breathe);
      give(found[s.n], rss), give(found[s.n + 1], problem.rank), give(work.status[k], status);
    }
  }
};

}  // namespace gpulls
