// Runs a job on several threads.
#pragma once

#include <functional>

#include "job.h"

namespace gpulls {

// Runs the job on at most `threads` threads, the caller's among them. `poll` is called on the
// caller's thread now and then, and may throw to stop the job. All threads have ended when this
// returns or throws.
void run_job(const Grid& job, const Compiled& kernel, int threads,
             const std::function<void()>& poll);

}  // namespace gpulls
