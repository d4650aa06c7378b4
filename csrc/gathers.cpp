#include "gathers.h"

#include "team.h"

void sum_terms(const Matrix& source, const std::vector<Term>& terms, float* __restrict sums) {
  const int64_t cols = source.cols, step = source.col_stride, count = int64_t(terms.size());
  with_elements(source, [&](const auto* data) {
    auto at = [&](int64_t i) { return data + terms[std::min(i, count - 1)].row * source.row_stride; };
    const int64_t whole = step == 1 ? cols / LANES * LANES : 0;
    // Four rows a pass, while the next four arrive: many streams at once, and a quarter of the traffic to the sums.
    for (int64_t i = 0; i < count; i += 4) {
      decltype(data) rows[8];
      float factors[4];
      for (int j = 0; j < 8; ++j) rows[j] = at(i + j);
      for (int j = 0; j < 4; ++j) factors[j] = i + j < count ? terms[i + j].factor : 0;
      for (int64_t h = 0; h < whole; h += LANES) {
        Vec sum = load(sums + h);
        for (int j = 0; j < 4; ++j) {
          __builtin_prefetch(rows[4 + j] + h, 0, 2);
          sum += factors[j] * widen(rows[j] + h);
        }
        store(sums + h, sum);
      }
      for (int64_t h = whole; h < cols; ++h)
        for (int j = 0; j < 4; ++j) sums[h] += factors[j] * rows[j][h * step];
    }
  });
}

void dot_terms(const Matrix& source, const float* vector, std::vector<Term>& terms) {
  const int64_t cols = source.cols, step = source.col_stride, count = int64_t(terms.size());
  with_elements(source, [&](const auto* data) {
    const int64_t whole = step == 1 ? cols / LANES * LANES : 0;
    for (int64_t i = 0; i < count; i += 4) {
      decltype(data) rows[8];
      for (int j = 0; j < 8; ++j) rows[j] = data + terms[std::min(i + j, count - 1)].row * source.row_stride;
      Vec sums[4] = {};
      for (int64_t h = 0; h < whole; h += LANES)
        for (int j = 0; j < 4; ++j) {
          __builtin_prefetch(rows[4 + j] + h, 0, 2);
          sums[j] += load(vector + h) * widen(rows[j] + h);
        }
      for (int j = 0; j < 4 && i + j < count; ++j) {
        double sum = 0;
        for (int lane = 0; lane < LANES; ++lane) sum += sums[j][lane];
        for (int64_t h = whole; h < cols; ++h) sum += vector[h] * float(rows[j][h * step]);
        terms[i + j].factor = float(sum);
      }
    }
  });
}

void dot_rows(const Matrix& hidden, const Matrix& weight, const int32_t* picks, int64_t count, float* products,
              int64_t threads) {
  Team team(threads_for(double(hidden.rows) * count * hidden.cols, threads));
  team.run(hidden.rows, [&](int64_t token, int) {
    const int32_t* own = picks + token * count;
    std::vector<Term> terms;
    for (int64_t k = 0; k < count; ++k)
      if (own[k] < weight.rows) terms.push_back({own[k], 0});
    std::vector<float> state(hidden.cols);
    read_row(hidden, token, state.data());
    dot_terms(weight, state.data(), terms);
    for (int64_t k = 0, next = 0; k < count; ++k)
      products[token * count + k] = own[k] < weight.rows ? terms[next++].factor : 0;
  });
}

void sum_rows(const Matrix& out, const Matrix& source, const Terms& terms, int64_t threads) {
  constexpr int64_t ROWS_PER_TASK = 16;
  Team team(threads_for(double(out.rows + terms.ends[out.rows - 1]) * out.cols, threads));
  prefer_huge_pages(out, team);
  team.run(ceil_div(out.rows, ROWS_PER_TASK), [&](int64_t task, int) {
    std::vector<Term> list;
    std::vector<float> sums(out.cols);
    for (int64_t row = task * ROWS_PER_TASK; row < std::min(out.rows, (task + 1) * ROWS_PER_TASK); ++row) {
      list.clear();
      for (int64_t i = terms.begins[row]; i < terms.ends[row]; ++i)
        if (terms.picks[i] < source.rows) list.push_back({terms.picks[i], terms.factors[i]});
      std::fill(sums.begin(), sums.end(), 0.f);
      sum_terms(source, list, sums.data());
      write_row(out, row, 0, out.cols, sums.data());
    }
  });
}
