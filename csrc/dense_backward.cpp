// The exact gradient. It walks the vocabulary in slabs, so each row of dW is finished and rounded once.
#include "head.h"

namespace {

// With q the softmax over all logits but the target's:
//   d logsumexp / d logit = q,   d entropy / d logit = -q (log q + entropy).
struct Upstream {
  std::vector<float> logsumexp, entropy, grad_target, grad_logsumexp, grad_entropy;

  Upstream(const Tokens& tokens, int64_t n, const float* stats, const float* grad_stats)
      : logsumexp(tokens.gather<float>(stats + n)),
        entropy(tokens.gather<float>(stats + 2 * n)),
        grad_target(tokens.gather<float>(grad_stats)),
        grad_logsumexp(tokens.gather<float>(grad_stats + n)),
        grad_entropy(tokens.gather<float>(grad_stats + 2 * n)) {}
};

// The gradient by the products of one slab and one chunk of tokens. Its tiles go straight from the matmul's epilogue
// into the layouts that the next two matmuls read.
class LogitGradient {
 public:
  Packed by_row, by_token;  // the left operands of dW and of dH

  LogitGradient(const Head& head, const Tokens& tokens, const Upstream& upstream, const Gradients& grads)
      : head_(head), tokens_(tokens), upstream_(upstream), grads_(grads) {}

  void begin(const Rows& weight, const Rows& hidden) {
    slab_start_ = weight.first;
    slab_rows_ = weight.count;
    first_token_ = hidden.first;
    if (grads_.weight.data) by_row.await_squares(weight.count, hidden.count);
    if (grads_.hidden.data) by_token.await_squares(hidden.count, weight.count);
    if (grads_.bias) row_sums_.assign(ceil_div(hidden.count, TILE_COLS) * slab_rows_, 0);
  }

  void absorb(const Tile& tile) {
    for (int c = 0; c < tile.cols; c += LANES)
      for (int r = 0; r < tile.rows; r += LANES) {
        Vec square[LANES];
        differentiate(tile, r, c, square);
        if (grads_.bias)
          for (int i = 0; i < std::min(LANES, tile.rows - r); ++i) {
            double& sum = row_sums_[tile.col / TILE_COLS * slab_rows_ + tile.row + r + i];
            for (int lane = 0; lane < LANES; ++lane) sum += square[i][lane];
          }
        if (grads_.weight.data) by_row.put(tile.row + r, tile.col + c, square);
        if (grads_.hidden.data) {
          transpose(square);
          by_token.put(tile.col + c, tile.row + r, square);
        }
      }
  }

  // In a fixed order, whichever tile finished first.
  void add_to_bias() const {
    for (int64_t row = 0; row < slab_rows_; ++row) {
      double sum = 0;
      for (size_t part = row; part < row_sums_.size(); part += slab_rows_) sum += row_sums_[part];
      grads_.bias[slab_start_ + row] += float(sum);
    }
  }

 private:
  // The square at (r, c) of a tile, with zeros past its edges.
  void differentiate(const Tile& tile, int r, int c, Vec (&square)[LANES]) const {
    const Head head = head_;  // a copy, which the stores below cannot alias
    const int64_t token = first_token_ + tile.col + c, index = slab_start_ + tile.row + r;
    const Vec inverse_temperature = load(&tokens_.inverse_temperature[token]);
    const Vec logsumexp = load(&upstream_.logsumexp[token]), entropy = load(&upstream_.entropy[token]);
    const Vec grad_target = load(&upstream_.grad_target[token]), grad_entropy = load(&upstream_.grad_entropy[token]);
    const Vec grad_logsumexp = load(&upstream_.grad_logsumexp[token]);
    const IntVec targets = load<IntVec>(&tokens_.targets[token]);
    IntVec cols;
    for (int lane = 0; lane < LANES; ++lane) cols[lane] = c + lane;
    const IntVec inside = cols < tile.cols;
    const float* products = tile.at(r, c);
    const int rows = std::min(LANES, tile.rows - r);

    for (int i = 0; i < rows; ++i) {
      const Logits logits = transform(head, load(products + i * PANEL), index + i, inverse_temperature);
      const Vec log_q = at_least(logits.value - logsumexp, splat(EXP_FLOOR));
      const Vec other = bounded_exp(at_most(log_q, splat(-EXP_FLOOR))) * (grad_logsumexp - grad_entropy * (log_q + entropy));
      const Vec grad = (targets == int32_t(index + i) ? grad_target : other) * logits.slope;
      square[i] = bits_as<Vec>(bits_as<IntVec>(grad) & inside);
    }
    std::fill(square + rows, square + LANES, Vec{});
  }

  const Head& head_;
  const Tokens& tokens_;
  const Upstream& upstream_;
  const Gradients& grads_;
  int64_t slab_start_ = 0, slab_rows_ = 0, first_token_ = 0;
  std::vector<double> row_sums_;  // [column of tiles][row]
};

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
  Team team(useful_threads(head, tokens));
  Multiplier multiplier(team);
  Packed weight_left, weight_right, hidden_for_logits, hidden_for_weight;
  LogitGradient grad(head, tokens, upstream, grads);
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
      grad.begin(weight, hidden);
      multiplier.multiply(weight_left, hidden_for_logits, [&](const Tile& tile) { grad.absorb(tile); });

      if (grads.bias) grad.add_to_bias();
      if (grads.weight.data) {
        multiplier.multiply(grad.by_row, hidden_for_weight, [&](const Tile& tile) {
          add_tile(tile, weight_sums.get(), hidden_size, first == 0, first + chunk >= tokens.count,
                   [&](int64_t row, const float* values) {
                     write_row(grads.weight, start + row, tile.col, tile.cols, values);
                   });
        });
      }
      if (grads.hidden.data) {
        float* sums = slab < vocab ? hidden_sums.get() + first * hidden_size : nullptr;
        multiplier.multiply(grad.by_token, weight_right, [&](const Tile& tile) {
          add_tile(tile, sums, hidden_size, start == 0, start + slab >= vocab, [&](int64_t row, const float* values) {
            write_row(grads.hidden, tokens.rows[first + row], tile.col, tile.cols, values);
          });
        });
      }
    }
  }
}
