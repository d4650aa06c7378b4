// The sample along each token, and the correction of rough logits from it.
#include "chunk.h"
#include "gathers.h"

namespace {

// An entry's chance, over the mass of its level.
inline Vec chance_per_mass(Vec top, Vec log_threshold) { return vexp(top - log_threshold) * SAFE_MASS; }

inline Vec fraction_of(Vec x) { return x - __builtin_convertvector(__builtin_convertvector(x, IntVec), Vec); }

// Systematic sampling, one token a lane: an entry is kept where the running sum of chances passes a whole number.
void sample_lanes(const Chunk& chunk, const TokenDraw& draw, const Sample& sample, int64_t token, int lanes) {
  Vec log_threshold = splat(INF), phase = {};
  for (int lane = 0; lane < lanes; ++lane) {
    log_threshold[lane] = draw.log_threshold[token + lane];
    phase[lane] = draw.phases[token + lane];
  }
  const float* logsumexp = chunk.stats + chunk.head.hidden.rows + token;
  const unsigned live = (1u << lanes) - 1;
  const Vec one = splat(1);
  int32_t counts[LANES] = {};
  for (int64_t tile = 0; tile < tiles_of(chunk); ++tile) {
    const Vec top = load(tile_stat(chunk, TOP, tile) + token), per_mass = chance_per_mass(top, log_threshold);
    // The tile's mass is a little over its chances' sum, so it tells whether anything here can be kept.
    Vec reach = phase, next = one;
    phase += per_mass * load(tile_stat(chunk, MASS, tile) + token) * (1.002f / SAFE_MASS);
    const bool may_keep = lanes_at_least(phase, one) & live;
    phase = fraction_of(phase);
    if (!may_keep) continue;
    const uint16_t* levels = levels_of(chunk, tile, token);
    for (int r = 0, rows = rows_in(chunk, tile); r < rows; ++r) {
      __builtin_prefetch(levels + r * LANES + chunk.stride * TILE_ROWS, 0, 2);
      const Vec chance = at_most(masses_at(levels + r * LANES) * per_mass, one);
      reach += chance;
      unsigned kept = lanes_at_least(reach, next) & live;
      if (!kept) continue;
      next = reach >= next ? next + one : next;
      for (; kept; kept &= kept - 1) {
        const int lane = __builtin_ctz(kept);
        if (counts[lane] == sample.slots) continue;
        const int64_t slot = draw.lines[token + lane] * sample.slots + counts[lane]++;
        const uint16_t level = levels[r * LANES + lane];
        sample.picks[slot] = int32_t(tile * TILE_ROWS + r);
        if (chunk.weight.steps)
          sample.logs[slot] = {int16_t(level), 0};  // until `correct` replaces it
        else
          sample.logs[slot] = logs_of(top[lane] - logsumexp[lane] + gap_of(level), quick_log<float, int32_t>(chance[lane]));
      }
    }
  }
  for (int lane = 0; lane < lanes; ++lane) sample.counts[draw.lines[token + lane]] = counts[lane];
}

// A token's own part of a chunk's stats and of the sample.
struct Line {
  float &target_logit, &logsumexp, &entropy, &largest;
  const int64_t count;
  const int32_t* picks;
  Logs* logs;
};

Line line_of(const Chunk& chunk, const TokenDraw& draw, const Sample& sample, int64_t token) {
  const int64_t tokens = chunk.head.hidden.rows, line = draw.lines[token];
  float* stats = chunk.stats + token;
  return {stats[0], stats[tokens], stats[2 * tokens], stats[3 * tokens],
          sample.counts[line], sample.picks + line * sample.slots, sample.logs + line * sample.slots};
}

// A token's kept entries, in whole vectors. Logits and tops are less the rough logsumexp, so that the rough masses sum
// to 1 and their moment is -entropy.
struct Kept {
  std::vector<float> logits, tops, levels, log_chances;
  float target_logit = 0;
  explicit Kept(int64_t count) : logits(count + LANES, -INF), tops(logits), levels(count + LANES), log_chances(levels) {}
};

// Step 1: the true logits of the kept entries and of the target, beside what was held of the rough ones.
Kept gather_kept(const Chunk& chunk, const Line& line, int64_t token) {
  const Head& head = chunk.head;
  const bool has_target = head.targets[token] < head.weight.rows;
  std::vector<Term> products(line.count + has_target);
  for (int64_t i = 0; i < line.count; ++i) products[i].row = line.picks[i];
  if (has_target) products.back().row = int32_t(head.targets[token]);
  std::vector<float> state(head.hidden.cols);
  read_row(head.hidden, token, state.data());
  dot_terms(head.weight, state.data(), products);
  auto logit_of = [&](Term term) {
    return transform(head, splat(term.factor), term.row, splat(head.inverse_temperature[token])).value[0];
  };

  Kept kept(line.count);
  kept.target_logit = has_target ? logit_of(products.back()) : line.target_logit;
  const float centre = line.logsumexp, *tops = tile_stat(chunk, TOP, 0) + token;
  for (int64_t i = 0; i < line.count; ++i) {
    kept.logits[i] = logit_of(products[i]) - centre;
    kept.tops[i] = tops[line.picks[i] / TILE_ROWS * chunk.stride] - centre;
    kept.levels[i] = uint16_t(line.logs[i].q);
  }
  return kept;
}

struct Estimate {
  double correction;  // of the logsumexp
  double entropy;
  float largest;  // of the kept logits
};

// Step 2: a sum over all rough logits, plus (true - rough) / chance for the kept ones, is an unbiased estimate of the
// true sum. This also fills in the entries' log_chances.
Estimate estimate_sums(const Line& line, float log_threshold, Kept& kept) {
  const Vec lowest = splat(-1e4f), least_chance = splat(1e-20f);  // keep 0 * inf and 0 / 0 out of the padding
  const float largest = *std::max_element(kept.logits.begin(), kept.logits.end());
  const float excess = std::max(0.f, largest);  // taken off the true logits, so that none overflows
  const float chance_per_unit = SAFE_MASS * std::exp(line.logsumexp - log_threshold) / LEVEL_SCALE;
  double mass = 0, moment = 0, mass_left = 1, moment_left = -line.entropy;
  for (int64_t i = 0; i < line.count; i += LANES) {
    const Vec logits = at_least(load(&kept.logits[i]), lowest), top = at_least(load(&kept.tops[i]), lowest);
    const Vec levels = load(&kept.levels[i]);
    const Vec units = mass_of(bits_as<Bits>(levels + ROUNDER)) * LEVEL_SCALE * vexp(top);
    const Vec chances = at_least(at_most(units * chance_per_unit, splat(1)), least_chance);
    const Vec rough_masses = units * (LEVEL_MASS / LEVEL_SCALE) / chances, masses = vexp(logits - excess) / chances;
    mass_left -= sum_of(rough_masses);
    moment_left -= sum_of(rough_masses * (top + gap_of(levels)));
    mass += sum_of(masses);
    moment += sum_of(masses * logits);
    store(&kept.log_chances[i], quick_log<Vec, IntVec>(chances));
  }
  // The clamps matter only where the rough logits are far off.
  const double scale = std::exp(-double(excess));
  mass = std::max(mass + std::max(mass_left * scale, -mass / 2), 1e-30);
  moment += moment_left * scale;
  const double correction = excess + std::log(mass);
  return {correction, correction - moment / mass, largest};
}

// Step 3: the stats, the sample, and the levels of the entries that were sure to be kept, which the rows' sample reads.
void write_back(const Chunk& chunk, const Line& line, int64_t token, const Kept& kept, const Estimate& estimate) {
  line.logsumexp = float(line.logsumexp + estimate.correction);
  line.entropy = float(std::clamp(estimate.entropy, 0., std::log(double(chunk.head.weight.rows))));
  for (int64_t i = 0; i < line.count; ++i) {
    line.logs[i] = logs_of(kept.logits[i] - float(estimate.correction), kept.log_chances[i]);
    if (kept.log_chances[i] < 0) continue;
    const float level = level_bits(splat(kept.logits[i] - kept.tops[i]))[0] - ROUNDER;
    const int32_t row = line.picks[i];
    levels_of(chunk, row / TILE_ROWS, token)[row % TILE_ROWS * LANES] = uint16_t(std::min(HIGHEST_LEVEL, level));
  }
}

void correct_token(const Chunk& chunk, const TokenDraw& draw, const Sample& sample, int64_t token) {
  const Line line = line_of(chunk, draw, sample, token);
  Kept kept = gather_kept(chunk, line, token);
  line.target_logit = kept.target_logit;
  if (!line.count) return;
  const Estimate estimate = estimate_sums(line, draw.log_threshold[token], kept);
  const bool largest_was_kept = line.largest >= draw.log_threshold[token];
  if (largest_was_kept) line.largest = line.logsumexp + estimate.largest;
  write_back(chunk, line, token, kept, estimate);
}

}  // namespace

void sample_tokens(const Chunk& chunk, const TokenDraw& draw, const Sample& sample) {
  const Tokens tokens(chunk.head);
  Team team(useful_threads(chunk.head, tokens));
  team.run(ceil_div(tokens.count, LANES), [&](int64_t group, int) {
    sample_lanes(chunk, draw, sample, group * LANES, int(std::min<int64_t>(LANES, tokens.count - group * LANES)));
  });
}

void correct(const Chunk& chunk, const TokenDraw& draw, const Sample& sample) {
  const Tokens tokens(chunk.head);
  Team team(useful_threads(chunk.head, tokens));
  // Tokens that share cache lines of levels stay on one thread.
  team.run(ceil_div(tokens.count, LANES), [&](int64_t group, int) {
    for (int64_t token = group * LANES; token < std::min(tokens.count, (group + 1) * LANES); ++token)
      correct_token(chunk, draw, sample, token);
  });
}
