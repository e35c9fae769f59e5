// The threads that share one problem: a power of two of a warp's lanes on CUDA, and one on the CPU.
//
// Every thread runs the whole algorithm, and may read the work space anywhere. It is written only
// inside GPULLS_EACH and `Alone`, which have a barrier at both ends. Nothing within those may use
// the team, or `any`.
#pragma once

#include "complex.h"

namespace gpulls {

#ifdef __CUDACC__
GPULLS_INLINE int team_size() { return GPULLS_TEAM; }
GPULLS_INLINE int team_rank() { return threadIdx.x % GPULLS_TEAM; }
GPULLS_INLINE bool in_step() { return GPULLS_UNROLLED && GPULLS_TEAM > 1; }
GPULLS_INLINE bool in_registers() { return GPULLS_IN_REGISTERS; }
GPULLS_INLINE void meet() {
  if (GPULLS_TEAM > 1) __syncwarp();
}

// These additions never fuse with a product before them, which would give each thread its own sum.
GPULLS_INLINE float plain_sum(float x, float y) { return __fadd_rn(x, y); }
GPULLS_INLINE double plain_sum(double x, double y) { return __dadd_rn(x, y); }
GPULLS_INLINE Index plain_sum(Index x, Index y) { return x + y; }

// The x of that thread of the warp.
template <class V>
GPULLS_INLINE V from_thread(int thread, V x) {
  return __shfl_sync(kWholeWarp, x, thread);
}
GPULLS_INLINE double from_thread(int thread, double x) {
  const int high = from_thread(thread, __double2hiint(x));
  return __hiloint2double(high, from_thread(thread, __double2loint(x)));
}
template <class V>
GPULLS_INLINE Complex<V> from_thread(int thread, Complex<V> x) {
  return {from_thread(thread, x.re), from_thread(thread, x.im)};
}
// The same from the thread whose number differs in this bit, and from a thread of the team.
template <class V>
GPULLS_INLINE V from_partner(int bit, V x) {
  return from_thread(threadIdx.x ^ bit, x);
}
template <class V>
GPULLS_INLINE V from_rank(int rank, V x) {
  return GPULLS_TEAM == 1 ? x : from_thread(threadIdx.x - team_rank() + rank, x);
}

template <class V>
GPULLS_INLINE V team_sum(V x) {
  for (int bit = GPULLS_TEAM / 2; bit; bit /= 2) x = plain_sum(x, from_partner(bit, x));
  return x;
}
template <class V>
GPULLS_INLINE Complex<V> team_sum(Complex<V> x) {
  return {team_sum(x.re), team_sum(x.im)};
}
template <class V>
GPULLS_INLINE V team_largest(V x) {
  for (int bit = GPULLS_TEAM / 2; bit; bit /= 2) x = larger(x, from_partner(bit, x));
  return x;
}
#else
GPULLS_INLINE int team_size() { return 1; }
GPULLS_INLINE int team_rank() { return 0; }
GPULLS_INLINE bool in_step() { return false; }
GPULLS_INLINE bool in_registers() { return false; }
GPULLS_INLINE void meet() {}

template <class V>
GPULLS_INLINE V team_sum(V x) {
  return x;
}
template <class V>
GPULLS_INLINE V team_largest(V x) {
  return x;
}
#endif

struct Barriers {
  GPULLS_INLINE Barriers() { meet(); }
  GPULLS_INLINE ~Barriers() { meet(); }
};

// `if (Alone alone{}) ...` runs on one thread.
struct Alone : Barriers {
  GPULLS_INLINE Alone() {}
  GPULLS_INLINE explicit operator bool() const { return team_rank() == 0; }
};

// The steps of a loop, dealt out to the threads. Where it unrolls, all count the same turns.
struct Turns {
  struct Turn {
    int base, offset, step, end;
    GPULLS_INLINE Turn operator*() const { return *this; }
    GPULLS_INLINE void operator++() { base += step; }
    GPULLS_INLINE bool operator!=(int) const { return base < end; }
    GPULLS_INLINE bool is_taken() const {
      return !in_step() || base + step <= end || base + offset < end;
    }
  };
  Turn first;

  GPULLS_INLINE Turns(int start, int end, int step = 1) {
    const int own = team_rank() * step;
    first = {in_step() ? start : start + own, in_step() ? own : 0, team_size() * step, end};
  }
  GPULLS_INLINE Turn begin() const { return first; }
  GPULLS_INLINE int end() const { return 0; }
};

// `GPULLS_EACH(i, first, end) ...` is a loop of independent steps. The barriers are not part of its
// range, which NVRTC would not destroy on a `break`.
#define GPULLS_EACH(i, ...)                             \
  if (const Barriers barriers_{}; true) GPULLS_BY_SHAPE \
  for (const auto turn_ : Turns(__VA_ARGS__))           \
    if (const int i = turn_.base + turn_.offset; turn_.is_taken())

template <class V>
GPULLS_INLINE void store(V& place, V value) {
  if (Alone alone{}) place = value;
}

// start + term(0) + ... + term(count − 1)
template <class V, class Term>
GPULLS_INLINE V sum_of(V start, int count, Term&& term) {
  V sum = team_rank() == 0 ? start : V(0);
  GPULLS_BY_SHAPE
  for (int i = in_step() ? 0 : team_rank(); i < count; i += team_size()) {
    const int own = in_step() ? i + team_rank() : i;
    if (i + team_size() <= count || own < count) sum += term(own);
  }
  return team_sum(sum);
}

// log term(0) + ... + log term(count − 1). Four terms of a moderate size share one logarithm.
template <class V, class Term>
GPULLS_INLINE V sum_of_logs(int count, Term&& term) {
  return sum_of(V(0), (count + 3) / 4, [&](int run) GPULLS_LAMBDA {
    V x[4];
    Mask<V> moderate = V(0) == V(0);
    GPULLS_UNROLL
    for (int i = 0; i < 4; ++i) {
      x[i] = 4 * run + i < count ? term(4 * run + i) : V(1);
      moderate = moderate & (x[i] > V(0x1p-30)) & (x[i] < V(0x1p30));
    }
    if (!any_lane(!moderate)) return logarithm((x[0] * x[1]) * (x[2] * x[3]));
    V sum(0);
    GPULLS_ROLLED
    for (int i = 0; i < 4; ++i) sum += logarithm(x[0]), x[0] = x[1], x[1] = x[2], x[2] = x[3];
    return sum;
  });
}

// This thread's run of `total` rows. An odd length keeps the threads in different memory banks.
struct Share {
  int first, count;

  GPULLS_INLINE explicit Share(int total) : first(0), count(total) {
    if (team_size() == 1) return;
    const int length = ((total + team_size() - 1) / team_size()) | 1;
    first = smaller(team_rank() * length, total);
    count = smaller(length, total - first);
  }
};

}  // namespace gpulls
