"""The obvious version, with all the logits in memory: the yardstick of tests and benchmarks."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.head.logprobs import TokenStats, counting_positions
from lambertloss.losses import LossOutput, regression_loss, sequence_log_ratio


def token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    *,
    mask: Tensor | None = None,
    bias: Tensor | None = None,
    logit_scale: float = 1.0,
    softcap: float | None = None,
    temperature: float | Tensor = 1.0,
    ignore_index: int = -100,
) -> TokenStats:
    """As eager PyTorch does it: logits in the inputs' dtype, the softmax in float32. Pass float64 for the truth."""
    counts = counting_positions(targets, mask, ignore_index)
    dtype = torch.promote_types(hidden.dtype, weight.dtype)
    hidden = torch.where(counts[..., None], hidden, 0).to(dtype)
    logits = F.linear(hidden, weight.to(dtype)).to(torch.promote_types(dtype, torch.float32))
    if bias is not None:
        logits = logits + bias
    logits = logits * logit_scale
    if softcap is not None:
        logits = softcap * torch.tanh(logits / softcap)
    if isinstance(temperature, Tensor):
        temperature = torch.where(counts, temperature, 1)[..., None]
    log_softmax = (logits / temperature).log_softmax(-1)
    logprobs = log_softmax.gather(-1, torch.where(counts, targets, 0).long()[..., None]).squeeze(-1)
    entropy = -(log_softmax.exp() * log_softmax.clamp(min=-1e4)).sum(-1)
    return TokenStats(torch.where(counts, logprobs, 0), torch.where(counts, entropy, 0))


def fused_regression_loss(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    old_logprobs: Tensor,
    advantages: Tensor,
    *,
    beta: float,
    cu_seqlens: Tensor | None = None,
    reduction: str = "mean",
    **options: Any,
) -> LossOutput:
    """The counterpart of `lambertloss.fused_regression_loss`, with nothing fused."""
    stats = token_logprobs(hidden, weight, targets, **options)
    counts = counting_positions(targets, options.get("mask"), options.get("ignore_index", -100))
    log_ratio = sequence_log_ratio(stats.logprobs, old_logprobs, mask=counts, cu_seqlens=cu_seqlens)
    return LossOutput(regression_loss(log_ratio, advantages, beta=beta, reduction=reduction), log_ratio, *stats)
