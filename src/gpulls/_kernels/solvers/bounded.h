// min ‖A·x − b‖ over x ≥ 0, or within given bounds and with C·x as it is at a given start.
// _fits/constrained/active_set.py gives the method and why it ends. Here Qᵀ·[A | b] is updated
// as columns join and leave, by a reflection and by rotations. b lacks the part of the other
// columns.
#pragma once

#include "fused.h"
#include "tall.h"

namespace gpulls {

enum { kMostStalls = 20 };  // exchanges for each column, with no new low of rss

// Columns stay where they are. In the order of `place`, the passive ones are an upper triangle.
template <class V>
struct ActiveSet {
  const Work<V>& work;
  V* const space;
  const bool has_bounds;
  const int equalities;
  const Request& request = work.request;
  const int n = request.n, p = work.triangle.n;
  // By column: the row of its diagonal if it is passive, and else −1; whether it has joined since
  // the last new low of rss; and the answer on the passive columns.
  V *const place = space, *const tried = place + n, *const z = tried + n;
  const Block<V> t{z + n, p | 1};   // n + 1 columns, of norm 1 or 0
  V* const unit = t.column(n + 1);  // what each was divided by
  // With bounds: those, in the scale of x. With equalities: a change of the entries that are not
  // basic changes x by Z times as much; and the sum of the sizes that make up each column of t.
  V *const lows = unit + n + 1, *const highs = lows + n, *const spare = highs + n;
  V* const terms = spare + n;
  const Block<V> basis{terms + n, n | 1};
  V* const x = work.x;
  V* const v = work.y;
  V count = V(0);  // of the passive columns

