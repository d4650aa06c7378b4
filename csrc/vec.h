// One vector type whose width follows the build's instruction set, and the maths on it.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t IntVec __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
typedef uint16_t Halves __attribute__((vector_size(2 * LANES)));

constexpr float INF = std::numeric_limits<float>::infinity();
constexpr float LOWEST_LOGIT = -1e30f;  // stands in for -inf wherever it would be subtracted from itself
constexpr float EXP_FLOOR = -87.f;      // below this, exp underflows
constexpr float ROUNDER = 12582912.f;   // adding 1.5 * 2^23 leaves the nearest integer in the low bits

template <class To, class From>
inline To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class V = Vec>
inline V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

inline void store(void* to, Vec value) { std::memcpy(to, &value, sizeof value); }
inline Vec splat(float value) { return value - Vec{}; }

// Both keep a NaN in x.
#if defined(__AVX512F__)
inline Vec at_least(Vec x, Vec floor) { return _mm512_maskz_max_ps(0xffff, floor, x); }
inline Vec at_most(Vec x, Vec ceiling) { return _mm512_maskz_min_ps(0xffff, ceiling, x); }
#else
inline Vec at_least(Vec x, Vec floor) { return x < floor ? floor : x; }
inline Vec at_most(Vec x, Vec ceiling) { return x > ceiling ? ceiling : x; }
#endif

inline float sum_of(Vec x) {
  float sums[LANES];
  store(sums, x);
#pragma GCC unroll 4
  for (int half = LANES / 2; half; half /= 2)
    for (int lane = 0; lane < half; ++lane) sums[lane] += sums[lane + half];
  return sums[0];
}

// Bit i is set where lane i of a >= b.
inline unsigned lanes_at_least(Vec a, Vec b) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(a, b, _CMP_GE_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GE_OQ));
#else
  unsigned bits = 0;
  for (int i = 0; i < LANES; ++i) bits |= unsigned(a[i] >= b[i]) << i;
  return bits;
#endif
}

inline unsigned lanes_above(IntVec a, IntVec b) {
#if defined(__AVX512F__)
  return _mm512_cmpgt_epi32_mask((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((__m256)(a > b));
#else
  unsigned bits = 0;
  for (int i = 0; i < LANES; ++i) bits |= unsigned(a[i] > b[i]) << i;
  return bits;
#endif
}

// Interleaves the halves of a and b that begin at lane FIRST.
template <int FIRST, int... LANE>
inline Vec zip(Vec a, Vec b, std::integer_sequence<int, LANE...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (FIRST + LANE / 2 + LANE % 2 * LANES)...);
#else
  return __builtin_shuffle(a, b, IntVec{(FIRST + LANE / 2 + LANE % 2 * LANES)...});
#endif
}

// Each round rotates the bits of (row, lane) by one place, so log2(LANES) of them swap the two.
__attribute__((always_inline)) inline void transpose(Vec (&square)[LANES]) {
  constexpr std::make_integer_sequence<int, LANES> lanes;
#pragma GCC unroll 4
  for (int round = 1; round < LANES; round *= 2) {
    Vec zipped[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES / 2; ++i) {
      zipped[2 * i] = zip<0>(square[i], square[i + LANES / 2], lanes);
      zipped[2 * i + 1] = zip<LANES / 2>(square[i], square[i + LANES / 2], lanes);
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; ++i) square[i] = zipped[i];
  }
}

// exp(x) = power * (1 + fraction), for |x| <= 87.
inline void exp_parts(Vec x, Vec& power, Vec& fraction) {
  Vec shifted = x * 1.44269504089f + ROUNDER;
  Vec n = shifted - ROUNDER;
  Vec r = (x - n * 0.693145751953125f) - n * 1.42860682e-6f;  // ln 2 in two parts
  Vec series = r * (1.f / 5040) + 1.f / 720;
  series = series * r + 1.f / 120;
  series = series * r + 1.f / 24;
  series = series * r + 1.f / 6;
  series = series * r + 0.5f;
  fraction = series * (r * r) + r;
  power = bits_as<Vec>((bits_as<Bits>(shifted) + 127) << 23);
}

// For an x that is already within those bounds.
inline Vec bounded_exp(Vec x) {
  Vec power, fraction;
  exp_parts(x, power, fraction);
  return x <= EXP_FLOOR ? Vec{} : power * fraction + power;
}

inline Vec vexp(Vec x) { return bounded_exp(at_most(at_least(x, splat(EXP_FLOOR)), splat(-EXP_FLOOR))); }

// Through expm1, which keeps the relative precision near 0 that a large softcap multiplies.
inline Vec vtanh(Vec x) {
  Vec power, fraction;
  exp_parts(at_most(at_least(x + x, splat(-40.f)), splat(40.f)), power, fraction);
  Vec expm1 = power * fraction + (power - 1.f);
  return expm1 / (expm1 + 2.f);
}

// For -1 < x <= 0, to float32's relative precision.
inline Vec vlog1p(Vec x) {
  const IntVec bits = bits_as<IntVec>(x + 1.f) - 0x3f3504f3, exponent = bits >> 23;  // about sqrt(1/2)
  const Vec f = exponent == 0 ? x : bits_as<Vec>((bits & 0x7fffff) + 0x3f3504f3) - 1.f;
  const Vec y = f / (f + 2.f), square = y * y;  // log(1 + f) = 2 atanh(y)
  const Vec series = 2.f + square * (2.f / 3 + square * (2.f / 5 + square * (2.f / 7 + square * (2.f / 9))));
  return __builtin_convertvector(exponent, Vec) * 0.69314718f + y * series;
}

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }
