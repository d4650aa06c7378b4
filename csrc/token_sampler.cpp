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
        const float log_q = top[lane] - logsumexp[lane] + gap_of(levels[r * LANES + lane]);
        sample.picks[slot] = int32_t(tile * TILE_ROWS + r);
        sample.logs[slot] = logs_of(log_q, std::log(chance[lane]));
      }
    }
  }
  for (int lane = 0; lane < lanes; ++lane) sample.counts[draw.lines[token + lane]] = counts[lane];
}

// Turns each row's product into its logit, in place.
void compute_logits(const Head& head, int64_t token, std::vector<Term>& terms) {
  std::vector<float> state(head.hidden.cols);
  read_row(head.hidden, token, state.data());
  dot_terms(head.weight, state.data(), terms);
  for (Term& term : terms)
    term.factor = transform(head, splat(term.factor), term.row, splat(head.inverse_temperature[token])).value[0];
}

// A sum over all rough logits, plus (true - rough) / chance for the kept ones, is an unbiased estimate of the true sum.
void correct_token(const Chunk& chunk, const TokenDraw& draw, const Sample& sample, int64_t token) {
  const Head& head = chunk.head;
  const int64_t n = head.hidden.rows, line = draw.lines[token], count = sample.counts[line];
  const int32_t* picks = sample.picks + line * sample.slots;
  auto level_at = [&](int64_t row) { return levels_of(chunk, row / TILE_ROWS, token) + row % TILE_ROWS * LANES; };
  auto top_at = [&](int64_t row) { return tile_stat(chunk, TOP, row / TILE_ROWS) + token; };
  std::vector<Term> logits;
  for (int64_t i = 0; i < count; ++i) {
    logits.push_back({picks[i], 0});
    __builtin_prefetch(level_at(picks[i]), 0, 2);
    __builtin_prefetch(top_at(picks[i]), 0, 2);
  }
  const bool has_target = head.targets[token] < head.weight.rows;
  if (has_target) logits.push_back({int32_t(head.targets[token]), 0});
  compute_logits(head, token, logits);
  if (has_target) chunk.stats[token] = logits.back().factor;
  if (!count) return;

  // Logits are taken about the rough logsumexp, so that the rough masses sum to 1 and their moment is -entropy.
  float &logsumexp = chunk.stats[n + token], &entropy = chunk.stats[2 * n + token];
  const float rough = logsumexp;
  float excess = 0;
  for (int64_t i = 0; i < count; ++i) excess = std::max(excess, logits[i].factor - rough);
  double mass = 0, moment = 0, mass_left = 1, moment_left = -entropy;
  std::vector<float> chances(count);
  for (int64_t i = 0; i < count; ++i) {
    const auto [row, logit] = logits[i];
    const float top = *top_at(row);
    uint16_t& level = *level_at(row);
    chances[i] = std::min(mass_of(level) * SAFE_MASS * std::exp(top - draw.log_threshold[token]), 1.f);
    const double rough_mass = mass_of(level) * LEVEL_MASS * std::exp(top - rough) / chances[i];
    const double true_mass = std::exp(logit - rough - excess) / chances[i];
    mass_left -= rough_mass;
    moment_left -= rough_mass * (top - rough + gap_of(level));
    mass += true_mass;
    moment += true_mass * (logit - rough);
    if (chances[i] == 1) level = uint16_t(std::min(level_bits(splat(logit - top))[0] - ROUNDER, 65535.f));
  }
  // The clamps matter only where the rough logits are far off.
  const double scale = std::exp(-double(excess));
  mass = std::max(mass + std::max(mass_left * scale, -mass / 2), 1e-30);
  moment += moment_left * scale;
  logsumexp = float(rough + (excess + std::log(mass)));
  entropy = float(std::clamp(excess + std::log(mass) - moment / mass, 0., std::log(double(head.weight.rows))));
  for (int64_t i = 0; i < count; ++i)
    sample.logs[line * sample.slots + i] = logs_of(logits[i].factor - logsumexp, std::log(chances[i]));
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
