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

// As in kernels/interface.py, which explains them.
constexpr float LOG_UNIT = 1.f / 512, ROW_ENTRIES = 38, LEAST_ROW_MASS = 1e-20f;

struct Logs {
  int16_t q, mass;  // in LOG_UNIT
};

struct Sample {
  int32_t* picks;   // [lines, slots]
  Logs* logs;       // [lines, slots]
  int32_t* counts;  // [lines]
  int64_t slots;
  int64_t has_factors;  // in place of its logs, each entry has two bfloat16
};

struct Rough {
  const float *mean, *factor;                       // [H]
  float *steps, *norms, *errors, *drifts, *shifts;  // [rows]
};

// The logits of the first tokens that count, as gaps below each tile's largest: in 16-bit levels, or in floats.
struct Held {
  uint16_t* levels;  // [tiles * tile_rows * tokens], or null
  float* gaps;       // likewise
  float* tops;       // [tiles, tokens]
  int64_t tokens;    // a multiple of 64
};

// The logits of a chunk of tokens, between its projection and its pickers. Tokens that count come first.
struct Chunk {
  Head head;
  Rough hidden, weight;  // all null for exact logits
  int64_t stride;        // the tokens that there is room for, a multiple of 64
  uint16_t* levels;      // [tiles * tile_rows * stride]
  float* tile_stats;     // [3, tiles, stride]
  float* stats;          // [4, N]
};

struct TokenDraw {
  const float *log_threshold, *phases;  // [N]
  const int64_t* lines;                 // [N]
};

struct RowDraw {
  const float *log_threshold, *log_rest;   // [N]
  const int64_t* tokens;                   // [N]
  const float* share;                      // [1]
  const float* phases;                     // [V]
  float *masses, *expected;                // [V]
};

struct Gradients {
  Matrix hidden, weight;     // contiguous; hidden is added to, and for the sparse products is float32
  float *bias, *token_sums;  // added to
};

// Lists of rows to gather, each row with a factor. List i is the terms from begins[i] to ends[i].
struct Terms {
  const int32_t* picks;  // the number of rows in the source marks a term to skip
  const float* factors;
  const int64_t *begins, *ends;
};

// As in kernels/divergence/interface.py. FullLogits are [rows, stride], with room for whole vectors of tokens.
enum Kind : int64_t { REVERSE_KL, FORWARD_KL, JSD };
enum Total { STUDENT_MASS, TEACHER_MASS, VALUE, PULL, SURPRISE, LARGEST, TOTALS };

struct FullLogits {
  float* data;
  int64_t stride;
};

struct Comparison {
  FullLogits student, teacher;
  const float* centres;  // [tokens, 2]
  int64_t tokens, rows, kind;
  float teacher_share;
  int64_t threads;
};

#define LAMBERTLOSS_API extern "C" __attribute__((visibility("default")))

// stats is [4, N]: the target's logit, and the logsumexp, entropy and largest of the others. grad_stats is [3, N].
// Each call returns null, or the message of what went wrong.
LAMBERTLOSS_API const char* lambertloss_forward(const Head*, const Held*, float* stats);
// rest_gradient is [N, H], and arrives zeroed.
LAMBERTLOSS_API const char* lambertloss_frozen_forward(const Head*, float* stats, float* rest_gradient);
LAMBERTLOSS_API const char* lambertloss_dense_backward(const Head*, const Held*, const float* stats,
                                                       const float* grad_stats, const Gradients*);
LAMBERTLOSS_API const char* lambertloss_sparse_backward(const Head*, const float* stats, const float* grad_stats,
                                                        const Sample* by_token, const Sample* by_row, const Gradients*);

// Fills what a Rough holds for each row, of the hidden states or of the weight.
LAMBERTLOSS_API const char* lambertloss_measure(const Matrix*, const Rough*, const float* other_mean, int64_t is_weight,
                                                int64_t threads);
LAMBERTLOSS_API int64_t lambertloss_tile_rows();
LAMBERTLOSS_API void lambertloss_lend_threads(void* parallel);  // see team.h
LAMBERTLOSS_API const char* lambertloss_project(const Chunk*);
LAMBERTLOSS_API const char* lambertloss_sample_tokens(const Chunk*, const TokenDraw*, const Sample*);
LAMBERTLOSS_API const char* lambertloss_correct(const Chunk*, const TokenDraw*, const Sample*);
LAMBERTLOSS_API const char* lambertloss_sample_rows(const Chunk*, const RowDraw*, const Sample*);

// products[n, k] = hidden[n] . weight[picks[n, k]] for k < count, and 0 where the pick is V.
LAMBERTLOSS_API const char* lambertloss_dot_rows(const Matrix* hidden, const Matrix* weight, const int32_t* picks,
                                                 int64_t count, float* products, int64_t threads);
// out[i] = the sum of factor * source[pick] over list i.
LAMBERTLOSS_API const char* lambertloss_sum_rows(const Matrix* out, const Matrix* source, const Terms*, int64_t threads);

// The chunk has only its head, its stats and any rough operands. Every token counts, and none has a target.
LAMBERTLOSS_API const char* lambertloss_write_logits(const Chunk*, const FullLogits*);
// parts is [TOTALS, tiles, the student's stride]. The weights' data and the mixture's levels may be null.
LAMBERTLOSS_API const char* lambertloss_compare(const Comparison*, const FullLogits* weights, const Chunk* mixture,
                                                float* parts);
// means and upstream are [tokens, 2]. out is [rows, tokens], with room for whole vectors of tokens.
LAMBERTLOSS_API const char* lambertloss_write_gradient(const Comparison*, const Head* student, const float* means,
                                                       const float* upstream, const Matrix* out);
// The comparison's first token is number `first`. With `begins`, the sample is by row, and earlier entries stay.
LAMBERTLOSS_API const char* lambertloss_weigh(const Comparison*, const Head* student, const float* means, const Sample*,
                                              const int32_t* begins, int64_t first);
// sums += left @ right. sums is float32, and its rows are contiguous.
LAMBERTLOSS_API const char* lambertloss_add_product(const Matrix* sums, const Matrix* left, const Matrix* right,
                                                    int64_t threads);

// What may run here, as bits: portable, AVX2, AVX-512, its VNNI, its BF16, AMX. Call it in the portable build only.
LAMBERTLOSS_API int lambertloss_instruction_sets();
