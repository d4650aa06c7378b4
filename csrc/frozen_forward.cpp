// The forward pass of a frozen head. It also forms q @ W, so that the backward pass needs no matmul.
//
// The logsumexp is not known until the last slab, so q is taken against the largest logit so far. The sums are scaled
// down whenever that rises.
#include "logit_gradient.h"
#include "projection.h"

namespace {

// Raises `tops` to the largest logits of the window's tiles. Returns what that shrinks the earlier sums by.
std::vector<float> raise_tops(const Window& window, int64_t tiles, int64_t count, float* tops) {
  std::vector<float> factors(round_up(count, LANES));
  for (int64_t token = 0; token < count; token += LANES) {
    const Vec before = load(tops + token);
    Vec top = before;
    for (int64_t tile = 0; tile < tiles; ++tile)
      top = at_least(top, load(window.at(window.first_tile + tile, window.first_token + token).tops));
    store(tops + token, top);
    store(&factors[token], vexp(before - top));
  }
  return factors;
}

void shrink_and_add(const Tile& tile, const Rows& hidden, const std::vector<float>& factors, float* sums) {
  const int64_t width = hidden.matrix.cols;
  for (int r = 0; r < tile.rows; ++r) {
    alignas(64) float values[TILE_COLS];
    for (int c = 0; c < tile.cols; c += LANES) store(values + c, load(tile.at(r, c)));
    const float* later = sums + hidden.index(tile.row + std::min(r + 2, tile.rows - 1)) * width + tile.col;
    for (int c = 0; c < tile.cols; c += 16) __builtin_prefetch(later + c);
    float* __restrict row = sums + hidden.index(tile.row + r) * width + tile.col;
    const float factor = factors[tile.row + r];
    for (int c = 0; c < tile.cols; ++c) row[c] = row[c] * factor + values[c];
  }
}

}  // namespace

void frozen_forward(const Head& head, float* stats, float* rest_gradient) {
  const Tokens tokens(head);
  if (!tokens.count) return;
  const int64_t vocab = head.weight.rows, hidden_size = head.weight.cols;
  const PlainChunk chunk(head, tokens, stats);
  const int64_t slab = part_length(vocab, hidden_size, TILE_ROWS);
  const Buffer<float> gaps(slab * chunk.stride), tile_tops(slab / TILE_ROWS * chunk.stride);
  const Held held = {nullptr, gaps.get(), tile_tops.get(), chunk.stride};

  const std::vector<float> zeros(tokens.targets.size());
  Upstream upstream = {zeros, zeros, zeros, zeros, zeros, zeros};
  std::vector<float>& tops = upstream.logsumexp;
  std::fill(tops.begin(), tops.end(), LOWEST_LOGIT);
  std::fill(upstream.grad_logsumexp.begin(), upstream.grad_logsumexp.end(), 1.f);
  Wanted wanted;
  wanted.hidden = true;
  LogitGradient grad(head, tokens, upstream, wanted);
  Team team(useful_threads(head, tokens));
  Multiplier multiplier(team);
  Packed weight_right;

  for (int64_t first = 0; first < tokens.count; first += chunk.stride) {
    const Rows hidden{head.hidden, first, std::min(chunk.stride, tokens.count - first), tokens.rows.data()};
    Projection projection(team, chunk, tokens, first, hidden.count);
    for (int64_t start = 0; start < vocab; start += slab) {
      const Rows weight{head.weight, start, std::min(slab, vocab - start)};
      const Window window{held, start / TILE_ROWS, first};
      const int64_t tiles = ceil_div(weight.count, TILE_ROWS);
      projection.project(window.first_tile, tiles, window);
      const std::vector<float> factors = raise_tops(window, tiles, hidden.count, &tops[first]);
      grad.begin(weight, hidden);
      grad.absorb_held(team, window);
      weight_right.pack(team, Side::RIGHT, weight, Sum::OVER_ROWS);
      multiplier.multiply(grad.by_token, weight_right,
                          [&](const Tile& tile) { shrink_and_add(tile, hidden, factors, rest_gradient); });
    }
    projection.finish();
  }

  team.run(tokens.count, [&](int64_t position, int) {
    const int64_t token = tokens.rows[position];
    const float factor = std::exp(tops[position] - stats[head.hidden.rows + token]);
    for (int64_t col = 0; col < hidden_size; ++col) rest_gradient[token * hidden_size + col] *= factor;
  });
}
