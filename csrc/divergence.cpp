#include "divergence.h"

#include "chunk.h"

namespace {

#define ALWAYS_INLINE __attribute__((always_inline)) inline

struct Shares {
  Vec student, teacher, value, pull;
};

// mass * x, and 0 for no mass even if x is infinite.
ALWAYS_INLINE Vec times(Vec mass, Vec x) { return mass == 0.f ? Vec{} : mass * x; }

template <int KIND>
ALWAYS_INLINE Shares shares_of(Vec log_s, Vec log_t, float teacher_share) {
  const Vec ratio = log_s == log_t ? Vec{} : log_s - log_t;
  const IntVec student_leads = ratio > 0.f;
  const Vec gap = student_leads ? -ratio : ratio, high = vexp(student_leads ? log_s : log_t);
  Vec power, fraction;
  exp_parts(at_least(gap, splat(EXP_FLOOR)), power, fraction);
  const Vec drop = power * fraction + (power - 1.f), low = gap <= EXP_FLOOR ? Vec{} : high * (power * fraction + power);
  const Vec s = student_leads ? high : low, t = student_leads ? low : high;
  const Vec excess = high * (student_leads ? drop : -drop);
  if (KIND == REVERSE_KL) return {s, t, times(s, ratio) + excess, times(s, ratio)};
  if (KIND == FORWARD_KL) return {s, t, -times(t, ratio) - excess, -excess};
  const Vec low_share = student_leads ? splat(teacher_share) : splat(1 - teacher_share);
  const Vec log_mixture = vlog1p(low_share * drop);
  const Vec of_high = (low_share - 1.f) * high * log_mixture, of_low = low_share * times(low, gap - log_mixture);
  return {s, t, of_high + of_low, student_leads ? of_high : of_low};
}

template <class Body>
void with_kind(const Comparison& both, Body body) {
  if (both.kind == REVERSE_KL) return body(std::integral_constant<int, REVERSE_KL>());
  if (both.kind == FORWARD_KL) return body(std::integral_constant<int, FORWARD_KL>());
  body(std::integral_constant<int, JSD>());
}

// A column of a [tokens, step] array, in whole vectors.
std::vector<float> column_of(const float* values, int64_t tokens, int step = 2) {
  std::vector<float> column(round_up(tokens, LANES));
  for (int64_t token = 0; token < tokens; ++token) column[token] = values[token * step];
  return column;
}

Team team_for(const Comparison& both) { return Team(threads_for(16. * both.tokens * both.rows, both.threads)); }

ALWAYS_INLINE Vec logits_at(const FullLogits& logits, int64_t row, int64_t token) {
  return load(logits.data + row * logits.stride + token);
}

// What the gradient needs of a vector of tokens.
struct OfTokens {
  Vec student_centre, teacher_centre, mean_pull, mean_surprise, inverse_temperature;
};

struct Factors {
  Vec divergence, entropy;  // their gradients by the student's product
};

template <int KIND>
ALWAYS_INLINE Factors factors_of(Vec student, Vec teacher, const OfTokens& own, const Head& head, float teacher_share) {
  const Vec log_s = student - own.student_centre;
  const Shares shares = shares_of<KIND>(log_s, teacher - own.teacher_centre, teacher_share);
  Vec slope = own.inverse_temperature * head.logit_scale;
  if (head.softcap != 0) {
    const Vec tanh = student / (own.inverse_temperature * head.softcap);
    slope *= 1.f - tanh * tanh;
  }
  return {slope * (shares.pull - shares.student * own.mean_pull),
          -slope * times(shares.student, log_s + own.mean_surprise)};
}

// The mixture is held against a top of 0, so that its level is just its float's leading bits: see mass_of.
ALWAYS_INLINE void store_mixture(uint16_t* to, Vec mixture) {
  const Bits levels = bits_as<Bits>(at_most(mixture, splat(16)) * (1 / SAFE_MASS)) >> 13;
  const Halves halves = __builtin_convertvector(levels, Halves);
  std::memcpy(to, &halves, sizeof halves);
}

template <int KIND>
void compare_tile(const Comparison both, const FullLogits weights, const Chunk& mixture, const float* student_centres,
                  const float* teacher_centres, int64_t tile, float* parts) {
  constexpr int STEP = 8;  // rows whose sums stay in registers
  const int64_t start = tile * TILE_ROWS, end = std::min(both.rows, start + TILE_ROWS), stride = both.student.stride;
  const int64_t part_stride = ceil_div(both.rows, TILE_ROWS) * stride;
  float* out = parts + tile * stride;
  uint16_t* const levels = mixture.levels ? levels_of(mixture, tile, 0) : nullptr;
  for (int64_t first = start; first < end; first += STEP)
    for (int64_t token = 0; token < both.tokens; token += LANES) {
      const Vec student_centre = load(student_centres + token), teacher_centre = load(teacher_centres + token);
      Vec totals[TOTALS] = {};
      for (int64_t row = first; row < std::min(end, first + STEP); ++row) {
        __builtin_prefetch(both.student.data + (row + STEP) * both.student.stride + token, 0, 2);
        __builtin_prefetch(both.teacher.data + (row + STEP) * both.teacher.stride + token, 0, 2);
        const Vec log_s = logits_at(both.student, row, token) - student_centre;
        const Shares shares = shares_of<KIND>(log_s, logits_at(both.teacher, row, token) - teacher_centre, both.teacher_share);
        const Vec weight = weights.data ? logits_at(weights, row, token) : splat(1);
        const Vec mean = 0.5f * (shares.student + shares.teacher);
        totals[STUDENT_MASS] += weight * shares.student;
        totals[TEACHER_MASS] += weight * shares.teacher;
        totals[VALUE] += weight * shares.value;
        totals[PULL] += weight * shares.pull;
        totals[SURPRISE] -= weight * times(shares.student, log_s);
        totals[LARGEST] = at_least(totals[LARGEST], mean);
        if (levels) store_mixture(levels + token * TILE_ROWS + (row - start) * LANES, mean);
      }
#pragma GCC unroll 6
      for (int total = 0; total < TOTALS; ++total) {
        float* cell = out + total * part_stride + token;
        const Vec before = first == start ? Vec{} : load(cell);
        store(cell, total == LARGEST ? at_least(before, totals[total]) : before + totals[total]);
      }
    }
  for (int64_t token = 0; levels && token < both.tokens; token += LANES) {
    const Vec masses = load(out + STUDENT_MASS * part_stride + token) + load(out + TEACHER_MASS * part_stride + token);
    store(tile_stat(mixture, TOP, tile) + token, Vec{});
    store(tile_stat(mixture, MASS, tile) + token, 0.5f * masses);
  }
}

inline void store_as(float* to, Vec values) { store(to, values); }
inline void store_as(BFloat16* to, Vec values) {
  const Halves halves = to_bfloat16(values);
  std::memcpy(static_cast<void*>(to), &halves, sizeof halves);
}

// Entries of a sample, gathered until there are enough for their logits to arrive side by side.
template <int KIND>
class Weigher {
 public:
  Weigher(const Comparison& both, const Head& student, const float* means) : both_(both), student_(student), means_(means) {}

