"""The Triton back end."""

from lambertloss.kernels.triton.chunk import Chunk as new_chunk
from lambertloss.kernels.triton.chunk import chunk_size
from lambertloss.kernels.triton.configs import COPIED_ELEMENTS
from lambertloss.kernels.triton.dense_backward import dense_backward
from lambertloss.kernels.triton.frozen_forward import frozen_forward
from lambertloss.kernels.triton.gathers import dot_rows, sum_rows
from lambertloss.kernels.triton.projection import forward, tile_rows
from lambertloss.kernels.triton.rough import roughen
from lambertloss.kernels.triton.sparse_backward import sparse_backward
from lambertloss.kernels.triton.tiles import reordered

__all__ = [
    "COPIED_ELEMENTS",
    "chunk_size",
    "dense_backward",
    "dot_rows",
    "forward",
    "frozen_forward",
    "new_chunk",
    "reordered",
    "roughen",
    "sparse_backward",
    "sum_rows",
    "tile_rows",
]
