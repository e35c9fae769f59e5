// The entry point, for the kernel GPULLS_KERNEL and the type GPULLS_TYPE. A block is one warp.
#include "warp.h"

extern "C" __global__ void __launch_bounds__(gpulls::kWarpSize, 1)
    gpulls_kernel(const gpulls::kernels::GPULLS_KERNEL::Call<gpulls::GPULLS_TYPE> call) {
  using namespace gpulls;
  using K = kernels::GPULLS_KERNEL;
  using N = GPULLS_TYPE;
  extern __shared__ double shared_memory[];
  Warp<N> warp(call.grid);
  Arena<Real<N>> arena{reinterpret_cast<Real<N>*>(shared_memory) + warp.own_team * GPULLS_PITCH};
  const Plan plan{GPULLS_ROWS, GPULLS_DEPTH, GPULLS_WIDE};
  const K::Work<N> work(K::Settings GPULLS_KNOWN(call.settings), plan, arena);
  K::run(warp, call, work);
}
