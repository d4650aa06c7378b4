"""The obvious version, with all the logits in memory: the yardstick of tests and benchmarks."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.head.divergence import Projected, TokenDivergence, formula_of, shared_rows
from lambertloss.head.logprobs import TokenStats, as_mask, counting_positions
from lambertloss.losses import LossOutput, regression_loss, sequence_log_ratio

__all__ = ["fused_regression_loss", "token_divergence", "token_logprobs"]


def _log_softmax(head: Projected, counts: Tensor, temperature: float | Tensor, rows: int | None = None) -> Tensor:
    dtype = torch.promote_types(head.hidden.dtype, head.weight.dtype)
    hidden = torch.where(counts[..., None], head.hidden, 0).to(dtype)
    logits = F.linear(hidden, head.weight.to(dtype)).to(torch.promote_types(dtype, torch.float32))
    if head.bias is not None:
        logits = logits + head.bias
    logits = logits * head.logit_scale
    if head.softcap is not None:
        logits = head.softcap * torch.tanh(logits / head.softcap)
    if isinstance(temperature, Tensor):
        temperature = torch.where(counts, temperature, 1)[..., None]
    logits = logits / temperature
    return (logits if rows in (None, logits.shape[-1]) else logits[..., :rows]).log_softmax(-1)


def _entropy(log_p: Tensor) -> Tensor:
    return -(log_p.exp() * log_p.clamp(min=-1e4)).sum(-1)


def _kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    return (log_p.exp() * torch.where(log_p == -math.inf, 0, log_p - log_q)).sum(-1)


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
    log_softmax = _log_softmax(Projected(hidden, weight, bias, logit_scale, softcap), counts, temperature)
    logprobs = log_softmax.gather(-1, torch.where(counts, targets, 0).long()[..., None]).squeeze(-1)
    return TokenStats(torch.where(counts, logprobs, 0), torch.where(counts, _entropy(log_softmax), 0))


def token_divergence(
    hidden: Tensor,
    weight: Tensor,
    teacher_hidden: Tensor,
    teacher_weight: Tensor,
    *,
    kind: str = "reverse_kl",
    teacher_share: float = 0.5,
    mask: Tensor | None = None,
    temperature: float | Tensor = 1.0,
    bias: Tensor | None = None,
    logit_scale: float = 1.0,
    softcap: float | None = None,
    teacher_bias: Tensor | None = None,
    teacher_logit_scale: float = 1.0,
    teacher_softcap: float | None = None,
) -> TokenDivergence:
    """As `token_logprobs` here computes, for both heads."""
    formula_of(kind, teacher_share)
    rows = shared_rows(len(weight), len(teacher_weight))
    counts = hidden.new_ones(hidden.shape[:-1], dtype=torch.bool)
    counts = counts if mask is None else as_mask(mask, counts)
    log_s = _log_softmax(Projected(hidden, weight, bias, logit_scale, softcap), counts, temperature, rows)
    with torch.no_grad():
        teacher = Projected(teacher_hidden, teacher_weight, teacher_bias, teacher_logit_scale, teacher_softcap)
        log_t = _log_softmax(teacher, counts, temperature, rows)
    if kind == "jsd":
        lowest = torch.finfo(log_s.dtype).min  # logaddexp has no gradient at two infinities
        log_m = torch.logaddexp(log_t + math.log(teacher_share), log_s.clamp(min=lowest) + math.log1p(-teacher_share))
        divergence = teacher_share * _kl(log_t, log_m) + (1 - teacher_share) * _kl(log_s, log_m)
    else:
        divergence = _kl(log_s, log_t) if kind == "reverse_kl" else _kl(log_t, log_s)
    return TokenDivergence(torch.where(counts, divergence, 0), torch.where(counts, _entropy(log_s), 0))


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
