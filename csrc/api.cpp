#include "api.h"

#include <exception>
#include <string>

#include "head.h"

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

}  // namespace

const char* lambertloss_forward(const Head* head, float* stats, const Sample* sample, uint64_t seed) {
  return guarded([&] { forward(*head, stats, *sample, seed); });
}

const char* lambertloss_backward(const Head* head, const float* stats, const float* grad_stats,
                                 const Sample* sample, const Gradients* grads) {
  return guarded([&] {
    if (sample->capacity)
      sparse_backward(*head, stats, grad_stats, *sample, *grads);
    else
      dense_backward(*head, stats, grad_stats, *grads);
  });
}

int lambertloss_cpu_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
      !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
    return 1;
#if defined(LAMBERTLOSS_HAS_BF16_BUILD)
  if (__builtin_cpu_supports("avx512bf16")) return 3;
#endif
  return 2;
#else
  return 0;
#endif
}
