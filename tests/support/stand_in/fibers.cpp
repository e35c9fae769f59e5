// A stand-in GPU, as a process: reads a launch and its memory from standard input, runs each
// block's threads as fibers, and writes the memory back. kernels.py is the other end.
//
// A fiber runs alone from one rendezvous to the next, so a missing barrier shows as an answer that
// depends on their order. Each array is an allocation of its own, for AddressSanitizer to guard.
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "fibers.h"

void run_thread(const void* argument);
extern const long kArgumentBytes;
extern const bool kFlushesSubnormals;

Dimension threadIdx, blockIdx;
int variant_constants[64];
// With room before it, so that a negative index is caught too.
alignas(64) char around_shared_memory[1 << 19];
extern char shared_memory[];
asm(".globl shared_memory\n.set shared_memory, around_shared_memory + 65536");

void require(bool condition, const char* complaint) {
  if (condition) return;
  fprintf(stderr, "%s\n", complaint);
  _Exit(1);
}

namespace {

constexpr int kEndOfBlock = -1, kSectorBytes = 32, kSeenSlots = 1 << 20;
constexpr long kStackBytes = 1 << 21, kSparseBytes = 1L << 30;
enum Order { kForward, kBackward, kShuffled };

struct {
  long order, blocks, shared_bytes, argument_bytes, arrays;
} launch;
struct {
  long loaded_bytes, sectors, instructions;
} counts;
long argument[512];

void* resume[kWarp + 1][5];  // the last is main's
int sequence[kWarp], turn, line_reached, parity;
long long brought[2][kWarp];
long blocks_done;
unsigned random_state;

// The set of sectors that a block has read, so that each counts once. Only the entries of this
// `era` belong to it. It starts afresh after 16 MB.
struct {
  unsigned long sector;
  long era;
} seen[kSeenSlots];
long era, seen_count;

void forget_sectors() { ++era, seen_count = 0; }

// Unlike swapcontext these make no system call.
__attribute__((noinline)) void jump_to(int fiber) {
  threadIdx.x = fiber;
  __builtin_longjmp(resume[fiber], 1);
}
__attribute__((noinline)) void switch_between(int own, int next) {
  if (!__builtin_setjmp(resume[own])) jump_to(next);
}

void start_round() {
  turn = 0;
  parity ^= 1;
  random_state = random_state * 1664525 + 1013904223;
  const int step = random_state >> 20 | 1, start = random_state >> 27, flip = random_state >> 14;
  for (int i = 0; i < kWarp; ++i) {
    const int shuffled = ((start + i * step) ^ flip) & (kWarp - 1);
    sequence[i] = launch.order == kForward    ? i
                  : launch.order == kBackward ? kWarp - 1 - i
                                              : shuffled;
  }
}

void start_block() {
  blockIdx.x = launch.order == kForward ? blocks_done : launch.blocks - 1 - blocks_done;
  forget_sectors();
  memset(shared_memory, 0xff, launch.shared_bytes);  // NaN
}

ucontext_t creator;
void fiber_main() {
  if (!__builtin_setjmp(resume[threadIdx.x])) setcontext(&creator);
  for (;;) {
    run_thread(argument);
    rendezvous(kEndOfBlock, ~0u, 0);
  }
}

__attribute__((noinline)) void create_fiber(int index) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {malloc(kStackBytes), 0, kStackBytes};
  makecontext(&context, fiber_main, 0);
  threadIdx.x = index;
  volatile bool started = false;
  getcontext(&creator);
  if (started) return;
  started = true;
  setcontext(&context);
}

void receive(void* into, long bytes) {
  if (long(fread(into, 1, bytes, stdin)) != bytes) _Exit(0);
}

// Only runs of a huge array travel, and its other pages are never touched.
struct Array {
  long address, bytes, runs, run_bytes;
  char* memory;
  long* offsets;

