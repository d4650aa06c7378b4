"""Each sequence's log-ratio and regression loss."""

import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import on_device


@triton.jit(do_not_specialize=["tokens"])
def regression_kernel(
    logprobs_ptr, old_logprobs_ptr, counts_ptr, cu_seqlens_ptr, advantages_ptr, log_ratio_ptr, losses_ptr,
    tokens, beta, BLOCK: tl.constexpr,
):  # fmt: skip
    sequence = tl.program_id(0)
    # Clamped, because on a GPU the check of cu_seqlens does not stop this launch.
    begin = tl.maximum(tl.load(cu_seqlens_ptr + sequence), 0)
    end = tl.minimum(tl.load(cu_seqlens_ptr + sequence + 1), tokens)
    sums = tl.zeros((BLOCK,), tl.float32)
    for start in range(begin, end, BLOCK):
        positions = start + tl.arange(0, BLOCK)
        counts = tl.load(counts_ptr + positions, mask=positions < end, other=0) != 0
        new = tl.load(logprobs_ptr + positions, mask=counts, other=0.0)
        sums += new - tl.load(old_logprobs_ptr + positions, mask=counts, other=0.0)
    log_ratio = tl.sum(sums, 0)
    residual = beta * log_ratio - tl.load(advantages_ptr + sequence)
    tl.store(log_ratio_ptr + sequence, log_ratio)
    tl.store(losses_ptr + sequence, residual * residual)


def regression(
    logprobs: Tensor, old_logprobs: Tensor, counts: Tensor, cu_seqlens: Tensor, advantages: Tensor, beta: float
) -> tuple[Tensor, Tensor]:
    log_ratio, losses = logprobs.new_empty(len(advantages)), logprobs.new_empty(len(advantages))
    if len(advantages):
        inputs = (tensor.contiguous() for tensor in (logprobs, old_logprobs, counts, cu_seqlens, advantages))
        with on_device(logprobs):
            regression_kernel[(len(advantages),)](
                *inputs, log_ratio, losses, len(logprobs), beta, **configs.REGRESSION, **configs.COMPILER
            )
    return log_ratio, losses
