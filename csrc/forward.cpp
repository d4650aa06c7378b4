// The projection. Each tile of logits is reduced to three numbers a token while it is still in cache.
#include <utility>

#include "chunk.h"
#include "rough.h"

namespace {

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

inline void finish_storing_levels() {
#if defined(__AVX2__)
  _mm_sfence();
#endif
}

struct Worker {
  Team alone{1};
  Multiplier multiplier{alone};
  Packed weight;
};

// Some of the tokens that count, on the whole vocabulary.
class Projection {
 public:
  Projection(const Chunk& chunk, const Tokens& tokens, int64_t first, int64_t count)
      : chunk_(chunk), tokens_(tokens), first_(first), count_(count), screened_(chunk.weight.steps) {
    if (!screened_) return;
    steps_ = tokens.gather<float>(chunk.hidden.steps);
    shifts_ = tokens.gather<float>(chunk.hidden.shifts);
  }

  void run(Team& team) const {
    const Head& head = chunk_.head;
    auto pack = [&](Team& packers, Packed& packed, Side side, const Rows& rows, const Rough& rough) {
      screened_ ? pack_bytes(packers, packed, side, rows, rough) : packed.pack(packers, side, rows, Sum::OVER_COLS);
    };
    Packed hidden;
    pack(team, hidden, Side::RIGHT, {head.hidden, first_, count_, tokens_.rows.data()}, chunk_.hidden);
    // Each thread packs the rows that it multiplies, so that they are in its own cache, and no thread waits.
    std::vector<Worker> workers(team.size());
    team.run(tiles_of(chunk_), [&](int64_t index, int thread) {
      Worker& worker = workers[thread];
      const int64_t start = index * TILE_ROWS;
      pack(worker.alone, worker.weight, Side::LEFT, {head.weight, start, rows_in(chunk_, index)}, chunk_.weight);
      auto epilogue = [&](const Tile& tile) { reduce(tile, start); };
      worker.multiplier.multiply(worker.weight, hidden, epilogue, screened_ ? accumulate_bytes : accumulate);
    });
    team.run(ceil_div(count_, LANES), [&](int64_t group, int) { merge(group * LANES); });
  }

 private:
  // `start`: the tile's first row of the head.
  void reduce(const Tile& tile, int64_t start) const {
    for (int c = 0; c < tile.cols; c += LANES) {
      const int64_t token = tile.col + c, index = start / TILE_ROWS;
      float* column = tile.at(0, c);
      Vec top = screened_ ? to_logits<true>(column, tile.rows, start, token)
                          : to_logits<false>(column, tile.rows, start, token);
      top = take_out_targets(column, tile.rows, start, token, top);
      uint16_t* levels = chunk_.levels ? levels_of(chunk_, index, token) : nullptr;
      const auto [mass, moment] = screened_ ? rough_sums(column, tile.rows, top, levels)
                                            : exact_sums(column, tile.rows, top, levels);
      store(tile_stat(chunk_, TOP, index) + token, top);
      store(tile_stat(chunk_, MASS, index) + token, mass);
      store(tile_stat(chunk_, MOMENT, index) + token, moment);
    }
    finish_storing_levels();
  }

  // In place. Returns the largest.
  template <bool SCREENED>
  Vec to_logits(float* column, int rows, int64_t start, int64_t token) const {
    const Head head = chunk_.head;  // copies, which the stores below cannot alias
    const Rough weight = chunk_.weight;
    const Vec inverse_temperature = load(&tokens_.inverse_temperature[first_ + token]);
    const Vec step = SCREENED ? load(&steps_[token]) : Vec{}, shift = SCREENED ? load(&shifts_[token]) : Vec{};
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

  static std::pair<Vec, Vec> exact_sums(const float* column, int rows, Vec top, uint16_t* levels) {
    Vec mass = {}, moment = {};
    for (int r = 0; r < rows; ++r) {
      const Vec gap = at_least(load(column + r * PANEL) - top, splat(EXP_FLOOR)), part = bounded_exp(gap);
      mass += part;
      moment += part * gap;
      if (levels) store_levels(levels + r * LANES, level_bits(gap));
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
      store_levels(levels + r * LANES, bits);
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

  const Chunk& chunk_;
  const Tokens& tokens_;
  const int64_t first_, count_;
  const bool screened_;
  std::vector<float> steps_, shifts_;
};

}  // namespace

void project(const Chunk& chunk) {
  const Tokens tokens(chunk.head);
  if (!tokens.count) return;
  prefer_huge_pages(chunk.levels, tiles_of(chunk) * TILE_ROWS * chunk.stride * sizeof *chunk.levels);
  Team team(useful_threads(chunk.head, tokens));
  Projection(chunk, tokens, 0, tokens.count).run(team);
}

void forward(const Head& head, float* stats) {
  const Tokens tokens(head);
  if (!tokens.count) return;
  Chunk chunk = {};  // with no levels, since no sampler follows
  chunk.head = head;
  chunk.stats = stats;
  chunk.stride = part_length(tokens.count, head.weight.cols, PANEL);
  const Buffer<float> tile_stats(3 * tiles_of(chunk) * chunk.stride);
  chunk.tile_stats = tile_stats.get();
  Team team(useful_threads(head, tokens));
  for (int64_t first = 0; first < tokens.count; first += chunk.stride)
    Projection(chunk, tokens, first, std::min(chunk.stride, tokens.count - first)).run(team);
}
