"""The operands of the screen, in 8 bits."""

import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Rough, aligned_width, blank_rough
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.alignment import aligned, is_aligned
from lambertloss.kernels.triton.projection import SLAB
from lambertloss.kernels.triton.tiles import INTERPRETED, ROUNDER, nearest, on_device


@triton.jit(do_not_specialize=["count"])
def roughen_kernel(
    matrix_ptr, mean_ptr, factor_ptr, other_mean_ptr, integers_ptr,
    steps_ptr, norms_ptr, errors_ptr, drifts_ptr, shifts_ptr, count, width, stride_mr,
    H: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    rows = tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)
    safe_rows = tl.minimum(rows, count - 1).to(tl.int64)[:, None]
    largest = tl.zeros((BLOCK_R, BLOCK_H), tl.float32)
    squares = tl.zeros((BLOCK_R, BLOCK_H), tl.float32)
    products = tl.zeros((BLOCK_R, BLOCK_H), tl.float32)
    for start in range(0, H, BLOCK_H):
        cols = start + tl.arange(0, BLOCK_H)[None, :]
        centred = tl.load(matrix_ptr + safe_rows * stride_mr + cols, mask=cols < H, other=0.0).to(tl.float32)
        centred -= tl.load(mean_ptr + cols, mask=cols < H, other=0.0)
        values = centred * tl.load(factor_ptr + cols, mask=cols < H, other=0.0)
        largest = tl.maximum(largest, tl.abs(values))
        squares += values * values
        products += centred * tl.load(other_mean_ptr + cols, mask=cols < H, other=0.0)
    steps = tl.maximum(tl.max(largest, 1) / 127, 1e-30)
    tl.store(steps_ptr + rows, steps, mask=rows < count)
    tl.store(norms_ptr + rows, tl.sqrt(tl.sum(squares, 1)), mask=rows < count)
    tl.store(shifts_ptr + rows, tl.sum(products, 1), mask=rows < count)
    squares = tl.zeros((BLOCK_R, BLOCK_H), tl.float32)
    shrinkage = tl.zeros((BLOCK_R, BLOCK_H), tl.float32)
    for start in range(0, H, BLOCK_H):
        cols = start + tl.arange(0, BLOCK_H)[None, :]
        centred = tl.load(matrix_ptr + safe_rows * stride_mr + cols, mask=cols < H, other=0.0).to(tl.float32)
        centred -= tl.load(mean_ptr + cols, mask=cols < H, other=0.0)
        values = centred * tl.load(factor_ptr + cols, mask=cols < H, other=0.0) * (1 / steps)[:, None]
        wanted = (rows < count)[:, None] & (cols < H)
        tl.store(integers_ptr + safe_rows * H + cols, nearest(values).to(tl.int8), mask=wanted)
        lost = tl.abs(values) - ((tl.abs(values) + ROUNDER) - ROUNDER)
        squares += lost * lost
        shrinkage += lost
    tl.store(errors_ptr + rows, steps * tl.sqrt(tl.sum(squares, 1) / width), mask=rows < count)
    tl.store(drifts_ptr + rows, steps * tl.abs(tl.sum(shrinkage, 1)) / tl.sqrt(width), mask=rows < count)


def roughen(matrix: Tensor, mean: Tensor, factor: Tensor, other_mean: Tensor, is_weight: bool) -> Rough:
    count, width = len(matrix), aligned_width(matrix.shape[1])
    rough = blank_rough(count, mean, factor, columns=width)
    padding = width - matrix.shape[1]
    by_column = [F.pad(values, (0, padding)) if padding else values for values in (mean, factor, other_mean)]
    config = configs.ROUGHEN | configs.COMPILER | ({"BLOCK_R": 256} if INTERPRETED else {})
    config["BLOCK_H"] = min(config["BLOCK_H"], max(64, width & -width))  # little padding
    step = count if is_aligned(matrix) else SLAB
    with on_device(matrix):
        for first in range(0, count, step):
            rows = aligned(matrix[first : first + step], matrix.dtype)
            roughen_kernel[(triton.cdiv(len(rows), config["BLOCK_R"]),)](
                matrix_ptr=rows,
                mean_ptr=by_column[0],
                factor_ptr=by_column[1],
                other_mean_ptr=by_column[2],
                integers_ptr=rough.integers[first:],
                steps_ptr=rough.steps[first:],
                norms_ptr=rough.norms[first:],
                errors_ptr=rough.errors[first:],
                drifts_ptr=rough.drifts[first:],
                shifts_ptr=rough.shifts[first:],
                width=float(matrix.shape[1]),
                count=len(rows),
                stride_mr=rows.stride(0),
                H=width,
                **config,
            )
    return rough