  void add(int64_t token, int64_t row, Logs* logs) {
    __builtin_prefetch(both_.student.data + row * both_.student.stride + token, 0, 2);
    __builtin_prefetch(both_.teacher.data + row * both_.teacher.stride + token, 0, 2);
    entries_[count_++] = {token, row, logs};
    if (count_ == ROOM) finish();
  }

  void finish() {
    for (int first = 0; first < count_; first += LANES) weigh_vector(entries_ + first, std::min(LANES, count_ - first));
    count_ = 0;
  }

 private:
  struct Entry {
    int64_t token, row;
    Logs* logs;
  };

  void weigh_vector(const Entry* entries, int lanes) const {
    float gathered[8][LANES] = {};
    for (int lane = 0; lane < lanes; ++lane) {
      const auto [token, row, logs] = entries[lane];
      gathered[0][lane] = both_.student.data[row * both_.student.stride + token];
      gathered[1][lane] = both_.teacher.data[row * both_.teacher.stride + token];
      gathered[2][lane] = both_.centres[2 * token];
      gathered[3][lane] = both_.centres[2 * token + 1];
      gathered[4][lane] = means_[2 * token];
      gathered[5][lane] = means_[2 * token + 1];
      gathered[6][lane] = student_.inverse_temperature[token];
      gathered[7][lane] = (logs->mass - logs->q) * LOG_UNIT;
    }
    const OfTokens own = {load(gathered[2]), load(gathered[3]), load(gathered[4]), load(gathered[5]), load(gathered[6])};
    const Factors factors = factors_of<KIND>(load(gathered[0]), load(gathered[1]), own, student_, both_.teacher_share);
    const Vec weights = vexp(load(gathered[7]));
    const Halves first = to_bfloat16(weights * factors.divergence), second = to_bfloat16(weights * factors.entropy);
    for (int lane = 0; lane < lanes; ++lane) *entries[lane].logs = {int16_t(first[lane]), int16_t(second[lane])};
  }