  void load() {
    receive(this, 4 * sizeof(long));
    if (bytes > kSparseBytes) {
      const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
      memory = static_cast<char*>(mmap(nullptr, bytes, PROT_READ | PROT_WRITE, flags, -1, 0));
    } else {
      void* start;
      require(!posix_memalign(&start, 256, address % 16 + bytes), "out of memory");
      __asan_poison_memory_region(start, address % 16);
      memory = static_cast<char*>(start) + address % 16;  // as wide loads depend on that
    }
    offsets = static_cast<long*>(malloc(runs * sizeof(long)));
    receive(offsets, runs * sizeof(long));
    for (long run = 0; run < runs; ++run) receive(memory + offsets[run], run_bytes);
  }

  void unload() {
    for (long run = 0; run < runs; ++run) fwrite(memory + offsets[run], 1, run_bytes, stdout);
    bytes > kSparseBytes ? void(munmap(memory, bytes)) : free(memory - address % 16);
    free(offsets);
  }
};

}  // namespace

const long long* rendezvous(int line, unsigned mask, long long value) {
  require(mask == ~0u, "the stand-in knows only whole warps");
  require(turn == 0 || line == line_reached, "the threads of a warp wait at different lines");
  const int own = threadIdx.x;
  long long* const values = brought[parity];
  line_reached = line;
  values[own] = value;
  if (++turn == kWarp) {
    start_round();
    if (line == kEndOfBlock) counts.instructions += take_issued();
    if (line == kEndOfBlock && ++blocks_done == launch.blocks) {
      switch_between(own, kWarp);
      return values;
    }
    if (line == kEndOfBlock) start_block();
  }
  switch_between(own, sequence[turn]);
  return values;
}

bool any_thread(int line, unsigned mask, bool condition) {
  const long long* votes = rendezvous(line, mask, condition);
  long long found = 0;
  for (int i = 0; i < kWarp; ++i) found |= votes[i];
  return found;
}

void count_load(const void* address, int bytes) {
  const unsigned long sector = reinterpret_cast<unsigned long>(address) / kSectorBytes;
  counts.loaded_bytes += bytes;
  // Runs of neighbours stay together, and the runs are scattered.
  unsigned long slot = (sector + (sector / 64 * 0x9E3779B97F4A7C15 >> 40)) % kSeenSlots;
  for (; seen[slot].era == era; slot = (slot + 1) % kSeenSlots) {
    if (seen[slot].sector == sector) return;
  }
  seen[slot] = {sector, era};
  ++counts.sectors;
  if (++seen_count == kSeenSlots / 2) forget_sectors();
}

int main() {
#ifdef __SSE__
  if (kFlushesSubnormals) _mm_setcsr(_mm_getcsr() | 0x8040);  // CuPy compiles with -ftz=true
#endif
  for (int index = 0; index < kWarp; ++index) create_fiber(index);
  for (;;) {
    receive(&launch, sizeof launch);
    receive(variant_constants, sizeof variant_constants);
    require(launch.argument_bytes == kArgumentBytes, "the argument has the wrong size");
    receive(argument, kArgumentBytes);
    long on_host[512];
    memcpy(on_host, argument, kArgumentBytes);
    Array arrays[32];
    for (int index = 0; index < launch.arrays; ++index) {
      Array& array = arrays[index];
      array.load();
      for (int word = 0; word < kArgumentBytes / 8; ++word) {
        const unsigned long offset = on_host[word] - array.address;
        if (offset < (unsigned long)array.bytes) argument[word] = long(array.memory + offset);
      }
    }
    // Not by their macros, which do nothing in a file that is built without the sanitizer.
    __asan_poison_memory_region(around_shared_memory, sizeof around_shared_memory);
    __asan_unpoison_memory_region(shared_memory, launch.shared_bytes);
    counts = {};
    blocks_done = random_state = 0;
    start_round();
    start_block();
    switch_between(kWarp, sequence[0]);
    fwrite(&counts, sizeof counts, 1, stdout);
    for (int index = 0; index < launch.arrays; ++index) arrays[index].unload();
    fflush(stdout);
  }
}
