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
  kSlots,
  // The Kalman smoother shares the others' slots, as a CUDA kernel's argument is at most 4 KB.
  kObserved = kB,
  kTransition = kR,
  kObservation = kC,
  kProcessRoot = kRExponent,
  kObservationRoot = kCExponent,
  kInitialMean = kAExponent,
  kInitialRoot = kBExponent,
  kOffset = kBRss,
  kMean = kX,
  kCov = kImage,
};

// An array over the batch. Strides count entries, and are 0 along an axis that is broadcast.
template <int Axes>
struct OperandOf {
  void* data;  // null if absent
  Index batch[Axes];
  Index rhs;      // between right-hand sides that share a matrix
  Index core[3];  // within one problem's vector, matrix or series of them
};

}  // namespace gpulls
