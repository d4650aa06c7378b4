// The gradient by one block of the logits, in the layouts that the matmuls for dH and dW read.
#pragma once

#include "chunk.h"

// For each token that counts. With q the softmax over all logits but the target's:
//   d logsumexp / d logit = q,   d entropy / d logit = -q (log q + entropy).
struct Upstream {
  std::vector<float> target_logit, logsumexp, entropy, grad_target, grad_logsumexp, grad_entropy;
};

struct Wanted {
  bool hidden = false, weight = false, bias = false, token_sums = false;
};

// For one slab of the head and one chunk of tokens. Its tiles come from the matmul's epilogue, or from held logits.
class LogitGradient {
 public:
  Packed by_row, by_token;  // the left operands of dW and of dH

  LogitGradient(const Head& head, const Tokens& tokens, const Upstream& upstream, Wanted wanted)
      : head_(head), tokens_(tokens), upstream_(upstream), wanted_(wanted) {}

  void begin(const Rows& weight, const Rows& hidden) {
    slab_start_ = weight.first;
    slab_rows_ = weight.count;
    first_token_ = hidden.first;
    token_count_ = hidden.count;
    if (wanted_.weight) by_row.await_squares(weight.count, hidden.count);
    if (wanted_.hidden) by_token.await_squares(hidden.count, weight.count);
    if (wanted_.bias) row_sums_.assign(ceil_div(hidden.count, TILE_COLS) * slab_rows_, 0);
    if (wanted_.token_sums) token_sums_.assign(ceil_div(slab_rows_, TILE_ROWS) * round_up(token_count_, LANES), 0);
  }

  void absorb_products(const Tile& tile) {
    const Head head = head_;  // a copy, which no store can alias
    for (int c = 0; c < tile.cols; c += LANES) {
      const int64_t token = first_token_ + tile.col + c, start = slab_start_ + tile.row;
      const Vec inverse_temperature = load(&tokens_.inverse_temperature[token]);
      const Vec logsumexp = load(&upstream_.logsumexp[token]);
      const float* products = tile.at(0, c);
      absorb(tile, c, [=](int r, IntVec) {
        const Logits logits = transform(head, load(products + r * PANEL), start + r, inverse_temperature);
        return Entries{logits.value - logsumexp, logits.slope};
      });
    }
  }

  void absorb_held(Team& team, const Window& window) {
    const int64_t across = ceil_div(token_count_, TILE_COLS);
    team.run(ceil_div(slab_rows_, TILE_ROWS) * across, [&](int64_t task, int) {
      const int64_t row = task / across * TILE_ROWS, col = task % across * TILE_COLS;
      const Tile tile{row, col, int(std::min<int64_t>(TILE_ROWS, slab_rows_ - row)),
                      int(std::min<int64_t>(TILE_COLS, token_count_ - col)), nullptr};
      for (int c = 0; c < tile.cols; c += LANES)
        absorb_held(tile, c, window.at((slab_start_ + row) / TILE_ROWS, first_token_ + col + c));
    });
  }

  // Both add in a fixed order, whichever tile finished first.
  void add_to_bias(float* bias) const {
    for (int64_t row = 0; row < slab_rows_; ++row) {
      double sum = 0;
      for (size_t part = row; part < row_sums_.size(); part += slab_rows_) sum += row_sums_[part];
      bias[slab_start_ + row] += float(sum);
    }
  }

  void add_to_token_sums(float* sums) const {
    for (int64_t token = 0; token < token_count_; ++token)
      for (size_t part = token; part < token_sums_.size(); part += round_up(token_count_, LANES))
        sums[tokens_.rows[first_token_ + token]] += token_sums_[part];
  }

 private:
  struct Entries {  // of one row, for a vector of tokens
    Vec log_q, slope;
  };

