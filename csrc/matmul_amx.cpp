// The matmul's inner loops on AMX. A tile register is 16 rows of 64 bytes: 16 lines by 16 words of the left operand,
// 16 words by 16 lines of the right one, or 16 by 16 float32 sums.
#include "matmul.h"

#if defined(LAMBERTLOSS_EMULATE)
#include "emulated_tiles.h"
#endif

namespace {

// On each thread, at each use: torch's own kernels load other shapes, and release the tiles.
void configure_tiles() {
  struct alignas(64) {
    uint8_t palette = 1, start_row = 0, reserved[14] = {};
    uint16_t row_bytes[16] = {};
    uint8_t rows[16] = {};
  } config;
  for (int tile = 0; tile < 8; ++tile) config.row_bytes[tile] = 64, config.rows[tile] = 16;
#if defined(LAMBERTLOSS_EMULATE)
  emulated::configure(config.row_bytes, config.rows);
#else
  asm volatile("ldtilecfg %0" ::"m"(config));  // names all 64 bytes, so that no store to them is dropped
#endif
}

// Memory that the next block needs, fetched into L2 a few lines at each step of this one.
struct Upcoming {
  const char* next;
  int lines_per_step;

  Upcoming(const float* data, int lines, int64_t steps)
      : next(reinterpret_cast<const char*>(data)),
        lines_per_step(int(std::min<int64_t>(8, ceil_div(lines * BLOCK_WORDS / STEP_WORDS, steps)))) {}

  void fetch() {
    for (int line = 0; line < lines_per_step; ++line, next += 64) __builtin_prefetch(next, 0, 2);
  }
};

constexpr int LEFT_STRIDE = BLOCK_WORDS * 4, PANEL_STRIDE = PANEL * 4;  // in bytes

template <bool BYTES>
inline void micro_kernel(const float* left, const float* right, int words, float* out, bool first,
                         Upcoming (&upcoming)[2]) {
  if (first) {
    _tile_zero(0);
    _tile_zero(1);
    _tile_zero(2);
    _tile_zero(3);
  } else {
    _tile_stream_loadd(0, out, PANEL_STRIDE);
    _tile_stream_loadd(1, out + 16, PANEL_STRIDE);
    _tile_stream_loadd(2, out + 16 * PANEL, PANEL_STRIDE);
    _tile_stream_loadd(3, out + 16 * PANEL + 16, PANEL_STRIDE);
  }
  for (int word = 0; word < words; word += STEP_WORDS) {
    _tile_loadd(4, left + word, LEFT_STRIDE);
    _tile_loadd(5, left + 16 * BLOCK_WORDS + word, LEFT_STRIDE);
    _tile_stream_loadd(6, right + word * PANEL, PANEL_STRIDE);  // the hint keeps the left lines in L1
    _tile_stream_loadd(7, right + word * PANEL + 16, PANEL_STRIDE);
    if (BYTES) {
      _tile_dpbssd(0, 4, 6);
      _tile_dpbssd(1, 4, 7);
      _tile_dpbssd(2, 5, 6);
      _tile_dpbssd(3, 5, 7);
    } else {
      _tile_dpbf16ps(0, 4, 6);
      _tile_dpbf16ps(1, 4, 7);
      _tile_dpbf16ps(2, 5, 6);
      _tile_dpbf16ps(3, 5, 7);
    }
    for (Upcoming& operand : upcoming) operand.fetch();
  }
  _tile_stored(0, out, PANEL_STRIDE);
  _tile_stored(1, out + 16, PANEL_STRIDE);
  _tile_stored(2, out + 16 * PANEL, PANEL_STRIDE);
  _tile_stored(3, out + 16 * PANEL + 16, PANEL_STRIDE);
}

template <bool BYTES>
void accumulate_as(const Packed& left, const Packed& right, const Tile& tile) {
  configure_tiles();
  for (int64_t block = 0; block < left.blocks(); ++block) {
    const auto [next_left, next_right] = next_blocks(left, right, tile, block);
    const int words = left.words_in(block);
    const int64_t steps = ceil_div(tile.rows, MICRO_ROWS) * ceil_div(tile.cols, PANEL) * (words / STEP_WORDS);
    Upcoming upcoming[2] = {{next_left, tile.rows, steps}, {next_right, tile.cols, steps}};
    asm volatile("" ::: "memory");  // GCC's tile intrinsics do not say which memory they touch
    for (int r = 0; r < tile.rows; r += MICRO_ROWS)
      for (int c = 0; c < tile.cols; c += PANEL)
        micro_kernel<BYTES>(left.at(block, tile.row + r), right.at(block, tile.col + c), words, tile.at(r, c),
                            block == 0, upcoming);
    asm volatile("" ::: "memory");
  }
  _tile_release();
}

}  // namespace

void accumulate(const Packed& left, const Packed& right, const Tile& tile) { accumulate_as<false>(left, right, tile); }

void accumulate_bytes(const Packed& left, const Packed& right, const Tile& tile) {
  accumulate_as<true>(left, right, tile);
}
