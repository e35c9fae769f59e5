// The values and derivatives of a traced model, by which a trace is checked.
#pragma once

#include "model.h"

namespace gpulls::kernels {

struct curve_values : declared::curve_values {
  static constexpr bool kRefills = true;

  template <class V>
  struct Work {
    curves::Model<V> model;
    int n, rows;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<V>& arena)
        : model(s, plan, arena), n(int(s.n)), rows(plan.rows) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return curves::block_plan(s); }
  GPULLS_INLINE static double cost(const Settings& s) { return double(s.m) * double(s.words); }

  template <class Group, class V>
  GPULLS_INLINE static void run(Group& group, const Call<double>& call, const Work<V>& work) {
    const int n = work.n;
    curves::Model<V> model = work.model;
    model.prepare(call);
    for (int taken = Group::L; taken == Group::L;) {
      V x[curves::kMostParameters] = {};
      for (taken = 0; taken < Group::L && group.take(taken); ++taken) {
        model.seat(group, call, taken);
        GPULLS_FOR(j) in_lane(x[j], taken) = group.entries(call.x, taken)[call.x.at(j)];
      }
      if (!taken) return;
      model.move_to(x);
      GPULLS_ROLLED
      for (Index first = 0; first < call.settings.m; first += work.rows) {
        const int rows = kOnGpu ? 1 : int(smaller(Index(work.rows), call.settings.m - first));
        const Block<V> block = model.evaluate(first, rows);
        for (int lane = 0; lane < (kOnGpu ? 1 : taken); ++lane) {
          for (int i = 0; i < rows; ++i) {
            group.entries(call.values, lane)[call.values.at(first + i)] =
                in_lane(block.column(n)[i], lane);
            GPULLS_FOR(j) {
              V slope = block.column(j)[i] * model.factor(j);
              group.entries(call.slopes, lane)[call.slopes.at(j, first + i)] = in_lane(slope, lane);
            }
          }
        }
      }
    }
  }
};

}  // namespace gpulls::kernels
