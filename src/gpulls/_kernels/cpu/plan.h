// Arranges a job's axes and blocks for speed.
#pragma once

#include "job.h"

namespace gpulls {

// Takes a job with the caller's axes, of which those from `matrix_axes` on share one matrix. Leaves
// the fewest axes, in the order of memory, and fills in the rest of the job.
void plan(Job& job, int matrix_axes);

}  // namespace gpulls
