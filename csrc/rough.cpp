#include "rough.h"

namespace {

constexpr int RUN_DEPTH = 4 * RUN_WORDS;

// Calls body(col, values) for each vector of a row, centred. Lanes past the row's end are zero.
template <class T, class Body>
inline void each_vector(const Matrix& matrix, const T* row, const float* mean, int64_t begin, int64_t end, Body body) {
  int64_t col = begin;
  if (matrix.col_stride == 1)
    for (const int64_t whole = std::min(end, matrix.cols); col + LANES <= whole; col += LANES) {
      __builtin_prefetch(row + col + 4096 / sizeof(T), 0, 2);
      body(col, widen(row + col) - load(mean + col));
    }
  for (; col < end; col += LANES) {
    float values[LANES] = {};
    for (int lane = 0; lane < LANES && col + lane < matrix.cols; ++lane)
      values[lane] = float(row[(col + lane) * matrix.col_stride]) - mean[col + lane];
    body(col, load(values));
  }
}

// With zeros after it, so that whole vectors can be loaded.
std::vector<float> padded(const float* by_column, int64_t cols) {
  std::vector<float> copy(round_up(cols, RUN_DEPTH));
  std::copy_n(by_column, cols, copy.begin());
  return copy;
}

// The least step at which the sums of a run fit 16 bits. A 16-bit lane sums the first or the last two of every four
// products. If both sides of that have a norm under 181, the sum is under 2^15 by Cauchy-Schwarz, and whatever wraps
// around on the way cancels.
float step_for_short_sums([[maybe_unused]] Vec squares) {
#if defined(LAMBERTLOSS_SHORT_SUMS)
  constexpr float ROOM = 181 - 5.7f;  // rounding lengthens it by at most 0.5 * sqrt(RUN_DEPTH / 2)
  float halves[2] = {};
#pragma GCC unroll 16
  for (int lane = 0; lane < LANES; ++lane) halves[lane / 2 % 2] += squares[lane];
  return std::sqrt(std::max(halves[0], halves[1])) * (1 / ROOM);
#else
  return 0;
#endif
}

// The low byte of each lane.
inline void store_bytes(uint8_t* to, IntVec values) {
#if defined(__AVX512F__)
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm512_maskz_cvtepi32_epi8(0xffff, (__m512i)values));
#elif defined(__AVX2__)
  const __m256i words = _mm256_shuffle_epi8((__m256i)values, _mm256_set1_epi32(0x0c080400));
  const __m128i both = _mm_unpacklo_epi32(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
  _mm_storel_epi64(reinterpret_cast<__m128i*>(to), both);
#else
  for (int lane = 0; lane < LANES; ++lane) to[lane] = uint8_t(values[lane]);
#endif
}

// What takes the left operand's offset off the sums of one token's run.
int32_t run_start(const uint8_t* bytes, int count) {
  int32_t halves[2] = {};
  for (int i = 0; i < count; ++i) halves[i / 2 % 2] -= LEFT_OFFSET * int8_t(bytes[i]);
#if defined(LAMBERTLOSS_SHORT_SUMS)
  return int32_t(uint32_t(halves[1]) << 16 | uint16_t(halves[0]));
#else
  return halves[0] + halves[1];
#endif
}

// What rounding to its step does to one row, which is still in cache.
template <class T>
void measure_rounding(const Matrix& matrix, const T* data, const Rough& rough, const float* factor, int64_t row) {
  const float step = rough.steps[row], per_step = 1 / step;
  Vec squares = {}, shrinkage = {};
  each_vector(matrix, data, rough.mean, 0, matrix.cols, [&](int64_t col, Vec centred) {
    const Vec size = bits_as<Vec>(bits_as<Bits>(centred * load(factor + col)) & 0x7fffffff) * per_step;
    const Vec lost = size - ((size + ROUNDER) - ROUNDER);
    squares += lost * lost;
    shrinkage += lost;
  });
  rough.errors[row] = step * std::sqrt(sum_of(squares) / matrix.cols);
  rough.drifts[row] = step * std::abs(sum_of(shrinkage)) / std::sqrt(float(matrix.cols));
}

}  // namespace

