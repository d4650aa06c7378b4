// The sampled gradient: two sparse products over the entries that the forward pass kept.
#include <numeric>

#include "head.h"

namespace {

struct Term {
  int32_t row;
  float factor;
};

// out[row] = sum over terms of factor * source[term.row], in float32.
void sum_rows(const Matrix& source, const Term* terms, int64_t count, float* __restrict sums, const Matrix& out,
              int64_t row) {
  const int64_t cols = source.cols, step = source.col_stride;
  std::fill_n(sums, cols, 0.f);
  with_elements(source, [&](const auto* data) {
    auto at = [&](int64_t i) { return data + terms[i].row * source.row_stride; };
    int64_t i = 0;
    // Four rows a pass: four streams from memory at once, and a quarter of the traffic to the sums.
    for (; step == 1 && i + 4 <= count; i += 4) {
      const auto *a = at(i), *b = at(i + 1), *c = at(i + 2), *d = at(i + 3);
      const float fa = terms[i].factor, fb = terms[i + 1].factor, fc = terms[i + 2].factor, fd = terms[i + 3].factor;
      for (int64_t next = i + 4; next < std::min(i + 8, count); ++next)
        for (int line = 0; line < 4; ++line) __builtin_prefetch(reinterpret_cast<const char*>(at(next)) + 64 * line);
      for (int64_t h = 0; h < cols; ++h) sums[h] += fa * a[h] + fb * b[h] + fc * c[h] + fd * d[h];
    }
    for (; i < count; ++i) {
      const auto* from = at(i);
      const float factor = terms[i].factor;
      if (step == 1)
        for (int64_t h = 0; h < cols; ++h) sums[h] += factor * from[h];
      else
        for (int64_t h = 0; h < cols; ++h) sums[h] += factor * from[h * step];
    }
  });
  write_row(out, row, 0, cols, sums);
}

// The gradient by one token's products: its kept entries, then its target.
void token_terms(const Head& head, const Tokens& tokens, const Upstream& upstream, const float* target_logits,
                 const Sample& sample, int64_t token, std::vector<Term>& terms) {
  const int64_t row = tokens.rows[token];
  const float inverse_temperature = tokens.inverse_temperature[token], logsumexp = upstream.logsumexp[token];
  auto slope = [&](float logit) {
    const float tanh = head.softcap == 0 ? 0 : logit / (head.softcap * inverse_temperature);
    return head.logit_scale * inverse_temperature * (1 - tanh * tanh);
  };
  terms.clear();
  for (int64_t i = row * sample.capacity, end = i + sample.counts[row]; i < end; ++i) {
    const float logit = sample.logits[i], q = std::exp(std::max(logit, sample.log_threshold[row]) - logsumexp);
    const float grad = q * (upstream.grad_logsumexp[token] -
                            upstream.grad_entropy[token] * (logit - logsumexp + upstream.entropy[token]));
    terms.push_back({sample.indices[i], grad * slope(logit)});
  }
  if (tokens.targets[token] < head.weight.rows)
    terms.push_back({tokens.targets[token], upstream.grad_target[token] * slope(target_logits[row])});
}

}  // namespace

void sparse_backward(const Head& head, const float* stats, const float* grad_stats, const Sample& sample,
                     const Gradients& grads) {
  const Tokens tokens(head);
  const Upstream upstream(tokens, head.hidden.rows, stats, grad_stats);
  const int64_t vocab = head.weight.rows, padded = round_up(head.weight.cols, 16);
  Team team(useful_threads(head, tokens));
  Buffer<float> sums(team.size() * padded);
  std::vector<std::vector<Term>> scratch(team.size());

  if (grads.hidden.data)
    team.run(tokens.count, [&](int64_t token, int thread) {
      std::vector<Term>& terms = scratch[thread];
      token_terms(head, tokens, upstream, stats, sample, token, terms);
      sum_rows(head.weight, terms.data(), terms.size(), sums.get() + thread * padded, grads.hidden, tokens.rows[token]);
    });
  if (!grads.weight.data && !grads.bias) return;

  // A counting sort by vocabulary row. Tokens stay in order, so the sums repeat bit for bit.
  std::vector<int64_t> starts(vocab + 2);
  for (int64_t token = 0; token < tokens.count; ++token) {
    const int64_t row = tokens.rows[token];
    for (int i = 0; i < sample.counts[row]; ++i) ++starts[sample.indices[row * sample.capacity + i] + 2];
    if (tokens.targets[token] < vocab) ++starts[tokens.targets[token] + 2];
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Buffer<Term> sorted(starts.back());
  for (int64_t token = 0; token < tokens.count; ++token) {
    token_terms(head, tokens, upstream, stats, sample, token, scratch[0]);
    for (const Term& term : scratch[0]) sorted.get()[starts[term.row + 1]++] = {int32_t(tokens.rows[token]), term.factor};
  }

  constexpr int64_t ROWS_PER_TASK = 1024;
  prefer_huge_pages(grads.weight);
  team.run(ceil_div(vocab, ROWS_PER_TASK), [&](int64_t task, int thread) {
    for (int64_t row = task * ROWS_PER_TASK; row < std::min(vocab, (task + 1) * ROWS_PER_TASK); ++row) {
      const Term* terms = sorted.get() + starts[row];
      const int64_t count = starts[row + 1] - starts[row];
      if (grads.weight.data) sum_rows(head.hidden, terms, count, sums.get() + thread * padded, grads.weight, row);
      if (grads.bias)
        grads.bias[row] = float(std::accumulate(terms, terms + count, 0., [](double sum, Term t) { return sum + t.factor; }));
    }
  });
}
