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

// A token's kept entries, in whole vectors.
struct Kept {
  std::vector<float> logits, tops, levels, log_chances;
  explicit Kept(int64_t count) : logits(count + LANES, -INF), tops(logits), levels(count + LANES), log_chances(levels) {}
};

// A sum over all rough logits, plus (true - rough) / chance for the kept ones, is an unbiased estimate of the true sum.
void correct_token(const Chunk& chunk, const TokenDraw& draw, const Sample& sample, int64_t token) {
  const Head& head = chunk.head;
  const int64_t n = head.hidden.rows, line = draw.lines[token], count = sample.counts[line];
  const int32_t* picks = sample.picks + line * sample.slots;
  Logs* logs = sample.logs + line * sample.slots;
  const bool has_target = head.targets[token] < head.weight.rows;
  std::vector<Term> products(count + has_target);
  for (int64_t i = 0; i < count; ++i) products[i].row = picks[i];
  if (has_target) products.back().row = int32_t(head.targets[token]);
  std::vector<float> state(head.hidden.cols);
  read_row(head.hidden, token, state.data());
  dot_terms(head.weight, state.data(), products);
  auto logit_of = [&](Term term) {
    return transform(head, splat(term.factor), term.row, splat(head.inverse_temperature[token])).value[0];
  };
  if (has_target) chunk.stats[token] = logit_of(products.back());
  if (!count) return;

  // Logits are taken about the rough logsumexp, so that the rough masses sum to 1 and their moment is -entropy.
  float &logsumexp = chunk.stats[n + token], &entropy = chunk.stats[2 * n + token];
  const float centre = logsumexp;
  Kept kept(count);
  float excess = 0;
  const float* tops = tile_stat(chunk, TOP, 0) + token;
  for (int64_t i = 0; i < count; ++i) {
    kept.logits[i] = logit_of(products[i]) - centre;
    kept.tops[i] = tops[picks[i] / TILE_ROWS * chunk.stride] - centre;
    kept.levels[i] = uint16_t(logs[i].q);
    excess = std::max(excess, kept.logits[i]);
  }
  if (float& largest = chunk.stats[3 * n + token]; largest >= draw.log_threshold[token])  // so that one was kept
    largest = centre + *std::max_element(kept.logits.begin(), kept.logits.end());
  double mass = 0, moment = 0, mass_left = 1, moment_left = -entropy;
  const float per_threshold = SAFE_MASS * std::exp(centre - draw.log_threshold[token]);
  for (int64_t i = 0; i < count; i += LANES) {
    const Vec logits = at_least(load(&kept.logits[i]), splat(-1e4f)), top = at_least(load(&kept.tops[i]), splat(-1e4f));
    const Vec levels = load(&kept.levels[i]), unit = mass_of(bits_as<Bits>(levels + ROUNDER)) * 0x1p71f * vexp(top);
    const Vec chances = at_least(at_most(unit * (per_threshold / 0x1p71f), splat(1)), splat(1e-20f));
    const Vec rough_masses = unit * (LEVEL_MASS / 0x1p71f) / chances, masses = vexp(logits - excess) / chances;
    mass_left -= sum_of(rough_masses);
    moment_left -= sum_of(rough_masses * (top + (levels - TOP_LEVEL) * (1 / LEVELS_PER_NAT)));
    mass += sum_of(masses);
    moment += sum_of(masses * logits);
    store(&kept.log_chances[i], quick_log<Vec, IntVec>(chances));
  }
  // The clamps matter only where the rough logits are far off.
  const double scale = std::exp(-double(excess));
  mass = std::max(mass + std::max(mass_left * scale, -mass / 2), 1e-30);
  moment += moment_left * scale;
  const double correction = excess + std::log(mass);
  logsumexp = float(centre + correction);
  entropy = float(std::clamp(correction - moment / mass, 0., std::log(double(head.weight.rows))));
  for (int64_t i = 0; i < count; ++i) {
    logs[i] = logs_of(kept.logits[i] - float(correction), kept.log_chances[i]);
    if (kept.log_chances[i] < 0) continue;
    const float level = level_bits(splat(kept.logits[i] - kept.tops[i]))[0] - ROUNDER;  // for the rows' sample
    levels_of(chunk, picks[i] / TILE_ROWS, token)[picks[i] % TILE_ROWS * LANES] = uint16_t(std::min(65535.f, level));
  }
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
