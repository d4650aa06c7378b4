// The sampled gradient: two sparse products over the entries that the forward pass kept.
#include <numeric>

#include "gathers.h"
#include "head.h"

namespace {

// The gradient by the product behind one logit. Tokens are numbered as rows of the hidden states.
class Entries {
 public:
  Entries(const Head& head, const float* stats, const float* grad_stats, bool has_factors)
      : head_(head), n_(head.hidden.rows), has_factors_(has_factors), stats_(stats), grad_stats_(grad_stats) {}

  float target(int64_t token) const { return grad_stats_[token] * slope(token, stats_[token]); }

  // d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy), where the entry's mass stands in for q.
  float other(int64_t token, Logs logs) const {
    if (has_factors_) {
      auto factor = [](int16_t bits) { return bits_as<float>(uint32_t(uint16_t(bits)) << 16); };
      return factor(logs.q) * grad_stats_[n_ + token] + factor(logs.mass) * grad_stats_[2 * n_ + token];
    }
    const float log_q = logs.q * LOG_UNIT, surprise = log_q + stats_[2 * n_ + token];
    const float upstream = grad_stats_[n_ + token] - grad_stats_[2 * n_ + token] * surprise;
    return std::exp(logs.mass * LOG_UNIT) * upstream * slope(token, log_q + stats_[n_ + token]);
  }

 private:
  float slope(int64_t token, float logit) const {
    const float inverse_temperature = head_.inverse_temperature[token];
    const float tanh = head_.softcap == 0 ? 0 : logit / (head_.softcap * inverse_temperature);
    return head_.logit_scale * inverse_temperature * (1 - tanh * tanh);
  }

  const Head& head_;
  const int64_t n_;
  const bool has_factors_;
  const float *stats_, *grad_stats_;
};

float sum_of_factors(const Term* begin, const Term* end) {
  return float(std::accumulate(begin, end, 0., [](double sum, Term term) { return sum + term.factor; }));
}

// Adds to dH the entries of all rows but the common ones.
void hidden_gradient(Team& team, const Head& head, const Tokens& tokens, const Entries& entries, const Sample& by_token,
                     const Sample& by_row, const Gradients& grads) {
  auto is_sampled = [&](int64_t row) { return !by_row.counts || by_row.counts[row] >= 0; };
  team.run(tokens.count, [&](int64_t position, int) {
    const int64_t token = tokens.rows[position], target = head.targets[token];
    std::vector<Term> terms;
    terms.reserve(by_token.counts[token] + 1);
    for (int64_t i = token * by_token.slots, end = i + by_token.counts[token]; i < end; ++i)
      if (is_sampled(by_token.picks[i])) terms.push_back({by_token.picks[i], entries.other(token, by_token.logs[i])});
    if (target < head.weight.rows && is_sampled(target)) terms.push_back({int32_t(target), entries.target(token)});
    sum_terms(head.weight, terms, static_cast<float*>(grads.hidden.data) + token * grads.hidden.row_stride);
    if (grads.token_sums) grads.token_sums[token] += sum_of_factors(terms.data(), terms.data() + terms.size());
  });
}

// Writes a row's terms of dW, and returns their end.
Term* terms_of(const Head& head, const Entries& entries, const Sample& by_row, int64_t row, Term* terms) {
  __builtin_prefetch(by_row.picks + (row + 4) * by_row.slots);
  __builtin_prefetch(by_row.logs + (row + 4) * by_row.slots);
  for (int64_t i = row * by_row.slots, end = i + by_row.counts[row]; i < end; ++i) {
    const int32_t token = by_row.picks[i];
    *terms++ = {token, head.targets[token] == row ? entries.target(token) : entries.other(token, by_row.logs[i])};
  }
  return terms;
}

// The hidden states in slices of columns, [slice][token][WIDTH]. One slice stays in L2 while many rows gather from it.
template <class T>
class Slices {
 public:
  static constexpr int SUMS = 8, WIDTH = SUMS * LANES;
  static constexpr int AHEAD = 6;  // terms that `sum` reads past its end, to fetch their rows

