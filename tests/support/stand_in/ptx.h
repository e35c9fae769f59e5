// What the C++ that ptx.py writes needs. The instructions are those of NVIDIA's "PTX ISA".
#pragma once

#include "fibers.h"

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long;
using b8 = u8;
using b16 = u16;
using b32 = u32;
using b64 = u64;
using f32 = float;
using f64 = double;
using pred = bool;

union Register {
  u8 u8_, b8_;
  u16 u16_, b16_;
  u32 u32_, b32_;
  u64 u64_, b64_;
  s8 s8_;
  s16 s16_;
  s32 s32_;
  s64 s64_;
  f32 f32_;
  f64 f64_;
  pred pred_;
};

extern char shared_memory[];

inline u64 aligned(u64 address, int bytes) {
  require(address % bytes == 0, "a misaligned address");
  return address;
}

inline f32 flushed(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x; }

// The upper half alone of an approximation is right.
inline f64 rough(f64 x) { return __builtin_bit_cast(f64, __builtin_bit_cast(u64, x) >> 32 << 32); }

template <class T>
T saturated(long double x) {
  const T most = T(-1) < 0 ? T(~0ul >> (65 - 8 * sizeof(T))) : T(-1), least = T(~most);
  return x != x ? 0 : x > most ? most : x < least ? least : T(x);
}

template <class T>
T shl(T x, u32 bits) {
  return bits >= 8 * sizeof(T) ? 0 : u64(x) << bits;
}
template <class T>
T shr(T x, u32 bits) {
  return bits >= 8 * sizeof(T) ? -(x < 0) : x >> bits;
}
template <class T>
T bfe(T x, u32 first, u32 length) {
  const int rest = 8 * sizeof(T) - length;
  return shr(shl(shr(x, first), rest), rest);
}
template <class T>
T bfi(T field, T into, u32 first, u32 length) {
  const T mask = shl(T(~shl(T(-1), length)), first);
  return (into & ~mask) | (shl(field, first) & mask);
}
template <class T>
u32 clz(T x) {
  return x ? __builtin_clzl(x) - (64 - 8 * sizeof(T)) : 8 * sizeof(T);
}
inline u32 popc(u64 x) { return __builtin_popcountl(x); }
