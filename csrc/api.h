// The C interface that lambertloss/kernels/native.py calls through ctypes. Its structs mirror these.
#pragma once

#include <cstdint>

enum DType : int64_t { FLOAT32 = 0, BFLOAT16 = 1, FLOAT16 = 2 };

struct Matrix {
  void* data;  // null for a gradient that nobody asked for
  int64_t dtype, rows, cols, row_stride, col_stride;
};

struct Head {
  Matrix hidden;           // [N, H]
  Matrix weight;           // [V, H]
  const int64_t* targets;  // [N]; negative: the row does not count; V: the target is on another shard
  const float* bias;       // [V] or null
  const float* inverse_temperature;  // [N]
  float logit_scale;
  float softcap;  // 0: none
  int64_t threads;
};

// A token's kept entries. Entry j stands for the mass exp(max(logits[j], log_threshold)).
struct Sample {
  int64_t capacity;      // 0: nothing is sampled
  int32_t* indices;      // [N, capacity]
  float* logits;         // [N, capacity]
  int32_t* counts;       // [N]
  float* log_threshold;  // [N]; arrives as a lower bound
};

constexpr int COLUMN_SLOTS = 32, DRAWS = 16, ROWS_PER_DRAW = 256;  // as in kernels/interface.py

// For each row of the weight, the tokens of highest priority, logit + offset, in descending order.
struct Columns {
  int32_t* tokens;       // [V, COLUMN_SLOTS]; null: no column sample
  float* priorities;     // [V, COLUMN_SLOTS]; arrives as -inf
  const float* offsets;  // [DRAWS, N]
  const float* proxy;    // [N]
  const float* split;    // [N]
};

constexpr int64_t draw_of(int64_t row) { return row / ROWS_PER_DRAW % DRAWS; }

struct Gradients {
  Matrix hidden, weight;  // contiguous; hidden arrives zeroed
  float* bias;            // arrives zeroed
};

// Lists of rows to gather, each row with a factor. List i is the terms from begins[i] to ends[i].
struct Terms {
  const int32_t* picks;  // the number of rows in the source marks a term to skip
  const float* factors;
  const int64_t *begins, *ends;
};

#define LAMBERTLOSS_API extern "C" __attribute__((visibility("default")))

// stats and grad_stats are [3, N]: the target's logit, and the logsumexp and entropy of all other logits.
// Each call returns null, or the message of what went wrong.
LAMBERTLOSS_API const char* lambertloss_forward(const Head*, float* stats, const Sample*, const Columns*, uint64_t seed);
LAMBERTLOSS_API const char* lambertloss_backward(const Head*, const float* stats, const float* grad_stats,
                                                 const Sample*, const Columns*, const Gradients*);

// products[n, k] = hidden[n] . weight[picks[n, k]] for k < count, and 0 where the pick is V.
LAMBERTLOSS_API const char* lambertloss_dot_rows(const Matrix* hidden, const Matrix* weight, const int32_t* picks,
                                                 int64_t count, float* products, int64_t threads);
// out[i] = the sum of factor * source[pick] over list i.
LAMBERTLOSS_API const char* lambertloss_sum_rows(const Matrix* out, const Matrix* source, const Terms*, int64_t threads);

// What may run here, as bits: portable, AVX2, AVX-512, AVX-512 BF16, AMX. Safe to call in the portable build only.
LAMBERTLOSS_API int lambertloss_instruction_sets();
