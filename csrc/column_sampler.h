// Each row of the weight keeps its tokens of highest priority while the logits stream past.
#pragma once

#include <array>
#include <mutex>

#include "head.h"

class ColumnSampler {
 public:
  ColumnSampler(const Head& head, const Tokens& tokens, const Columns& columns) : tokens_(tokens), columns_(columns) {
    for (int draw = 0; columns.tokens && draw < DRAWS; ++draw)
      offsets_[draw] = tokens.gather(columns.offsets + draw * head.hidden.rows, -INF);
  }

  // Ties go to the earlier token, so the order in which tiles arrive does not matter.
  void absorb(const Tile& tile, int64_t slab_start, int64_t first_token) {
    if (!columns_.tokens) return;
    const std::lock_guard<std::mutex> lock(locks_[tile.row / TILE_ROWS % locks_.size()]);
    const int64_t token = first_token + tile.col;
    for (int r = 0; r < tile.rows; ++r) {
      const int64_t row = slab_start + tile.row + r;
      const float* offsets = offsets_[draw_of(row)].data() + token;
      Slots slots(columns_, row);
      for (int c = 0; c < tile.cols; c += 64) {
        const Vec floor = splat(std::max(slots.priorities[PARTS - 1][LANES - 1], LOWEST_LOGIT));
        float priorities[64];
        uint64_t hits = 0;
        for (int lane = 0; lane < std::min(64, tile.cols - c); lane += LANES) {
          const Vec some = load(tile.at(r, c + lane)) + load(offsets + c + lane);
          store(priorities + lane, some);
          hits |= uint64_t(lanes_at_least(some, floor)) << lane;
        }
        for (; hits; hits &= hits - 1) {
          const int lane = __builtin_ctzll(hits);
          slots.insert(priorities[lane], int32_t(tokens_.rows[token + c + lane]));
        }
      }
      slots.write(columns_, row);
    }
  }

 private:
  static constexpr int PARTS = COLUMN_SLOTS / LANES;

  // One row's sorted list, in registers.
  struct Slots {
    Vec priorities[PARTS];
    IntVec tokens[PARTS];

    Slots(const Columns& columns, int64_t row) {
      for (int part = 0; part < PARTS; ++part) {
        priorities[part] = load(columns.priorities + row * COLUMN_SLOTS + part * LANES);
        tokens[part] = load<IntVec>(columns.tokens + row * COLUMN_SLOTS + part * LANES);
      }
    }

    void write(const Columns& columns, int64_t row) const {
      for (int part = 0; part < PARTS; ++part) {
        store(columns.priorities + row * COLUMN_SLOTS + part * LANES, priorities[part]);
        store(columns.tokens + row * COLUMN_SLOTS + part * LANES, bits_as<Vec>(tokens[part]));
      }
    }

    // With no branch: each slot keeps its entry, takes the new one, or takes that of the slot before it.
    void insert(float priority, int32_t token) {
      constexpr std::make_integer_sequence<int, LANES> lanes;
      const Vec new_priority = splat(priority);
      const IntVec new_token = token + IntVec{};
      auto ahead = [&](Vec p, IntVec t) { return (p > new_priority) | ((p == new_priority) & (t < new_token)); };
#pragma GCC unroll 8
      for (int part = PARTS - 1; part >= 0; --part) {
        const Vec p = shift_in(part ? priorities[part - 1] : splat(INF), priorities[part], lanes);
        const IntVec t = shift_in(part ? tokens[part - 1] : IntVec{}, tokens[part], lanes);
        const IntVec stays = ahead(priorities[part], tokens[part]), follows = ahead(p, t);
        priorities[part] = stays ? priorities[part] : follows ? new_priority : p;
        tokens[part] = stays ? tokens[part] : follows ? new_token : t;
      }
    }
  };

  const Tokens& tokens_;
  const Columns& columns_;
  std::vector<float> offsets_[DRAWS];
  std::array<std::mutex, 16> locks_;
};