  GPULLS_INLINE static Index size(Index n, Index p, bool has_bounds, bool has_equalities) {
    const Index more = (has_bounds ? 3 * n : 0) + (has_equalities ? ((n | 1) + 1) * n : 0);
    return 3 * n + ((p | 1) + 1) * (n + 1) + more;
  }
  GPULLS_INLINE V low(int c) const { return has_bounds ? lows[c] : V(0); }
  GPULLS_INLINE V high(int c) const { return has_bounds ? highs[c] : V(1) / V(0); }
  // 0 for a difference that is only the rounding of terms of this size.
  GPULLS_INLINE static V unless_cancelled(V difference, V size) {
    return select(magnitude(difference) > size * V(4096 * Limits<Scalar<V>>::epsilon), difference,
                  V(0));
  }
  // values[chosen], or 0 for −1.
  template <class Values>
  GPULLS_INLINE V pick(V chosen, Values values) const {
    V found(0);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) found = select(chosen == number(c), values(c), found);
    return found;
  }
  // The place of the largest of those that are over `least`, or −1.
  template <class Values>
  GPULLS_INLINE V largest(Mask<V> wanted, V least, Values values) const {
    V chosen(-1);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      const V value = values(c);
      chosen = select(wanted & (value > least), number(c), chosen);
      least = larger(value, least);
    }
    return chosen;
  }
  GPULLS_INLINE static V number(int i) { return V(Scalar<V>(i)); }

  // Sets v to the residual, in the basis Q, and returns its squared norm.
  GPULLS_INLINE V residual() const {
    GPULLS_EACH(i, 0, p) v[i] = select(number(i) < count, V(0), t.column(n)[i]);
    return team_dot(v, v, p);
  }

  // Of the columns that may join, the one that would lower rss most, or −1. Needs the residual.
  GPULLS_INLINE V best_column(Mask<V> wanted, Mask<V> new_low) const {
    const V least(Limits<Scalar<V>>::epsilon * Limits<Scalar<V>>::epsilon);
    GPULLS_EACH(c, 0, n) {
      const V noise = V(Scalar<V>(request.noise)) * (equalities ? terms[c] : V(1));
      const V* column = t.column(c);
      V gradient(0), outside(0);  // the squared norm of its part outside the passive span
      GPULLS_BY_SHAPE
      for (int i = 0; i < p; ++i) {
        gradient += column[i] * v[i];
        outside += select(number(i) < count, V(0), column[i]) * column[i];
      }
      tried[c] = select(new_low, V(0), tried[c]);
      Mask<V> may_move = gradient > V(0);
      if (has_bounds) may_move = (may_move & (x[c] < highs[c])) | ((!may_move) & (x[c] > lows[c]));
      const Mask<V> open = (tried[c] == V(0)) & may_move & (outside > noise * noise);
      z[c] = select(open, gradient * (gradient / outside), V(0));
      if (!has_bounds) continue;
      // Those between their bounds go first, as no gain is over 1. They join even for no gain: two
      // that are nearly parallel may gain much together.
      z[c] += select(open & (x[c] > lows[c]) & (x[c] < highs[c]), V(2), V(0));
    }
    return largest(wanted, least, [&](int c) GPULLS_LAMBDA { return z[c]; });
  }

  // Adds that column's part of the fit, with this sign.
  GPULLS_INLINE void add_to_b(V chosen, V sign) const {
    const V share = sign * pick(chosen, [&](int c) GPULLS_LAMBDA { return x[c]; });
    GPULLS_EACH(i, 0, p) {
      t.column(n)[i] += share * pick(chosen, [&](int c) GPULLS_LAMBDA { return t.column(c)[i]; });
    }
  }

  // Makes that column passive. Returns the norm of what it takes from the residual.
  GPULLS_INLINE V join(V chosen) {
    GPULLS_EACH(i, 0, p) {
      const V found = pick(chosen, [&](int c) GPULLS_LAMBDA { return t.column(c)[i]; });
      v[i] = select(number(i) < count, V(0), found);
    }
    const Mask<V> joins = chosen >= V(0);
    const V length = square_root(team_dot(v, v, p));
    const V taken = magnitude(team_dot(v, t.column(n), p)) / length;
    if (has_bounds) add_to_b(chosen, V(1));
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
    if (!has_bounds) return;
    GPULLS_EACH(c, 0, n) {
      V change(0), size(0);
      for (int l = 0; equalities && l < n; ++l) {
        const V term = select(place[l] >= V(0), basis.column(l)[c] * (z[l] - x[l]), V(0));
        change += term, size += magnitude(term);
      }
      spare[c] = select(place[c] >= V(0), z[c], x[c] + unless_cancelled(change, size));
    }
    GPULLS_EACH(c, 0, n) z[c] = spare[c];
  }

  // Moves x toward z until an entry reaches a bound. Returns that column, or −1 if none did.
  GPULLS_INLINE V move(Mask<V> wanted) const {
    V step(2), hit(-1), bound(0);
    GPULLS_BY_SHAPE
    for (int c = 0; c < n; ++c) {
      const Mask<V> is_below = !(z[c] > low(c));
      Mask<V> is_blocked = (place[c] >= V(0)) & is_below;
      if (has_bounds)
        is_blocked = ((place[c] >= V(0)) | !(z[c] == x[c])) & (is_below | !(z[c] < highs[c]));
      const V limit = select(is_below, low(c), high(c));
      const V reach = select(x[c] == limit, V(0), (limit - x[c]) / (z[c] - x[c]));
      const Mask<V> first = wanted & is_blocked & (reach < step);
      step = select(first, reach, step), hit = select(first, number(c), hit);
      bound = select(first, limit, bound);
    }
    GPULLS_EACH(c, 0, n) {
      const V between = smaller(larger(x[c] + step * (z[c] - x[c]), low(c)), high(c));
      x[c] =
          select(hit >= V(0), select(hit == number(c), bound, between), select(wanted, z[c], x[c]));
    }
    return hit;
  }

  // Makes an entry basic, so that spare·(the change of the others) stays 0. The one that has its
  // place, if any, then changes as that sum does.
  GPULLS_INLINE void eliminate(V entering, V leaving) const {
    const V pivot = pick(entering, [&](int c) GPULLS_LAMBDA { return spare[c]; });
    const V reciprocal = select(entering >= V(0), V(1) / pivot, V(0));
    GPULLS_EACH(i, 0, n) {
      const V own =
          reciprocal * pick(entering, [&](int c) GPULLS_LAMBDA { return basis.column(c)[i]; });
      GPULLS_SELDOM
      for (int c = 0; c < n; ++c) {
        V& entry = basis.column(c)[i];
        entry = unless_cancelled(entry - own * spare[c], magnitude(entry));
        entry = select(leaving == number(c), own, entry);
      }
    }
  }

  // Sets t from the matrix, with no passive column.
  template <class Matrix>
  GPULLS_INLINE void restart(Matrix entry, int rhs, Mask<V> wanted) {
    GPULLS_EACH(c, 0, n + 1) {
      V* const column = t.column(c);
      V size(0);
      for (int i = 0; i < p; ++i) {
        column[i] = select(wanted, c < n ? V(0) : entry(i, rhs) / unit[n], column[i]);
      }
      GPULLS_SELDOM
      for (int l = 0; l < n; ++l) {
        const V share = select(wanted, c < n ? basis.column(c)[l] : -x[l], V(0));
        if (!any_lane(!(share == V(0)))) continue;
        const V scale = share / unit[l];
        size += magnitude(share);
        for (int i = 0; i < p; ++i) column[i] += entry(i, l) * scale;
      }
      if (c == n) continue;
      terms[c] = select(wanted, size, terms[c]), place[c] = select(wanted, V(-1), place[c]);
    }
    count = select(wanted, V(0), count);
  }

  // Scales the start and the bounds of right-hand side k, and takes the start's fit from b.
  template <class Group, class Call, class Matrix>
  GPULLS_INLINE void begin(Group& group, const Call& call, int k, Matrix entry, int rhs) {
    GPULLS_EACH(c, 0, n) x[c] = group.at(call.start).read(k, c) * unit[c];
    const V own = unit[n] * team_dot(t.column(n), t.column(n), p);  // 0 for a b of zeros
    const V sum = sum_of(own, n, [&](int c) GPULLS_LAMBDA { return magnitude(x[c]); });
    const V scale = select(sum > V(0), sum, V(1));
    store(unit[n], scale);
    GPULLS_EACH(c, 0, n) {
      const V ratio = unit[c] / scale;
      x[c] = group.at(call.start).read(k, c) * ratio;
      lows[c] = group.at(call.lower).read(k, c) * ratio;
      highs[c] = group.at(call.upper).read(k, c) * ratio;
    }
    if (!equalities) {
      GPULLS_EACH(i, 0, p) {
        V rest = t.column(n)[i] * (own / scale);
        GPULLS_BY_SHAPE
        for (int c = 0; c < n; ++c) rest -= t.column(c)[i] * x[c];
        t.column(n)[i] = rest;
      }
      return;
    }
    GPULLS_EACH(c, 0, n) {
      for (int l = 0; l < n; ++l) basis.column(c)[l] = number(c == l);
    }
    GPULLS_ROLLED
    for (int row = 0; row < equalities; ++row) {
      GPULLS_EACH(c, 0, n) z[c] = group.at(call.c).read(k, row, c) / unit[c];
      GPULLS_EACH(c, 0, n) {
        V sum(0), size(0);
        for (int l = 0; l < n; ++l) {
          const V term = z[l] * basis.column(c)[l];
          sum += term, size += magnitude(term);
        }
        spare[c] = unless_cancelled(sum, size);
      }
      const auto size = [&](int c) GPULLS_LAMBDA { return magnitude(spare[c]); };
      eliminate(largest(V(0) == V(0), V(0), size), V(-1));
    }
    restart(entry, rhs, V(0) == V(0));
  }

  // A basic entry has reached a bound: of the others that have not, the one that moves it most
  // takes its place.
  template <class Matrix>
  GPULLS_INLINE void exchange(V leaving, Matrix entry, int rhs) {
    const Mask<V> wanted = leaving >= V(0);
    GPULLS_EACH(c, 0, n) {
      spare[c] = pick(leaving, [&](int l) GPULLS_LAMBDA { return basis.column(c)[l]; });
      tried[c] = select(wanted, V(0), tried[c]);
    }
    const auto size = [&](int c) GPULLS_LAMBDA {
      const Mask<V> is_free = (place[c] >= V(0)) | ((x[c] > lows[c]) & (x[c] < highs[c]));
      return select(is_free, magnitude(spare[c]), V(0));
    };
    eliminate(largest(wanted, V(0), size), leaving);
    restart(entry, rhs, wanted);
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

  // Sets x for the matrix entry(i, c) and the right-hand side entry(i, n + k), and returns rss.
  // `breathe` is called between turns, as one large problem can take long.
  template <class Group, class Call, class Matrix, class Breathe>
  GPULLS_INLINE V solve(Group& group, const Call& call, int k, Matrix entry, V& status,
                        Breathe breathe) {
    const int rhs = n + k;
    Mask<V> running = status < V(kNonfinite);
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
    if (has_bounds) begin(group, call, k, entry, rhs);
    V rss(0), bar(2), margin(0), stalls(0);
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
      const V hit = select(dependent, chosen, move(running & !dependent));
      const V row = pick(hit, [&](int c) GPULLS_LAMBDA { return place[c] + V(1); }) - V(1);
      feasible = running & (row < V(0));
      if (any(row >= V(0))) {
        if (has_bounds) add_to_b(select(row >= V(0), hit, V(-1)), V(-1));
        leave(row);
      }
      stalls = select(new_low, V(0), stalls);
      if (const Mask<V> swaps = feasible & (hit >= V(0)); equalities && any(swaps)) {
        stalls += select(swaps, V(1), V(0));
        const Mask<V> may_retry = stalls < number(kMostStalls * n);
        status = fail_where(!may_retry, kOutOfRange, status), running = running & may_retry;
        exchange(select(swaps, hit, V(-1)), entry, rhs);
        feasible = feasible & running;
      }
    }
    GPULLS_EACH(c, 0, n) {
      const V own = x[c];
      x[c] *= unit[n] / unit[c];
      if (!has_bounds) continue;
      const V lower = group.at(call.lower).read(k, c), upper = group.at(call.upper).read(k, c);
      x[c] = select((own == lows[c]) | (x[c] < lower), lower, x[c]);
      x[c] = select((own == highs[c]) | (x[c] > upper), upper, x[c]);
    }
    return rss * unit[n] * unit[n];
  }
};

