"""The Triton back end. Nothing in it makes the host wait for the device."""

from torch import Tensor

from lambertloss.kernels.interface import Columns, Gradients, Head, Needs, Sample
from lambertloss.kernels.triton.dense_backward import dense_backward
from lambertloss.kernels.triton.gathers import dot_rows, sum_rows
from lambertloss.kernels.triton.projection import forward
from lambertloss.kernels.triton.sparse_backward import sparse_backward
from lambertloss.kernels.triton.tiles import on_device

__all__ = ["backward", "dot_rows", "forward", "sum_rows"]


def backward(
    head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, needs: Needs
) -> Gradients:
    with on_device(head.hidden):
        if sample.capacity:
            return sparse_backward(head, stats, grad_stats, sample, columns, needs)
        return dense_backward(head, stats, grad_stats, needs)
