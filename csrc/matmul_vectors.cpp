// The matmul's inner loops on vector registers.
#include "matmul.h"

namespace {

inline Vec multiply_add(Vec sum, Vec left, Vec right) {
#if defined(LAMBERTLOSS_BF16_PAIRS) && defined(LAMBERTLOSS_EMULATE)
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

// Adds each lane's four products of an unsigned byte on the left with a signed one on the right.
inline IntVec multiply_add_bytes(IntVec sum, IntVec left, IntVec right) {
#if defined(LAMBERTLOSS_SHORT_SUMS)
  IntVec pairs;  // two 16-bit sums a lane
  asm("vpmaddubsw %3, %2, %1\n vpaddw %1, %0, %0" : "+v"(sum), "=&v"(pairs) : "v"(left), "v"(right));
#elif defined(LAMBERTLOSS_VNNI) && !defined(LAMBERTLOSS_EMULATE)
  asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(left), "v"(right));
#else
  for (int shift = 0; shift < 32; shift += 8)
    sum += (left >> shift & 0xff) * (bits_as<IntVec>(bits_as<Bits>(right) << (24 - shift)) >> 24);
#endif
  return sum;
}

inline IntVec whole_sums(IntVec sums) {
#if defined(LAMBERTLOSS_SHORT_SUMS) && defined(__AVX512F__)
  return (IntVec)_mm512_madd_epi16((__m512i)sums, _mm512_set1_epi16(1));
#elif defined(LAMBERTLOSS_SHORT_SUMS)
  return (IntVec)_mm256_madd_epi16((__m256i)sums, _mm256_set1_epi16(1));
#else
  return sums;
#endif
}

inline Vec broadcast(const float* word) {
#if defined(__AVX512F__)
  return _mm512_set1_ps(*word);  // a pure move: the word may be a bfloat16 pair
#else
  return splat(*word);
#endif
}

// The two kinds of operand. Each sums a run of words in registers, and then adds it to the tile.
struct Floats {
  using Sum = Vec;
  static constexpr int RUN = BLOCK_WORDS;  // sums that start from zero also keep rounding errors short
  static Vec start(const int32_t*) { return Vec{}; }
  static Vec add(Vec sum, Vec left, Vec right) { return multiply_add(sum, left, right); }
  static Vec finish(Vec sum) { return sum; }
};

struct Bytes {
  using Sum = IntVec;
  static constexpr int RUN = RUN_WORDS;
  static IntVec start(const int32_t* starts) { return load<IntVec>(starts); }
  static IntVec add(IntVec sum, Vec left, Vec right) { return multiply_add_bytes(sum, (IntVec)left, (IntVec)right); }
  static IntVec finish(IntVec sum) { return whole_sums(sum); }
};

constexpr int WORDS_PER_PREFETCH = 4;

// `upcoming` is memory that the next block will need: fetching it meanwhile hides the slow caches.
template <class Kind>
__attribute__((always_inline)) inline void micro_kernel(const float* left, const float* right, const int32_t* starts,
                                                        int words, float* out, bool first, const char* upcoming,
                                                        int upcoming_step) {
  using Sum = typename Kind::Sum;
  Sum sums[MICRO_ROWS][VECTORS];
#pragma GCC unroll 24
  for (int i = 0; i < VECTORS * MICRO_ROWS; ++i) sums[i / VECTORS][i % VECTORS] = Kind::start(starts + i % VECTORS * LANES);
  auto step = [&](int word) {
    Vec rights[VECTORS];
#pragma GCC unroll 4
    for (int v = 0; v < VECTORS; ++v) rights[v] = load(right + word * PANEL + v * LANES);
#pragma GCC unroll 6
    for (int r = 0; r < MICRO_ROWS; ++r) {
      const Vec value = broadcast(left + r * BLOCK_WORDS + word);
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; ++v) sums[r][v] = Kind::add(sums[r][v], value, rights[v]);
    }
  };
  const char* tile_line = reinterpret_cast<const char*>(out);
  for (; words >= WORDS_PER_PREFETCH; words -= WORDS_PER_PREFETCH) {
    __builtin_prefetch(upcoming, 0, 2);
    __builtin_prefetch(tile_line);
    if (LANES == 16) __builtin_prefetch(tile_line + 64);
    upcoming += upcoming_step;
    tile_line += MICRO_ROWS * PANEL * 4 * WORDS_PER_PREFETCH / Kind::RUN;
#pragma GCC unroll 4
    for (int word = 0; word < WORDS_PER_PREFETCH; ++word) step(word);
    left += WORDS_PER_PREFETCH;
    right += WORDS_PER_PREFETCH * PANEL;
  }
  for (int word = 0; word < words; ++word) step(word);
#pragma GCC unroll 24
  for (int i = 0; i < VECTORS * MICRO_ROWS; ++i) {
    const Sum sum = Kind::finish(sums[i / VECTORS][i % VECTORS]);
    store(out + i * LANES, (Vec)(first ? sum : sum + load<Sum>(out + i * LANES)));
  }
}

template <class Kind>
void accumulate_as(const Packed& left, const Packed& right, const Tile& tile) {
  constexpr int PREFETCHES = BLOCK_WORDS / WORDS_PER_PREFETCH;
  const int row_steps = int(ceil_div(tile.rows, MICRO_ROWS)), panels = int(ceil_div(tile.cols, PANEL));
  // Alternate micro-kernels fetch the left and the right operand, an equal share each.
  const int shares = std::max(1, row_steps * panels / 2);
  const int steps[2] = {int(std::min<int64_t>(64, ceil_div(tile.rows * BLOCK_WORDS * 4, shares * PREFETCHES))),
                        int(std::min<int64_t>(64, ceil_div(tile.cols * BLOCK_WORDS * 4, shares * PREFETCHES)))};
  for (int64_t block = 0; block < left.blocks(); ++block) {
    const auto [next_left, next_right] = next_blocks(left, right, tile, block);
    const int words = left.words_in(block);
    const char *fetch = reinterpret_cast<const char*>(next_left), *other_fetch = reinterpret_cast<const char*>(next_right);
    int step = steps[0], other_step = steps[1];
    for (int c = 0; c < tile.cols; c += PANEL) {
      const float *lines = left.at(block, tile.row), *panel = right.at(block, tile.col + c);
      const int32_t* starts = nullptr;
      if (!right.run_starts.empty())
        starts = &right.run_starts[(tile.col + c) * right.runs() + block * (BLOCK_WORDS / RUN_WORDS) * PANEL];
      float* out = tile.at(0, c);
      for (int r = 0; r < row_steps; ++r, lines += MICRO_ROWS * BLOCK_WORDS, out += MICRO_ROWS * PANEL) {
        for (int word = 0; word < BLOCK_WORDS && word < words; word += Kind::RUN) {
          micro_kernel<Kind>(lines + word, panel + word * PANEL, starts + word / RUN_WORDS * PANEL,
                             std::min(Kind::RUN, words - word), out, block == 0 && word == 0, fetch, step);
          fetch += step * (Kind::RUN / WORDS_PER_PREFETCH);
        }
        std::swap(fetch, other_fetch);
        std::swap(step, other_step);
      }
    }
  }
}

}  // namespace

void accumulate(const Packed& left, const Packed& right, const Tile& tile) { accumulate_as<Floats>(left, right, tile); }

void accumulate_bytes(const Packed& left, const Packed& right, const Tile& tile) {
  accumulate_as<Bytes>(left, right, tile);
}
