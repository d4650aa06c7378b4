// The matmul's inner loops on vector registers.
#include "matmul.h"

namespace {

inline Vec multiply_add(Vec sum, Vec left, Vec right) {
#if defined(LAMBERTLOSS_EMULATE)
  // Lets a processor without the instruction test everything around it.
  auto first = [](Vec pairs) { return bits_as<Vec>(bits_as<IntVec>(pairs) << 16); };
  auto second = [](Vec pairs) { return bits_as<Vec>(bits_as<IntVec>(pairs) & ~0xffff); };
  return sum + second(left) * second(right) + first(left) * first(right);
#elif defined(LAMBERTLOSS_BF16_PAIRS)
  return _mm512_dpbf16_ps(sum, (__m512bh)left, (__m512bh)right);
#elif defined(__FMA__) && defined(__x86_64__)
  // Left to itself, the compiler moves sums between registers, and this loop is short of issue slots.
  asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(left), "v"(right));
  return sum;
#else
  return sum + left * right;
#endif
}

inline Vec broadcast(const float* word) {
#if defined(__AVX512F__)
  return _mm512_set1_ps(*word);  // a pure move: the word may be a bfloat16 pair
#else
  return splat(*word);
#endif
}

constexpr int WORDS_PER_PREFETCH = 4;

// Each block sums from zero and is then added to the tile, which also keeps rounding errors short.
// `upcoming` is memory that the next block will need: fetching it meanwhile hides the slow caches.
__attribute__((always_inline)) inline void micro_kernel(const float* left, const float* right, int words, float* out,
                                                        bool first, const char* upcoming, int upcoming_step) {
  Vec sums[MICRO_ROWS][VECTORS] = {};
  auto step = [&](int word) {
    Vec rights[VECTORS];
#pragma GCC unroll 4
    for (int v = 0; v < VECTORS; ++v) rights[v] = load(right + word * PANEL + v * LANES);
#pragma GCC unroll 6
    for (int r = 0; r < MICRO_ROWS; ++r) {
      const Vec value = broadcast(left + r * BLOCK_WORDS + word);
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; ++v) sums[r][v] = multiply_add(sums[r][v], value, rights[v]);
    }
  };
  const char* tile_line = reinterpret_cast<const char*>(out);
  for (; words >= WORDS_PER_PREFETCH; words -= WORDS_PER_PREFETCH) {
    __builtin_prefetch(upcoming, 0, 2);
    __builtin_prefetch(tile_line);
    if (LANES == 16) __builtin_prefetch(tile_line + 64);
    upcoming += upcoming_step;
    tile_line += MICRO_ROWS * PANEL * 4 * WORDS_PER_PREFETCH / BLOCK_WORDS;
#pragma GCC unroll 4
    for (int word = 0; word < WORDS_PER_PREFETCH; ++word) step(word);
    left += WORDS_PER_PREFETCH;
    right += WORDS_PER_PREFETCH * PANEL;
  }
  for (int word = 0; word < words; ++word) step(word);
#pragma GCC unroll 24
  for (int i = 0; i < VECTORS * MICRO_ROWS; ++i) {
    const Vec sum = sums[i / VECTORS][i % VECTORS];
    store(out + i * LANES, first ? sum : sum + load(out + i * LANES));
  }
}

}  // namespace

void accumulate(const Packed& left, const Packed& right, const Tile& tile) {
  constexpr int PREFETCHES = BLOCK_WORDS / WORDS_PER_PREFETCH;
  const int row_steps = int(ceil_div(tile.rows, MICRO_ROWS)), panels = int(ceil_div(tile.cols, PANEL));
  // Alternate micro-kernels fetch the left and the right operand, an equal share each.
  const int shares = std::max(1, row_steps * panels / 2);
  const int steps[2] = {int(std::min<int64_t>(64, ceil_div(tile.rows * BLOCK_WORDS * 4, shares * PREFETCHES))),
                        int(std::min<int64_t>(64, ceil_div(tile.cols * BLOCK_WORDS * 4, shares * PREFETCHES)))};
  for (int64_t block = 0; block < left.blocks(); ++block) {
    // After the last block comes the first one of the next tile, which most likely lies below this one.
    const bool last = block + 1 == left.blocks();
    const char* upcoming[2] = {
        reinterpret_cast<const char*>(last ? left.at(0, tile.row + tile.rows) : left.at(block + 1, tile.row)),
        reinterpret_cast<const char*>(right.at(last ? 0 : block + 1, tile.col))};
    const int words = left.words_in(block);
    const char *fetch = upcoming[0], *other_fetch = upcoming[1];
    int step = steps[0], other_step = steps[1];
    for (int c = 0; c < tile.cols; c += PANEL) {
      const float *lines = left.at(block, tile.row), *panel = right.at(block, tile.col + c);
      float* out = tile.at(0, c);
      for (int r = 0; r < row_steps; ++r, lines += MICRO_ROWS * BLOCK_WORDS, out += MICRO_ROWS * PANEL) {
        micro_kernel(lines, panel, words, out, block == 0, fetch, step);
        fetch += step * PREFETCHES;
        std::swap(fetch, other_fetch);
        std::swap(step, other_step);
      }
    }
  }
}
