// The exact gradient. It walks the vocabulary in slabs, so each row of dW is finished and rounded once.
#include "logit_gradient.h"

namespace {

Upstream upstream_of(const Tokens& tokens, int64_t n, const float* stats, const float* grad_stats) {
  return {tokens.gather<float>(stats),      tokens.gather<float>(stats + n),      tokens.gather<float>(stats + 2 * n),
          tokens.gather<float>(grad_stats), tokens.gather<float>(grad_stats + n), tokens.gather<float>(grad_stats + 2 * n)};
}

// The tokens that count, in chunks that are either held or not.
std::vector<Rows> chunks_of(const Head& head, const Tokens& tokens, int64_t held) {
  std::vector<Rows> chunks;
  for (const auto& [begin, end] : {std::pair<int64_t, int64_t>{0, held}, {held, tokens.count}}) {
    const int64_t length = begin < end ? part_length(end - begin, head.weight.cols, PANEL) : 1;
    for (int64_t first = begin; first < end; first += length)
      chunks.push_back({head.hidden, first, std::min(length, end - first), tokens.rows.data()});
  }
  return chunks;
}

// Adds a tile to float32 sums[row][col]; the last addition goes to `finish` instead.
template <class Finish>
void add_tile(const Tile& tile, float* sums, int64_t stride, bool first, bool last, Finish finish) {
  for (int r = 0; r < tile.rows; ++r) {
    alignas(64) float values[TILE_COLS];
    for (int c = 0; c < tile.cols; c += LANES) store(values + c, load(tile.at(r, c)));
    float* row = first && last ? nullptr : sums + (tile.row + r) * stride + tile.col;
    if (!first) {
      if (r + 2 < tile.rows)
        for (int c = 0; c < tile.cols; c += 16) __builtin_prefetch(row + 2 * stride + c);
      for (int c = 0; c < tile.cols; ++c) values[c] += row[c];
    }
    if (last)
      finish(tile.row + r, values);
    else
      std::copy_n(values, tile.cols, row);
  }
}

}  // namespace

void dense_backward(const Head& head, const Held& held, const float* stats, const float* grad_stats,
                    const Gradients& grads) {
  const Tokens tokens(head);
  const int64_t vocab = head.weight.rows, hidden_size = head.weight.cols;
  if (!tokens.count) {
    if (grads.weight.data)
      with_elements(grads.weight, [&](auto* data) { std::fill_n(data, vocab * hidden_size, 0.f); });
    return;
  }
  const Upstream upstream = upstream_of(tokens, head.hidden.rows, stats, grad_stats);
  const std::vector<Rows> chunks = chunks_of(head, tokens, std::min(held.tokens, tokens.count));
  const int64_t slab = part_length(vocab, hidden_size, TILE_ROWS);
  const Wanted wanted = {bool(grads.hidden.data), bool(grads.weight.data), bool(grads.bias), bool(grads.token_sums)};
  Team team(useful_threads(head, tokens));
  Multiplier multiplier(team);
  Packed weight_left, weight_right, hidden_for_logits, hidden_for_weight;
  LogitGradient grad(head, tokens, upstream, wanted);
  Buffer<float> hidden_sums(wanted.hidden && slab < vocab ? tokens.count * hidden_size : 0);
  Buffer<float> weight_sums(wanted.weight && chunks.size() > 1 ? slab * hidden_size : 0);
  prefer_huge_pages(grads.weight, team);

  for (int64_t start = 0; start < vocab; start += slab) {
    const Rows weight{head.weight, start, std::min(slab, vocab - start)};
    if (held.tokens < tokens.count) weight_left.pack(team, Side::LEFT, weight, Sum::OVER_COLS);
    if (wanted.hidden) weight_right.pack(team, Side::RIGHT, weight, Sum::OVER_ROWS);

    for (const Rows& hidden : chunks) {
      const int64_t first = hidden.first;
      const bool is_new = start == 0 || chunks.size() > 1;
      grad.begin(weight, hidden);
      if (first < held.tokens) {
        grad.absorb_held(team, Window{held});
      } else {
        if (is_new) hidden_for_logits.pack(team, Side::RIGHT, hidden, Sum::OVER_COLS);
        multiplier.multiply(weight_left, hidden_for_logits, [&](const Tile& tile) { grad.absorb_products(tile); });
      }

      if (wanted.bias) grad.add_to_bias(grads.bias);
      if (wanted.token_sums) grad.add_to_token_sums(grads.token_sums);
      if (wanted.weight) {
        if (is_new) hidden_for_weight.pack(team, Side::RIGHT, hidden, Sum::OVER_ROWS);
        multiplier.multiply(grad.by_row, hidden_for_weight, [&](const Tile& tile) {
          add_tile(tile, weight_sums.get(), hidden_size, first == 0, first + hidden.count == tokens.count,
                   [&](int64_t row, const float* values) {
                     write_row(grads.weight, start + row, tile.col, tile.cols, values);
                   });
        });
      }
      if (wanted.hidden) {
        float* sums = slab < vocab ? hidden_sums.get() + first * hidden_size : nullptr;
        multiplier.multiply(grad.by_token, weight_right, [&](const Tile& tile) {
          add_tile(tile, sums, hidden_size, start == 0, start + slab >= vocab, [&](int64_t row, const float* values) {
            add_to_row(grads.hidden, tokens.rows[first + row], tile.col, tile.cols, values);
          });
        });
      }
    }
  }
}
