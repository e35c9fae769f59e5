// Moves a few rows between the lanes and a table in which each lane is at a place of its own.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

[[maybe_unused]] constexpr int kRowsAtOnce = kOnGpu ? 1 : 16;

// Where the problem of each lane starts in one operand.
template <int L>
struct Starts {
  Index offset[L];
  Index step;  // from each lane to the next, or −1 if that varies
};

// The rows of the table that each lane is at.
template <int L>
struct Places {
  Index first[L];
  int count[L], fewest, most, direction;
  bool alike;   // whether every lane has the rows of the first
  bool listed;  // whether those are in `rows`, and else they follow each other
  Index rows[L][kRowsAtOnce];

  // Lane l takes counts[l] places, from from[l] on in this direction, or as many as it can hold.
  GPULLS_INLINE void set(const Index (&from)[L], const Index (&counts)[L], int way) {
    fewest = kRowsAtOnce, most = 0, direction = way, alike = true, listed = false;
    for (int l = 0; l < L; ++l) {
      first[l] = from[l], count[l] = int(smaller(larger(counts[l], Index(0)), Index(kRowsAtOnce)));
      fewest = smaller(count[l], fewest), most = larger(count[l], most);
      alike &= (first[l] == first[0]) & (count[l] == count[0]);
    }
  }

  // From places in the order of the groups to rows.
  template <class E>
  GPULLS_INLINE void look_up(const E* order) {
    for (int l = 0; l < L; ++l) {
      for (int r = 0; r < kRowsAtOnce && r < count[l]; ++r)
        rows[l][r] = order[first[l] + r * direction];
    }
    listed = true;
  }

  GPULLS_INLINE Index row(int l, int r) const {
    return listed ? rows[l][r] : first[l] + r * direction;
  }
};

// Some real numbers of each row. In the lanes they lie one after another, row by row.
template <class E, int L>
struct Band {
  E* data;
  Index down, across;  // strides
  int width;
  const Starts<L>& starts;
  int parts;  // of the operand's entries, in which its offsets count

  GPULLS_INLINE E* lane(int l) const { return data + starts.offset[l] * parts; }

  // For `width` numbers at every `pitch`-th place. A lane with fewer rows keeps what it held.
  template <class V>
  GPULLS_OUTLINE void load(const Places<L>& places, V* into, int pitch) const {
    int done = 0;
#ifndef __CUDACC__
    if (places.alike && (starts.step == 0 || (kIsOneOf<E, double> && starts.step * parts == 1))) {
      return each_entry(places, 1, 0, into, pitch,
                        [shared = !starts.step](int, V& x, const E* at) GPULLS_LAMBDA {
                          if (!shared) return void(__builtin_memcpy(&x.raw, at, sizeof(V)));
                          x = V(double(*at));
                        });
    }
    if constexpr (kIsOneOf<E, double>) {
      if (is_packed(places, pitch) && (places.direction > 0 || places.fewest == places.most)) {
        done = places.fewest - (places.fewest * width & 1);
        const int skipped = places.direction > 0 ? 0 : 1 - done;
        const double* from[L];
        for (int l = 0; l < L; ++l) from[l] = lane(l) + (places.first[l] + skipped) * down;
        for (int e = 0; e < done * width; e += 2) load_granule(from, e, *pair_at(into + e));
        for (int r = 0; skipped < 0 && r < done / 2; ++r) {
          for (int j = 0; j < width; ++j)
            std::swap(into[r * width + j], into[(done - 1 - r) * width + j]);
        }
      }
    }
#endif
    each_entry(places, L, done, into, pitch,
               [](int l, V& x, const E* at) GPULLS_LAMBDA { in_lane(x, l) = double(*at); });
  }

  template <class V>
  GPULLS_OUTLINE void store(const Places<L>& places, V* from, int pitch) const {
    int done = 0;
#ifndef __CUDACC__
    if (places.alike && starts.step * parts == 1) {
      return each_entry(places, 1, 0, from, pitch, [](int, V& x, E* at) GPULLS_LAMBDA {
        using Wide = Vector<std::conditional_t<sizeof(E) == 1, int, E>, L>;
        const auto values =
            __builtin_convertvector(__builtin_convertvector(x.raw, Wide), Vector<E, L>);
        __builtin_memcpy(at, &values, sizeof values);
      });
    }
    if constexpr (kIsOneOf<E, double>) {
      if (is_packed(places, pitch)) {
        done = places.fewest - (places.fewest * width & 1);
        double* to[L];
        for (int l = 0; l < L; ++l) to[l] = lane(l) + places.first[l] * down;
        for (int e = 0, end = done * width; e < end; e += 2)
          store_granule(to, e, *pair_at(from + e));
      }
    }
#endif
    each_entry(places, L, done, from, pitch,
               [](int l, V& x, E* at) GPULLS_LAMBDA { *at = E(in_lane(x, l)); });
  }

 private:
  // Whether the numbers follow each other in the table, as they do in the lanes.
  GPULLS_INLINE bool is_packed(const Places<L>& places, int pitch) const {
    return !places.listed && down == width && pitch == width && (across == 1 || width == 1);
  }

  template <class V>
  GPULLS_INLINE static auto pair_at(V* first) {
    return reinterpret_cast<V(*)[2]>(first);
  }

  // Calls visit(l, number, address) for each of the first lanes' rows from `skipped` on.
  template <class V, class Visit>
  GPULLS_INLINE void each_entry(const Places<L>& places, int lanes, int skipped, V* numbers,
                                int pitch, Visit visit) const {
    [[maybe_unused]] const Index stride = down, step = down * places.direction;
    const int columns = width, end = places.most;
    if (skipped == end) return;
    GPULLS_BY_SHAPE
    for (int j = 0; j < columns; ++j) {
      GPULLS_UNROLL
      for (int l = 0; l < lanes; ++l) {
        E* const column = lane(l) + j * across;
        V* number = numbers + skipped * pitch + j;
        const int count = places.count[l];
        if constexpr (kRowsAtOnce == 1) {
          if (count) visit(l, *number, column + places.row(l, 0) * stride);
        } else if (places.listed) {
          for (int r = skipped; r < count; ++r, number += pitch) {
            visit(l, *number, column + places.rows[l][r] * stride);
          }
        } else {
          Index at = places.first[l] * stride + skipped * step;
          for (int r = skipped; r < count; ++r, number += pitch, at += step)
            visit(l, *number, column + at);
        }
      }
    }
  }
};

}  // namespace gpulls