  Slices(Team& team, const Matrix& hidden, const T* data, const Tokens& tokens)
      : n_(hidden.rows), data_(round_up(hidden.cols, WIDTH) * n_) {
    team.run(ceil_div(hidden.cols, WIDTH), [&](int64_t slice, int) {
      const int64_t count = std::min<int64_t>(WIDTH, hidden.cols - slice * WIDTH);
      for (const int64_t token : tokens.rows) {
        const T* from = data + token * hidden.row_stride + slice * WIDTH * hidden.col_stride;
        T* to = data_.get() + (slice * n_ + token) * WIDTH;
        for (int c = 0; c < WIDTH; ++c) to[place(c)] = c < count ? from[c * hidden.col_stride] : T(0.f);
      }
    });
  }

  void sum(int64_t col, const Term* terms, const Term* end, float* out) const {
    Vec sums[SUMS] = {};
    for (const T* slice = data_.get() + col * n_; terms < end; ++terms) {
      const T *row = slice + int64_t(terms->row) * WIDTH, *later = slice + int64_t(terms[AHEAD].row) * WIDTH;
      for (int i = 0; i < WIDTH; i += 64 / sizeof(T)) __builtin_prefetch(later + i);
      for (int i = 0; i < SUMS; i += 2) {
        const Bits pairs = load<Bits>(row + i * LANES);
        sums[i] += terms->factor * (PAIRED ? bits_as<Vec>(pairs << 16) : widen(row + i * LANES));
        sums[i + 1] += terms->factor * (PAIRED ? bits_as<Vec>(pairs & 0xffff0000) : widen(row + (i + 1) * LANES));
      }
    }
    for (int i = 0; i < SUMS; ++i) store(out + i * LANES, sums[i]);
  }

 private:
  // Two vectors of bfloat16 share their words, so that each takes one operation to widen.
  static constexpr bool PAIRED = std::is_same_v<T, BFloat16>;
  static int place(int c) { return PAIRED ? c / (2 * LANES) * (2 * LANES) + c % LANES * 2 + c / LANES % 2 : c; }

  const int64_t n_;
  Buffer<T> data_;
};

template <class T>
void weight_gradient(Team& team, const Head& head, const T* hidden, const Tokens& tokens, const Entries& entries,
                     const Sample& by_row, const Gradients& grads) {
  constexpr int64_t ROWS_PER_TASK = 1024, WIDTH = Slices<T>::WIDTH;
  const Slices<T> slices(team, head.hidden, hidden, tokens);
  std::vector<std::vector<Term>> scratch(team.size());
  prefer_huge_pages(grads.weight, team);
  team.run(ceil_div(head.weight.rows, ROWS_PER_TASK), [&](int64_t task, int thread) {
    const int64_t first = task * ROWS_PER_TASK, rows = std::min(ROWS_PER_TASK, head.weight.rows - first);
    std::vector<Term>& terms = scratch[thread];
    terms.resize(std::max<size_t>(terms.size(), rows * by_row.slots + Slices<T>::AHEAD));
    Term* starts[ROWS_PER_TASK + 1] = {terms.data()};
    for (int64_t r = 0; r < rows; ++r) {
      starts[r + 1] = terms_of(head, entries, by_row, first + r, starts[r]);
      if (grads.bias) grads.bias[first + r] = sum_of_factors(starts[r], starts[r + 1]);
    }
    for (int64_t col = 0; grads.weight.data && col < head.weight.cols; col += WIDTH)
      for (int64_t r = 0; r < rows; ++r) {
        alignas(64) float sums[WIDTH];
        prefetch_row(grads.weight, first + r + 2, col, WIDTH);
        slices.sum(col, starts[r], starts[r + 1], sums);
        write_row(grads.weight, first + r, col, std::min(WIDTH, head.weight.cols - col), sums);
      }
  });
}

}  // namespace

void sparse_backward(const Head& head, const float* stats, const float* grad_stats, const Sample& by_token,
                     const Sample& by_row, const Gradients& grads) {
  const Tokens tokens(head);
  const Entries entries(head, stats, grad_stats, by_token.has_factors);
  Team team(useful_threads(head, tokens));
  if (grads.hidden.data) hidden_gradient(team, head, tokens, entries, by_token, by_row, grads);
  if (!grads.weight.data && !grads.bias) return;
  with_elements(head.hidden, [&](const auto* data) { weight_gradient(team, head, data, tokens, entries, by_row, grads); });
}
