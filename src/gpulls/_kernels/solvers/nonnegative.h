// min ‖A·x − b‖ over x ≥ 0, as in _fitting/active_set.py, which gives the method and why it ends.
// Here Qᵀ·[A | b] is updated as columns join and leave, by a reflection and by rotations.
#pragma once

#include "fused.h"
#include "tall.h"

namespace gpulls {

// Columns stay where they are. In the order of `place`, the passive ones are an upper triangle.
template <class V>
struct ActiveSet {
  const Work<V>& work;
  V* const space;
  const Request& request = work.request;
  const int n = request.n, p = work.triangle.n;
  // By column: the row of its diagonal if it is passive, and else −1; whether it has joined since
  // the last new low of rss; and the answer on the passive columns.
  V *const place = space, *const tried = place + n, *const z = tried + n;
  const Block<V> t{z + n, p | 1};   // n + 1 columns, of norm 1 or 0
  V* const unit = t.column(n + 1);  // what each was divided by
  V* const x = work.x;
  V* const v = work.y;
  V count = V(0);  // of the passive columns

  GPULLS_INLINE static Index size(Index n, Index p) { return 3 * n + ((p | 1) + 1) * (n + 1); }
  GPULLS_INLINE static V number(int i) { return V(Scalar<V>(i)); }

  // Sets v to the residual, in the basis Q, and returns its squared norm.
  GPULLS_INLINE V residual() const {
    GPULLS_EACH(i, 0, p) v[i] = select(number(i) < count, V(0), t.column(n)[i]);
    return team_dot(v, v, p);
  }

