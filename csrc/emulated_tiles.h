// The AMX instructions that matmul_amx.cpp uses, in plain arithmetic, so that any processor can test it.
#pragma once

#include <cstdlib>

#include "vec.h"

namespace emulated {

struct Registers {
  bool configured = false;
  uint32_t words[8][16][16];
};
inline thread_local Registers registers;

inline void configure(const uint16_t* row_bytes, const uint8_t* rows) {
  for (int tile = 0; tile < 8; ++tile)
    if (row_bytes[tile] != 64 || rows[tile] != 16) std::abort();
  registers = {true, {}};
}

// The real instructions fault on a thread that has no configuration.
inline auto& tile(int number) {
  if (!registers.configured) std::abort();
  return registers.words[number];
}

inline void load_tile(int number, const void* from, int64_t stride) {
  for (int row = 0; row < 16; ++row) std::memcpy(tile(number)[row], static_cast<const char*>(from) + row * stride, 64);
}

inline void store_tile(int number, void* to, int64_t stride) {
  for (int row = 0; row < 16; ++row) std::memcpy(static_cast<char*>(to) + row * stride, tile(number)[row], 64);
}

inline void dot_products(int sums, int left, int right) {
  auto &c = tile(sums), &a = tile(left), &b = tile(right);
  for (int row = 0; row < 16; ++row)
    for (int col = 0; col < 16; col += LANES) {
      Vec sum = load(&c[row][col]);
      for (int word = 0; word < 16; ++word) {
        const Bits pairs = load<Bits>(&b[word][col]);
        sum += bits_as<float>(a[row][word] << 16) * bits_as<Vec>(pairs << 16);
        sum += bits_as<float>(a[row][word] & 0xffff0000) * bits_as<Vec>(pairs & 0xffff0000);
      }
      store(&c[row][col], sum);
    }
}

inline void byte_products(int sums, int left, int right) {
  auto &c = tile(sums), &a = tile(left), &b = tile(right);
  for (int row = 0; row < 16; ++row)
    for (int col = 0; col < 16; col += LANES) {
      IntVec sum = load<IntVec>(&c[row][col]);
      for (int word = 0; word < 16; ++word)
        for (int shift = 0; shift < 32; shift += 8)
          sum += int8_t(a[row][word] >> shift) * (bits_as<IntVec>(load<Bits>(&b[word][col]) << (24 - shift)) >> 24);
      store(&c[row][col], bits_as<Vec>(sum));
    }
}

}  // namespace emulated

#undef _tile_zero
#undef _tile_loadd
#undef _tile_stream_loadd
#undef _tile_stored
#undef _tile_dpbf16ps
#undef _tile_dpbssd
#define _tile_zero(number) std::memset(emulated::tile(number), 0, 1024)
#define _tile_loadd emulated::load_tile
#define _tile_stream_loadd emulated::load_tile
#define _tile_stored emulated::store_tile
#define _tile_dpbf16ps emulated::dot_products
#define _tile_dpbssd emulated::byte_products
#define _tile_release() (emulated::registers.configured = false)
