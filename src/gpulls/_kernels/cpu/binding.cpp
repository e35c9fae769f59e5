// The Python module: checks arrays against the slots of a job, and runs it without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "gil.h"
#include "plan.h"
#include "threads.h"

namespace nb = nanobind;

namespace gpulls {
namespace {

using Array = nb::ndarray<nb::ro, nb::device::cpu>;

struct SlotRule {
  std::string_view name;
  Slot slot;
  // Its axes after those of the batch. p is min(m, n), and t is m or 1.
  std::string_view core;
  int integer_bits = 0;  // 0 for the job's floating type
};

constexpr SlotRule kSlotRules[] = {
    {"a", kA, "mn"},
    {"b", kB, "m"},
    {"weights", kWeights, "m"},
    {"ridge", kRidge, ""},
    {"r", kR, "nn"},
    {"c", kC, "n"},
    {"r_exponent", kRExponent, "n"},
    {"c_exponent", kCExponent, ""},
    {"a_exponent", kAExponent, "n"},
    {"b_exponent", kBExponent, ""},
    {"b_rss", kBRss, ""},
    {"x", kX, "n"},
    {"rss", kRss, ""},
    {"rank", kRank, "", 32},
    {"n_obs", kNObs, "", 64},
    {"status", kStatus, "", 8},
    {"left", kLeft, "mp"},
    {"right", kRight, "pn"},
    {"diagonal", kDiagonal, "p"},
    {"gain", kGain, "p"},
    {"image", kImage, "m"},
    {"z", kObserved, "mk"},
    {"transition", kTransition, "tnn"},
    {"observation", kObservation, "tkn"},
    {"process_root", kProcessRoot, "tnn"},
    {"observation_root", kObservationRoot, "tkk"},
    {"initial_mean", kInitialMean, "tn"},
    {"initial_root", kInitialRoot, "tnn"},
    {"offset", kOffset, "tn"},
    {"mean", kMean, "mn"},
    {"cov", kCov, "mnn"},
};

template <class... Slots>
constexpr unsigned bits(Slots... slots) {
  return ((1u << slots) | ...);
}

struct KernelRule {
  std::string_view name;
  Kernel kernel;
  unsigned required;
  bool double_only = false;
};

constexpr unsigned kRows = bits(kA, kB), kAnswer = bits(kX, kRss, kRank, kStatus);
constexpr unsigned kTriangle = bits(kR, kC, kRExponent, kCExponent, kRss, kNObs, kStatus);
constexpr KernelRule kKernelRules[] = {
    {"qr", Kernel::kQr, kRows | kAnswer},
    {"cholesky", Kernel::kCholesky, kRows | kAnswer},
    {"svd", Kernel::kSvd, kRows | kAnswer},
    {"nnls", Kernel::kNnls, kRows | kAnswer},
    {"factored", Kernel::kFactored, kRows | bits(kR) | kAnswer},
    {"reduce", Kernel::kReduce, kRows | kTriangle},
    {"merge", Kernel::kMerge, kRows | bits(kAExponent, kBExponent, kBRss) | kTriangle},
    {"solve", Kernel::kSolve, kTriangle | kAnswer},
    {"factor_qr", Kernel::kFactorQr, bits(kA, kLeft, kRight, kDiagonal, kGain, kStatus)},
    {"factor_cholesky", Kernel::kFactorCholesky, bits(kA, kLeft, kStatus)},
    {"factor_svd", Kernel::kFactorSvd, bits(kA, kLeft, kRight, kDiagonal, kStatus)},
    {"reflect", Kernel::kReflect, kRows | bits(kDiagonal, kGain, kImage)},
    {"whittaker", Kernel::kWhittaker, kRows | bits(kRidge, kImage, kStatus), true},
    {"gcv", Kernel::kGcv, kRows | bits(kRidge, kRss), true},
    {"kalman", Kernel::kKalman,
     bits(kObserved, kTransition, kObservation, kProcessRoot, kObservationRoot, kInitialMean,
          kInitialRoot, kMean, kCov, kRss, kStatus)},
};

void require(bool condition, std::string_view subject, const char* complaint) {
  if (!condition) throw std::invalid_argument(std::string(subject) + complaint);
}

template <class Rule, size_t Count>
const Rule& find(const Rule (&rules)[Count], std::string_view name) {
  for (const Rule& rule : rules) {
    if (rule.name == name) return rule;
  }
  throw std::invalid_argument(std::string(name) + " is unknown");
}

// Those that this processor runs, fastest first.
const std::vector<const InstructionSet*>& usable_sets() {
  static const auto sets = [] {
    std::vector<const InstructionSet*> found;
#ifdef GPULLS_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
        found.push_back(&kAvx512);
      }
      found.push_back(&kAvx2);
    }
#endif
    found.push_back(&kBaseline);
    return found;
  }();
  return sets;
}

