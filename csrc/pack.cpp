#include "matmul.h"

namespace {

constexpr int LEFT_GROUP = 48;  // lines packed together: whole micro-tiles, and whole vectors

constexpr int group_of(Side side) { return side == Side::LEFT ? LEFT_GROUP : PANEL; }

// out[r * stride + c] = source(row + r, col + c)
void read_block(const Rows& source, int64_t row, int rows, int64_t col, int cols, float* out, int stride) {
  const int64_t step = source.matrix.col_stride;
  with_elements(source.matrix, [&](const auto* data) {
    for (int r = 0; r < rows; ++r) {
      const auto* __restrict from = data + source.offset(row + r) + col * step;
      float* __restrict to = out + r * stride;
      if (step != 1) {
        for (int c = 0; c < cols; ++c) to[c] = from[c * step];
        continue;
      }
      // The next block continues these rows, which are too many for the hardware to follow.
      for (int c = 0; c < cols; c += 64 / sizeof *data) __builtin_prefetch(from + cols + c, 0, 2);
      for (int c = 0; c < cols; ++c) to[c] = from[c];
    }
  });
}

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

// Fills out[padded_rows][stride] with a block of the source or its transpose, and zeros around it.
void read_padded(const Rows& source, bool transposed, int64_t row, int rows, int padded_rows, int64_t col, int cols,
                 int padded_cols, float* out, int stride) {
  if (transposed) {
    alignas(64) float staged[BLOCK_DEPTH * std::max(PANEL, LEFT_GROUP)];
    const int source_rows = int(round_up(cols, LANES)), source_cols = int(round_up(rows, LANES));
    read_padded(source, false, col, cols, source_rows, row, rows, source_cols, staged, source_cols);
    transpose_block(staged, source_cols, source_rows, source_cols, out, stride);
  } else {
    read_block(source, row, rows, col, cols, out, stride);
  }
  for (int r = cols < padded_cols ? 0 : rows; r < padded_rows; ++r)
    std::fill(out + r * stride + (r < rows ? cols : 0), out + r * stride + padded_cols, 0.f);
}

inline float pair_of(float first, float second) {
  return bits_as<float>(uint32_t(BFloat16(first).bits) | uint32_t(BFloat16(second).bits) << 16);
}

}  // namespace

void Packed::resize(Side side, int64_t lines, int64_t depth) {
  lines_ = lines;
  padded_lines_ = round_up(lines, group_of(side));
  words_ = ceil_div(depth, PER_WORD);
  data_.reserve(blocks() * padded_lines_ * BLOCK_WORDS);
}

void Packed::pack(Team& team, Side side, const Rows& source, Sum sum) {
  const int group = group_of(side);
  const int64_t depth = sum == Sum::OVER_COLS ? source.matrix.cols : source.count;
  resize(side, sum == Sum::OVER_COLS ? source.count : source.matrix.cols, depth);

  auto pack_block = [&](int64_t block, int64_t line) {
    const int64_t start = block * BLOCK_DEPTH;
    const int count = int(std::min<int64_t>(group, lines_ - line));
    const int deep = int(std::min<int64_t>(BLOCK_DEPTH, depth - start)), words = words_in(block);
    float* out = at(block, line);
    alignas(64) float unpaired[PER_WORD == 2 ? BLOCK_DEPTH * std::max(PANEL, LEFT_GROUP) : 1];
    float* floats = PER_WORD == 2 ? unpaired : out;

    if (side == Side::LEFT)
      read_padded(source, sum == Sum::OVER_ROWS, line, count, group, start, deep, words * PER_WORD, floats, BLOCK_DEPTH);
    else
      read_padded(source, sum == Sum::OVER_COLS, start, deep, words * PER_WORD, line, count, group, floats, PANEL);

    if (PER_WORD == 1) return;
    if (side == Side::LEFT) {
      for (int r = 0; r < group; ++r)
        for (int w = 0; w < words; ++w)
          out[r * BLOCK_WORDS + w] = pair_of(floats[r * BLOCK_DEPTH + 2 * w], floats[r * BLOCK_DEPTH + 2 * w + 1]);
    } else {
      for (int w = 0; w < words; ++w)
        for (int c = 0; c < PANEL; ++c)
          out[w * PANEL + c] = pair_of(floats[2 * w * PANEL + c], floats[(2 * w + 1) * PANEL + c]);
    }
  };
  // A task walks along some rows of the source.
  team.run(sum == Sum::OVER_COLS ? padded_lines_ / group : blocks(), [&](int64_t task, int) {
    if (sum == Sum::OVER_COLS)
      for (int64_t block = 0; block < blocks(); ++block) pack_block(block, task * group);
    else
      for (int64_t line = 0; line < padded_lines_; line += group) pack_block(task, line);
  });
}
