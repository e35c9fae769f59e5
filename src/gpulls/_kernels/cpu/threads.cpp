// Threads live for one call, so there is no pool to repair after fork or to share between callers.
#include "threads.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <memory>
#include <system_error>
#include <vector>

namespace gpulls {
namespace {

using Clock = std::chrono::steady_clock;

constexpr auto kPollInterval = std::chrono::milliseconds(50);
// In vector operations, roughly cycles. Long tasks keep memory streaming, but Ctrl-C waits for one.
// A thread's share must hide the cost of starting it.
constexpr double kLongestTask = 1e7, kThreadCost = 4e5;
constexpr Index kTasksPerThread = 32;
// The work space of all threads together.
constexpr Index kWorkBytes = Index(96) << 20;

struct Interrupted {};

struct Queue {
  Index groups, groups_per_task;
  std::atomic<Index> next{0};
  std::atomic<bool> stopped{false};
};

struct alignas(64) CacheLine {
  char bytes[64];
};

double group_cost(const Job& job) {
  const Request& request = job.request;
  const double side = 2.0 * request.n + request.k + 4;
  if (job.form == Form::kWhittaker) return 2 * double(request.m) * side * side;
  if (job.form == Form::kKalman) return 2 * double(request.m) * side * side * side;
  const double order = double(std::min<Index>(request.m, request.n));
  const double rotations = request.by_svd ? 3 * order * order : 0;
  const double turns = request.nonnegative ? order * request.k : 0;
  return 500 + turns * (200 + 8 * order * request.n) +
         double(request.m) * (request.n + request.k) * (12 + order / 2) +
         rotations * (150 + 6 * (request.n + request.k));
}

}  // namespace

class Worker {
 public:
  Queue& queue;
  const std::function<void()>* poll;  // null except on the caller's thread
  Clock::time_point next_poll = Clock::now() + kPollInterval;
};

void checkpoint(Worker& worker) {
  if (worker.queue.stopped.load(std::memory_order_relaxed)) throw Interrupted{};
  if (worker.poll && Clock::now() >= worker.next_poll) {
    (*worker.poll)();
    worker.next_poll = Clock::now() + kPollInterval;
  }
}

bool claim(Worker& worker, Index& first, Index& last) {
  checkpoint(worker);
  Queue& queue = worker.queue;
  first = queue.next.fetch_add(queue.groups_per_task, std::memory_order_relaxed);
  last = std::min(first + queue.groups_per_task, queue.groups);
  return first < last;
}

void run_job(const Job& job, const InstructionSet& set, int threads,
             const std::function<void()>& poll) {
  const int lanes = set.vector_bytes / (job.single ? 4 : 8);
  const Index groups = job.problems / job.segment * ((job.segment + lanes - 1) / lanes);
  const Index bytes = set.work_bytes(job);
  const double cost = group_cost(job);

  const Index useful = std::min(
      {Index(threads), groups, Index(double(groups) * cost / kThreadCost), kWorkBytes / bytes});
  const Index share = groups / (kTasksPerThread * std::max<Index>(useful, 1));
  Queue queue{groups, std::max<Index>(1, std::min(share, Index(kLongestTask / cost)))};

  auto work = [&](const std::function<void()>* own_poll) {
    try {
      const std::unique_ptr<CacheLine[]> space(new CacheLine[bytes / sizeof(CacheLine) + 1]);
      Worker worker{queue, own_poll};
      set.run(job, space.get(), worker);
    } catch (const Interrupted&) {
      // The thread that stopped the queue has the exception to report.
    } catch (...) {
      queue.stopped = true;
      throw;
    }
  };

  std::vector<std::future<void>> helpers;  // each waits for its thread when destroyed
  try {
    try {
      for (Index i = 1; i < useful; ++i)
        helpers.push_back(std::async(std::launch::async, work, nullptr));
    } catch (const std::system_error&) {
      // The system has no more threads to give: those that started do the job.
    }
    work(&poll);
    for (auto& helper : helpers) {
      while (helper.wait_for(kPollInterval) != std::future_status::ready) poll();
      helper.get();
    }
  } catch (...) {
    queue.stopped = true;
    throw;
  }
}

}  // namespace gpulls
