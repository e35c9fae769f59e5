// Moves matrices between global memory and registers or shared memory.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

// So many entries, which one instruction moves from or to an address that is a multiple of
// their size.
template <class T, int Count>
struct alignas(Count * sizeof(T)) Run {
  T entries[Count];
};

// Copies a constant number of entries to or from shared memory, at a multiple of 16 bytes there.
template <class N>
GPULLS_INLINE void copy_in_runs(const N* from, N* into, int count, bool into_shared) {
  using T = Real<N>;
  constexpr int kRun = 16 / sizeof(T);
  const T* source = reinterpret_cast<const T*>(from);
  T* target = reinterpret_cast<T*>(into);
  const int reals = count * Traits<N>::parts, whole = reals - reals % kRun;
  GPULLS_UNROLL
  for (int start = 0; start < whole; start += kRun) {
    Run<T, kRun> run;
    if (!into_shared) run = *reinterpret_cast<const Run<T, kRun>*>(source + start);
    GPULLS_UNROLL
    for (int r = 0; r < kRun; ++r) {
      into_shared ? run.entries[r] = source[start + r] : target[start + r] = run.entries[r];
    }
    if (into_shared) *reinterpret_cast<Run<T, kRun>*>(target + start) = run;
  }
  GPULLS_UNROLL
  for (int r = whole; r < reals; ++r) target[r] = source[r];
}

// `count` real numbers by one instruction, from an address that is a multiple of their size.
GPULLS_INLINE void load_together(const double* from, int count, double* into) {
  if (count == 2) {
    const double2 pair = __ldg(reinterpret_cast<const double2*>(from));
    into[0] = pair.x, into[1] = pair.y;
  } else {
    into[0] = __ldg(from);
  }
}
GPULLS_INLINE void load_together(const float* from, int count, float* into) {
  if (count == 4) {
    const float4 four = __ldg(reinterpret_cast<const float4*>(from));
    into[0] = four.x, into[1] = four.y, into[2] = four.z, into[3] = four.w;
  } else if (count == 2) {
    const float2 pair = __ldg(reinterpret_cast<const float2*>(from));
    into[0] = pair.x, into[1] = pair.y;
  } else {
    into[0] = __ldg(from);
  }
}

// By one addition. NVRTC would keep each multiple of the step in registers, or multiply again.
template <class E>
GPULLS_INLINE void advance(E*& entry, Index bytes) {
#ifdef __CUDA_ARCH__
  asm("add.s64 %0, %1, %2;" : "=l"(entry) : "l"(entry), "l"(bytes));
#else
  entry += bytes / Index(sizeof(E));
#endif
}

// As __ldg, which would first convert each address that `advance` has made.
#ifdef __CUDA_ARCH__
GPULLS_INLINE double load_entry(const double* from) {
  double x;
  asm volatile("ld.global.nc.f64 %0, [%1];" : "=d"(x) : "l"(from));
  return x;
}
GPULLS_INLINE float load_entry(const float* from) {
  float x;
  asm volatile("ld.global.nc.f32 %0, [%1];" : "=f"(x) : "l"(from));
  return x;
}
#else
template <class T>
T load_entry(const T* from) {
  return __ldg(from);
}
#endif
template <class T>
GPULLS_INLINE Complex<T> load_entry(const Complex<T>* from) {
  return {load_entry(&from->re), load_entry(&from->im)};
}

// A matrix in global memory.
template <class E>
struct Matrix {
  using T = Real<E>;
  static constexpr int kParts = Traits<E>::parts, kWidest = 16 / sizeof(T);

  E* first;
  Index down, across;

  GPULLS_INLINE Matrix column(int j) const { return {first + j * across, down, 0}; }

  // How many real numbers one instruction can move, if so many rows and columns are packed.
  GPULLS_INLINE static int together(int rows, int columns) {
    const int reals = rows * columns * kParts;
    return smaller(reals & -reals, kWidest);
  }
  GPULLS_INLINE bool is_packed(int rows, int columns) const {
    const bool aligned = Index(first) % (together(rows, columns) * sizeof(T)) == 0;
    return (rows == 1 || down == columns) & (columns == 1 || across == 1) & aligned;
  }

  // `rows` and `columns` are constants. Rows from `count` on become zero.
  GPULLS_INLINE void load(int rows, int count, int columns, Strided<E> into) const {
    if (rows > 1 && count == rows && is_packed(rows, columns)) {
      const int step = together(rows, columns);
      GPULLS_UNROLL
      for (int start = 0; start < rows * columns * kParts; start += step) {
        T reals[kWidest];
        load_together(reinterpret_cast<const T*>(first) + start, step, reals);
        GPULLS_UNROLL
        for (int r = 0; r < step; ++r) {
          const int e = (start + r) / kParts;
          reinterpret_cast<T*>(&into(e / columns, e % columns))[(start + r) % kParts] = reals[r];
        }
      }
      return;
    }
    const E* row = first;
    GPULLS_UNROLL
    for (int i = 0; i < rows; ++i, advance(row, down * sizeof(E))) {
      GPULLS_UNROLL
      for (int j = 0; j < columns; ++j) into(i, j) = E(0);
      if (i >= count) continue;
      const E* entry = row;
      GPULLS_UNROLL
      for (int j = 0; j < columns; ++j, advance(entry, across * sizeof(E))) {
        into(i, j) = load_entry(entry);
      }
    }
  }

  // Writes entry(i, j). In registers, `rows` is a constant too.
  template <class Entry>
  GPULLS_INLINE void store(int rows, int columns, Entry entry) const {
    if (GPULLS_IN_REGISTERS && together(rows, columns) == kWidest && is_packed(rows, columns)) {
      GPULLS_UNROLL
      for (int start = 0; start < rows * columns; start += kWidest / kParts) {
        Run<E, kWidest / kParts> run;
        GPULLS_UNROLL
        for (int r = 0; r < kWidest / kParts; ++r) {
          run.entries[r] = E(entry((start + r) / columns, (start + r) % columns));
        }
        *reinterpret_cast<decltype(run)*>(first + start) = run;
      }
      return;
    }
    each_entry(rows, columns, [&](int i, int j, E* at) GPULLS_LAMBDA { *at = E(entry(i, j)); });
  }

  // Calls visit(i, j, address), by the whole team. Its threads lie along a row as far as that goes.
  template <class Visit>
  GPULLS_INLINE void each_entry(int rows, int columns, Visit visit) const {
    int along = 1;
    while (along < columns && along < GPULLS_TEAM) along *= 2;
    const int left = team_rank() % along, top = team_rank() / along, step = GPULLS_TEAM / along;
    E* row = first + (top * down + left * across);
    GPULLS_INNER
    for (int i = top; i < rows; i += step, advance(row, step * down * sizeof(E))) {
      E* at = row;
      GPULLS_INNER
      for (int j = 0; j < columns; j += along, advance(at, along * across * sizeof(E))) {
        if (j + along <= columns || j + left < columns) visit(i, j + left, at);
      }
    }
  }
};

}  // namespace gpulls
