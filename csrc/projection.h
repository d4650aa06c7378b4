// The projection. Each tile of logits is reduced to three numbers a token while it is still in cache.
#pragma once

#include <utility>

#include "chunk.h"
#include "rough.h"

// They are read again only after the whole vocabulary, so they go past the caches.
inline void store_levels(uint16_t* to, Vec level_bits) {
#if defined(__AVX512F__)
  _mm256_stream_si256(reinterpret_cast<__m256i*>(to), _mm512_maskz_cvtepi32_epi16(0xffff, (__m512i)level_bits));
#elif defined(__AVX2__)
  const __m256i low = (__m256i)((IntVec)level_bits & 0xffff);
  const __m128i levels = _mm_packus_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1));
  _mm_stream_si128(reinterpret_cast<__m128i*>(to), levels);
#else
  const Halves levels = __builtin_convertvector(bits_as<Bits>(level_bits), Halves);
  std::memcpy(to, &levels, sizeof levels);
#endif
}

inline void store_past_caches(float* to, Vec values) {
#if defined(__AVX512F__)
  _mm512_stream_ps(to, values);
#elif defined(__AVX2__)
  _mm256_stream_ps(to, values);
#else
  store(to, values);
#endif
}

inline void finish_storing() {
#if defined(__AVX2__)
  _mm_sfence();
#endif
}

struct Worker {
  Team alone{1};
  Multiplier multiplier{alone};
  Packed weight;
};

// Of some of the tokens that count.
class Projection {
 public:
  Projection(Team& team, const Chunk& chunk, const Tokens& tokens, int64_t first, int64_t count)
      : team_(team), chunk_(chunk), tokens_(tokens), first_(first), count_(count), screened_(chunk.weight.steps),
        workers_(team.size()) {
    pack(team, hidden_, Side::RIGHT, {chunk.head.hidden, first, count, tokens.rows.data()}, chunk.hidden);
    if (!screened_) return;
    steps_ = tokens.gather<float>(chunk.hidden.steps);
    shifts_ = tokens.gather<float>(chunk.hidden.shifts);
  }

  // Some tiles of the vocabulary. The logits of the tokens that `window` covers go there.
  void project(int64_t first_tile, int64_t tiles, const Window& window) {
    // Each thread packs the rows that it multiplies, so that they are in its own cache, and no thread waits.
    team_.run(tiles, [&](int64_t task, int thread) {
      Worker& worker = workers_[thread];
      const int64_t index = first_tile + task, start = index * TILE_ROWS;
      pack(worker.alone, worker.weight, Side::LEFT, {chunk_.head.weight, start, rows_in(chunk_, index)}, chunk_.weight);
      auto epilogue = [&](const Tile& tile) { reduce(tile, start, window); };
      worker.multiplier.multiply(worker.weight, hidden_, epilogue, screened_ ? accumulate_bytes : accumulate);
    });
  }

  // From the tiles' statistics to the tokens'.
  void finish() const {
    team_.run(ceil_div(count_, LANES), [&](int64_t group, int) { merge(group * LANES); });
  }

 private:
  void pack(Team& packers, Packed& packed, Side side, const Rows& rows, const Rough& rough) const {
    screened_ ? pack_bytes(packers, packed, side, rows, rough) : packed.pack(packers, side, rows, Sum::OVER_COLS);
  }

  // `start`: the tile's first row of the head.
  void reduce(const Tile& tile, int64_t start, const Window& window) const {
    for (int c = 0; c < tile.cols; c += LANES) {
      const int64_t token = tile.col + c, index = start / TILE_ROWS;
      float* column = tile.at(0, c);
      Vec top = screened_ ? to_logits<true>(column, tile.rows, start, token)
                          : to_logits<false>(column, tile.rows, start, token);
      top = take_out_targets(column, tile.rows, start, token, top);
      const Window::Place held = window.at(index, first_ + token);
      const auto [mass, moment] = screened_ ? rough_sums(column, tile.rows, top, held.levels)
                                            : exact_sums(column, tile.rows, top, held);
      if (held.tops) store(held.tops, top);
      store(tile_stat(chunk_, TOP, index) + token, top);
      store(tile_stat(chunk_, MASS, index) + token, mass);
      store(tile_stat(chunk_, MOMENT, index) + token, moment);
    }
    for (int r = 0; window.in_full.data && r < tile.rows; ++r) {
      float* row = window.in_full.data + (start + r) * window.in_full.stride + first_ + tile.col;
      for (int c = 0; c < tile.cols; c += LANES) store_past_caches(row + c, load(tile.at(r, c)));
    }
    finish_storing();
  }

