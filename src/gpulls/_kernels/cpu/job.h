// What the binding hands to the code of one instruction set. Plain data and out-of-line functions
// only: an inline function here would be compiled once for each set, and any copy might be linked.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

class Worker;
// The next range of groups that no thread has taken; false at the end.
bool claim(Worker& worker, Index& first, Index& last);
// Throws if the job was interrupted. For use inside a very long problem.
void checkpoint(Worker& worker);

// One kernel, for one type and instruction set. A `job` is the kernel's Call, from its Grid on.
struct Compiled {
  const char* name;  // null at the end of a list
  int lanes, operands;
  Index settings_bytes, job_bytes;
  Index (*least_size)(const void* settings);  // of one problem's work space, in real numbers
  Index (*work_bytes)(const Grid& job);       // for one thread
  double (*cost)(const Grid& job);            // of one group
  void (*run)(const Grid& job, void* space, Worker& worker);
};

// The list for each instruction set, type and family of kernels, which kernels.cpp defines.
enum InstructionSet { baseline, avx2, avx512 };
template <InstructionSet Set, class Type, int Family>
const Compiled* compiled();

}  // namespace gpulls
