// Least squares on stretches of a table's rows, read where they lie: every window, or every group.
//
// A lane takes a task, which is the windows that end at some consecutive places of one group. It
// does them in rounds. The windows of a round share the rows from some edge on, which are added to
// one stretch as they come. Their rows before the edge are added beforehand, from the last to the
// first, and each of those heads is kept. A window is then one head and that stretch, so no row is
// ever subtracted. Many shared rows come from a tree of stretches, which this kernel builds too.
#pragma once

#include "answers.h"
#include "table.h"

namespace gpulls {

// The entries of a task, as in _dispatch/stretches.py. A group or a node has no windows, and only
// the first three.
enum TaskEntry { kFloor, kStop, kTarget, kStart = kTarget, kSpan };
[[maybe_unused]] constexpr int kBranches = 4;  // of a node of the tree

template <class Group, class Call, class N>
struct Walk : Table<Group, Call, N> {
  using V = Real<N>;
  using Base = Table<Group, Call, N>;
  using Base::call, Base::group, Base::places, Base::of, Base::L, Base::Base;

  Index floor[L], stop[L], target[L], span[L];
  // The round's windows end in [next, end), and begin in [low, edge].
  Index low[L], edge[L], next[L], end[L];
  bool wants_root;

  GPULLS_OUTLINE bool seat() {
    const StretchWork<N>& work = Base::work;
    int seated = 0;
    while (seated < L && group.take(seated)) ++seated;
    if (!seated) return false;
    this->find_starts(seated);
    wants_root = false;
    for (int l = 0; l < L; ++l) {
      auto entry = [&](TaskEntry i) GPULLS_LAMBDA { return of(call.task, l)[call.task.at(i)]; };
      floor[l] = entry(kFloor), stop[l] = l < seated ? entry(kStop) : floor[l];
      if (rolls()) {
        low[l] = floor[l], end[l] = smaller(entry(kStart), stop[l]), span[l] = entry(kSpan);
      } else {
        edge[l] = floor[l], next[l] = stop[l], target[l] = entry(kTarget);
      }
      wants_root |= work.s.has_root && *of(call.leads, l);
    }
    if constexpr (!kOnGpu) {
      if (work.s.by_group) look_ahead(seated);
    }
    if (work.design() == Design::kPowers) find_frames();
    return true;
  }

  // `work` is the table's own, but for what a caller knows when it is compiled.
  GPULLS_INLINE void run(const StretchWork<N>& work, N* row) {
    const Stretch<N> recent = work.at(work.recent);
    do {
      if (rolls()) plan();
      recent.clear();
      add_shared(work, row);
      if (!rolls()) return work.s.has_coef ? write_group(work) : write_node(work);
      add_windows(work, row, add_heads(work, row));
    } while (has_more());
  }

 private:
  GPULLS_INLINE bool rolls() const { return Base::work.s.has_coef && !Base::work.s.by_group; }

  // Groups come in the order of their sizes, and so from all over the table.
  GPULLS_INLINE void look_ahead(int seated) const {
    for (int l = 0; l < seated; ++l) {
      const Index* const soon = group.later(call.task, l, L);
      const Index first = soon[call.task.at(kFloor)];
      this->expect(l, first, soon[call.task.at(kStop)] - first);
      if (!Base::work.s.has_order) continue;
      this->with_order([&](auto* order) GPULLS_LAMBDA {
        __builtin_prefetch(order + group.later(call.task, l, 2 * L)[call.task.at(kFloor)]);
      });
    }
  }

  GPULLS_INLINE bool has_more() const {
    bool found = false;
    for (int l = 0; l < L; ++l) found |= end[l] < stop[l];
    return found;
  }

  GPULLS_INLINE bool is_outside(Index time, Index now, Index span) const {
    return elapsed(time, now) >= (unsigned long long)span;
  }
  GPULLS_INLINE bool is_outside(double time, double now, Index) const {
    return time <= now - Base::work.s.span && time < now;
  }

  GPULLS_OUTLINE void plan() {
    const StretchWork<N>& work = Base::work;
    const Index depth = work.s.depth;
    for (int l = 0; l < L; ++l) {
      next[l] = end[l];
      if (next[l] == stop[l]) {
        low[l] = edge[l] = next[l];
      } else if (work.s.by_time) {
        this->with_clock(l, [&](auto clock) GPULLS_LAMBDA { plan_by_time(l, clock); });
      } else {
        const Index length = depth ? smaller(span[l], depth) : stop[l] - next[l];
        end[l] = smaller(next[l] + length, stop[l]);
        low[l] = larger(next[l] + 1 - span[l], floor[l]);
        edge[l] = larger(next[l] + length - span[l], floor[l]);
      }
    }
  }

