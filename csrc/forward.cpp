// Logit tiles feed an online logsumexp and entropy, and the samplers, while they are still in cache.
#include <utility>

#include "column_sampler.h"
#include "head.h"
#include "reservoir.h"

namespace {

// Of some logits z: their maximum m, sum exp(z - m), and sum exp(z - m) (z - m).
struct Moments {
  double max = LOWEST_LOGIT, mass = 0, moment = 0;

  void merge(Moments other) {
    if (other.max > max) std::swap(*this, other);
    const double gap = other.max - max, factor = std::exp(gap);
    mass += factor * other.mass;
    moment += factor * (other.moment + gap * other.mass);
  }
};

struct Candidate {
  uint16_t row, col;  // in its tile
  float logit;
};

// Tiles of one slab finish in any order, so each leaves its results here to be merged in a fixed one.
struct TileResult {
  float max[TILE_COLS], mass[TILE_COLS], moment[TILE_COLS];
  std::vector<Candidate> candidates;
};

// The pass over the whole vocabulary for one chunk of tokens.
class ChunkPass {
 public:
  ChunkPass(const Head& head, const Tokens& tokens, int64_t first, int64_t count, int64_t slab, const Sample& sample,
            uint64_t seed)
      : head_(head), tokens_(tokens), sample_(sample), seed_(seed), first_(first), count_(count),
        across_(ceil_div(count, TILE_COLS)), results_(ceil_div(slab, TILE_ROWS) * across_), moments_(count),
        target_logits_(count), reservoirs_(sample.capacity ? count : 0) {
    for (size_t token = 0; token < reservoirs_.size(); ++token)
      reservoirs_[token].log_threshold = sample.log_threshold[tokens.rows[first + token]];
  }

  int64_t column_blocks() const { return across_; }

  // Leaves the tile as logits, with -inf at the targets.
  void reduce(const Tile& tile, int64_t slab_start) {
    TileResult& result = results_[tile.row / TILE_ROWS * across_ + tile.col / TILE_COLS];
    result.candidates.clear();
    const int64_t start = slab_start + tile.row;
    const Head head = head_;  // a copy, which the stores below cannot alias
    for (int c = 0; c < tile.cols; c += LANES) {
      const int64_t token = tile.col + c;
      const int lanes = std::min(LANES, tile.cols - c);
      const Vec inverse_temperature = load(&tokens_.inverse_temperature[first_ + token]);
      float* column = tile.at(0, c);

      Vec max = splat(LOWEST_LOGIT);
      for (int r = 0; r < tile.rows; ++r) {
        const Vec logits = transform(head, load(column + r * PANEL), start + r, inverse_temperature).value;
        store(column + r * PANEL, logits);
        max = at_least(max, logits);
      }
      for (int lane = 0; lane < lanes; ++lane) {
        const int64_t target = tokens_.targets[first_ + token + lane] - start;
        if (target < 0 || target >= tile.rows) continue;
        target_logits_[token + lane] = std::exchange(column[target * PANEL + lane], -INF);
        float largest = LOWEST_LOGIT;
        for (int r = 0; r < tile.rows; ++r) largest = std::max(largest, column[r * PANEL + lane]);
        max[lane] = largest;
      }

      Vec masses[TILE_ROWS], mass = {}, moment = {};
      for (int r = 0; r < tile.rows; ++r) {
        const Vec gap = at_least(load(column + r * PANEL) - max, splat(EXP_FLOOR));
        masses[r] = bounded_exp(gap);
        mass += masses[r];
        moment += masses[r] * gap;
      }
      store(result.max + c, max);
      store(result.mass + c, mass);
      store(result.moment + c, moment);
      if (sample_.capacity) nominate(tile, c, lanes, start, masses, max, result.candidates);
    }
  }

  void merge(int64_t block, int64_t slab_start, int64_t slab_rows) {
    const int64_t begin = block * TILE_COLS, cols = std::min<int64_t>(TILE_COLS, count_ - begin);
    for (int64_t row = 0; row < slab_rows; row += TILE_ROWS) {
      const TileResult& result = results_[row / TILE_ROWS * across_ + block];
      for (int c = 0; c < cols; ++c) moments_[begin + c].merge({result.max[c], result.mass[c], result.moment[c]});
      for (const Candidate& candidate : result.candidates)
        reservoirs_[begin + candidate.col].add(int32_t(slab_start + row + candidate.row), candidate.logit);
    }
    if (!sample_.capacity) return;
    const bool last = slab_start + slab_rows == head_.weight.rows;
    std::vector<float> masses;
    for (int64_t token = begin; token < begin + cols; ++token) {
      Reservoir& reservoir = reservoirs_[token];
      const auto [max, mass, moment] = moments_[token];
      reservoir.log_threshold = std::max(reservoir.log_threshold, float(max + std::log(mass / sample_.capacity)));
      if (last || int64_t(reservoir.indices.size()) > sample_.capacity * 3 / 2)
        reservoir.thin(sample_.capacity, float(max), uniform(seed_, first_ + token, 2 * slab_start + 1), masses);
    }
  }