  static constexpr int ROOM = 256;
  const Comparison& both_;
  const Head& student_;
  const float* means_;
  Entry entries_[ROOM];
  int count_ = 0;
};

}  // namespace

void compare(const Comparison& both, const FullLogits& weights, const Chunk& mixture, float* parts) {
  const std::vector<float> student = column_of(both.centres, both.tokens), teacher = column_of(both.centres + 1, both.tokens);
  const Team team = team_for(both);
  if (mixture.levels) prefer_huge_pages(Held{mixture.levels, nullptr, nullptr, mixture.stride}, tiles_of(mixture), team);
  team.run(ceil_div(both.rows, TILE_ROWS), [&](int64_t tile, int) {
    with_kind(both, [&](auto kind) { compare_tile<kind>(both, weights, mixture, student.data(), teacher.data(), tile, parts); });
  });
}

void write_gradient(const Comparison& both, const Head& student, const float* means, const float* upstream,
                    const Matrix& out) {
  const int64_t tokens = both.tokens;
  const std::vector<float> columns[] = {
      column_of(both.centres, tokens), column_of(both.centres + 1, tokens), column_of(means, tokens),
      column_of(means + 1, tokens),    column_of(student.inverse_temperature, tokens, 1),
      column_of(upstream, tokens),     column_of(upstream + 1, tokens)};
  auto write_row_as = [&](auto kind, int64_t row, auto* to) {
    for (int64_t token = 0; token < tokens; token += LANES) {
      auto at = [&](int column) { return load(&columns[column][token]); };
      const Factors factors = factors_of<kind>(logits_at(both.student, row, token), logits_at(both.teacher, row, token),
                                               {at(0), at(1), at(2), at(3), at(4)}, student, both.teacher_share);
      store_as(to + row * out.row_stride + token, at(5) * factors.divergence + at(6) * factors.entropy);
    }
  };
  constexpr int64_t ROWS_PER_TASK = 64;
  team_for(both).run(ceil_div(both.rows, ROWS_PER_TASK), [&](int64_t task, int) {
    with_kind(both, [&](auto kind) {
      for (int64_t row = task * ROWS_PER_TASK; row < std::min(both.rows, (task + 1) * ROWS_PER_TASK); ++row)
        out.dtype == BFLOAT16 ? write_row_as(kind, row, static_cast<BFloat16*>(out.data))
                              : write_row_as(kind, row, static_cast<float*>(out.data));
    });
  });
}

void weigh(const Comparison& both, const Head& student, const float* means, const Sample& sample, const int32_t* begins,
           int64_t first) {
  const int64_t lines = begins ? both.rows : both.tokens, lines_per_task = begins ? 1024 : LANES;
  team_for(both).run(ceil_div(lines, lines_per_task), [&](int64_t task, int) {
    with_kind(both, [&](auto kind) {
      Weigher<kind> weigher(both, student, means);
      for (int64_t own = task * lines_per_task; own < std::min(lines, (task + 1) * lines_per_task); ++own) {
        const int64_t line = begins ? own : first + own, corner = line * sample.slots;
        if (begins && own + 8 < lines) {
          __builtin_prefetch(sample.picks + corner + 8 * sample.slots + begins[own + 8]);
          __builtin_prefetch(sample.logs + corner + 8 * sample.slots + begins[own + 8], 1);
        }
        for (int64_t slot = corner + (begins ? begins[own] : 0); slot < corner + sample.counts[line]; ++slot)
          begins ? weigher.add(sample.picks[slot] - first, own, sample.logs + slot)
                 : weigher.add(own, sample.picks[slot], sample.logs + slot);
      }
      weigher.finish();
    });
  });
}