  template <class Clock>
  GPULLS_INLINE void plan_by_time(int l, Clock clock) {
    const StretchWork<N>& work = Base::work;
    const Index here = next[l], length = span[l], last = smaller(here + work.s.depth, stop[l]);
    Index first = low[l], place = here;
    GPULLS_ROLLED
    for (Index beyond = here; first < beyond;) {
      const Index middle = (first + beyond) / 2;
      const bool is_early = is_outside(clock[middle], clock[here], length);
      first = is_early ? middle + 1 : first, beyond = is_early ? beyond : middle;
    }
    const Index lowest = first, limit = smaller(here, first + work.s.depth);
    Index reached = first;
    GPULLS_ROLLED
    for (; place < last; ++place) {
      const auto now = clock[place];
      GPULLS_ROLLED
      while (first <= limit && first < place && is_outside(clock[first], now, length)) ++first;
      if (first > limit) break;
      in_lane(work.slots[place - here], l) = double((reached = first) - lowest);
    }
    low[l] = lowest, edge[l] = reached, end[l] = place;
  }

  // Centres the points that are present, and scales them to [−1, 1]. Their ends may be given.
  GPULLS_OUTLINE void find_frames() {
    const StretchWork<N>& work = Base::work;
    Extent<V> found;
    if (work.finds_frames()) {
      each_row(floor, stop, [&](int r) GPULLS_LAMBDA {
        const Mask<V> is_known = is_number(work.s.omit_nan ? work.observed[r] : N(0));
        found.include(real_part(work.given[r]), is_known & !(work.weights[r] == V(0)));
      });
    }
    for (int l = 0; work.s.has_frame && l < L; ++l) {
      in_lane(found.least, l) = of(call.frame, l)[0];
      in_lane(found.most, l) = of(call.frame, l)[call.frame.at(1)];
    }
    this->least = found.least, this->most = found.most;
    const V least = found.least * V(0.5), most = found.most * V(0.5);
    this->centre = select(least <= most, most + least, V(0));
    // A radius too small to have a reciprocal makes the problem singular here.
    const V reciprocal = V(1) / select(least < most, most - least, V(1));
    this->reciprocal_radius = select(is_finite(reciprocal), reciprocal, V(0));
  }

  // Reads the places in [from, to) of each lane, and calls visit(r) for each row as it lies then.
  // With `is_again`, they are the last that were read.
  template <class Visit>
  GPULLS_INLINE void each_row(const Index (&from)[L], const Index (&to)[L], Visit visit,
                              bool is_again = false) {
    const bool keeps = Base::work.keeps_rows();
    Index first[L], counts[L], most = 0;
    for (int l = 0; l < L; ++l) most = larger(to[l] - from[l], most);
    GPULLS_ROLLED
    for (Index done = 0, rows; done < most; done += rows) {
      for (int l = 0; l < L; ++l) first[l] = from[l] + done, counts[l] = to[l] - first[l];
      const int at = keeps ? int(done) : 0;
      rows = keeps && is_again ? most : this->read(first, counts, 1, at);
      GPULLS_ROLLED
      for (int r = at; r < at + rows; ++r) visit(kOnGpu ? 0 : r);
    }
  }

  GPULLS_INLINE void add_recent(const StretchWork<N>& work, int r, N* row) const {
    const Stretch<N> recent = work.at(work.recent);
    if (work.form.decays) recent.age(work.fades[r]);
    recent.add(recent, row_at(work, r, row, this->centre, this->reciprocal_radius), V(1),
               work.spare);
  }

  // The rows in [edge, next), of which those in whole leaves may come from the tree.
  GPULLS_INLINE void add_shared(const StretchWork<N>& work, N* row) {
    Index from[L], to[L], past[L];
    const Index leaf = Index(work.s.leaf);
    for (int l = 0; l < L; ++l) {
      from[l] = edge[l], to[l] = past[l] = next[l];
      if (!work.s.has_nodes || double(next[l] - edge[l]) <= work.s.most_direct) continue;
      to[l] = (edge[l] + leaf - 1) / leaf * leaf, past[l] = next[l] / leaf * leaf;
    }
    GPULLS_ROLLED
    for (int side = 0; side <= work.s.has_nodes; ++side) {
      if (side) {  // on a copy, so that the stretch itself may stay in registers
        work.at(Base::work.window).copy(work.at(work.recent));
        add_nodes(to, past);
        work.at(work.recent).copy(work.at(Base::work.window));
      }
      for (int l = 0; side && l < L; ++l) from[l] = past[l], to[l] = next[l];
      each_row(
          from, to, [&](int r) GPULLS_LAMBDA { add_recent(work, r, row); },
          work.design() == Design::kPowers);
    }
  }

