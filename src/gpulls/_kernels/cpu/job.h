// What the binding hands to the code of one instruction set. Plain data and out-of-line functions
// only: an inline function here would be compiled once for each set, and any copy might be linked.
#pragma once

#include "../slots.h"
#include "../work.h"

namespace gpulls {

enum class Kernel {
  kQr,
  kCholesky,
  kSvd,
  kNnls,
  kFactored,
  kReduce,
  kMerge,
  kSolve,
  kWhittaker,
  kGcv,
  kKalman,
  // These and no others have Form::kWhole.
  kFactorQr,
  kFactorCholesky,
  kFactorSvd,
  kReflect
};

constexpr int kMaxAxes = 64;
using Operand = OperandOf<kMaxAxes>;

struct Job {
  Kernel kernel;
  bool single;  // float, not double
  Form form;
  Request request;
  int axes;  // of the batch; at least 1
  Index shape[kMaxAxes];
  // The lanes of a group hold consecutive problems, and never cross a multiple of `segment`.
  Index problems, segment;
  Operand operand[kSlots];
};

class Worker;
// The next range of groups that no thread has taken; false at the end.
bool claim(Worker& worker, Index& first, Index& last);
// Throws if the job was interrupted. For use inside a very long problem.
void checkpoint(Worker& worker);

struct InstructionSet {
  const char* name;
  int vector_bytes;
  Index (*work_bytes)(const Job& job);
  void (*run)(const Job& job, void* space, Worker& worker);
};

extern const InstructionSet kBaseline, kAvx2, kAvx512;

}  // namespace gpulls
