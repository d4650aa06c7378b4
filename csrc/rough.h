// The operands of the screen: each row less a mean, times a factor by column, in 8 bits.
#pragma once

#include "matmul.h"

void measure(const Matrix&, const Rough&, const float* other_mean, Side, int64_t threads);
void pack_bytes(Team&, Packed&, Side, const Rows&, const Rough&);
