// Prefetches the next group's inputs a few lines at a time, between the passes of the arithmetic.
// A burst of prefetches stalls as loads would; spread out, memory and arithmetic overlap.
#pragma once

#include <cstdint>

#include "job.h"

namespace gpulls {
namespace {

constexpr int kLineBytes = 64;

// By address, since it may lie outside the array. A prefetch cannot fault.
GPULLS_INLINE void prefetch(std::uintptr_t address) {
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
}

class Lookahead {
 public:
  // Starts a group, which will call `advance` about as often as the one before did.
  GPULLS_INLINE void restart() {
    if (calls_ != expected_calls_ || lines_ != expected_lines_) {
      expected_calls_ = calls_;
      expected_lines_ = lines_;
      quota_ = calls_ ? (lines_ + calls_ - 1) / calls_ : 0;
    }
    current_ = count_ = 0;
    calls_ = lines_ = 0;
  }

  // Queues the bytes that follow this group's `bytes` at `start`.
  GPULLS_INLINE void follow(const void* start, Index bytes) {
    if (bytes > kMostBytes || count_ == kMostSpans) return;
    const auto next = reinterpret_cast<std::uintptr_t>(start) + bytes;
    spans_[count_++] = {next, next + bytes};
    lines_ += (bytes + kLineBytes - 1) / kLineBytes;
  }

  void advance() {
    ++calls_;
    for (std::uintptr_t bytes = quota_ * kLineBytes; current_ < count_; ++current_) {
      Span& span = spans_[current_];
      const std::uintptr_t length = smaller(bytes, span.end - span.next), end = span.next + length;
      for (std::uintptr_t line = span.next; line < end; line += kLineBytes) prefetch(line);
      span.next = end;
      bytes -= length;
      if (end < span.end) break;
    }
  }

 private:
  // More would leave the cache before it is used, and the hardware follows runs that long itself.
  static constexpr Index kMostBytes = 2 << 20;
  static constexpr int kMostSpans = 4;

  struct Span {
    std::uintptr_t next, end;
  } spans_[kMostSpans];
  int current_ = 0, count_ = 0;
  Index calls_ = 0, lines_ = 0, expected_calls_ = 0, expected_lines_ = 0, quota_ = 0;
};

}  // namespace
}  // namespace gpulls
