#include "plan.h"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <vector>

namespace gpulls {
namespace {

constexpr int kMostLaneRhs = 256;  // LANE_RHS in _dispatch/plans.py

struct Axis {
  Index length;
  std::array<Index, kSlots> stride;
};

// Axes [first, end) of the job, outermost in memory first, and joined where every operand allows.
std::vector<Axis> simplified(const Job& job, int first, int end) {
  std::vector<Axis> axes, joined;
  for (int index = first; index < end; ++index) {
    if (job.shape[index] == 1) continue;
    Axis& axis = axes.emplace_back(Axis{job.shape[index], {}});
    for (int slot = 0; slot < kSlots; ++slot) axis.stride[slot] = job.operand[slot].batch[index];
  }
  auto reach = [](const Axis& axis) {
    return std::abs(axis.stride[kA]) + std::abs(axis.stride[kB]) + std::abs(axis.stride[kWeights]);
  };
  std::stable_sort(axes.begin(), axes.end(),
                   [&](const Axis& x, const Axis& y) { return reach(x) > reach(y); });
  for (const Axis& axis : axes) {
    bool continues = !joined.empty();
    for (int slot = 0; continues && slot < kSlots; ++slot) {
      continues = joined.back().stride[slot] == axis.length * axis.stride[slot];
    }
    if (continues) {
      joined.back() = {joined.back().length * axis.length, axis.stride};
    } else {
      joined.push_back(axis);
    }
  }
  return joined;
}

// Short blocks stay in the first cache, and their sums accurate; 64 rows were no faster than 32.
// The same on every instruction set and for any number of threads, as it decides the rounding.
int block_rows(const Job& job) {
  const Request& request = job.request;
  if (job.form == Form::kWide || job.form == Form::kWhole) return int(request.m);
  if (job.form == Form::kKalman) return 0;
  if (job.form == Form::kWhittaker) {
    // A series of one block is factored once. Any block but the last must have room for a triangle.
    const int n = request.n;
    return int(std::min<Index>(request.m, std::max(4096 / (n + 2), n * (n + 3) / 2)));
  }
  // A right-hand side that fits the second cache whole is read once.
  const Index most = job.kernel == Kernel::kFactored ? 8192 : kRunningSumRows;
  const Index blocks = (request.m + most - 1) / most;
  return int((request.m + blocks - 1) / blocks);
}

bool is_lstsq(const Job& job) {
  return job.kernel == Kernel::kQr || job.kernel == Kernel::kCholesky || job.kernel == Kernel::kSvd;
}

Form form_of(const Job& job) {
  if (job.kernel == Kernel::kFactored) return Form::kFactored;
  if (job.kernel == Kernel::kWhittaker || job.kernel == Kernel::kGcv) return Form::kWhittaker;
  if (job.kernel == Kernel::kKalman) return Form::kKalman;
  if (job.kernel >= Kernel::kFactorQr) return Form::kWhole;
  const bool fused = is_lstsq(job) || (job.kernel == Kernel::kNnls && !job.request.penalised);
  return fused && job.request.m < job.request.n ? Form::kWide : Form::kTall;
}

// Enough for every merge to be of equals.
int depth_of(const Job& job) {
  if (job.form == Form::kWhole) return job.kernel == Kernel::kFactorCholesky;
  if (job.form != Form::kTall) return 1;
  int depth = 2;
  const Request& request = job.request;
  for (Index rows = Index(request.block_rows) * kFoldsPerTriangle; rows < request.m; rows *= 2)
    ++depth;
  return depth;
}

// How many of a matrix's right-hand sides a lane should take. Each lane factors the matrix for
// itself, which costs nothing where it would be idle, and little beside many right-hand sides.
Index rhs_per_lane(const Job& job, Index matrices, Index all, int lanes) {
  const Index order = std::min<Index>(job.request.m, job.request.n);
  // In units of the work for one right-hand side.
  const Index factoring = (2 + order / 2) * (job.kernel == Kernel::kSvd ? 4 : 1);
  auto cost = [&](Index k) {
    auto vectors = [=](Index problems) { return double((problems + lanes - 1) / lanes); };
    return vectors(matrices * (all / k)) * double(factoring + k) +
           (all % k ? vectors(matrices) * double(factoring + all % k) : 0);
  };
  Index best = std::min({all, std::max<Index>(8 * factoring, 32), Index(kMostLaneRhs)});
  for (Index k = best - 1; k > 0; --k) best = cost(k) < cost(best) ? k : best;
  return best;
}

Index entry_bytes(const Job& job, int slot) {
  return slot == kStatus ? 1 : slot == kRank ? 4 : slot == kNObs || !job.single ? 8 : 4;
}

void finish(Job& job, std::vector<Axis> axes, const Axis& rhs, Index per_matrix) {
  if (axes.empty()) axes.push_back({1, {}});
  job.axes = int(axes.size());
  job.problems = 1;
  for (int index = 0; index < job.axes; ++index) {
    job.shape[index] = axes[index].length;
    job.problems *= axes[index].length;
    for (int slot = 0; slot < kSlots; ++slot)
      job.operand[slot].batch[index] = axes[index].stride[slot];
  }
  for (int slot = 0; slot < kSlots; ++slot) job.operand[slot].rhs = rhs.stride[slot];
  job.segment = job.kernel == Kernel::kFactored ? per_matrix : job.problems;
  const bool has_rhs = job.operand[kB].data || job.operand[kC].data;
  if (has_rhs && job.kernel != Kernel::kKalman) job.request.k = int(rhs.length);
  job.request.by_svd = job.kernel == Kernel::kSvd || job.kernel == Kernel::kFactorSvd;
  job.request.nonnegative = job.kernel == Kernel::kNnls;
  job.form = form_of(job);
  job.request.block_rows = block_rows(job);
  job.request.depth = depth_of(job);
}

}  // namespace

std::optional<Job> plan(Job& job, int matrix_axes, int lanes) {
  std::vector<Axis> axes = simplified(job, 0, matrix_axes);
  std::vector<Axis> shared = simplified(job, matrix_axes, job.axes);
  Axis rhs{1, {}};
  if (job.kernel != Kernel::kFactored && !shared.empty()) {
    // A lane takes one axis of right-hand sides with its matrix. Any others go across lanes.
    const auto longest =
        std::max_element(shared.begin(), shared.end(),
                         [](const Axis& x, const Axis& y) { return x.length < y.length; });
    rhs = *longest;
    shared.erase(longest);
  }
  Index per_matrix = 1, matrices = 1;
  for (const Axis& axis : shared) per_matrix *= axis.length;
  axes.insert(axes.end(), shared.begin(), shared.end());
  for (const Axis& axis : axes) matrices *= axis.length;

  std::optional<Job> rest;
  const Index k = is_lstsq(job) ? rhs_per_lane(job, matrices, rhs.length, lanes) : rhs.length;
  if (const Index left = rhs.length % k) {
    rest = job;
    for (int slot = 0; slot < kSlots; ++slot) {
      void*& data = rest->operand[slot].data;
      const Index skipped = (rhs.length - left) * rhs.stride[slot];
      if (data) data = static_cast<char*>(data) + skipped * entry_bytes(job, slot);
    }
    finish(*rest, axes, {left, rhs.stride}, per_matrix);
  }
  if (rhs.length / k > 1) {
    Axis& runs = axes.emplace_back(Axis{rhs.length / k, rhs.stride});
    for (Index& stride : runs.stride) stride *= k;
  }
  finish(job, std::move(axes), {k, rhs.stride}, per_matrix);
  return rest;
}

}  // namespace gpulls
