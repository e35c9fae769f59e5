// The entry point. A block is one warp, and GPULLS_TASK names the member of Tasks that it runs.
#include "../tasks.h"
#include "warp.h"

extern "C" __global__ void __launch_bounds__(gpulls::kWarpSize, 1)
    gpulls_kernel(const gpulls::Job job) {
  using namespace gpulls;
  extern __shared__ double shared_memory[];
  Warp<GPULLS_REAL> warp(job, reinterpret_cast<GPULLS_REAL*>(shared_memory));
  Tasks<Warp<GPULLS_REAL>>(warp).GPULLS_TASK;
}