struct kernels::nnls : Fused<declared::nnls> {
  template <class V>
  struct Work : Fused::Work<V> {
    const bool has_bounds;
    const int equalities;
    V* active;

    GPULLS_INLINE Work(const Settings& settings, Plan plan, Arena<V>& arena)
        : Fused::Work<V>(settings, plan, arena),
          has_bounds(settings.has_start),
          equalities(settings.has_c ? int(settings.q) : 0),
          active(arena.take(
              ActiveSet<V>::size(settings.n, this->triangle.n, has_bounds, settings.has_c))) {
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
      solve(group, call, work, rows, ridge, sink);
    });
  }

  template <class Group, class Call, class V, class Rows, class Sink>
  GPULLS_INLINE static void solve(Group& group, const Call& call, const Work<V>& work, Rows& rows,
                                  V ridge, const Sink& sink) {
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
    ActiveSet<V> active{work, work.active, work.has_bounds, work.equalities};
    GPULLS_BY_SHAPE
    for (int k = 0; k < request.k; ++k) {
      V status = fail_where(rows.n_obs == V(0), kNoData, work.status[k]);
      status = select(status == V(wide ? kOk : kSingular), V(kRankDeficient), status);
      if (work.has_bounds) status = fail_where(rows.was_scaled(), kOutOfRange, status);
      V rss = active.solve(group, call, k, entry, status, breathe);
      if (Alone alone{}) {
        if (request.penalised) rss = solver.misfit(k);
        solver.unscale_and_answer(sink, k, wide ? rss : rss + work.triangle.rss()[k], status);
      }
    }
  }
};

}  // namespace gpulls
