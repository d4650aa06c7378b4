// The sample down each row of the head.
#include "chunk.h"

namespace {

// For each token, an entry's p over its q / eps.
std::vector<float> p_ratios_of(const Chunk& chunk, const RowDraw& draw, int64_t tokens) {
  std::vector<float> ratios(round_up(tokens, LANES));
  for (int64_t token = 0; token < tokens; ++token) {
    const bool has_target = chunk.head.targets[token] < chunk.head.weight.rows;
    const float odds = has_target ? std::exp(chunk.stats[token] - draw.log_rest[token]) : 0;
    ratios[token] = std::exp(draw.log_threshold[token] - draw.log_rest[token]) / (1 + odds);
  }
  return ratios;
}

// The rows of one tile. A lane is a token, so a row's tokens are sampled lane by lane, and within a lane in order.
class RowPicker {
 public:
  RowPicker(const Chunk& chunk, const RowDraw& draw, const Sample& sample, const std::vector<float>& p_ratios,
            int64_t tokens, int64_t tile)
      : chunk_(chunk), draw_(draw), sample_(sample), tile_(tile), groups_(int(ceil_div(tokens, LANES))),
        scratch_(4 * groups_), per_mass_(scratch_.get()), p_ratios_(per_mass_ + groups_),
        chances_(p_ratios_ + groups_), reaches_(chances_ + groups_) {
    for (int g = 0; g < groups_; ++g) {
      Vec gaps = splat(-INF);
      for (int64_t lane = 0, token = g * LANES; lane < LANES && token < tokens; ++lane, ++token)
        gaps[lane] = tile_stat(chunk, TOP, tile)[token] - draw.log_threshold[token];
      per_mass_[g] = vexp(gaps) * LEVEL_MASS;
      p_ratios_[g] = load(&p_ratios[g * LANES]);
    }
  }

  void sample(int r) {
    const int64_t row = tile_ * TILE_ROWS + r;
    if (draw_.expected[row] > sample_.slots) return;  // a common row, which gets the exact gradient
    const Vec totals = compute_chances(r, row);

    // Systematic sampling, from where the row's last chunk left off.
    float reach = draw_.phases[row] + draw_.expected[row], starts[LANES];
    for (int lane = 0; lane < LANES; ++lane) starts[lane] = reach, reach += totals[lane];
    draw_.expected[row] += reach - starts[0];
    if (!(draw_.expected[row] <= sample_.slots)) return;
    const Vec start = load(starts);
    IntVec passed = __builtin_convertvector(start, IntVec);
    // Noting the groups first spares a branch that cannot be predicted.
    int found = 0;
    for (int g = 0; g < groups_; ++g) {
      const IntVec now = __builtin_convertvector(start + reaches_[g], IntVec);
      const unsigned kept = lanes_above(now, passed);
      kept_[found] = g << 16 | kept;
      found += kept != 0;
      passed = now;
    }
    for (int i = 0; i < found; ++i)
      for (unsigned kept = kept_[i] & 0xffff; kept; kept &= kept - 1) keep(r, kept_[i] >> 16, __builtin_ctz(kept));
  }

  // The part of the next tile, and of the sample, that goes with row r.
  void fetch_ahead(int r) const {
    const uint16_t* next = levels_of(chunk_, tile_ + 1, 0) + r * groups_ * LANES;
    for (int i = 0; i < groups_ * LANES; i += 32) __builtin_prefetch(next + i, 0, 2);
    const int64_t row = std::min(tile_ * TILE_ROWS + r + 4, chunk_.head.weight.rows - 1);
    __builtin_prefetch(sample_.picks + row * sample_.slots + sample_.counts[row], 1);
    __builtin_prefetch(sample_.logs + row * sample_.slots + sample_.counts[row], 1);
  }

 private:
  // Fills the chances, min(1, q / eps + quota * p), and their running sums by lane. Returns the last of those.
  Vec compute_chances(int r, int64_t row) {
    const uint16_t* levels = levels_of(chunk_, tile_, 0) + r * LANES;
    Vec *chances = chances_, *reaches = reaches_, masses = {}, reach = {};
    const Vec *per_mass = per_mass_, *p_ratios = p_ratios_;
    const int groups = groups_;
    for (int g = 0; g < groups; ++g) {
      chances[g] = masses_at(levels + g * LANES * TILE_ROWS) * per_mass[g];
      masses += chances[g] * p_ratios[g];
    }
    draw_.masses[row] += sum_of(masses);
    const float quota = ROW_ENTRIES * *draw_.share / std::max(draw_.masses[row], LEAST_ROW_MASS);
    for (int g = 0; g < groups; ++g) {
      chances[g] = at_most(chances[g] * (quota * p_ratios[g] + 1.f), splat(1));
      reaches[g] = reach += chances[g];
    }
    return reach;
  }

  void keep(int r, int group, int lane) const {
    const int64_t row = tile_ * TILE_ROWS + r, token = group * LANES + lane;
    if (sample_.counts[row] == sample_.slots) return;
    const int64_t slot = row * sample_.slots + sample_.counts[row]++;
    const float top = tile_stat(chunk_, TOP, tile_)[token], logsumexp = chunk_.stats[chunk_.head.hidden.rows + token];
    const float log_q = top - logsumexp + gap_of(levels_of(chunk_, tile_, token)[r * LANES]);
    sample_.picks[slot] = int32_t(draw_.tokens[token]);
    sample_.logs[slot] = logs_of(log_q, quick_log<float, int32_t>(chances_[group][lane]));
  }

  const Chunk& chunk_;
  const RowDraw& draw_;
  const Sample& sample_;
  const int64_t tile_;
  const int groups_;
  const Buffer<Vec> scratch_;
  Vec *const per_mass_, *const p_ratios_, *const chances_, *const reaches_;  // by group of tokens
  std::vector<unsigned> kept_ = std::vector<unsigned>(groups_);
};

}  // namespace

void sample_rows(const Chunk& chunk, const RowDraw& draw, const Sample& sample) {
  constexpr int64_t TILES_PER_TASK = 8;
  const Tokens tokens(chunk.head);
  if (!tokens.count) return;
  Team team(useful_threads(chunk.head, tokens));
  prefer_huge_pages(sample.picks, chunk.head.weight.rows * sample.slots * sizeof *sample.picks, team);
  prefer_huge_pages(sample.logs, chunk.head.weight.rows * sample.slots * sizeof *sample.logs, team);
  const std::vector<float> p_ratios = p_ratios_of(chunk, draw, tokens.count);
  team.run(ceil_div(tiles_of(chunk), TILES_PER_TASK), [&](int64_t task, int) {
    for (int64_t tile = task * TILES_PER_TASK; tile < std::min(tiles_of(chunk), (task + 1) * TILES_PER_TASK); ++tile) {
      RowPicker picker(chunk, draw, sample, p_ratios, tokens.count, tile);
      for (int r = 0; r < rows_in(chunk, tile); ++r) {
        picker.fetch_ahead(r);
        picker.sample(r);
      }
    }
  });
}