  // Of the columns that may join, the one that would lower rss most, or −1. Needs the residual.
  GPULLS_INLINE V best_column(Mask<V> wanted, Mask<V> new_low) const {
    const V noise = V(Scalar<V>(request.noise));
    GPULLS_EACH(c, 0, n) {
      const V* column = t.column(c);
      V gradient(0), outside(0);  // the squared norm of its part outside the passive span
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) {
        gradient += column[i] * v[i];
        outside += select(number(i) < count, V(0), column[i]) * column[i];
      }
      tried[c] = select(new_low, V(0), tried[c]);
      const Mask<V> open = (tried[c] == V(0)) & (gradient > V(0)) & (outside > noise * noise);
      z[c] = select(open, gradient * (gradient / outside), V(0));
    }
    V most(Limits<Scalar<V>>::epsilon * Limits<Scalar<V>>::epsilon), chosen(-1);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      chosen = select(wanted & (z[c] > most), number(c), chosen);
      most = larger(z[c], most);
    }
    return chosen;
  }

  // Makes that column passive. Returns the norm of what it takes from the residual.
  GPULLS_INLINE V join(V chosen) {
    GPULLS_EACH(i, 0, p) {
      V found(0);
      GPULLS_BY_SHAPE
      for (int c = 0; c < n; ++c) found = select(chosen == number(c), t.column(c)[i], found);
      v[i] = select(number(i) < count, V(0), found);
    }
    const Mask<V> joins = chosen >= V(0);
    const V length = square_root(team_dot(v, v, p));
    const V taken = team_dot(v, t.column(n), p) / length;
    const V top = sum_of(
        V(0), p, [&](int i) GPULLS_LAMBDA { return select(number(i) == count, v[i], V(0)); });
    const V diagonal = select(top < V(0), length, -length), head = top - diagonal;
    const V gain = select(joins, V(1) / (length * magnitude(head)), V(0));
    GPULLS_EACH(i, 0, p) v[i] = select(number(i) == count, head, v[i]);
    GPULLS_EACH(c, 0, n + 1) {
      V* column = t.column(c);
      const Mask<V> is_chosen = chosen == number(c);
      const V w = dot(v, column, p) * gain;
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) {
        const V exact = select(number(i) == count, diagonal, V(0));
        column[i] = select(is_chosen & (number(i) >= count), exact, column[i] - w * v[i]);
      }
      if (c == n) continue;
      place[c] = select(is_chosen, count, place[c]);
      tried[c] = select(is_chosen, V(1), tried[c]);
    }
    count = select(joins, count + V(1), count);
    return taken;
  }

  // The entry in row i of the passive column whose diagonal is in `row`.
  GPULLS_INLINE V entry_of(int row, int i) const {
    return sum_of(V(0), n, [&](int c) GPULLS_LAMBDA {
      return select(place[c] == number(row), t.column(c)[i], V(0));
    });
  }

  GPULLS_INLINE void substitute() const {
    GPULLS_EACH(c, 0, n) z[c] = V(0);
    GPULLS_BY_SHAPE
    for (int i = p - 1; i >= 0; --i) {
      if (!any(number(i) < count)) continue;
      const V reciprocal = V(1) / entry_of(i, i);
      const V rest =
          sum_of(t.column(n)[i], n, [&](int c) GPULLS_LAMBDA { return -(t.column(c)[i] * z[c]); });
      GPULLS_EACH(c, 0, n) z[c] = select(place[c] == number(i), rest * reciprocal, z[c]);
    }
  }

  // Moves x toward z until an entry reaches 0. Returns the place of that column, or −1 if none did.
  GPULLS_INLINE V move(Mask<V> wanted) const {
    V step(2), row(-1);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      const V reach = select(x[c] > V(0), x[c] / (x[c] - z[c]), V(0));
      const Mask<V> first = wanted & (place[c] >= V(0)) & !(z[c] > V(0)) & (reach < step);
      step = select(first, reach, step);
      row = select(first, place[c], row);
    }
    GPULLS_EACH(c, 0, n) {
      const V between = select(place[c] == row, V(0), larger(x[c] + step * (z[c] - x[c]), V(0)));
      x[c] = select(row >= V(0), between, select(wanted, z[c], x[c]));
    }
    return row;
  }

  // Frees the column in that place, and rotates each later one up a row.
  GPULLS_INLINE void leave(V row) {
    const Mask<V> leaves = row >= V(0);
    GPULLS_EACH(c, 0, n) place[c] = select(place[c] == row, V(-1), place[c]);
    count = select(leaves, count - V(1), count);
    GPULLS_BY_SHAPE
    for (int i = 0; i + 1 < p; ++i) {
      const Mask<V> live = leaves & (number(i) >= row) & (number(i) < count);
      if (!any(live)) continue;
      const V top = entry_of(i + 1, i), low = entry_of(i + 1, i + 1);
      const V scale = V(1) / square_root(top * top + low * low);
      const V cosine = select(live, top * scale, V(1)), sine = select(live, low * scale, V(0));
      GPULLS_EACH(c, 0, n + 1) {
        V* pair = t.column(c) + i;
        const V upper = pair[0], lower = pair[1];
        pair[0] = cosine * upper + sine * lower;
        pair[1] = cosine * lower - sine * upper;
        if (c == n) continue;
        const Mask<V> rises = live & (place[c] == number(i + 1));
        pair[1] = select(rises, V(0), pair[1]);
        place[c] = select(rises, number(i), place[c]);
      }
    }
  }

  // Sets x for the matrix entry(i, c) and the right-hand side entry(i, rhs), and returns rss.
  // `breathe` is called between turns, as one large problem can take long.
  template <class Matrix, class Breathe>
  GPULLS_INLINE V solve(Matrix entry, int rhs, Mask<V> running, Breathe breathe) {
    GPULLS_EACH(c, 0, n + 1) {
      V* column = t.column(c);
      V peak(Limits<Scalar<V>>::smallest);  // a large ridge leaves a c whose squares underflow
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) {
        column[i] = entry(i, c < n ? c : rhs);
        peak = larger(magnitude(column[i]), peak);
      }
      const V first_scale = V(1) / peak;
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) column[i] *= first_scale;
      const V norm = square_root(dot(column, column, p));
      const V scale = select(norm > V(0), V(1) / norm, V(1));
      unit[c] = select(norm > V(0), norm * peak, V(1));
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) column[i] *= scale;
      if (c < n) x[c] = tried[c] = V(0), place[c] = V(-1);
    }
    count = V(0);
    V rss(0), bar(2), margin(0);
    GPULLS_ROLLED
    for (Mask<V> feasible = running;; breathe()) {
      rss = residual();
      const Mask<V> new_low = feasible & (rss < bar);
      margin = select(new_low, margin + V(Limits<Scalar<V>>::epsilon), margin);
      bar = select(new_low, rss - rss * margin, bar);
      const V chosen = any(feasible) ? best_column(feasible, new_low) : V(-1);
      const Mask<V> joins = chosen >= V(0);
      running = running & (joins | !feasible);
      if (!any(running)) break;
      const V taken = any(joins) ? join(chosen) : V(0);
      substitute();
      // A column is dependent if the change in x would cause more rounding than it takes from rss.
      const V change =
          sum_of(V(0), n, [&](int c) GPULLS_LAMBDA { return (z[c] - x[c]) * (z[c] - x[c]); });
      const Mask<V> dependent =
          joins & !(taken > V(Scalar<V>(request.noise)) * square_root(change));
      GPULLS_EACH(c, 0, n) z[c] = select(dependent, x[c], z[c]);
      const V row = move(running);
      feasible = running & (row < V(0));
      if (any(row >= V(0))) leave(row);
    }
    GPULLS_EACH(c, 0, n) x[c] *= unit[n] / unit[c];
    return rss * unit[n] * unit[n];
  }
};

