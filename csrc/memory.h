// Scratch buffers, and reading and writing the three float formats at any strides.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdlib>
#include <memory>
#include <new>

#include "api.h"
#include "team.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

constexpr size_t HUGE_PAGE = 2 << 20;

// Huge pages make the first touch of fresh memory several times cheaper, and spare the TLB. But a virtual machine may
// have handed its free ones back to its host, and then each takes several times as long as its small pages would. So
// they are touched here, and only for as long as they come quickly.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes,
                              [[maybe_unused]] const Team& team = Team(1)) {
#if defined(__linux__)
  using Clock = std::chrono::steady_clock;
  constexpr auto SLOW = std::chrono::microseconds(1000);
  constexpr int MOST_SLOW_PAGES = 2;  // one may only have been interrupted
  const uintptr_t begin = round_up(uintptr_t(data), HUGE_PAGE), end = (uintptr_t(data) + bytes) / HUGE_PAGE * HUGE_PAGE;
  if (begin >= end) return;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
  std::atomic<int> slow_pages{0};
  std::atomic<uintptr_t> next{begin};
  team.run(team.size(), [&](int64_t, int) {
    for (uintptr_t page; slow_pages <= MOST_SLOW_PAGES && (page = next.fetch_add(HUGE_PAGE)) < end;) {
      const Clock::time_point start = Clock::now();
      __atomic_fetch_or(reinterpret_cast<volatile char*>(page), 0, __ATOMIC_RELAXED);
      slow_pages += Clock::now() - start > SLOW;
    }
  });
  if (next < end) madvise(reinterpret_cast<void*>(next.load()), end - next, MADV_NOHUGEPAGE);
#endif
}

// Aligned and uninitialised. Growing discards the contents.
template <class T>
class Buffer {
 public:
  explicit Buffer(size_t count = 0) { reserve(count); }
  void reserve(size_t count) {
    if (count <= capacity_) return;
    data_.reset();
    size_t bytes = count * sizeof(T);
    void* fresh = nullptr;
    if (posix_memalign(&fresh, bytes >= HUGE_PAGE ? HUGE_PAGE : 64, bytes)) throw std::bad_alloc();
    prefer_huge_pages(fresh, bytes);
    data_.reset(static_cast<T*>(fresh));
    capacity_ = count;
  }
  T* get() const { return data_.get(); }

 private:
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
  size_t capacity_ = 0;
};

struct BFloat16 {
  uint16_t bits;
  BFloat16(float value) {
    uint32_t wide = bits_as<uint32_t>(value);
    bits = value != value ? 0x7fc0 : (wide + 0x7fff + ((wide >> 16) & 1)) >> 16;  // to nearest, ties to even
  }
  operator float() const { return bits_as<float>(uint32_t(bits) << 16); }
};

// In integer arithmetic: float16 subnormals must survive while float32 ones are being flushed.
struct Float16 {
  uint16_t bits;
  Float16(float value) {
    uint32_t wide = bits_as<uint32_t>(value), size = wide & 0x7fffffff;
    uint32_t normal = (size - (112u << 23) + 0xfff + ((size >> 13) & 1)) >> 13;
    uint32_t subnormal = bits_as<uint32_t>(bits_as<float>(size) + 0.5f) - bits_as<uint32_t>(0.5f);
    uint32_t finite = size < (113u << 23) ? subnormal : std::min(normal, 0x7c00u);
    bits = ((wide >> 16) & 0x8000) | (size > 0x7f800000 ? 0x7e00 : finite);
  }
  operator float() const {
    uint32_t size = bits & 0x7fff;
    uint32_t normal = (size << 13) + ((size >= 0x7c00 ? 224u : 112u) << 23);
    uint32_t subnormal = bits_as<uint32_t>(float(int32_t(size)) * 0x1p-24f);
    return bits_as<float>((size < 0x400 ? subnormal : normal) | (uint32_t(bits & 0x8000) << 16));
  }
};

// A vector's worth of contiguous elements, as float32.
template <class T>
inline Vec widen(const T* from) {
  float values[LANES];
  for (int lane = 0; lane < LANES; ++lane) values[lane] = from[lane];
  return load(values);
}

inline Vec widen(const float* from) { return load(from); }

inline Vec widen(const BFloat16* from) {
#if defined(__AVX512F__)
  return bits_as<Vec>(bits_as<Bits>(_mm512_maskz_cvtepu16_epi32(0xffff, load<__m256i>(from))) << 16);
#elif defined(__AVX2__)
  return bits_as<Vec>(bits_as<Bits>(_mm256_cvtepu16_epi32(load<__m128i>(from))) << 16);
#else
  return bits_as<Vec>(__builtin_convertvector(load<Halves>(from), Bits) << 16);
#endif
}

// BFloat16's rounding, a vector at a time.
inline Halves to_bfloat16(Vec values) {
#if defined(__AVX512BF16__)
  return bits_as<Halves>(_mm512_cvtneps_pbh(values));
#else
  const Bits wide = bits_as<Bits>(values), rounded = (wide + 0x7fff + ((wide >> 16) & 1)) >> 16;
  return __builtin_convertvector(values != values ? Bits{} + 0x7fc0 : rounded, Halves);
#endif
}

// Calls body with the matrix's data as a pointer to its own element type.
template <class Body>
inline void with_elements(const Matrix& matrix, Body body) {
  switch (matrix.dtype) {
    case BFLOAT16: return body(static_cast<BFloat16*>(matrix.data));
    case FLOAT16: return body(static_cast<Float16*>(matrix.data));
    default: return body(static_cast<float*>(matrix.data));
  }
}

inline void read_row(const Matrix& matrix, int64_t row, float* __restrict values) {
  with_elements(matrix, [&](const auto* data) {
    const auto* from = data + row * matrix.row_stride;
    int64_t col = 0;
    for (; matrix.col_stride == 1 && col + LANES <= matrix.cols; col += LANES) store(values + col, widen(from + col));
    for (; col < matrix.cols; ++col) values[col] = from[col * matrix.col_stride];
  });
}

// Rounds count values into a contiguous matrix, from (row, col) on.
inline void write_row(const Matrix& matrix, int64_t row, int64_t col, int64_t count, const float* values) {
  with_elements(matrix, [&](auto* data) {
    auto* __restrict to = data + row * matrix.row_stride + col;
    for (int64_t i = 0; i < count; ++i) to[i] = values[i];
  });
}

inline void add_to_row(const Matrix& matrix, int64_t row, int64_t col, int64_t count, const float* values) {
  with_elements(matrix, [&](auto* data) {
    auto* __restrict to = data + row * matrix.row_stride + col;
    for (int64_t i = 0; i < count; ++i) to[i] = float(to[i]) + values[i];
  });
}

// Ahead of write_row.
inline void prefetch_row(const Matrix& matrix, int64_t row, int64_t col, int64_t count) {
  with_elements(matrix, [&](auto* data) {
    for (int64_t i = 0; i < count; i += 64 / sizeof *data) __builtin_prefetch(data + row * matrix.row_stride + col + i, 1);
  });
}

inline void prefer_huge_pages(const Matrix& matrix, const Team& team) {
  if (matrix.data) prefer_huge_pages(matrix.data, matrix.rows * matrix.cols * (matrix.dtype == FLOAT32 ? 4 : 2), team);
}

// Some rows of a matrix: a range, or a list.
struct Rows {
  Matrix matrix;
  int64_t first, count;
  const int64_t* list = nullptr;

  int64_t index(int64_t row) const { return list ? list[first + row] : first + row; }
  int64_t offset(int64_t row) const { return index(row) * matrix.row_stride; }
};
