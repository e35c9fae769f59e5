// Threads live for one call, so there is no pool to repair after fork or to share between callers.
#include "threads.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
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
  Index groups, groups_per_task, regions;
  std::atomic<Index> next{0};
  std::atomic<bool> stopped{false};
};

struct alignas(64) CacheLine {
  char bytes[64];
};
using Space = std::unique_ptr<CacheLine[]>;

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
  // Tasks come from regions of the batch in turn. Threads that wrote side by side would each fault
  // on the same fresh page of the outputs, and each clear it.
  const Index round = queue.regions * queue.groups_per_task;
  const Index rounds = (queue.groups + round - 1) / round;
  do {
    const Index turn = queue.next.fetch_add(1, std::memory_order_relaxed);
    if (turn >= rounds * queue.regions) return false;
    first = (turn % queue.regions * rounds + turn / queue.regions) * queue.groups_per_task;
  } while (first >= queue.groups);
  last = std::min(first + queue.groups_per_task, queue.groups);
  return true;
}

namespace {

// The threads beside the caller's. To destroy this stops them, and waits for them.
class Helpers {
 public:
  explicit Helpers(Queue& queue) : queue_(queue) {}
  ~Helpers() {
    queue_.stopped = true;
    for (std::thread& thread : threads_) thread.join();
  }

  void start(const Grid& job, const Compiled& kernel, Space space) {
    threads_.emplace_back([this, &job, &kernel, space = std::move(space)] {
      try {
        Worker worker{queue_, nullptr};
        kernel.run(job, space.get(), worker);
      } catch (const Interrupted&) {
        // The kernels throw nothing else, and the caller's thread has the reason to report.
      }
      const std::lock_guard lock(mutex_);
      ++finished_;
      changed_.notify_one();
    });
  }

  bool finished_within(Clock::duration time) {
    std::unique_lock lock(mutex_);
    return changed_.wait_for(lock, time, [&] { return finished_ == threads_.size(); });
  }

 private:
  Queue& queue_;
  std::vector<std::thread> threads_;
  std::mutex mutex_;
  std::condition_variable changed_;
  size_t finished_ = 0;
};

}  // namespace

void run_job(const Grid& job, const Compiled& kernel, int threads,
             const std::function<void()>& poll) {
  const int lanes = kernel.lanes;
  const Index groups = job.problems / job.segment * ((job.segment + lanes - 1) / lanes);
  const Index bytes = kernel.work_bytes(job);
  const double cost = kernel.cost(job);

  const Index useful = std::min(
      {Index(threads), groups, Index(double(groups) * cost / kThreadCost), kWorkBytes / bytes});
  const Index regions = std::max<Index>(useful, 1), share = groups / (kTasksPerThread * regions);
  Queue queue{groups, std::max<Index>(1, std::min(share, Index(kLongestTask / cost))), regions};

  // All memory is had here, on the caller's thread. On another, even to throw takes memory, for
  // thread-local data, and the C library aborts the process if it finds none.
  auto allocate = [=] { return Space(new CacheLine[bytes / sizeof(CacheLine) + 1]); };
  const Space space = allocate();
  Helpers helpers(queue);
  try {
    for (Index i = 1; i < useful; ++i) helpers.start(job, kernel, allocate());
  } catch (const std::bad_alloc&) {
    // Those that started do the job.
  } catch (const std::system_error&) {
    // The same, where the system has no more threads to give.
  }
  Worker worker{queue, &poll};
  kernel.run(job, space.get(), worker);
  while (!helpers.finished_within(kPollInterval)) poll();
}

}  // namespace gpulls