  void absorb_held(const Tile& tile, int c, Window::Place held) {
    const int64_t token = first_token_ + tile.col + c;
    const Vec top = load(held.tops), log_top = top - load(&upstream_.logsumexp[token]);
    const Vec inverse_temperature = load(&tokens_.inverse_temperature[token]);
    const Vec slope = inverse_temperature * head_.logit_scale, target_logit = load(&upstream_.target_logit[token]);
    const bool is_capped = head_.softcap != 0;
    const Vec per_cap = is_capped ? 1.f / (inverse_temperature * head_.softcap) : Vec{};
    absorb(tile, c, [=](int r, IntVec is_target) {
      Vec gap;
      if (held.levels) {
        __builtin_prefetch(held.levels + (r + TILE_ROWS) * LANES);
        const Vec levels = levels_at(held.levels + r * LANES);
        gap = levels == 0.f ? splat(EXP_FLOOR) : gap_of(levels);
      } else {
        __builtin_prefetch(held.gaps + (r + TILE_ROWS) * LANES);
        gap = load(held.gaps + r * LANES);
      }
      if (!is_capped) return Entries{log_top + gap, slope};
      const Vec tanh = at_least((is_target ? target_logit : top + gap) * per_cap, splat(-1));
      return Entries{log_top + gap, slope * (1.f - tanh * tanh)};
    });
  }

  // A vector of tokens down one tile, in squares with zeros past its edges. `read(r, is_target)` gives row r's Entries.
  template <class Read>
  void absorb(const Tile& tile, int c, Read read) {
    const int64_t col = tile.col + c, token = first_token_ + col, start = slab_start_ + tile.row;
    const Vec entropy = load(&upstream_.entropy[token]), grad_entropy = load(&upstream_.grad_entropy[token]);
    const Vec grad_target = load(&upstream_.grad_target[token]), grad_logsumexp = load(&upstream_.grad_logsumexp[token]);
    const IntVec targets = load<IntVec>(&tokens_.targets[token]);
    IntVec cols;
    for (int lane = 0; lane < LANES; ++lane) cols[lane] = c + lane;
    const IntVec inside = cols < tile.cols;

    for (int r = 0; r < tile.rows; r += LANES) {
      const int rows = std::min(LANES, tile.rows - r);
      Vec square[LANES];
      for (int i = 0; i < rows; ++i) {
        const IntVec is_target = targets == int32_t(start + r + i);
        const Entries entries = read(r + i, is_target);
        const Vec log_q = at_least(entries.log_q, splat(EXP_FLOOR)), q = bounded_exp(at_most(log_q, splat(-EXP_FLOOR)));
        const Vec other = q * (grad_logsumexp - grad_entropy * (log_q + entropy));
        square[i] = bits_as<Vec>(bits_as<IntVec>((is_target ? grad_target : other) * entries.slope) & inside);
      }
      std::fill(square + rows, square + LANES, Vec{});
      put(tile, r, c, square);
    }
  }

  void put(const Tile& tile, int r, int c, Vec (&square)[LANES]) {
    if (wanted_.bias)
      for (int i = 0; i < std::min(LANES, tile.rows - r); ++i) {
        double& sum = row_sums_[tile.col / TILE_COLS * slab_rows_ + tile.row + r + i];
        for (int lane = 0; lane < LANES; ++lane) sum += square[i][lane];
      }
    if (wanted_.token_sums) {
      float* sums = &token_sums_[tile.row / TILE_ROWS * round_up(token_count_, LANES) + tile.col + c];
      Vec sum = load(sums);
      for (const Vec values : square) sum += as_packed(values);
      store(sums, sum);
    }
    if (wanted_.weight) by_row.put(tile.row + r, tile.col + c, square);
    if (wanted_.hidden) {
      transpose(square);
      by_token.put(tile.col + c, tile.row + r, square);
    }
  }

  const Head& head_;
  const Tokens& tokens_;
  const Upstream& upstream_;
  const Wanted wanted_;
  int64_t slab_start_ = 0, slab_rows_ = 0, first_token_ = 0, token_count_ = 0;
  std::vector<double> row_sums_;   // [column of tiles][row]
  std::vector<float> token_sums_;  // [row of tiles][token]
};
