// What fibers.cpp and issue.cpp offer a thread, whether it runs CUDA's C++ or translated PTX.
#pragma once

constexpr int kWarp = 32;

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx;

void require(bool condition, const char* complaint);
void count_load(const void* address, int bytes);

// Waits for the whole warp, which must come from the same line. Returns what each thread brought.
const long long* rendezvous(int line, unsigned mask, long long value);
bool any_thread(int line, unsigned mask, bool condition);

template <class T>
T value_of_thread(int line, unsigned mask, T value, int thread) {
  long long bits = 0;
  __builtin_memcpy(&bits, &value, sizeof value);
  bits = rendezvous(line, mask, bits)[thread % kWarp];
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}

struct BasicBlock {
  int instructions;
  int meeting;  // the block where threads that part at its end meet again, or −1
};
extern const BasicBlock kBasicBlocks[];
void enter_block(int block);
// What the warp issued for the blocks that its threads have entered, which are then forgotten.
long take_issued();
