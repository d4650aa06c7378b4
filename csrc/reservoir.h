// One token's unbiased sample of its softmax, kept while the logits stream past.
//
// An entry stands for the mass max(exp(logit), the threshold at which it was kept). Keeping it again, at a higher
// threshold and with probability old mass / new mass, leaves every expectation as it was.
#pragma once

#include <cmath>
#include <vector>

#include "vec.h"

// SplitMix64's finaliser.
inline uint64_t mix(uint64_t x) {
  x += 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// In [0, 1). A pure function, so that the sample does not depend on the threads' timing.
inline float uniform(uint64_t seed, uint64_t token, uint64_t draw) {
  return float(mix(mix(mix(seed) + token) + draw) >> 40) * 0x1p-24f;
}

struct Reservoir {
  std::vector<int32_t> indices;
  std::vector<float> logits, log_masses;
  float log_threshold = LOWEST_LOGIT;

  void add(int32_t index, float logit) {
    indices.push_back(index);
    logits.push_back(logit);
    log_masses.push_back(std::max(logit, log_threshold));
  }

  // Systematic sampling at a threshold of total mass / capacity: at most `capacity` entries remain.
  void thin(int64_t capacity, float largest_logit, double phase, std::vector<float>& masses) {
    const size_t count = indices.size();
    if (!count) return;
    const float shift = std::max(largest_logit, log_threshold);
    log_masses.resize(round_up(count, LANES));
    masses.resize(log_masses.size());
    for (size_t i = 0; i < count; i += LANES) store(&masses[i], vexp(load(&log_masses[i]) - shift));
    double total = 0;
    for (size_t i = 0; i < count; ++i) total += masses[i];

    // Rounded upwards, so that rounding cannot break the bound.
    log_threshold = std::max(log_threshold, std::nextafter(float(shift + std::log(total / capacity) + 1e-6), INF));
    const double per_mass = std::exp(double(shift) - log_threshold);
    size_t kept = 0;
    for (size_t i = 0; i < count && kept < size_t(capacity); ++i) {
      phase += std::min(masses[i] * per_mass, 1.);
      indices[kept] = indices[i];
      logits[kept] = logits[i];
      kept += phase >= double(kept + 1);
    }
    indices.resize(kept);
    logits.resize(kept);
    log_masses.resize(kept);
    for (size_t i = 0; i < kept; ++i) log_masses[i] = std::max(logits[i], log_threshold);
  }
};
