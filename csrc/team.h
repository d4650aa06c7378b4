// Running tasks on several threads: torch's own where it has lent them, and otherwise new ones.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <functional>
#include <future>
#include <vector>

#include "vec.h"

// Tiny probabilities make denormal products, which cost about a hundred cycles each on x86.
class FlushDenormals {
#if defined(__x86_64__)
  unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

// Starting a thread costs about as much as reading a million elements.
inline int threads_for(double elements, int64_t most) { return int(std::clamp(elements / 1e6, 1., double(most))); }

// OpenMP's GOMP_parallel, or null. Its idle threads spin for milliseconds, and would take the cores from any others.
using Parallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
inline std::atomic<Parallel> lent_threads{nullptr};

class Team {
 public:
  using Task = std::function<void(int64_t index, int thread)>;

  explicit Team(int size) : size_(size) {}

  int size() const { return size_; }

  // Tasks write to disjoint memory, so results do not depend on which thread takes which.
  void run(int64_t count, const Task& task) const {
    Work work{task, count};
    const Parallel parallel = lent_threads;
    if (size_ == 1 || count == 1) {
      drain(&work);
    } else if (parallel) {
      parallel(drain, &work, size_, 0);
    } else {
      std::vector<std::future<void>> others;  // which wait for their threads, also if a later one cannot start
      for (int thread = 1; thread < size_; ++thread) others.push_back(std::async(std::launch::async, drain, &work));
      drain(&work);
    }
    if (work.error) std::rethrow_exception(work.error);
  }

 private:
  struct Work {
    const Task& task;
    const int64_t count;
    std::atomic<int64_t> next{0};
    std::atomic<int> threads{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error{};
  };

  static void drain(void* data) {
    Work& work = *static_cast<Work*>(data);
    [[maybe_unused]] FlushDenormals flush;
    const int thread = work.threads++;
    try {
      for (int64_t index; (index = work.next++) < work.count;) work.task(index, thread);
    } catch (...) {
      if (!work.failed.exchange(true)) work.error = std::current_exception();
    }
  }

  const int size_;
};
