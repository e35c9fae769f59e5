// A SIMD vector as the kernels' number type: one problem per lane.
//
// The width is that of the instruction set being compiled. All of it has internal linkage, and so
// has every template used with it, or the linker could pick AVX-512 code for the baseline.
#pragma once

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include <cstdint>
#include <type_traits>
#include <utility>

#include "../support/complex.h"

namespace gpulls {
namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

#if defined(__FMA__) || defined(__FP_FAST_FMA) || defined(__aarch64__)
constexpr bool kFuses = true;
#else
constexpr bool kFuses = false;
#endif
constexpr double kRootHalf = 0.7071067811865476, kLogTwo = 0.6931471805599453;

template <class T, int Count>
struct VectorOf {
  typedef T type __attribute__((vector_size(Count * sizeof(T))));
};
template <class T, int Count>
using Vector = typename VectorOf<T, Count>::type;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
struct LaneMask {
  using Integer = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  using Raw = Vector<Integer, kLanes<T>>;
  Raw raw;

  friend GPULLS_INLINE LaneMask operator&(LaneMask x, LaneMask y) { return {x.raw & y.raw}; }
  friend GPULLS_INLINE LaneMask operator|(LaneMask x, LaneMask y) { return {x.raw | y.raw}; }
  friend GPULLS_INLINE LaneMask operator!(LaneMask x) { return {~x.raw}; }
  friend GPULLS_INLINE bool any(LaneMask x) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(x.raw), __m512i(x.raw)) != 0;
#elif defined(__AVX2__)
    return _mm256_movemask_epi8(__m256i(x.raw)) != 0;
#else
    const auto halves = Vector<std::int64_t, 2>(x.raw);
    return (halves[0] | halves[1]) != 0;
#endif
  }
  friend GPULLS_INLINE bool any_lane(LaneMask x) { return any(x); }
  friend GPULLS_INLINE bool holds_in(LaneMask x, int lane) { return x.raw[lane]; }
};

template <class T>
struct Lanes {
  using Raw = Vector<T, kLanes<T>>;
  using Test = LaneMask<T>;
  Raw raw;