  // The node of `size` leaves from leaf i on lies at 2·i + size − 1.
  GPULLS_OUTLINE void add_nodes(Index (&from)[L], const Index (&to)[L]) const {
    const StretchWork<N>& work = Base::work;
    const Stretch<N> recent = work.at(work.window), node = work.at(work.older);
    const Index leaf = Index(work.s.leaf), most_leaves = Index(work.s.most_leaves);
    for (;;) {
      bool is_any = false;
      node.clear();
      for (int l = 0; l < L; ++l) {
        if (from[l] >= to[l]) continue;
        const Index first = from[l] / leaf, most = smaller((to[l] - from[l]) / leaf, most_leaves);
        Index size = 1;
        GPULLS_ROLLED
        while (size * kBranches <= most && !(first & (size * kBranches - 1))) size *= kBranches;
        const double* const stored = of(call.nodes, l) + call.nodes.at(2 * first + size - 1);
        for (int e = 0; e < node.size(); ++e) in_lane(node.data[e], l) = stored[e];
        from[l] += size * leaf, is_any = true;
      }
      if (!is_any) return;
      if (work.form.decays) recent.age(node.fade());
      recent.add(recent, node, V(1), work.spare);
    }
  }

  GPULLS_INLINE void write_node(const StretchWork<N>& work) const {
    const Stretch<N> node = work.at(work.older);
    node.copy(work.at(work.recent));
    for (int l = 0; l < L; ++l) {
      if (floor[l] == stop[l]) continue;
      double* const stored = of(call.nodes, l) + call.nodes.at(target[l]);
      for (int e = 0; e < node.size(); ++e) stored[e] = in_lane(node.data[e], l);
    }
  }

  GPULLS_INLINE void write_group(const StretchWork<N>& work) {
    Index counts[L];
    for (int l = 0; l < L; ++l) counts[l] = floor[l] < stop[l];
    places.set(target, counts, 1);
    if (work.s.has_ridge) this->read_ridges();
    solve(work, work.at(work.recent), 0);
    this->write(wants_root);
  }

  GPULLS_INLINE void solve(const StretchWork<N>& work, Stretch<N> window, int r) const {
    WindowSolver<N>{work, window, r, static_cast<const double*>(call.origins.data)}.solve(
        wants_root);
  }

  // Head i has the i rows before the edge, or as many as the lane needs. Returns the last i.
  GPULLS_INLINE int add_heads(const StretchWork<N>& work, N* row) {
    Stretch<N> head = work.at(work.heads);
    head.clear();
    Index first[L], counts[L];
    GPULLS_ROLLED
    for (int done = 0; work.s.depth; done += kRowsAtOnce) {
      for (int l = 0; l < L; ++l) first[l] = edge[l] - 1 - done, counts[l] = first[l] + 1 - low[l];
      const int rows = this->read(first, counts, -1);
      for (int r = 0; r < kRowsAtOnce && r < rows; ++r, head = head.later(1)) {
        const V decay = work.form.decays ? head.fade() : V(1);
        head.later(1).add(head, row_at(work, r, row, this->centre, this->reciprocal_radius), decay,
                          work.spare);
        if (work.form.decays) head.later(1).fade() = decay * work.fades[r];
      }
      if (rows < kRowsAtOnce) return done + rows;
    }
    return 0;
  }

  // That of window i of the round. By rows, all the lanes have one span.
  GPULLS_INLINE Stretch<N> head_of(const StretchWork<N>& work, int i, int last, V lengths,
                                   V ends) const {
    const Stretch<N> heads = work.at(work.heads), mixed = work.at(work.older);
    if (!work.s.depth) return heads;
    if (!work.s.by_time) {
      return heads.later(int(smaller(smaller(span[0], work.s.depth) - 1 - i, Index(last))));
    }
    const Mask<V> is_live = V(i) < ends;
    V slots = select(is_live, lengths - work.slots[i], V(0));
    const V first(in_lane(slots, 0));
    if (L == 1 || !any_lane(is_live & !(slots == first)))
      return heads.later(int(in_lane(slots, 0)));
    int places[L];
    for (int l = 0; l < L; ++l) places[l] = int(in_lane(slots, l)) * heads.size();
    for (int e = 0; e < heads.size(); ++e) mixed.data[e] = own_lanes(heads.data + e, places);
    return mixed;
  }

