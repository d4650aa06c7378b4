// Each row of the weight keeps its tokens of highest priority while the logits stream past.
#pragma once

#include <array>
#include <mutex>
#include <stdexcept>

#include "head.h"

class ColumnSampler {
 public:
  ColumnSampler(const Head& head, const Tokens& tokens, const Columns& columns) : tokens_(tokens), columns_(columns) {
    if (columns.tokens && head.hidden.rows > TOKEN_BITS) throw std::length_error("too many tokens to number");
    for (int draw = 0; columns.tokens && draw < DRAWS; ++draw)
      offsets_[draw] = tokens.gather(columns.offsets + draw * head.hidden.rows, -INF);
  }

  // The order in which tiles arrive does not matter.
  void absorb(const Tile& tile, int64_t slab_start, int64_t first_token) {
    if (!columns_.tokens) return;
    const std::lock_guard<std::mutex> lock(locks_[tile.row / TILE_ROWS % locks_.size()]);
    const int64_t token = first_token + tile.col;
    for (int r = 0; r < tile.rows; ++r) {
      const int64_t row = slab_start + tile.row + r;
      const float* offsets = offsets_[draw_of(row)].data() + token;
      Slots slots(columns_, row);
      for (int c = 0; c < tile.cols; c += 64) {
        const Vec floor = splat(std::max(slots.lowest(), LOWEST_LOGIT));
        float priorities[64];
        uint64_t hits = 0;
        for (int lane = 0; lane < std::min(64, tile.cols - c); lane += LANES) {
          const Vec some = load(tile.at(r, c + lane)) + load(offsets + c + lane);
          store(priorities + lane, some);
          hits |= uint64_t(lanes_at_least(some, floor)) << lane;
        }
        for (; hits; hits &= hits - 1) {
          const int lane = __builtin_ctzll(hits);
          slots.insert(priorities[lane], tokens_.rows[token + c + lane]);
        }
      }
      slots.write();
    }
  }

 private:
  // One row's sorted list, in registers. A key is the priority as a double, with the token in the 29 bits that a float
  // leaves empty, so no two keys tie and an insertion is a minimum and a maximum.
  class Slots {
   public:
    Slots(const Columns& columns, int64_t row)
        : priorities_(columns.priorities + row * COLUMN_SLOTS), tokens_(columns.tokens + row * COLUMN_SLOTS) {
      for (int part = 0; part < PARTS; ++part) {
        const Keys wide = __builtin_convertvector(load<Floats>(priorities_ + part * WIDTH), Keys);
        keys_[part] = bits_as<Keys>(bits_as<Longs>(wide) | __builtin_convertvector(load<Ints>(tokens_ + part * WIDTH), Longs));
      }
    }

    float lowest() const { return float(bits_as<double>(bits_as<int64_t>(keys_[PARTS - 1][WIDTH - 1]) & ~TOKEN_BITS)); }

    void insert(float priority, int64_t token) {
      const Keys key = bits_as<double>(bits_as<int64_t>(double(priority)) | token) - Keys{};
#pragma GCC unroll 16
      for (int part = PARTS - 1; part >= 0; --part) {
        const Keys before = shift_in<Keys, Longs>(part ? keys_[part - 1] : key, keys_[part], std::make_integer_sequence<int, WIDTH>());
        const Keys moved = before < key ? before : key;
        keys_[part] = keys_[part] > moved ? keys_[part] : moved;
      }
    }

    void write() const {
      for (int part = 0; part < PARTS; ++part) {
        const Longs bits = bits_as<Longs>(keys_[part]);
        const Floats priorities = __builtin_convertvector(bits_as<Keys>(bits & ~TOKEN_BITS), Floats);
        const Ints tokens = __builtin_convertvector(bits & TOKEN_BITS, Ints);
        std::memcpy(priorities_ + part * WIDTH, &priorities, sizeof priorities);
        std::memcpy(tokens_ + part * WIDTH, &tokens, sizeof tokens);
      }
    }

   private:
    static constexpr int WIDTH = LANES / 2, PARTS = COLUMN_SLOTS / WIDTH;
    typedef double Keys __attribute__((vector_size(8 * WIDTH)));
    typedef int64_t Longs __attribute__((vector_size(8 * WIDTH)));
    typedef float Floats __attribute__((vector_size(4 * WIDTH)));
    typedef int32_t Ints __attribute__((vector_size(4 * WIDTH)));

    float* priorities_;
    int32_t* tokens_;
    Keys keys_[PARTS];
  };

  static constexpr int64_t TOKEN_BITS = (1 << 29) - 1;

  const Tokens& tokens_;
  const Columns& columns_;
  std::vector<float> offsets_[DRAWS];
  std::array<std::mutex, 16> locks_;
};
