"""The Triton back end. Nothing in it makes the host wait for the device."""

from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Needs, Samples
from lambertloss.kernels.triton.chunk import Chunk as new_chunk
from lambertloss.kernels.triton.chunk import chunk_size
from lambertloss.kernels.triton.dense_backward import dense_backward
from lambertloss.kernels.triton.gathers import dot_rows, sum_rows
from lambertloss.kernels.triton.projection import forward
from lambertloss.kernels.triton.rough import roughen
from lambertloss.kernels.triton.sparse_backward import sparse_backward
from lambertloss.kernels.triton.tiles import on_device

__all__ = ["backward", "chunk_size", "dot_rows", "forward", "new_chunk", "roughen", "sum_rows"]


def backward(head: Head, stats: Tensor, grad_stats: Tensor, samples: Samples | None, needs: Needs) -> Gradients:
    with on_device(head.hidden):
        if samples is None:
            return dense_backward(head, stats, grad_stats, needs)
        return sparse_backward(head, stats, grad_stats, samples, needs)
