// The work space of a kernel that takes rows of [A | B]. Its size limits the warps of a GPU, so
// arrays that are needed one after the other share their room.
#pragma once

#include "kernel.h"

namespace gpulls {

// Rounding errors grow with the number of folds into one triangle, but only with the logarithm of
// the number of triangles that are merged pairwise. A GPU has little room for them.
enum { kFoldsPerTriangle = kOnGpu ? 16 : 8 };

// How the columns of A come from the operand `a`.
enum class Design { kGiven, kOnesFirst, kOnesLast, kPowers };

struct Request {
  Index m;
  int n, k;  // columns of A, and right-hand sides that share it
  Plan plan;
  Design design = Design::kGiven;
  bool weighted = false, omit_nan = false, penalised = false;
  bool sums_logs = false;  // of the weights
  // The fields of Tolerances in _core/rank.py.
  double noise = 0, rcond = 0, rank_tolerance = 0, gram_tolerance = 0;

  GPULLS_INLINE Request(Index m, Index n, Index k, Plan plan)
      : m(m), n(int(n)), k(int(k)), plan(plan) {}

  template <class Settings>
  GPULLS_INLINE void take_rows_and_rank(const Settings& s) {
    weighted = s.has_weights, omit_nan = s.omit_nan;
    rcond = s.rcond, rank_tolerance = s.rank_tolerance;
  }

  // The columns that `a` has, and the place of its first among those of A.
  GPULLS_INLINE int given() const {
    return design == Design::kGiven ? n : design == Design::kPowers ? 1 : n - 1;
  }
  GPULLS_INLINE int first_given() const { return design == Design::kOnesFirst; }
  // Negative if there is none.
  GPULLS_INLINE int column_of_ones() const {
    return design == Design::kOnesLast ? n - 1 : first_given() - 1;
  }
};

// The rows of the shortest blocks that take m rows in as few turns as those of `most` would.
GPULLS_INLINE int even_rows(Index m, Index most) {
  const Index blocks = (m + most - 1) / most;
  return int((m + blocks - 1) / blocks);
}

// For rows that are folded into a triangle, with a stack deep enough for every merge to be of
// equals. It is the same on every instruction set, as it decides the rounding. CUDA has its own.
GPULLS_INLINE Plan fold_plan(Index m, bool penalised) {
  // Short blocks stay in the first cache; 64 rows were no faster than 32.
  const int rows = even_rows(m, kRunningSumRows);
  int depth = 1;
  for (Index held = Index(rows) * kFoldsPerTriangle; held < m; held *= 2) ++depth;
  return {rows, larger(depth, penalised ? 2 : 1), false};
}

GPULLS_INLINE double fold_cost(Index m, Index n, Index k) {
  return 500 + double(m) * double(n + k) * (12 + double(smaller(m, n)) / 2);
}

template <class N>
struct Work {
  using V = Real<N>;

  Request request;
  Block<N> block;         // rows of [A | B]; for a wide plan, its transpose
  Triangle<N> triangle;   // the bottom of a stack of them
  V* weight;              // by row of the block
  V *norm2, *peak;        // by column, and then one for the weights
  V *scale, *exponent;    // the same, if the plan rescales
  V* status;              // by right-hand side
  V *reciprocal, *noise;  // by row of the triangle, as is y. The noise takes the place of `peak`.
  N *x, *y;

  // A block that can hold the triangle, to merge it; or for a wide plan, all the rows.
  GPULLS_INLINE Work(const Request& request, Arena<V>& arena)
      : Work(request, arena,
             request.plan.wide ? request.n + request.k : larger(request.plan.rows, request.n),
             request.plan.wide ? request.plan.rows : request.n + request.k, true) {}

  GPULLS_INLINE Work(const Request& request, Arena<V>& arena, int height, int columns,
                     bool may_weigh = false)
      : request(request) {
    const Plan plan = request.plan;
    const int width = request.n + request.k, order = plan.wide ? plan.rows : request.n;
    // An odd stride keeps the columns out of each other's cache sets and memory banks.
    block.stride = height | 1;
    const int answers = (request.n | 1) * larger(smaller(request.k, plan.team), 1);
    if (plan.tiled) {
      // The block is only the column that a team passes round. Then y has its turn, and then x.
      block.data = y = x = arena.template take<N>(larger(answers, plan.team > 1 ? plan.rows : 0));
    } else {
      block.data = arena.template take<N>(block.stride * columns);
      x = arena.template take<N>(answers);
      y = arena.template take<N>(order);
    }
    weight = arena.take(plan.tiled || !may_weigh ? 0 : plan.rows);
    norm2 = arena.take(width + 1);
    noise = peak = arena.take(width + 1);
    scale = arena.take(plan.rescales ? width + 1 : 0);
    exponent = arena.take(plan.rescales ? width + 1 : 0);
    status = arena.take(request.k);
    reciprocal = plan.tiled ? norm2 : arena.take(order);
    triangle = {nullptr, order, plan.wide ? order : width};
    triangle.data = arena.template take<N>(plan.depth * triangle.size());
  }

  // For a kernel that needs x and y at once.
  GPULLS_INLINE void keep_y_apart(Arena<V>& arena) {
    if (request.plan.tiled) y = arena.template take<N>(request.n);
  }

  // The threads of a team may each solve for a right-hand side.
  GPULLS_INLINE N* own_x() const { return x + team_rank() * (request.n | 1); }

  // The block as rows of [A | B].
  GPULLS_INLINE Strided<N> rows() const {
    if (request.plan.wide) return {block.data, block.stride, 1};
    return {block.data, 1, block.stride};
  }
};

}  // namespace gpulls