  // In place. Returns the largest.
  template <bool SCREENED>
  Vec to_logits(float* column, int rows, int64_t start, int64_t token) const {
    const Head head = chunk_.head;  // copies, which the stores below cannot alias
    const Rough weight = chunk_.weight;
    const Vec inverse_temperature = load(&tokens_.inverse_temperature[first_ + token]);
    const Vec step = SCREENED ? load(&steps_[first_ + token]) : Vec{};
    const Vec shift = SCREENED ? load(&shifts_[first_ + token]) : Vec{};
    Vec top = splat(LOWEST_LOGIT);
    for (int r = 0; r < rows; ++r) {
      Vec product = load(column + r * PANEL);
      if (SCREENED) {
        const Vec sums = __builtin_convertvector(bits_as<IntVec>(product), Vec);
        product = sums * (step * weight.steps[start + r]) + (shift + weight.shifts[start + r]);
      }
      const Vec logits = transform(head, product, start + r, inverse_temperature).value;
      store(column + r * PANEL, logits);
      top = at_least(top, logits);
    }
    return top;
  }

  // Their logits go to the stats, and -inf takes their place.
  Vec take_out_targets(float* column, int rows, int64_t start, int64_t token, Vec top) const {
    for (int lane = 0; lane < LANES && token + lane < count_; ++lane) {
      const int64_t position = first_ + token + lane, target = tokens_.targets[position] - start;
      if (target < 0 || target >= rows) continue;
      chunk_.stats[tokens_.rows[position]] = std::exchange(column[target * PANEL + lane], -INF);
      float largest = LOWEST_LOGIT;
      for (int r = 0; r < rows; ++r) largest = std::max(largest, column[r * PANEL + lane]);
      top[lane] = largest;
    }
    return top;
  }

  static std::pair<Vec, Vec> exact_sums(const float* column, int rows, Vec top, Window::Place held) {
    Vec mass = {}, moment = {};
    for (int r = 0; r < rows; ++r) {
      const Vec gap = at_least(load(column + r * PANEL) - top, splat(EXP_FLOOR)), part = bounded_exp(gap);
      mass += part;
      moment += part * gap;
      if (held.levels) store_levels(held.levels + r * LANES, level_bits(gap));
      if (held.gaps) store(held.gaps + r * LANES, gap);
    }
    return {mass, moment};
  }

  // Of the levels as they are stored, so that `correct` can take an entry's part out again.
  static std::pair<Vec, Vec> rough_sums(const float* column, int rows, Vec top, uint16_t* levels) {
    Vec mass = {}, moment = {};
    for (int r = 0; r < rows; ++r) {
      const Vec bits = level_bits(load(column + r * PANEL) - top), part = mass_of(bits_as<Bits>(bits));
      mass += part;
      moment += part * (bits - (ROUNDER + TOP_LEVEL));
      if (levels) store_levels(levels + r * LANES, bits);
    }
    return {(mass + moment * 0.f) * LEVEL_MASS, moment * (LEVEL_MASS / LEVELS_PER_NAT)};  // only `moment` keeps a NaN
  }

  void merge(int64_t token) const {
    const int64_t tiles = tiles_of(chunk_), n = chunk_.head.hidden.rows;
    Vec top = splat(LOWEST_LOGIT);
    for (int64_t tile = 0; tile < tiles; ++tile) top = at_least(top, load(tile_stat(chunk_, TOP, tile) + token));
    double masses[LANES] = {}, moments[LANES] = {};
    for (int64_t tile = 0; tile < tiles; ++tile) {
      const Vec gap = at_least(load(tile_stat(chunk_, TOP, tile) + token) - top, splat(EXP_FLOOR));
      const Vec factor = bounded_exp(gap), mass = factor * load(tile_stat(chunk_, MASS, tile) + token);
      const Vec moment = factor * load(tile_stat(chunk_, MOMENT, tile) + token) + gap * mass;
      for (int lane = 0; lane < LANES; ++lane) masses[lane] += mass[lane], moments[lane] += moment[lane];
    }
    for (int lane = 0; lane < LANES && token + lane < count_; ++lane) {
      const int64_t row = tokens_.rows[first_ + token + lane];
      const double mass = masses[lane];
      chunk_.stats[n + row] = mass == 0 ? LOWEST_LOGIT : float(top[lane] + std::log(mass));
      chunk_.stats[3 * n + row] = top[lane];
      chunk_.stats[2 * n + row] = mass == 0 ? 0 : float(std::log(mass) - moments[lane] / mass);
    }
  }

  Team& team_;
  const Chunk& chunk_;
  const Tokens& tokens_;
  const int64_t first_, count_;
  const bool screened_;
  std::vector<Worker> workers_;
  Packed hidden_;
  std::vector<float> steps_, shifts_;
};

// For a forward pass that no picker follows: room for the tiles' statistics of one part of the tokens.
struct PlainChunk : Chunk {
  Buffer<float> room;

  PlainChunk(const Head& whole, const Tokens& tokens, float* out) : Chunk{} {
    head = whole;
    stats = out;
    stride = part_length(tokens.count, head.weight.cols, PANEL);
    room.reserve(3 * tiles_of(*this) * stride);
    tile_stats = room.get();
  }
};