void attach(Job& job, const SlotRule& rule, const Array& array) {
  const auto real = job.single ? nb::dtype<float>() : nb::dtype<double>();
  auto integer = nb::dtype<std::int8_t>();
  integer.bits = std::uint8_t(rule.integer_bits);
  require(array.dtype() == (rule.integer_bits ? integer : real), rule.name, " has the wrong dtype");
  require(array.ndim() == job.axes + rule.core.size(), rule.name, " has the wrong number of axes");
  Operand& operand = job.operand[rule.slot];
  operand.data = const_cast<void*>(array.data());
  for (int axis = 0; axis < int(array.ndim()); ++axis) {
    const Index length = array.shape(axis), stride = length == 1 ? 0 : array.stride(axis);
    if (axis < job.axes) {
      require(length == 1 || length == job.shape[axis], rule.name, " does not fit the batch");
      operand.batch[axis] = stride;
    } else {
      const Index m = job.request.m, n = job.request.n;
      const char letter = rule.core[axis - job.axes];
      const Index wanted = letter == 'n'   ? n
                           : letter == 'k' ? job.request.k
                           : letter == 'p' ? std::min(m, n)
                                           : m;
      require(length == wanted || (letter == 't' && length == 1), rule.name,
              " does not fit the problem");
      operand.core[axis - job.axes] = stride;
    }
  }
}

void run(std::string_view name, nb::dict arrays, const std::vector<Index>& grid, int matrix_axes,
         Index m, int n, int observed, bool single, bool omit_nan, bool adjoint,
         std::array<double, 4> tolerances, size_t instruction_set, int threads) {
  const KernelRule& kernel = find(kKernelRules, name);
  require(grid.size() <= kMaxAxes && size_t(matrix_axes) <= grid.size(), name, ": too many axes");
  require(m > 0 && n > 0, name, ": the problems are empty");
  require(!(single && kernel.double_only), name, " takes float64");
  Job job{};
  job.kernel = kernel.kernel;
  job.single = single;
  job.request = {m,
                 n,
                 observed,
                 0,
                 0,
                 arrays.contains("weights"),
                 omit_nan,
                 arrays.contains("ridge"),
                 false,
                 false,
                 adjoint,
                 tolerances[0],
                 tolerances[1],
                 tolerances[2],
                 tolerances[3]};
  for (const Index length : grid) {
    if (length == 0) return;
    job.shape[job.axes++] = length;
  }
  std::vector<Array> held;
  unsigned given = 0;
  for (auto [key, value] : arrays) {
    const SlotRule& rule = find(kSlotRules, nb::cast<std::string_view>(key));
    attach(job, rule, held.emplace_back(nb::cast<Array>(value, false)));
    given |= bits(rule.slot);
  }
  require((kernel.required & ~given) == 0, name, ": an array is missing");
  const InstructionSet& set = *usable_sets().at(instruction_set);
  const std::optional<Job> rest = plan(job, matrix_axes, set.vector_bytes / (single ? 4 : 8));

  WithoutGil released;
  const std::function<void()> poll = [&] { released.check_signals(); };
  run_job(job, set, threads, poll);
  if (rest) run_job(*rest, set, threads, poll);
}

}  // namespace
}  // namespace gpulls

NB_MODULE(_native, module) {
  module.def("run", &gpulls::run);
  module.def("instruction_sets", [] {
    std::vector<std::string_view> names;
    for (const auto* set : gpulls::usable_sets()) names.push_back(set->name);
    return names;
  });
}
