// The passes over two heads' logits, as in api.h. kernels/divergence/formulas.py states the maths.
#pragma once

#include "api.h"

void compare(const Comparison&, const FullLogits& weights, const Chunk& mixture, float* parts);
void write_gradient(const Comparison&, const Head& student, const float* means, const float* upstream, const Matrix& out);
void weigh(const Comparison&, const Head& student, const float* means, const Sample&, const int32_t* begins, int64_t first);
