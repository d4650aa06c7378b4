#include "api.h"

#include <exception>
#include <string>

#include "chunk.h"
#include "divergence.h"
#include "gathers.h"
#include "rough.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif
#if defined(__linux__)
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace {

template <class Body>
const char* guarded(Body body) {
  static thread_local std::string message;
  try {
    body();
    return nullptr;
  } catch (const std::exception& error) {
    message = error.what();
    return message.c_str();
  }
}

// Linux gives a process the tiles' state only on request, and may refuse.
[[maybe_unused]] bool tiles_granted() {
#if defined(__linux__) && defined(__x86_64__)
  constexpr int ARCH_REQ_XCOMP_PERM = 0x1023, XFEATURE_XTILEDATA = 18;
  return syscall(SYS_arch_prctl, ARCH_REQ_XCOMP_PERM, XFEATURE_XTILEDATA) == 0;
#else
  return false;
#endif
}

}  // namespace

const char* lambertloss_forward(const Head* head, const Held* held, float* stats) {
  return guarded([&] { forward(*head, *held, stats); });
}

const char* lambertloss_frozen_forward(const Head* head, float* stats, float* rest_gradient) {
  return guarded([&] { frozen_forward(*head, stats, rest_gradient); });
}

const char* lambertloss_dense_backward(const Head* head, const Held* held, const float* stats, const float* grad_stats,
                                       const Gradients* grads) {
  return guarded([&] { dense_backward(*head, *held, stats, grad_stats, *grads); });
}

const char* lambertloss_sparse_backward(const Head* head, const float* stats, const float* grad_stats,
                                        const Sample* by_token, const Sample* by_row, const Gradients* grads) {
  return guarded([&] { sparse_backward(*head, stats, grad_stats, *by_token, *by_row, *grads); });
}

const char* lambertloss_measure(const Matrix* matrix, const Rough* rough, const float* other_mean, int64_t is_weight,
                                int64_t threads) {
  return guarded([&] { measure(*matrix, *rough, other_mean, is_weight ? Side::LEFT : Side::RIGHT, threads); });
}

void lambertloss_lend_threads(void* parallel) { lent_threads = reinterpret_cast<Parallel>(parallel); }

int64_t lambertloss_tile_rows() { return TILE_ROWS; }

const char* lambertloss_project(const Chunk* chunk) {
  return guarded([&] { project(*chunk); });
}

const char* lambertloss_sample_tokens(const Chunk* chunk, const TokenDraw* draw, const Sample* sample) {
  return guarded([&] { sample_tokens(*chunk, *draw, *sample); });
}

const char* lambertloss_correct(const Chunk* chunk, const TokenDraw* draw, const Sample* sample) {
  return guarded([&] { correct(*chunk, *draw, *sample); });
}

const char* lambertloss_sample_rows(const Chunk* chunk, const RowDraw* draw, const Sample* sample) {
  return guarded([&] { sample_rows(*chunk, *draw, *sample); });
}

const char* lambertloss_dot_rows(const Matrix* hidden, const Matrix* weight, const int32_t* picks, int64_t count,
                                 float* products, int64_t threads) {
  return guarded([&] { dot_rows(*hidden, *weight, picks, count, products, threads); });
}

const char* lambertloss_sum_rows(const Matrix* out, const Matrix* source, const Terms* terms, int64_t threads) {
  return guarded([&] { sum_rows(*out, *source, *terms, threads); });
}

const char* lambertloss_write_logits(const Chunk* chunk, const FullLogits* out) {
  return guarded([&] { write_logits(*chunk, *out); });
}

const char* lambertloss_compare(const Comparison* both, const FullLogits* weights, const Chunk* mixture, float* parts) {
  return guarded([&] { compare(*both, *weights, *mixture, parts); });
}

const char* lambertloss_write_gradient(const Comparison* both, const Head* student, const float* means,
                                       const float* upstream, const Matrix* out) {
  return guarded([&] { write_gradient(*both, *student, means, upstream, *out); });
}

const char* lambertloss_weigh(const Comparison* both, const Head* student, const float* means, const Sample* sample,
                              const int32_t* begins, int64_t first) {
  return guarded([&] { weigh(*both, *student, means, *sample, begins, first); });
}

const char* lambertloss_add_product(const Matrix* sums, const Matrix* left, const Matrix* right, int64_t threads) {
  return guarded([&] { add_product(*sums, *left, *right, threads); });
}

int lambertloss_instruction_sets() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0b1;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
      !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
    return 0b11;
  // Read directly, because older compilers do not know these by name. A hypervisor may hide either one alone.
  unsigned a, b, c, d;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(c >> 11 & 1)) return 0b111;  // VNNI, which the others build on
  const bool amx = (d >> 22 & 1) && (d >> 24 & 1) && (d >> 25 & 1) && tiles_granted();
  const bool bf16 = __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a >> 5 & 1);
  return 0b1111 | bf16 << 4 | amx << 5;
#else
  return 0b1;
#endif
}