void measure(const Matrix& matrix, const Rough& rough, const float* other_mean, Side side, int64_t threads) {
  constexpr int64_t ROWS_PER_TASK = 256;
  const float largest_byte = side == Side::LEFT && LEFT_OFFSET ? LEFT_OFFSET - 1 : 127;
  const std::vector<float> factor = padded(rough.factor, matrix.cols), other = padded(other_mean, matrix.cols);
  Team team(threads_for(double(matrix.rows) * matrix.cols, threads));
  team.run(ceil_div(matrix.rows, ROWS_PER_TASK), [&](int64_t task, int) {
    with_elements(matrix, [&](const auto* data) {
      for (int64_t row = task * ROWS_PER_TASK; row < std::min(matrix.rows, (task + 1) * ROWS_PER_TASK); ++row) {
        Vec largest_square = {}, all_squares = {}, products = {};
        float step = 1e-30f;
        for (int64_t begin = 0; begin < matrix.cols; begin += RUN_DEPTH) {
          Vec squares = {};
          const int64_t end = std::min(begin + RUN_DEPTH, matrix.cols);
          each_vector(matrix, data + row * matrix.row_stride, rough.mean, begin, end, [&](int64_t col, Vec centred) {
            const Vec value = centred * load(&factor[col]), square = value * value;
            products += centred * load(&other[col]);
            squares += square;
            largest_square = at_least(largest_square, square);
          });
          all_squares += squares;
          step = std::max(step, step_for_short_sums(squares));
        }
        float largest = 0;
        for (int lane = 0; lane < LANES; ++lane) largest = std::max(largest, largest_square[lane]);
        rough.steps[row] = std::max(step, std::sqrt(largest) / largest_byte);
        rough.norms[row] = std::sqrt(sum_of(all_squares));
        rough.shifts[row] = sum_of(products);
        measure_rounding(matrix, data + row * matrix.row_stride, rough, factor.data(), row);
      }
    });
  });
}

void pack_bytes(Team& team, Packed& packed, Side side, const Rows& source, const Rough& rough) {
  const Matrix& matrix = source.matrix;
  const std::vector<float> factor = padded(rough.factor, matrix.cols);
  const int group = group_of(side);
  packed.resize(side, source.count, ceil_div(matrix.cols, 4));
  const int64_t groups = ceil_div(source.count, group), runs = packed.runs();
  if (side == Side::RIGHT) packed.run_starts.resize(groups * runs * PANEL);

  auto quantise = [&](const auto* data, int64_t line, int64_t block, uint8_t* out) {
    const int64_t begin = block * BLOCK_WORDS * 4, end = begin + packed.words_in(block) * 4;
    if (line >= source.count) return void(std::fill(out, out + (end - begin), 0));
    const float per_step = 1 / rough.steps[source.index(line)];
    const float rounder = ROUNDER + (side == Side::LEFT ? LEFT_OFFSET : 0);
    const float* factors = factor.data();
    each_vector(matrix, data + source.offset(line), rough.mean, begin, end, [=](int64_t col, Vec centred) {
      store_bytes(out + (col - begin), bits_as<IntVec>(centred * load(factors + col) * per_step + rounder));
    });
  };
  // A token's words go one to each row of its panel.
  auto scatter = [&](const uint8_t* bytes, int64_t panel, int lane, int64_t block) {
    const int words = packed.words_in(block);
    for (int word = 0; word < words; ++word)
      std::memcpy(packed.at(block, panel * PANEL) + word * PANEL + lane, bytes + 4 * word, 4);
    for (int word = 0; word < words; word += RUN_WORDS)
      packed.run_starts[(panel * runs + (block * BLOCK_WORDS + word) / RUN_WORDS) * PANEL + lane] =
          run_start(bytes + 4 * word, 4 * std::min(RUN_WORDS, words - word));
  };
  team.run(groups, [&](int64_t task, int) {
    with_elements(matrix, [&](const auto* data) {
      alignas(64) uint8_t staged[BLOCK_WORDS * 4];
      for (int lane = 0; lane < group; ++lane)
        for (int64_t block = 0, line = task * group + lane; block < packed.blocks(); ++block) {
          quantise(data, line, block, side == Side::LEFT ? reinterpret_cast<uint8_t*>(packed.at(block, line)) : staged);
          if (side == Side::RIGHT) scatter(staged, task, lane, block);
        }
    });
  });
}
