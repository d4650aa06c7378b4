"""Operands in the form that Triton loads 16 bytes at a time, and pipelines. Any other is copied, a part at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lambertloss.kernels.interface import ALIGNMENT, aligned_width
from lambertloss.kernels.triton import configs


def is_aligned(matrix: Tensor) -> bool:
    sizes = (matrix.data_ptr(), matrix.stride(0), matrix.shape[1])
    return matrix.stride(1) == 1 and all(size % ALIGNMENT == 0 for size in sizes)


def aligned(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """`matrix` itself, or a copy with zeros after each row."""
    if matrix.dtype == dtype and is_aligned(matrix):
        return matrix
    rows, width = matrix.shape
    copy = matrix.new_empty((rows, aligned_width(width)), dtype=dtype)
    copy[:, :width] = matrix
    copy[:, width:] = 0
    return copy


def aligned_columns(matrix: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """For kernels that may read any row: the whole matrix, or copies of a slice of its columns at a time."""
    rows, width = matrix.shape
    step = width if is_aligned(matrix) else max(configs.SLAB_BYTES // (rows * matrix.itemsize) // 128, 1) * 128
    for first in range(0, width, step):
        columns = slice(first, first + step)
        yield columns, aligned(matrix[:, columns], matrix.dtype)
