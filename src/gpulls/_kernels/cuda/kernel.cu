// The entry point, for the kernel GPULLS_KERNEL and the type GPULLS_TYPE. A block is one warp.
// backend.py sets the other GPULLS_ constants.
#include "warp.h"
#if GPULLS_TILED
#include "tile_rows.h"
#endif

namespace gpulls {

using K = kernels::GPULLS_KERNEL;

// backend.py packs this. It has what depends on the length of the problems.
struct Launch {
  K::Call<GPULLS_TYPE> call;
  Index first_block;
  int rows, depth, pitch, lane_bits;
};

// Whether the first run, which does not rescale, has left any problem of the warp.
template <class Group, class Call>
GPULLS_INLINE auto has_left(const Group& warp, const Call& call, int)
    -> decltype(call.status, call.settings.k, bool()) {
  bool found = false;
  GPULLS_ROLLED
  for (int k = team_rank(); k < call.settings.k; k += team_size()) {
    found |= warp.at(call.status).get(k) == kOutOfRange;
  }
  return any(found);
}
template <class Group, class Call>
GPULLS_INLINE bool has_left(const Group&, const Call&, long) {
  return true;
}

}  // namespace gpulls

// Otherwise the compiler may copy a large argument to local memory.
#if __CUDA_ARCH__ >= 700
#define GPULLS_IN_PLACE __grid_constant__
#else
#define GPULLS_IN_PLACE
#endif

extern "C" __global__ void __launch_bounds__(gpulls::kWarpSize, 1)
    gpulls_kernel(const GPULLS_IN_PLACE gpulls::Launch launch) {
  using namespace gpulls;
  using N = GPULLS_TYPE;
  using V = Real<N>;
  const bool has_lanes = GPULLS_IN_REGISTERS && GPULLS_TILED && !GPULLS_KNOWN_M;
  const int pitch = GPULLS_PITCH ? GPULLS_PITCH : launch.pitch;
  Warp<N> warp(launch.call.grid, launch.first_block, has_lanes ? launch.lane_bits : 0);
  if (GPULLS_AGAIN && !has_left(warp, launch.call, 0)) return;

  V registers[GPULLS_IN_REGISTERS ? GPULLS_PITCH : 1];
  V* const shared = reinterpret_cast<V*>(shared_memory) + warp.own_team * pitch;
  Arena<V> arena{GPULLS_IN_REGISTERS ? registers : shared};
  const int rows = GPULLS_PITCH || GPULLS_TILED ? GPULLS_ROWS : launch.rows;
  const int depth = GPULLS_PITCH ? GPULLS_DEPTH : launch.depth;
  const Plan plan{rows, depth, GPULLS_WIDE, GPULLS_TEAM, GPULLS_TILED, GPULLS_RESCALES};
  const K::Settings& given = launch.call.settings;
  const K::Work<N> work(GPULLS_GENERAL ? given : K::Settings GPULLS_KNOWN(given), plan, arena);
  K::run(warp, launch.call, work);
}
