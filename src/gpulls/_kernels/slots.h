// The arrays that a kernel reads and writes.
#pragma once

#include "number.h"

namespace gpulls {

enum Slot {
  kA,
  kB,
  kWeights,
  kRidge,
  kR,
  kC,
  kRExponent,
  kCExponent,
  kAExponent,
  kBExponent,
  kBRss,
  kX,
  kRss,
  kRank,
  kNObs,
  kStatus,
  kLeft,
  kRight,
  kDiagonal,
  kGain,
  kImage,
  kSlots
};

// An array over the batch. Strides count entries, and are 0 along an axis that is broadcast.
template <int Axes>
struct OperandOf {
  void* data;  // null if absent
  Index batch[Axes];
  Index rhs;      // between right-hand sides that share a matrix
  Index core[2];  // within one problem's vector or matrix
};

}  // namespace gpulls
