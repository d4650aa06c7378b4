// A cache-blocked matmul that hands each finished tile of float32 accumulators to an epilogue.
//
// The left operand is broadcast an element at a time and the right one is loaded as vectors. For logits the
// left is the weight and the right is the hidden states, so a lane is a token and softmax needs no shuffles.
#pragma once

#include <functional>

#include "memory.h"
#include "team.h"

#if defined(LAMBERTLOSS_AMX)
constexpr int MICRO_ROWS = 32, PANEL = 32;  // a micro-tile is 2 x 2 tile registers
constexpr int TILE_ROWS = 256, TILE_COLS = 256;
constexpr int BLOCK_WORDS = 256;  // depth of one pass over a tile: MICRO_ROWS lines of it stay in L1
constexpr int STEP_WORDS = 16;    // depth of one instruction
constexpr int LEFT_GROUP = 32;
#else
constexpr int MICRO_ROWS = 6, PANEL = (LANES == 16 ? 4 : 2) * LANES;  // a micro-tile fills the register file
constexpr int TILE_ROWS = 240, TILE_COLS = LANES == 16 ? 256 : 128;   // a tile stays in L2
constexpr int BLOCK_WORDS = LANES == 16 ? 64 : 256;  // depth of one pass over a tile: a panel of it fills half of L1
constexpr int STEP_WORDS = 1;
constexpr int LEFT_GROUP = 48;  // lines packed together: whole micro-tiles, and whole vectors
#endif
constexpr int VECTORS = PANEL / LANES;

// A packed word is one float, or the two bfloat16 that one dot-product lane consumes.
#if defined(LAMBERTLOSS_BF16_PAIRS)
constexpr int PER_WORD = 2;
#else
constexpr int PER_WORD = 1;
#endif
constexpr int BLOCK_DEPTH = BLOCK_WORDS * PER_WORD;

// What packing makes of a value.
inline Vec as_packed(Vec values) {
  return PER_WORD == 1 ? values : bits_as<Vec>(__builtin_convertvector(to_bfloat16(values), Bits) << 16);
}

// With 8-bit operands a word is four of them. Outside AMX the left ones must be unsigned, so they are stored plus an
// offset, and the sum over each run of words starts from what takes that off again.
constexpr int RUN_WORDS = 64;
#if defined(LAMBERTLOSS_AMX)
constexpr int LEFT_OFFSET = 0;
#elif defined(__AVX2__) && !defined(LAMBERTLOSS_VNNI)
#define LAMBERTLOSS_SHORT_SUMS  // a run is summed in 16 bits: rough.cpp keeps the operands small enough
constexpr int LEFT_OFFSET = 64;
#else
constexpr int LEFT_OFFSET = 128;
#endif

enum class Side { LEFT, RIGHT };
constexpr int group_of(Side side) { return side == Side::LEFT ? LEFT_GROUP : PANEL; }

enum class Sum { OVER_COLS, OVER_ROWS };  // which axis of the source the product contracts

// An operand in the order the micro-kernel reads it, zero-padded to whole micro-tiles.
// Left: [block][line][BLOCK_WORDS]. Right: [block][panel][word][PANEL].
class Packed {
 public:
  std::vector<int32_t> run_starts;  // [panel][run][PANEL], of a right operand in 8 bits

  void pack(Team& team, Side side, const Rows& source, Sum sum);
  // For a left operand that an epilogue fills. Its padding lines reach only outputs that nobody reads.
  void await_squares(int64_t lines, int64_t depth);

  // Stores a square of a left operand: a vector for each line, running along the depth.
  void put(int64_t line, int64_t depth, const Vec (&square)[LANES]) const {
    float* to = at(depth / BLOCK_DEPTH, line) + depth % BLOCK_DEPTH / PER_WORD;
    for (int i = 0; i < LANES; ++i, to += BLOCK_WORDS) {
      if (PER_WORD == 1) {
        store(to, square[i]);
        continue;
      }
      const Halves halves = to_bfloat16(square[i]);
      std::memcpy(to, &halves, sizeof halves);
    }
  }

  // For an operand that its caller fills, `words` deep.
  void resize(Side side, int64_t lines, int64_t words);

  int64_t lines() const { return lines_; }
  int64_t runs() const { return ceil_div(words_, RUN_WORDS); }
  int64_t blocks() const { return ceil_div(words_, BLOCK_WORDS); }
  int words_in(int64_t block) const { return int(std::min<int64_t>(BLOCK_WORDS, words_ - block * BLOCK_WORDS)); }
  float* at(int64_t block, int64_t line) const { return data_.get() + (block * padded_lines_ + line) * BLOCK_WORDS; }

 private:
  Buffer<float> data_;
  int64_t lines_ = 0, padded_lines_ = 0, words_ = 0;
};

struct Tile {
  int64_t row, col;  // of its first element in the product
  int rows, cols;
  float* data;  // [panel][TILE_ROWS][PANEL]

  float* at(int r, int c) const { return data + (c / PANEL * TILE_ROWS + r) * PANEL + c % PANEL; }
};

// The operands' blocks that follow this one. After a tile's last comes the first of the tile below, or to the right.
inline std::pair<const float*, const float*> next_blocks(const Packed& left, const Packed& right, const Tile& tile,
                                                         int64_t block) {
  if (block + 1 < left.blocks()) return {left.at(block + 1, tile.row), right.at(block + 1, tile.col)};
  if (tile.row + tile.rows < left.lines()) return {left.at(0, tile.row + tile.rows), right.at(0, tile.col)};
  return {left.at(0, 0), right.at(0, tile.col + tile.cols < right.lines() ? tile.col + tile.cols : 0)};
}

// Fills a tile with its part of the product: matmul_vectors.cpp or matmul_amx.cpp.
void accumulate(const Packed& left, const Packed& right, const Tile& tile);
// The same for 8-bit operands, as rough.cpp packs them. The tile then holds 32-bit integers.
void accumulate_bytes(const Packed& left, const Packed& right, const Tile& tile);

void add_product(const Matrix& sums, const Matrix& left, const Matrix& right, int64_t threads);  // as in api.h

class Multiplier {
 public:
  explicit Multiplier(Team& team) : team_(team), tiles_(size_t(team.size()) * TILE_ROWS * TILE_COLS) {}

  void multiply(const Packed& left, const Packed& right, const std::function<void(const Tile&)>& epilogue,
                decltype(accumulate)* fill = accumulate) {
    const int64_t down = ceil_div(left.lines(), TILE_ROWS), across = ceil_div(right.lines(), TILE_COLS);
    team_.run(down * across, [&](int64_t task, int thread) {
      const int64_t row = task % down * TILE_ROWS, col = task / down * TILE_COLS;
      const Tile tile{row, col, int(std::min<int64_t>(TILE_ROWS, left.lines() - row)),
                      int(std::min<int64_t>(TILE_COLS, right.lines() - col)),
                      tiles_.get() + size_t(thread) * TILE_ROWS * TILE_COLS};
      fill(left, right, tile);
      epilogue(tile);
    });
  }

 private:
  Team& team_;
  Buffer<float> tiles_;
};
