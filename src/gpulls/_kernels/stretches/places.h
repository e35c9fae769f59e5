// Moves a few rows between the lanes and a table in which each lane is at a place of its own.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

[[maybe_unused]] constexpr int kRowsAtOnce = kOnGpu ? 1 : 8;

// Where the problem of each lane starts in one operand.
template <int L>
struct Starts {
  Index offset[L];
  Index step;  // from each lane to the next, or −1 if that varies
};

// The rows of the table that each lane is at.
template <int L>
struct Places {
  Index row[L][kRowsAtOnce];
  int count[L], most;
  bool alike;  // whether every lane has the rows of the first

  // Lane l takes counts[l] places, from first[l] on in this direction, or as many as it can hold.
  GPULLS_INLINE void set(const Index (&first)[L], const Index (&counts)[L], int direction) {
    most = 0, alike = true;
    for (int l = 0; l < L; ++l) {
      count[l] = int(smaller(larger(counts[l], Index(0)), Index(kRowsAtOnce)));
      most = larger(count[l], most), alike &= (first[l] == first[0]) & (count[l] == count[0]);
      GPULLS_UNROLL
      for (int r = 0; r < kRowsAtOnce; ++r) row[l][r] = first[l] + r * direction;
    }
  }

  // From places in the order of the groups to rows.
  GPULLS_INLINE void look_up(const Index* order, Index stride) {
    for (int l = 0; l < L; ++l) {
      for (int r = 0; r < count[l]; ++r) row[l][r] = order[row[l][r] * stride];
    }
  }
};

// One entry of each row. A complex one is two of these, so its offsets count `parts` times.
template <class E, int L>
struct Column {
  E* first;
  Index stride;
  const Starts<L>& starts;
  int parts = 1;

  GPULLS_INLINE E* lane(int l) const { return first + starts.offset[l] * parts; }

  // A lane with fewer rows keeps what it held in the others.
  template <class V>
  GPULLS_OUTLINE void load(const Places<L>& places, V* into, int pitch) const {
    const Index step = stride * parts;
#ifndef __CUDACC__
      if (places.alike && starts.step == 0) {
        for (int r = 0; r < places.most; ++r) {
          into[r * pitch] = V(double(lane(0)[places.row[0][r] * step]));
        }
        return;
      }
      if (kIsOneOf<E, double> && places.alike && starts.step * parts == 1) {
        for (int r = 0; r < places.most; ++r) {
          __builtin_memcpy(&into[r * pitch].raw, lane(0) + places.row[0][r] * step, sizeof(V));
        }
        return;
      }
#endif
    for (int l = 0; l < L; ++l) {
      const E* const from = lane(l);
      each_row(places, l, [&](int r, Index row) GPULLS_LAMBDA {
        in_lane(into[r * pitch], l) = double(from[row * step]);
      });
    }
  }

  template <class V>
  GPULLS_OUTLINE void store(const Places<L>& places, V* from, int pitch) const {
    const Index step = stride * parts;
#ifndef __CUDACC__
      if (places.alike && starts.step * parts == 1) {
        for (int r = 0; r < places.most; ++r) {
          using Whole = Vector<std::conditional_t<sizeof(E) == 1, int, E>, L>;
          const auto values = __builtin_convertvector(__builtin_convertvector(from[r * pitch].raw, Whole), Vector<E, L>);
          __builtin_memcpy(lane(0) + places.row[0][r] * step, &values, sizeof values);
        }
        return;
      }
#endif
    for (int l = 0; l < L; ++l) {
      E* const to = lane(l);
      each_row(places, l, [&](int r, Index row) GPULLS_LAMBDA {
        to[row * step] = E(in_lane(from[r * pitch], l));
      });
    }
  }

 private:
  template <class Visit>
  GPULLS_INLINE static void each_row(const Places<L>& places, int l, Visit visit) {
    if (places.count[l] == kRowsAtOnce) {
      GPULLS_UNROLL
      for (int r = 0; r < kRowsAtOnce; ++r) visit(r, places.row[l][r]);
    } else if (kRowsAtOnce > 1) {
      for (int r = 0; r < places.count[l]; ++r) visit(r, places.row[l][r]);
    }
  }
};

}  // namespace gpulls
