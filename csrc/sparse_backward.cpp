// The sampled gradient: two sparse products over the entries that the forward pass kept.
#include <numeric>

#include "gathers.h"
#include "head.h"

namespace {

// The gradient by the product behind one logit. Tokens are numbered as rows of the hidden states.
class Entries {
 public:
  Entries(const Head& head, const float* stats, const float* grad_stats)
      : head_(head), n_(head.hidden.rows), stats_(stats), grad_stats_(grad_stats) {}

  float target(int64_t token) const { return grad_stats_[token] * slope(token, stats_[token]); }

  // `threshold`: an entry below it stands for the mass exp(threshold).
  float other(int64_t token, float logit, float threshold) const {
    const float logsumexp = stats_[n_ + token], surprise = logit - logsumexp + stats_[2 * n_ + token];
    const float q = std::exp(std::max(logit, threshold) - logsumexp);
    return q * (grad_stats_[n_ + token] - grad_stats_[2 * n_ + token] * surprise) * slope(token, logit);
  }

 private:
  float slope(int64_t token, float logit) const {
    const float inverse_temperature = head_.inverse_temperature[token];
    const float tanh = head_.softcap == 0 ? 0 : logit / (head_.softcap * inverse_temperature);
    return head_.logit_scale * inverse_temperature * (1 - tanh * tanh);
  }

  const Head& head_;
  const int64_t n_;
  const float *stats_, *grad_stats_;
};

void hidden_gradient(Team& team, const Head& head, const Tokens& tokens, const Entries& entries, const Sample& sample,
                     const Matrix& out) {
  const int64_t padded = round_up(out.cols, 16);
  Buffer<float> sums(team.size() * padded);
  std::vector<std::vector<Term>> scratch(team.size());
  team.run(tokens.count, [&](int64_t position, int thread) {
    const int64_t token = tokens.rows[position];
    std::vector<Term>& terms = scratch[thread];
    terms.clear();
    for (int64_t i = token * sample.capacity, end = i + sample.counts[token]; i < end; ++i)
      terms.push_back({sample.indices[i], entries.other(token, sample.logits[i], sample.log_threshold[token])});
    if (head.targets[token] < head.weight.rows) terms.push_back({int32_t(head.targets[token]), entries.target(token)});
    sum_terms(head.weight, terms, sums.get() + thread * padded);
    write_row(out, token, 0, out.cols, sums.get() + thread * padded);
  });
}

// The terms of each row of dW. An entry belongs to the sample, its token's or its row's, that was likelier to keep it.
class TermsByRow {
 public:
  // A counting sort of the tokens' samples. Tokens stay in order, so the sums repeat bit for bit.
  TermsByRow(const Head& head, const Tokens& tokens, const Entries& entries, const Sample& sample,
             const Columns& columns)
      : n_(head.hidden.rows), entries_(entries), sample_(sample), columns_(columns), starts_(head.weight.rows + 2) {
    auto each_entry = [&](auto visit) {
      for (const int64_t token : tokens.rows) {
        for (int64_t i = token * sample.capacity, end = i + sample.counts[token]; i < end; ++i)
          visit(sample.indices[i], Entry{int32_t(token), sample.logits[i]});
        if (head.targets[token] < head.weight.rows) visit(head.targets[token], Entry{~int32_t(token), 0});
      }
    };
    each_entry([&](int64_t row, Entry) { ++starts_[row + 2]; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    sorted_.reserve(starts_.back());
    each_entry([&](int64_t row, Entry entry) { sorted_.get()[starts_[row + 1]++] = entry; });
  }

  int64_t most_terms(int64_t first, int64_t rows) const {
    return starts_[first + rows] - starts_[first] + rows * COLUMN_SLOTS;
  }

  // Returns the end of what it wrote.
  Term* write(int64_t row, Term* terms) const {
    const float *priorities = columns_.priorities + row * COLUMN_SLOTS, *offsets = columns_.offsets + draw_of(row) * n_;
    const float last_in = priorities[COLUMN_SLOTS - 2], first_out = priorities[COLUMN_SLOTS - 1];
    for (int64_t i = starts_[row]; i < starts_[row + 1]; ++i) {
      const auto [token, logit] = sorted_.get()[i];
      if (token < 0) {
        *terms++ = {~token, entries_.target(~token)};
        continue;
      }
      // What the token had to beat, which does not depend on its own draw.
      const float rival = logit + offsets[token] > (last_in + first_out) / 2 ? first_out : last_in;
      if (!(columns_.split[token] > rival))
        *terms++ = {token, entries_.other(token, logit, sample_.log_threshold[token])};
    }
    for (int slot = 0; slot < COLUMN_SLOTS - 1 && priorities[slot] > -INF; ++slot) {
      const int32_t token = columns_.tokens[row * COLUMN_SLOTS + slot];
      if (columns_.split[token] > first_out)
        *terms++ = {token, entries_.other(token, priorities[slot] - offsets[token], columns_.proxy[token] + first_out)};
    }
    return terms;
  }

 private:
  struct Entry {
    int32_t token;  // its complement marks a target
    float logit;
  };

  const int64_t n_;
  const Entries& entries_;
  const Sample& sample_;
  const Columns& columns_;
  std::vector<int64_t> starts_;
  Buffer<Entry> sorted_;
};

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
void weight_gradient(Team& team, const Head& head, const T* hidden, const Tokens& tokens, const TermsByRow& by_row,
                     const Gradients& grads) {
  constexpr int64_t ROWS_PER_TASK = 1024, WIDTH = Slices<T>::WIDTH;
  const Slices<T> slices(team, head.hidden, hidden, tokens);
  std::vector<std::vector<Term>> scratch(team.size());
  prefer_huge_pages(grads.weight);
  team.run(ceil_div(head.weight.rows, ROWS_PER_TASK), [&](int64_t task, int thread) {
    const int64_t first = task * ROWS_PER_TASK, rows = std::min(ROWS_PER_TASK, head.weight.rows - first);
    std::vector<Term>& terms = scratch[thread];
    terms.resize(std::max<size_t>(terms.size(), by_row.most_terms(first, rows) + Slices<T>::AHEAD));
    Term* starts[ROWS_PER_TASK + 1] = {terms.data()};
    for (int64_t r = 0; r < rows; ++r) {
      starts[r + 1] = by_row.write(first + r, starts[r]);
      if (grads.bias)
        grads.bias[first + r] =
            float(std::accumulate(starts[r], starts[r + 1], 0., [](double sum, Term term) { return sum + term.factor; }));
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

void sparse_backward(const Head& head, const float* stats, const float* grad_stats, const Sample& sample,
                     const Columns& columns, const Gradients& grads) {
  const Tokens tokens(head);
  const Entries entries(head, stats, grad_stats);
  Team team(useful_threads(head, tokens));
  if (grads.hidden.data) hidden_gradient(team, head, tokens, entries, sample, grads.hidden);
  if (!grads.weight.data && !grads.bias) return;
  const TermsByRow by_row(head, tokens, entries, sample, columns);
  with_elements(head.hidden, [&](const auto* data) { weight_gradient(team, head, data, tokens, by_row, grads); });
}