  // Each lane from the number at its own place.
  GPULLS_INLINE static V own_lanes(const V* from, const int (&places)[L]) {
    V found = from[places[0]], lanes;
    for (int l = 0; l < L; ++l) in_lane(lanes, l) = l;
    GPULLS_UNROLL
    for (int l = 1; l < L; ++l) found = select(lanes == V(l), from[places[l]], found);
    return found;
  }

  GPULLS_INLINE void add_windows(const StretchWork<N>& work, N* row, int last) {
    const Stretch<N> recent = work.at(work.recent), window = work.at(work.window);
    Index first[L], counts[L];
    V lengths, ends;
    for (int l = 0; l < L; ++l) {
      in_lane(lengths, l) = double(edge[l] - low[l]), in_lane(ends, l) = double(end[l] - next[l]);
    }
    GPULLS_ROLLED
    for (int done = 0;; done += kRowsAtOnce) {
      for (int l = 0; l < L; ++l) first[l] = next[l] + done, counts[l] = end[l] - first[l];
      const int rows = this->read(first, counts, 1);
      if (!rows) return;
      if (work.s.has_ridge) this->read_ridges();
      for (int r = 0; r < kRowsAtOnce && r < rows; ++r) {
        add_recent(work, r, row);
        const V factor = work.form.decays ? recent.fade() : V(1);
        window.add(recent, head_of(work, done + r, last, lengths, ends), factor, row);
        solve(work, window, r);
      }
      this->write(wants_root);
    }
  }
};

[[maybe_unused]] constexpr int kNarrowStretch = 5;

struct kernels::stretches : declared::stretches {
  static constexpr bool kRefills = true;  // for its `take`: it fills all the lanes at once
  template <class N>
  using Work = StretchWork<N>;

  GPULLS_INLINE static double cost(const Settings& s) {
    return larger(s.task_rows, kOnGpu ? 256.0 : 16.0) *
           double(40 + s.n * (s.n + s.k) * (2 + s.n * s.has_coef));
  }

  // With the shape as a constant, and all that one window needs in registers. On CUDA the shape
  // is a constant already, and `Columns` is only a bound on it.
  template <int Columns, bool kPlain, class Walker, class V>
  GPULLS_FLAT static void run_narrow(Walker& walk, const Work<V>& work) {
    Work<V> own = work;
    if (!kOnGpu) own.form.n = Columns, own.form.k = 1;
    if (kPlain) {
      own.s.has_weights = own.s.has_ridge = own.s.has_origins = 0;
      own.form.sums_logs = own.form.decays = own.form.echoes = false;
    }
    V spread[Columns * Columns];
    own.spread = spread;
    V row[Columns + 1], spare[Columns + 1], faults[1], inverse[Columns * Columns], x[Columns];
    V reciprocal[Columns], size[Columns], length[Columns];
    V recent[(Columns + 1) * (Columns + 1) + 6], window[(Columns + 1) * (Columns + 1) + 6];
    own.spare = spare, own.faults = faults, own.inverse = inverse, own.x = x;
    own.reciprocal = reciprocal, own.size = size, own.length = length;
    own.recent = recent, own.window = window;
    walk.run(own, row);
  }

  template <class Group, class Call, class N>
  GPULLS_OUTLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    const Work<N> copy = work;  // NVRTC is late to see the constants of what a walk refers to
    for (Walk<Group, Call, N> walk(group, call, copy); walk.seat();) {
      if constexpr (Traits<N>::parts == 1) {
        if (work.form.k == 1 && work.form.n <= kNarrowStretch) {
          if constexpr (kOnGpu) {
            run_narrow<kNarrowStretch, false>(walk, work);
          } else {
            with_constant<kNarrowStretch>(work.form.n, [&](auto n) GPULLS_LAMBDA {
              const Settings& s = work.s;
              if (s.has_weights || s.has_ridge || s.has_origins || s.decays) {
                run_narrow<decltype(n)::value, false>(walk, work);
              } else {
                run_narrow<decltype(n)::value, true>(walk, work);
              }
            });
          }
          continue;
        }
      }
      walk.run(work, work.row);
    }
  }
};

}  // namespace gpulls
