// A plain matmul into float32 sums.
#include "matmul.h"

void add_product(const Matrix& sums, const Matrix& left, const Matrix& right, int64_t threads) {
  Team team(threads_for(double(left.rows) * left.cols * right.cols / 8, threads));
  Packed packed_left, packed_right;
  if (left.col_stride == 1) {
    packed_left.pack(team, Side::LEFT, {left, 0, left.rows}, Sum::OVER_COLS);
  } else {  // packing is quick only along a source's rows
    const Matrix transposed = {left.data, left.dtype, left.cols, left.rows, left.col_stride, left.row_stride};
    packed_left.pack(team, Side::LEFT, {transposed, 0, transposed.rows}, Sum::OVER_ROWS);
  }
  packed_right.pack(team, Side::RIGHT, {right, 0, right.rows}, Sum::OVER_ROWS);
  Multiplier(team).multiply(packed_left, packed_right, [&](const Tile& tile) {
    for (int r = 0; r < tile.rows; ++r) {
      alignas(64) float values[TILE_COLS];
      for (int c = 0; c < tile.cols; c += LANES) store(values + c, load(tile.at(r, c)));
      add_to_row(sums, tile.row + r, tile.col, tile.cols, values);
    }
  });
}