struct kernels::nnls : Fused<declared::nnls> {
  template <class V>
  struct Work : Fused::Work<V> {
    V* active;

    GPULLS_INLINE Work(const Settings& settings, Plan plan, Arena<V>& arena)
        : Fused::Work<V>(settings, plan, arena),
          active(arena.take(ActiveSet<V>::size(settings.n, this->triangle.n))) {
      this->keep_y_apart(arena);
    }
  };

  // The rows of a ridge make a wide problem tall.
  GPULLS_INLINE static Plan plan(const Settings& s) {
    return s.has_ridge ? fold_plan(s.m, true) : Fused::plan(s);
  }

  GPULLS_INLINE static double cost(const Settings& s) {
    const double order = double(smaller(s.m, s.n));
    return Fused::cost(s) + order * double(s.k) * (200 + 8 * order * double(s.n));
  }

  template <class Group, class Call, class V>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<V>& work) {
    with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
      solve(work, rows, ridge, sink);
    });
  }

  template <class V, class Rows, class Sink>
  GPULLS_INLINE static void solve(const Work<V>& work, Rows& rows, V ridge, const Sink& sink) {
    const Request& request = work.request;
    const bool wide = request.plan.wide;
    Triangle<V> r = work.triangle;
    GPULLS_IF_WIDE(request.plan) {
      load_whole(rows, work);
    } else {
      reduce_rows<Householder>(rows, work);
      r = TallSolver<Householder, V>{work, rows.scaled, rows.n_obs, ridge}
              .factor(rows.source.pause())
              .r;
    }
    const TallSolver<Householder, V> solver{work, rows.scaled, rows.n_obs, ridge};
    const Strided<V> block = work.rows();
    auto entry = [&](int i, int c) GPULLS_LAMBDA {
      return wide ? block(i, c) : c < i ? V(0) : r.row(i)[c];
    };
    auto breathe = [&]() GPULLS_LAMBDA { rows.source.stay_responsive(); };
    ActiveSet<V> active{work, work.active};
    GPULLS_BY_SHAPE
    for (int k = 0; k < request.k; ++k) {
      V status = fail_where(rows.n_obs == V(0), kNoData, work.status[k]);
      status = select(status == V(wide ? kOk : kSingular), V(kRankDeficient), status);
      V rss = active.solve(entry, request.n + k, status < V(kNonfinite), breathe);
      if (Alone alone{}) {
        if (request.penalised) rss = solver.misfit(k);
        solver.unscale_and_answer(sink, k, wide ? rss : rss + work.triangle.rss()[k], status);
      }
    }
  }
};

}  // namespace gpulls