  void write(float* stats) const {
    const int64_t n = head_.hidden.rows;
    for (int64_t token = 0; token < count_; ++token) {
      const int64_t row = tokens_.rows[first_ + token];
      const auto [max, mass, moment] = moments_[token];
      stats[row] = target_logits_[token];
      stats[n + row] = mass == 0 ? LOWEST_LOGIT : float(max + std::log(mass));
      stats[2 * n + row] = mass == 0 ? 0 : float(std::log(mass) - moment / mass);
      if (!sample_.capacity) continue;
      const Reservoir& reservoir = reservoirs_[token];
      std::copy(reservoir.indices.begin(), reservoir.indices.end(), sample_.indices + row * sample_.capacity);
      std::copy(reservoir.logits.begin(), reservoir.logits.end(), sample_.logits + row * sample_.capacity);
      sample_.counts[row] = int32_t(reservoir.indices.size());
      sample_.log_threshold[row] = reservoir.log_threshold;
    }
  }

 private:
  // Systematic sampling down the tile, one token a lane, at the threshold that its reservoir has reached.
  void nominate(const Tile& tile, int c, int lanes, int64_t start, const Vec* masses, Vec max,
                std::vector<Candidate>& candidates) const {
    Vec log_threshold = splat(INF), phase = {};
    for (int lane = 0; lane < lanes; ++lane) {
      log_threshold[lane] = reservoirs_[tile.col + c + lane].log_threshold;
      phase[lane] = uniform(seed_, first_ + tile.col + c + lane, 2 * start);
    }
    const Vec per_mass = vexp(max - log_threshold), one = splat(1);
    const float* column = tile.at(0, c);
    for (int r = 0; r < tile.rows; ++r) {
      phase += at_most(masses[r] * per_mass, one);
      unsigned hits = lanes_at_least(phase, one);
      if (!hits) continue;
      phase = phase >= one ? phase - one : phase;
      for (; hits; hits &= hits - 1) {
        const int lane = __builtin_ctz(hits);
        candidates.push_back({uint16_t(r), uint16_t(c + lane), column[r * PANEL + lane]});
      }
    }
  }

  const Head& head_;
  const Tokens& tokens_;
  const Sample& sample_;
  const uint64_t seed_;
  const int64_t first_, count_, across_;
  std::vector<TileResult> results_;
  std::vector<Moments> moments_;
  std::vector<float> target_logits_;
  std::vector<Reservoir> reservoirs_;
};

}  // namespace

void forward(const Head& head, float* stats, const Sample& sample, const Columns& columns, uint64_t seed) {
  const Tokens tokens(head);
  if (!tokens.count) return;
  const int64_t vocab = head.weight.rows, hidden_size = head.weight.cols;
  // A chunk's reservoirs grow with their capacity.
  const int64_t longest = std::min<int64_t>(2048, (4 << 20) / std::max<int64_t>(sample.capacity, 1));
  const int64_t chunk = part_length(tokens.count, hidden_size, PANEL, longest);
  const int64_t slab = part_length(vocab, hidden_size, TILE_ROWS);
  Team team(useful_threads(head, tokens));
  Multiplier multiplier(team);
  Packed hidden, weight;
  ColumnSampler column_sampler(head, tokens, columns);

  for (int64_t first = 0; first < tokens.count; first += chunk) {
    const int64_t count = std::min(chunk, tokens.count - first);
    hidden.pack(team, Side::RIGHT, {head.hidden, first, count, tokens.rows.data()}, Sum::OVER_COLS);
    ChunkPass pass(head, tokens, first, count, slab, sample, seed);
    for (int64_t start = 0; start < vocab; start += slab) {
      const int64_t rows = std::min(slab, vocab - start);
      weight.pack(team, Side::LEFT, {head.weight, start, rows}, Sum::OVER_COLS);
      multiplier.multiply(weight, hidden, [&](const Tile& tile) {
        pass.reduce(tile, start);
        column_sampler.absorb(tile, start, first);
      });
      team.run(pass.column_blocks(), [&](int64_t block, int) { pass.merge(block, start, rows); });
    }
    pass.write(stats);
  }
}
