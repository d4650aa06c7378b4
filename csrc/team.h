// Threads that live for one call, so that the library is safe across fork and shares no OpenMP runtime.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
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

class Team {
 public:
  using Task = std::function<void(int64_t index, int thread)>;

  explicit Team(int size) {
    try {
      for (int thread = 1; thread < size; ++thread) workers_.emplace_back([this, thread] { serve(thread); });
    } catch (...) {
      dismiss();
      throw;
    }
  }
  ~Team() { dismiss(); }

  int size() const { return int(workers_.size()) + 1; }

  // Tasks write to disjoint memory, so results do not depend on which thread takes which.
  void run(int64_t count, const Task& task) {
    task_ = &task;
    count_ = count;
    next_ = 0;
    busy_ = int(workers_.size());
    announce([&] { ++round_; });
    drain(0);
    await([&] { return busy_ == 0; });
    if (error_) std::rethrow_exception(error_);
  }

 private:
  template <class Change>
  void announce(Change change) {
    std::lock_guard<std::mutex> lock(mutex_);
    change();
    changed_.notify_all();
  }

  template <class Ready>
  void await(Ready ready) {
    // Most waits are shorter than a trip through the scheduler.
    for (int spin = 0; spin < 2000; ++spin) {
      if (ready()) return;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    changed_.wait(lock, ready);
  }

  void drain(int thread) {
    [[maybe_unused]] FlushDenormals flush;
    try {
      for (int64_t index; (index = next_++) < count_;) (*task_)(index, thread);
    } catch (...) {
      announce([&] { error_ = std::current_exception(); });
    }
  }

  void serve(int thread) {
    for (int64_t seen = 0;; ++seen) {
      await([&] { return round_ != seen || dismissed_; });
      if (dismissed_) return;
      drain(thread);
      announce([&] { --busy_; });
    }
  }

  void dismiss() {
    announce([&] { dismissed_ = true; });
    for (auto& worker : workers_) worker.join();
  }

  std::vector<std::thread> workers_;
  std::mutex mutex_;
  std::condition_variable changed_;
  const Task* task_ = nullptr;
  int64_t count_ = 0;
  std::atomic<int64_t> next_{0}, round_{0};
  std::atomic<int> busy_{0};
  std::atomic<bool> dismissed_{false};
  std::exception_ptr error_;
};
