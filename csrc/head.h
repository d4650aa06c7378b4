// What the forward and backward passes share: the rows that count, the blocking, and the logit transform.
#pragma once

#include <vector>

#include "matmul.h"

void forward(const Head&, const Held&, float* stats);
void write_logits(const Chunk&, const FullLogits&);
void frozen_forward(const Head&, float* stats, float* rest_gradient);
void dense_backward(const Head&, const Held&, const float* stats, const float* grad_stats, const Gradients&);
void sparse_backward(const Head&, const float* stats, const float* grad_stats, const Sample& by_token,
                     const Sample& by_row, const Gradients&);

// The rows that count, side by side. Per-token arrays are padded so that whole vectors can be loaded.
struct Tokens {
  std::vector<int64_t> rows;
  std::vector<int32_t> targets;
  std::vector<float> inverse_temperature;
  int64_t count;

  explicit Tokens(const Head& head) {
    for (int64_t row = 0; row < head.hidden.rows; ++row)
      if (head.targets[row] >= 0) rows.push_back(row);
    count = int64_t(rows.size());
    targets = gather<int32_t>(head.targets);
    inverse_temperature = gather<float>(head.inverse_temperature);
  }

  template <class To, class From>
  std::vector<To> gather(const From* by_row, To padding = 0) const {
    std::vector<To> values(count + 64, padding);
    for (int64_t i = 0; i < count; ++i) values[i] = To(by_row[rows[i]]);
    return values;
  }
};

// Starting a thread costs about as much as a million multiply-adds.
inline int useful_threads(const Head& head, const Tokens& tokens) {
  const double work = double(std::max<int64_t>(tokens.count, PANEL)) * head.weight.rows * (head.weight.cols + 32);
  return int(std::clamp(work / 8e6, 1., double(head.threads)));
}

// The length of the equal parts, whole multiples of `unit`, that keep a packed operand near 24 MiB.
inline int64_t part_length(int64_t total, int64_t hidden_size, int64_t unit) {
  const int64_t most = std::max(unit, std::min<int64_t>(2048, (6 << 20) / hidden_size) / unit * unit);
  return round_up(ceil_div(total, ceil_div(total, most)), unit);
}

struct Logits {
  Vec value;
  Vec slope;  // of value, by the product it came from
};

inline Logits transform(const Head& head, Vec product, int64_t index, Vec inverse_temperature) {
  const Vec scaled = (head.bias ? product + head.bias[index] : product) * head.logit_scale;
  const Vec slope = inverse_temperature * head.logit_scale;
  if (head.softcap == 0) return {scaled * inverse_temperature, slope};
  const Vec tanh = vtanh(scaled * (1 / head.softcap));
  return {tanh * head.softcap * inverse_temperature, slope * (1.f - tanh * tanh)};
}
