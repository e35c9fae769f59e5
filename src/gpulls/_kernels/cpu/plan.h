// Arranges a job's axes and blocks for speed.
#pragma once

#include <optional>

#include "job.h"

namespace gpulls {

// Takes a job with the caller's axes, of which those from `matrix_axes` on share one matrix. Leaves
// the fewest axes, in the order of memory, and fills in the rest of the job. Returns a second
// job, for any right-hand sides that are left over when those of a matrix are spread over lanes.
std::optional<Job> plan(Job& job, int matrix_axes, int lanes);

}  // namespace gpulls
