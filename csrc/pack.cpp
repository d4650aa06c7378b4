#include "matmul.h"

namespace {

// The next block continues these rows, which are too many for the hardware to follow.
template <class T>
void prefetch_after(const T* from, int count) {
  for (int i = 0; i < count; i += 64 / sizeof(T)) __builtin_prefetch(from + count + i, 0, 2);
}

#if defined(LAMBERTLOSS_BF16_PAIRS)
// `count` words of one row, from `col` on. Rows or columns are counted in pairs, whichever the product sums over.
void read_words(const Rows& source, Sum sum, int64_t row, int64_t col, int count, float* out) {
  const uint16_t* data = static_cast<const uint16_t*>(source.matrix.data);
  const int64_t step = source.matrix.col_stride;
  if (sum == Sum::OVER_COLS) {
    const uint16_t* from = data + source.offset(row) + 2 * col * step;
    const int halves = int(std::min<int64_t>(2 * count, source.matrix.cols - 2 * col));
    out[count - 1] = 0;
    if (step == 1) return prefetch_after(from, halves), void(std::memcpy(out, from, 2 * halves));
    for (int i = 0; i < halves; ++i) std::memcpy(reinterpret_cast<char*>(out) + 2 * i, from + i * step, 2);
    return;
  }
  const bool whole = 2 * row + 1 < source.count;
  const uint16_t* __restrict first = data + source.offset(2 * row) + col * step;
  const uint16_t* __restrict second = data + source.offset(2 * row + whole) + col * step;
  const uint32_t kept = whole ? 0xffffffff : 0xffff;
  prefetch_after(first, count), prefetch_after(second, count);
  auto interleave = [&](auto stride) {
    for (int c = 0; c < count; ++c)
      out[c] = bits_as<float>((first[c * stride] | uint32_t(second[c * stride]) << 16) & kept);
  };
  step == 1 ? interleave(std::integral_constant<int, 1>()) : interleave(step);
}
#else
void read_words(const Rows& source, Sum, int64_t row, int64_t col, int count, float* __restrict out) {
  const int64_t step = source.matrix.col_stride;
  with_elements(source.matrix, [&](const auto* data) {
    const auto* __restrict from = data + source.offset(row) + col * step;
    int c = 0;
    if (step == 1)
      for (prefetch_after(from, count); c + LANES <= count; c += LANES) store(out + c, widen(from + c));
    for (; c < count; ++c) out[c] = from[c * step];
  });
}
#endif

// out[c * out_stride + r] = in[r * in_stride + c], in whole squares.
void transpose_block(const float* in, int in_stride, int rows, int cols, float* out, int out_stride) {
  for (int c = 0; c < cols; c += LANES)
    for (int r = 0; r < rows; r += LANES) {
      Vec square[LANES];
      for (int i = 0; i < LANES; ++i) square[i] = load(in + (r + i) * in_stride + c);
      transpose(square);
      for (int i = 0; i < LANES; ++i) store(out + (c + i) * out_stride + r, square[i]);
    }
}

// Some lines or words: `count` of the source's from `first` on, then zeros up to `padded`.
struct Span {
  int64_t first;
  int count, padded;
};

void read_block(const Rows& source, Sum sum, Span rows, Span cols, float* out, int stride) {
  for (int r = 0; r < rows.padded; ++r, out += stride) {
    if (r < rows.count) read_words(source, sum, rows.first + r, cols.first, cols.count, out);
    std::fill(out + (r < rows.count ? cols.count : 0), out + cols.padded, 0.f);
  }
}

}  // namespace

void Packed::resize(Side side, int64_t lines, int64_t words) {
  lines_ = lines;
  padded_lines_ = round_up(lines, group_of(side));
  words_ = round_up(words, STEP_WORDS);
  data_.reserve(blocks() * padded_lines_ * BLOCK_WORDS);
}

void Packed::await_squares(int64_t lines, int64_t depth) {
  resize(Side::LEFT, lines, ceil_div(depth, PER_WORD));
  // The squares may end before the last step does.
  const int64_t filled = round_up(depth, LANES) / PER_WORD;
  if (filled >= words_) return;
  for (int64_t line = 0; line < padded_lines_; ++line)
    std::fill_n(at(blocks() - 1, line) + filled % BLOCK_WORDS, words_ - filled, 0.f);
}

void Packed::pack(Team& team, Side side, const Rows& source, Sum sum) {
  const int group = group_of(side), stride = side == Side::LEFT ? BLOCK_WORDS : PANEL;
  const bool over_cols = sum == Sum::OVER_COLS;
  const int64_t depth = over_cols ? source.matrix.cols : source.count;
  resize(side, over_cols ? source.count : source.matrix.cols, ceil_div(depth, PER_WORD));

  auto pack_block = [&](int64_t block, int64_t line) {
    const int64_t word = block * BLOCK_WORDS;
    const Span lines{line, int(std::min<int64_t>(group, lines_ - line)), group};
    const Span words{word, int(std::min<int64_t>(BLOCK_WORDS, ceil_div(depth, PER_WORD) - word)),
                     int(round_up(words_in(block), LANES))};
    const Span rows = over_cols ? lines : words, cols = over_cols ? words : lines;
    if (over_cols == (side == Side::LEFT)) return read_block(source, sum, rows, cols, at(block, line), stride);
    alignas(64) float staged[BLOCK_WORDS * std::max(PANEL, LEFT_GROUP)];
    read_block(source, sum, rows, cols, staged, cols.padded);
    transpose_block(staged, cols.padded, rows.padded, cols.padded, at(block, line), stride);
  };
  // A task walks along some rows of the source.
  team.run(over_cols ? padded_lines_ / group : blocks(), [&](int64_t task, int) {
    if (over_cols)
      for (int64_t block = 0; block < blocks(); ++block) pack_block(block, task * group);
    else
      for (int64_t line = 0; line < padded_lines_; line += group) pack_block(task, line);
  });
}
