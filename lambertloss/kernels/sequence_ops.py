"""Per-sequence sums of packed tokens, as torch.library operators."""

from typing import Any

import torch
from torch import Tensor


def _spread(by_sequence: Tensor, cu_seqlens: Tensor, tokens: int) -> Tensor:
    positions = torch.arange(tokens, device=cu_seqlens.device)
    return by_sequence[torch.searchsorted(cu_seqlens, positions, right=True) - 1]


@torch.library.custom_op("lambertloss::segment_sums", mutates_args=())
def segment_sums(values: Tensor, cu_seqlens: Tensor) -> Tensor:
    """Unlike index_add this repeats bit for bit on a GPU, and unlike cumsum it keeps a NaN in its own sequence."""
    if not values.numel():
        return values.new_zeros(cu_seqlens.shape[0] - 1)
    wide = values.float() if values.device.type == "mps" else values.double()
    return torch.segment_reduce(wide, "sum", offsets=cu_seqlens, unsafe=True, initial=0).to(values.dtype)


@segment_sums.register_fake
def _(values: Tensor, cu_seqlens: Tensor) -> Tensor:
    return values.new_empty(cu_seqlens.shape[0] - 1)


def _save_sums(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.tokens = inputs[0].shape[0]


def _differentiate_sums(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    return _spread(grad, ctx.saved_tensors[0], ctx.tokens), None


segment_sums.register_autograd(_differentiate_sums, setup_context=_save_sums)


@torch.library.custom_op("lambertloss::triton_regression", mutates_args=())
def triton_regression(
    logprobs: Tensor, old_logprobs: Tensor, counts: Tensor, cu_seqlens: Tensor, advantages: Tensor, beta: float
) -> tuple[Tensor, Tensor]:
    """Each sequence's log-ratio and loss, in one launch."""
    from lambertloss.kernels.triton.regression import regression

    return regression(logprobs, old_logprobs, counts, cu_seqlens, advantages, beta)


@triton_regression.register_fake
def _(logprobs: Tensor, old_logprobs: Tensor, counts: Tensor, cu_seqlens: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return logprobs.new_empty(cu_seqlens.shape[0] - 1), logprobs.new_empty(cu_seqlens.shape[0] - 1)


def _save_regression(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[2:5], output[0])
    ctx.beta = inputs[5]


def _differentiate_regression(ctx: Any, grad_log_ratio: Tensor, grad_losses: Tensor) -> tuple[Tensor | None, ...]:
    counts, cu_seqlens, advantages, log_ratio = ctx.saved_tensors
    # d loss / d log_ratio = 2 beta (beta log_ratio - A)
    grad = grad_log_ratio + grad_losses * 2 * ctx.beta * (ctx.beta * log_ratio - advantages)
    return (torch.where(counts, _spread(grad, cu_seqlens, counts.shape[0]), 0), *(None,) * 5)


triton_regression.register_autograd(_differentiate_regression, setup_context=_save_regression)
