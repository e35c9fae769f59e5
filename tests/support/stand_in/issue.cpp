// Counts the instructions that a warp issues, from the path of each of its threads.
//
// Threads in one basic block issue it once together. Where a branch parts them, each side is issued
// by itself, up to the first block that both must pass.
#include <stdlib.h>

#include "fibers.h"

namespace {

struct Path {
  int* blocks;
  long length, capacity, replayed;

  int next() const { return replayed < length ? blocks[replayed] : -1; }
} paths[kWarp];

// Those of `threads` that go where the first of them does.
unsigned with_the_first(unsigned threads) {
  const int block = paths[__builtin_ctz(threads)].next();
  unsigned found = 0;
  for (int i = 0; i < kWarp; ++i) found |= unsigned(paths[i].next() == block) << i;
  return found & threads;
}

long replay(unsigned threads, int until) {
  long issued = 0;
  for (int block; (block = paths[__builtin_ctz(threads)].next()) != until && block >= 0;) {
    issued += kBasicBlocks[block].instructions;
    for (int i = 0; i < kWarp; ++i) paths[i].replayed += threads >> i & 1;
    if (with_the_first(threads) == threads) continue;
    for (unsigned rest = threads, side; rest; rest &= ~side) {
      issued += replay(side = with_the_first(rest), kBasicBlocks[block].meeting);
    }
  }
  return issued;
}

}  // namespace

void enter_block(int block) {
  Path& path = paths[threadIdx.x];
  if (path.length == path.capacity) {
    path.capacity = 2 * path.capacity + 1024;
    path.blocks = static_cast<int*>(realloc(path.blocks, path.capacity * sizeof(int)));
  }
  path.blocks[path.length++] = block;
}

long take_issued() {
  const long issued = replay(~0u, -1);
  for (Path& path : paths) {
    require(path.replayed == path.length, "the paths of a warp's threads do not meet");
    path.length = path.replayed = 0;
  }
  return issued;
}
