// How logits are held between the projection and the pickers, or the backward pass.
#pragma once

#include "head.h"

void project(const Chunk&);
void sample_tokens(const Chunk&, const TokenDraw&, const Sample&);
void correct(const Chunk&, const TokenDraw&, const Sample&);
void sample_rows(const Chunk&, const RowDraw&, const Sample&);

// A logit is held as a 16-bit level: its gap below the largest of its tile, in 1/1024 of a bit, counted from 56 bits
// down. That leaves room above for corrected logits. Level 0 has no mass.
constexpr float LEVELS_PER_NAT = 1024 / 0.69314718f, TOP_LEVEL = 56 * 1024, HIGHEST_LEVEL = 65535;

// The level is in the low bits. Less ROUNDER, this is the level as a float, or NaN.
inline Vec level_bits(Vec gap) { return at_least(gap * LEVELS_PER_NAT + (TOP_LEVEL + ROUNDER), splat(ROUNDER)); }
inline float gap_of(float level) { return (level - TOP_LEVEL) * (1 / LEVELS_PER_NAT); }
inline Vec gap_of(Vec levels) { return (levels - TOP_LEVEL) * (1 / LEVELS_PER_NAT); }

// A level's bits, read as a float's exponent and mantissa, are its exponential to within 4%. That serves for any chance,
// and for rough logits, whose own error is larger. TOP_LEVEL reads as 2^(56 - 127), so LEVEL_SCALE makes that mass 1.
inline Vec mass_of(Bits levels) { return bits_as<Vec>(levels << 13); }
inline float mass_of(uint16_t level) { return bits_as<float>(uint32_t(level) << 13); }
constexpr float LEVEL_SCALE = 0x1p71f;
constexpr float LEVEL_MASS = LEVEL_SCALE / 1.0407f;  // right on average
constexpr float SAFE_MASS = LEVEL_SCALE / 1.0615f;   // never too large

inline Vec masses_at(const uint16_t* levels) {
  return bits_as<Vec>(bits_as<Bits>(widen(reinterpret_cast<const BFloat16*>(levels))) >> 3);
}

enum TileStat { TOP, MASS, MOMENT };  // of a tile's logits z: their maximum m, sum exp(z - m), sum exp(z - m) (z - m)

inline int64_t tiles_of(const Chunk& chunk) { return ceil_div(chunk.head.weight.rows, TILE_ROWS); }

inline int rows_in(const Chunk& chunk, int64_t tile) {
  return int(std::min<int64_t>(TILE_ROWS, chunk.head.weight.rows - tile * TILE_ROWS));
}

inline float* tile_stat(const Chunk& chunk, TileStat stat, int64_t tile) {
  return chunk.tile_stats + (stat * tiles_of(chunk) + tile) * chunk.stride;
}

// A token's level for the tile's first row. The layout is [tile][LANES tokens][row][token].
inline uint16_t* levels_of(const Chunk& chunk, int64_t tile, int64_t token) {
  return chunk.levels + (tile * chunk.stride + token / LANES * LANES) * TILE_ROWS + token % LANES;
}

inline Vec levels_at(const uint16_t* levels) {
  return __builtin_convertvector(IntVec(bits_as<Bits>(widen(reinterpret_cast<const BFloat16*>(levels))) >> 16), Vec);
}

// Held logits that begin at some tile of the head, and at some of the tokens that count. The layout is as above.
struct Window {
  Held held;
  int64_t first_tile = 0, first_token = 0;
  FullLogits in_full = {};  // for all of them, as they are

  struct Place {
    uint16_t* levels;
    float *gaps, *tops;
  };

  // For a vector of tokens. All null where they are not held.
  Place at(int64_t tile, int64_t token) const {
    if (token - first_token >= held.tokens) return {};
    const int64_t cell = (tile - first_tile) * held.tokens + token - first_token;
    return {held.levels ? held.levels + cell * TILE_ROWS : nullptr, held.gaps ? held.gaps + cell * TILE_ROWS : nullptr,
            held.tops + cell};
  }
};

inline void prefer_huge_pages(const Held& held, int64_t tiles, const Team& team) {
  if (held.levels) prefer_huge_pages(held.levels, tiles * held.tokens * TILE_ROWS * sizeof *held.levels, team);
  if (held.gaps) prefer_huge_pages(held.gaps, tiles * held.tokens * TILE_ROWS * sizeof *held.gaps, team);
}

// Within 1e-4, for one positive value or a vector of them.
template <class Float, class Int>
inline Float quick_log(Float x) {
  const Int bits = bits_as<Int>(x) - 0x3f3504f3, exponent = bits >> 23;  // about sqrt(1/2), so that f is small
  const Float f = bits_as<Float>((bits & 0x7fffff) + 0x3f3504f3) - 1.f;
  const Float whole = bits_as<Float>(exponent + bits_as<int32_t>(ROUNDER)) - ROUNDER;
  const Float series = 0.9998797f + f * (-0.4993437f + f * (0.3384136f + f * (-0.2720405f + f * 0.1680166f)));
  return whole * 0.69314718f + f * series;
}

inline Logs logs_of(float log_q, float log_chance) {
  auto units = [](float nats) { return int16_t(bits_as<int32_t>(std::max(nats, -63.f) / LOG_UNIT + ROUNDER)); };
  return {units(log_q), units(std::min(log_q - log_chance, 63.f))};
}
