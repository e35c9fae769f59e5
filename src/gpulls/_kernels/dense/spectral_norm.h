// The largest singular value of a triangle T, by repeated squaring.
//
// With M = Tᴴ·T, each squaring doubles the power p of Mᵖ, until one eigenvalue stands out in it.
// That takes about five, and no more than a number has bits, as only equal values then share the
// lead. A few steps of the power method on Mᵖ give the leading vector v, and σ² is its Rayleigh
// quotient. Lanes stay in step, and Jacobi rotations would cost four times as much.
#pragma once

#include "../support/kernel.h"

namespace gpulls {

template <class N>
struct SpectralNorm {
  using V = Real<N>;
  int n;
  Block<N> gram, power, spare;
  N *v, *image;

  GPULLS_INLINE SpectralNorm(int n, Arena<V>& arena)
      : n(n),
        gram(take(n, arena)),
        power(take(n, arena)),
        spare(take(n, arena)),
        v(arena.template take<N>(n)),
        image(arena.template take<N>(n)) {}

  // Where T may lie.
  GPULLS_INLINE Triangle<N> room() const { return {spare.data, n, n}; }

  // With `frobenius`, that norm.
  template <class Pause>
  GPULLS_OUTLINE V of(Triangle<N> t, bool frobenius, Mask<V> wanted, Pause pause) const {
    if constexpr (!kOnGpu && Traits<N>::parts == 1) {
      V found;
      if (n <= kConstantOrder) {
        with_constant<kConstantOrder>(
            n, [&](auto order) { found = of_order<order.value>(t, frobenius, wanted); });
        return found;
      }
    }
    return find<0>(t, frobenius, wanted, pause);
  }

 private:
  static constexpr int kConstantOrder = 8, kInRegisters = 4;
  static constexpr bool kSingle = sizeof(Scalar<V>) == 4;
  // A power of trace 1 whose square has a trace over kPure has no other value above 0.3 times the
  // largest. Its square then leaves an error of 0.3^(4·kProducts) in σ², which is below rounding.
  static constexpr int kMostSquarings = kSingle ? 28 : 57, kProducts = kSingle ? 4 : 8;
  static constexpr double kPure = 0.645;

  template <int Order>
  GPULLS_FLAT static V of_order(Triangle<N> t, bool frobenius, Mask<V> wanted) {
    V space[3 * Order * (Order | 1) + 2 * Order];
    Arena<V> arena{space};
    return SpectralNorm(Order, arena).template find<Order>(t, frobenius, wanted, [] {});
  }

  GPULLS_INLINE static Block<N> take(int n, Arena<V>& arena) {
    return {arena.template take<N>(n * (n | 1)), n | 1};
  }

  // Calls body(top, height, left, length) for the tiles on and above the diagonal. An `Order` that
  // is not 0 is n, and spares the compiler every size of tile that cannot occur.
  template <int Order, class Body>
  GPULLS_INLINE void upper_tiles(Body body) const {
    constexpr int P = Traits<N>::panel, C = Traits<N>::tile;
    if constexpr (Order > 0) {
      for_constants<(Order + P - 1) / P>([&](auto i) GPULLS_LAMBDA {
        constexpr int top = decltype(i)::value * P, rest = Order - top;
        for_constants<(rest + C - 1) / C>([&](auto j) GPULLS_LAMBDA {
          constexpr int left = top + decltype(j)::value * C;
          body(top, Constant<(rest < P ? rest : P)>{}, left,
               Constant<(Order - left < C ? Order - left : C)>{});
        });
      });
    } else {
      for_tiles<P>(0, n, [&](int top, auto height) GPULLS_LAMBDA {
        each_tile<C>(top, n,
                     [&](int left, auto length) GPULLS_LAMBDA { body(top, height, left, length); });
      });
    }
  }

  // Sets `into` to a multiple of the Gram matrix of `from`, and returns its trace.
  template <int Order, class Pause>
  GPULLS_INLINE V multiply(Block<N> from, V factor, Block<N> into, Pause pause) const {
    upper_tiles<Order>([&](int top, auto height, int left, auto length) GPULLS_LAMBDA {
      constexpr int P = decltype(height)::value, C = decltype(length)::value;
      N sum[P][C];
      inner_products(from, n, top, left, sum);
      GPULLS_UNROLL
      for (int e = 0; e < P * C; ++e) {
        const int i = top + e / C, j = left + e % C;
        const N entry = sum[e / C][e % C] * factor;
        if (!kOnGpu || i <= j) into.column(i)[j] = conjugate(into.column(j)[i] = entry);
      }
    });
    pause();
    return sum_of(V(0), n, [&](int j) GPULLS_LAMBDA { return real_part(into.column(j)[j]); });
  }

  template <int Order, class Pause>
  GPULLS_INLINE V find(Triangle<N> t, bool frobenius, Mask<V> wanted, Pause pause) const {
    GPULLS_EACH(j, 0, n) {
      GPULLS_INNER
      for (int i = 0; i < n; ++i) power.column(j)[i] = i <= j ? t.row(i)[j] : N(0);
    }
    const V trace = multiply<Order>(power, V(1), gram, pause);
    if (frobenius) return square_root(trace);
    const int entries = n * gram.stride;
    const V unit = V(1) / trace;
    GPULLS_EACH(j, 0, n) {
      GPULLS_INNER
      for (int i = 0; i < n; ++i) power.column(j)[i] = gram.column(j)[i] = gram.column(j)[i] * unit;
    }
    V purity(1);
    Block<N> from = power, into = spare;
    GPULLS_ROLLED
    for (int step = 0; step < kMostSquarings; ++step) {
      purity = multiply<Order>(from, V(1) / (purity * purity), into, pause);
      if (in_registers() || (!kOnGpu && n <= kInRegisters)) {
        GPULLS_EACH(e, 0, entries) from.data[e] = into.data[e];
      } else {
        const Block<N> done = from;
        from = into, into = done;
      }
      if (!any(wanted & (purity < V(Scalar<V>(kPure))))) break;
    }
    return square_root(trace) * square_root(leading_value(from, V(1) / purity));
  }

  // The largest eigenvalue of `gram`, given such a square, and the reciprocal of its trace.
  GPULLS_INLINE V leading_value(Block<N> square, V unit) const {
    // The column with the largest diagonal entry is the first product, and holds enough of v.
    V largest(0);
    GPULLS_BY_SHAPE
    for (int j = 0; j < n; ++j) largest = larger(real_part(square.column(j)[j]), largest);
    GPULLS_EACH(i, 0, n) {
      N entry(0);
      GPULLS_INNER
      for (int j = 0; j < n; ++j) {
        entry = select(real_part(square.column(j)[j]) == largest, square.column(j)[i], entry);
      }
      v[i] = entry * unit;
    }
    GPULLS_ROLLED
    for (int products = 1; products < kProducts; ++products) {
      GPULLS_EACH(i, 0, n) image[i] = dot(square.column(i), v, n) * unit;
      GPULLS_EACH(i, 0, n) v[i] = image[i];
    }
    GPULLS_EACH(i, 0, n) image[i] = dot(gram.column(i), v, n);
    return real_part(dot(v, image, n)) / sum_squares(v, n);
  }
};

}  // namespace gpulls
