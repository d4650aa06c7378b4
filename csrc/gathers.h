// Products with a few rows of a matrix, which come from memory.
#pragma once

#include <vector>

#include "memory.h"

struct Term {
  int32_t row;
  float factor;
};

// sums += sum over terms of factor * source[term.row].
void sum_terms(const Matrix& source, const std::vector<Term>& terms, float* sums);
// Each term's factor = vector . source[term.row].
void dot_terms(const Matrix& source, const float* vector, std::vector<Term>& terms);

// As in api.h.
void dot_rows(const Matrix& hidden, const Matrix& weight, const int32_t* picks, int64_t count, float* products,
              int64_t threads);
void sum_rows(const Matrix& out, const Matrix& source, const Terms& terms, int64_t threads);