  Lanes() = default;
  GPULLS_INLINE explicit Lanes(T value) : raw(value - Raw{}) {}
  GPULLS_INLINE Lanes(Raw value) : raw(value) {}

#define GPULLS_ARITHMETIC(op)                                                         \
  friend GPULLS_INLINE Lanes operator op(Lanes x, Lanes y) { return x.raw op y.raw; } \
  GPULLS_INLINE void operator op## = (Lanes y) { raw = raw op y.raw; }
  GPULLS_ARITHMETIC(+)
  GPULLS_ARITHMETIC(-)
  GPULLS_ARITHMETIC(*)
  GPULLS_ARITHMETIC(/)
#undef GPULLS_ARITHMETIC
#if defined(__SSE2__) && !defined(__AVX2__)
// SSE2 cannot compare 64-bit integers. GCC 12 crashes as it tries to, if it sees through the masks.
#define GPULLS_COMPARISON(op, name)                         \
  friend GPULLS_INLINE Test operator op(Lanes x, Lanes y) { \
    if constexpr (sizeof(T) == 4)                           \
      return {typename Test::Raw(name##_ps(x.raw, y.raw))}; \
    else                                                    \
      return {typename Test::Raw(name##_pd(x.raw, y.raw))}; \
  }
#else
#define GPULLS_COMPARISON(op, name)                         \
  friend GPULLS_INLINE Test operator op(Lanes x, Lanes y) { \
    return {typename Test::Raw(x.raw op y.raw)};            \
  }
#endif
  GPULLS_COMPARISON(==, _mm_cmpeq)
  GPULLS_COMPARISON(<, _mm_cmplt)
  GPULLS_COMPARISON(<=, _mm_cmple)
  GPULLS_COMPARISON(>, _mm_cmpgt)
  GPULLS_COMPARISON(>=, _mm_cmpge)
#undef GPULLS_COMPARISON

  friend GPULLS_INLINE Lanes operator-(Lanes x) { return -x.raw; }
  friend GPULLS_INLINE Lanes select(Test condition, Lanes chosen, Lanes otherwise) {
#if defined(__SSE2__) && !defined(__AVX2__)
    using Bits = typename Test::Raw;
    return Raw((condition.raw & Bits(chosen.raw)) | (~condition.raw & Bits(otherwise.raw)));
#else
    return condition.raw ? chosen.raw : otherwise.raw;
#endif
  }
#if defined(__AVX2__)
// One instruction, which GCC does not always find, and for which a running maximum waits less.
#if defined(__AVX512F__)
#define GPULLS_EXTREME(name, type) _mm512_maskz_##name##_##type(-1, x.raw, y.raw)
#else
#define GPULLS_EXTREME(name, type) _mm256_##name##_##type(x.raw, y.raw)
#endif
  friend GPULLS_INLINE Lanes larger(Lanes x, Lanes y) {
    if constexpr (sizeof(T) == 4)
      return GPULLS_EXTREME(max, ps);
    else
      return GPULLS_EXTREME(max, pd);
  }
  friend GPULLS_INLINE Lanes smaller(Lanes x, Lanes y) {
    if constexpr (sizeof(T) == 4)
      return GPULLS_EXTREME(min, ps);
    else
      return GPULLS_EXTREME(min, pd);
  }
#undef GPULLS_EXTREME
#endif
#if defined(__AVX2__) && !defined(__clang__)
  friend GPULLS_INLINE Lanes loaded_once(Lanes x) {
    asm("" : "+v"(x.raw));
    return x;
  }
#endif
  friend GPULLS_INLINE Lanes magnitude(Lanes x) {
    using Bits = typename Test::Raw;
    return Raw(Bits(x.raw) & ~Bits(-Raw{}));
  }
  friend GPULLS_INLINE Lanes square_root(Lanes x) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      return _mm512_maskz_sqrt_ps(0xffff, x.raw);
    else
      return _mm512_maskz_sqrt_pd(0xff, x.raw);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return _mm256_sqrt_ps(x.raw);
    else
      return _mm256_sqrt_pd(x.raw);
#elif defined(__SSE2__)
    if constexpr (sizeof(T) == 4)
      return _mm_sqrt_ps(x.raw);
    else
      return _mm_sqrt_pd(x.raw);
#else
    for (int l = 0; l < kLanes<T>; ++l) x.raw[l] = gpulls::square_root(T(x.raw[l]));
    return x;
#endif
  }
  friend GPULLS_INLINE Lanes fused(Lanes x, Lanes y, Lanes z) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      return _mm512_fmadd_ps(x.raw, y.raw, z.raw);
    else
      return _mm512_fmadd_pd(x.raw, y.raw, z.raw);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return _mm256_fmadd_ps(x.raw, y.raw, z.raw);
    else
      return _mm256_fmadd_pd(x.raw, y.raw, z.raw);
#else
    for (int l = 0; l < kLanes<T>; ++l) x.raw[l] = gpulls::fused(T(x.raw[l]), y.raw[l], z.raw[l]);
    return x;
#endif
  }
  // For x = 2^e·f with f² between 1/2 and 2, log f = 2·atanh s, where s = (f − 1) / (f + 1).
  // As 2s = (f − 1)·(1 − s), the rounding of s reaches only a small term.
  friend GPULLS_INLINE Lanes logarithm(Lanes x) {
    using Bits = Vector<std::make_unsigned_t<typename Test::Integer>, kLanes<T>>;
    constexpr int kDigits = sizeof(T) == 4 ? 23 : 52, kTerms = sizeof(T) == 4 ? 5 : 10;
    const Lanes one(T(1)), whole(1 / Limits<T>::epsilon);  // whose last digit counts ones
    const Bits biased = (Bits(x.raw) + Bits(one.raw) - Bits(Lanes(T(kRootHalf)).raw)) >> kDigits;
    const Lanes f = Raw(Bits(x.raw) + Bits(one.raw) - (biased << kDigits));
    const Lanes e =
        Lanes(Raw(biased | Bits(whole.raw))) - whole - Lanes(Limits<T>::max_exponent + 1);
    const Lanes s = (f - one) / (f + one), square = s * s;
    Lanes odd_terms(T(0)), even_terms(T(0));  // apart, as each product waits for the one before
    GPULLS_UNROLL
    for (int i = kTerms; i > 0; --i) {
      Lanes& sum = i % 2 ? odd_terms : even_terms;
      sum = i + 2 > kTerms ? Lanes(T(2) / T(2 * i + 1))
                           : sum * (square * square) + Lanes(T(2) / T(2 * i + 1));
    }
    const Lanes series = (odd_terms + even_terms * square) * square;
    Lanes found = e * Lanes(T(kLogTwo)) + ((f - one) - s * ((f - one) - series));
    const Test odd = !((x >= Lanes(Limits<T>::smallest)) & (x <= Lanes(Limits<T>::largest)));
    return __builtin_expect(any(odd), false) ? select(odd, logarithm_by_lane(x), found) : found;
  }
  GPULLS_OUTLINE static Lanes logarithm_by_lane(Lanes x) {
    for (int l = 0; l < kLanes<T>; ++l) x.raw[l] = gpulls::logarithm(T(x.raw[l]));
    return x;
  }
  // These two are seldom called.
  friend Lanes exponent_of(Lanes x) {
    for (int l = 0; l < kLanes<T>; ++l) x.raw[l] = gpulls::exponent_of(T(x.raw[l]));
    return x;
  }
  friend Lanes shifted(Lanes x, Lanes e) {
    for (int l = 0; l < kLanes<T>; ++l) x.raw[l] = gpulls::shifted(T(x.raw[l]), T(e.raw[l]));
    return x;
  }
};

// The entries of T in 16 bytes, within which every instruction set shuffles cheaply.
template <class T>
constexpr int kGranule = 16 / sizeof(T);

// Within each granule, takes runs of Run entries from x and y in turn, from their low or high half.
template <int Run, bool High, class T, int... I>
GPULLS_INLINE Lanes<T> interleave(Lanes<T> x, Lanes<T> y, std::integer_sequence<int, I...>) {
  constexpr int G = kGranule<T>;
#define GPULLS_SOURCE \
  (I / G * G + High * G / 2 + I % G / (2 * Run) * Run + I % Run + I / Run % 2 * kLanes<T>)...
#ifdef __clang__
  return __builtin_shufflevector(x.raw, y.raw, GPULLS_SOURCE);
#else
  return __builtin_shuffle(x.raw, y.raw, typename LaneMask<T>::Raw{GPULLS_SOURCE});
#endif
#undef GPULLS_SOURCE
}

// Transposes each square that the vectors form within a granule.
template <class T>
GPULLS_INLINE void transpose_granules(const Lanes<T> (&in)[kGranule<T>],
                                      Lanes<T> (&out)[kGranule<T>]) {
  constexpr auto all = std::make_integer_sequence<int, kLanes<T>>{};
  if constexpr (kGranule<T> == 2) {
    out[0] = interleave<1, false>(in[0], in[1], all);
    out[1] = interleave<1, true>(in[0], in[1], all);
  } else {
    const auto low01 = interleave<1, false>(in[0], in[1], all);
    const auto low23 = interleave<1, false>(in[2], in[3], all);
    const auto high01 = interleave<1, true>(in[0], in[1], all);
    const auto high23 = interleave<1, true>(in[2], in[3], all);
    out[0] = interleave<2, false>(low01, low23, all);
    out[1] = interleave<2, true>(low01, low23, all);
    out[2] = interleave<2, false>(high01, high23, all);
    out[3] = interleave<2, true>(high01, high23, all);
  }
}

// out[e] holds, in lane l, lane[l][at + e], for one granule of e.
template <class T>
GPULLS_INLINE void load_granule(const T* const* lane, Index at, Lanes<T> (&out)[kGranule<T>]) {
  constexpr int G = kGranule<T>;
  using Raw = typename Lanes<T>::Raw;
  Lanes<T> in[G];
  GPULLS_UNROLL
  for (int g = 0; g < G; ++g) {
    auto granule = [&](int position) {
      Vector<float, 4> bytes;
      __builtin_memcpy(&bytes, lane[position * G + g] + at, sizeof bytes);
      return bytes;
    };
#if defined(__AVX512F__)
    __m512 whole = _mm512_maskz_broadcast_f32x4(0xffff, granule(0));
    whole = _mm512_mask_broadcast_f32x4(whole, 0x00f0, granule(1));
    whole = _mm512_mask_broadcast_f32x4(whole, 0x0f00, granule(2));
    in[g] = Raw(_mm512_mask_broadcast_f32x4(whole, 0xf000, granule(3)));
#elif defined(__AVX2__)
    in[g] = Raw(_mm256_insertf128_ps(_mm256_castps128_ps256(granule(0)), granule(1), 1));
#else
    in[g] = Raw(granule(0));
#endif
  }
  transpose_granules(in, out);
}

// The reverse.
template <class T>
GPULLS_INLINE void store_granule(T* const* lane, Index at, const Lanes<T> (&in)[kGranule<T>]) {
  constexpr int G = kGranule<T>;
  Lanes<T> out[G];
  transpose_granules(in, out);
  GPULLS_UNROLL
  for (int l = 0; l < kLanes<T>; ++l) {
    __builtin_memcpy(lane[l] + at, reinterpret_cast<const char*>(out + l % G) + l / G * 16, 16);
  }
}

}  // namespace

template <class T>
struct Traits<Lanes<T>> {
  using Scalar = T;
  using Mask = LaneMask<T>;
  using Real = Lanes<T>;
  static constexpr int parts = 1;
  static constexpr bool fuses = kFuses;
  static constexpr int panel = 4, tile = kRegisters / 8;
};

namespace {

// The same two for complex entries, each of which is two real ones.
template <class T, int G>
GPULLS_INLINE void load_granule(const T* const* lane, Index at, Complex<Lanes<T>> (&out)[G]) {
  Lanes<T> parts[2 * G];
  load_granule(lane, 2 * at, parts);
  GPULLS_UNROLL
  for (int g = 0; g < G; ++g) out[g] = {parts[2 * g], parts[2 * g + 1]};
}

template <class T, int G>
GPULLS_INLINE void store_granule(T* const* lane, Index at, const Complex<Lanes<T>> (&in)[G]) {
  Lanes<T> parts[2 * G];
  GPULLS_UNROLL
  for (int g = 0; g < G; ++g) parts[2 * g] = in[g].re, parts[2 * g + 1] = in[g].im;
  store_granule(lane, 2 * at, parts);
}

}  // namespace
}  // namespace gpulls
