// The exact gradient. It walks the vocabulary in slabs, so each row of dW is finished and rounded once.
#include "head.h"

namespace {

// Turns a tile of products into the gradient by those products, at out[row * stride + col].
void logit_gradient(const Head head, const Tokens& tokens, const Upstream& upstream, const Tile& tile,
                    int64_t slab_start, int64_t first_token, float* out, int64_t stride) {
  for (int r = 0; r < tile.rows; ++r) {
    const int64_t index = slab_start + tile.row + r;
    for (int c = 0; c < tile.cols; c += LANES) {
      const int64_t token = first_token + tile.col + c;
      const Logits logits = transform(head, load(tile.at(r, c)), index, load(&tokens.inverse_temperature[token]));
      const Vec log_q = at_least(logits.value - load(&upstream.logsumexp[token]), splat(EXP_FLOOR));
      const Vec other = vexp(log_q) * (load(&upstream.grad_logsumexp[token]) -
                                       load(&upstream.grad_entropy[token]) * (log_q + load(&upstream.entropy[token])));
      const Vec grad = load<IntVec>(&tokens.targets[token]) == int32_t(index) ? load(&upstream.grad_target[token]) : other;
      store(out + (tile.row + r) * stride + tile.col + c, grad * logits.slope);
    }
  }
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

void dense_backward(const Head& head, const float* stats, const float* grad_stats, const Gradients& grads) {
  const Tokens tokens(head);
  const int64_t vocab = head.weight.rows, hidden_size = head.weight.cols;
  if (!tokens.count) {
    if (grads.weight.data)
      with_elements(grads.weight, [&](auto* data) { std::fill_n(data, vocab * hidden_size, 0.f); });
    return;
  }
  const Upstream upstream(tokens, head.hidden.rows, stats, grad_stats);
  const int64_t chunk = part_length(tokens.count, hidden_size, PANEL);
  const int64_t slab = part_length(vocab, hidden_size, TILE_ROWS);
  const bool one_chunk = chunk >= tokens.count;
  const int64_t stride = chunk + 16;  // off a power of two, whose rows would share cache sets
  Team team(useful_threads(head, tokens));
  Multiplier multiplier(team);
  Packed weight_left, weight_right, hidden_for_logits, hidden_for_weight, grad_left;
  Buffer<float> grad_logits(slab * stride);
  Buffer<float> hidden_sums(grads.hidden.data && slab < vocab ? tokens.count * hidden_size : 0);
  Buffer<float> weight_sums(grads.weight.data && !one_chunk ? slab * hidden_size : 0);
  prefer_huge_pages(grads.weight);

  for (int64_t start = 0; start < vocab; start += slab) {
    const Rows weight{head.weight, start, std::min(slab, vocab - start)};
    weight_left.pack(team, Side::LEFT, weight, Sum::OVER_COLS);
    if (grads.hidden.data) weight_right.pack(team, Side::RIGHT, weight, Sum::OVER_ROWS);

    for (int64_t first = 0; first < tokens.count; first += chunk) {
      const Rows hidden{head.hidden, first, std::min(chunk, tokens.count - first), tokens.rows.data()};
      if (start == 0 || !one_chunk) {
        hidden_for_logits.pack(team, Side::RIGHT, hidden, Sum::OVER_COLS);
        if (grads.weight.data) hidden_for_weight.pack(team, Side::RIGHT, hidden, Sum::OVER_ROWS);
      }
      multiplier.multiply(weight_left, hidden_for_logits, [&](const Tile& tile) {
        logit_gradient(head, tokens, upstream, tile, start, first, grad_logits.get(), stride);
      });
      const Rows grad{{grad_logits.get(), FLOAT32, weight.count, hidden.count, stride, 1}, 0, weight.count};

      if (grads.bias)
        team.run(weight.count, [&](int64_t row, int) {
          double sum = 0;
          for (int64_t token = 0; token < hidden.count; ++token) sum += grad_logits.get()[row * stride + token];
          grads.bias[start + row] += float(sum);
        });
      if (grads.weight.data) {
        grad_left.pack(team, Side::LEFT, grad, Sum::OVER_COLS);
        multiplier.multiply(grad_left, hidden_for_weight, [&](const Tile& tile) {
          add_tile(tile, weight_sums.get(), hidden_size, first == 0, first + chunk >= tokens.count,
                   [&](int64_t row, const float* values) {
                     write_row(grads.weight, start + row, tile.col, tile.cols, values);
                   });
        });
      }
      if (grads.hidden.data) {
        grad_left.pack(team, Side::LEFT, grad, Sum::OVER_ROWS);
        float* sums = slab < vocab ? hidden_sums.get() + first * hidden_size : nullptr;
        multiplier.multiply(grad_left, weight_right, [&](const Tile& tile) {
          add_tile(tile, sums, hidden_size, start == 0, start + slab >= vocab, [&](int64_t row, const float* values) {
            write_row(grads.hidden, tokens.rows[first + row], tile.col, tile.cols, values);
          });
        });
      }
    }
  }
}
