"""Cross-entropy, with label smoothing and a z-loss. Neither needs another pass over the vocabulary."""

import math
from typing import Any

import torch
from torch import Tensor

from lambertloss.arguments import check_choice
from lambertloss.head import vocab_parallel
from lambertloss.head.logprobs import Call, Options, finish, logit_stats, prepare
from lambertloss.kernels import without_autocast

SUMMED_ROWS = 4096


class RowSum(torch.autograd.Function):
    """In float32, with no float32 copy of the matrix in either pass."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.shape, ctx.dtype = matrix.shape, matrix.dtype
        return torch.stack([rows.sum(0, dtype=torch.float32) for rows in matrix.split(SUMMED_ROWS)]).sum(0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad.to(ctx.dtype).expand(ctx.shape)


def mean_logits(call: Call) -> Tensor:
    """`[N]`. With no softcap the logits are linear in the rows, so their mean is the mean row's logit."""
    options = call.options
    hidden = torch.where(call.counts.reshape(-1, 1), call.hidden, 0).float()
    with without_autocast(hidden.device):
        total = hidden @ RowSum.apply(call.weight)
    if options.bias is not None:
        total = total + options.bias.sum()
    if options.process_group is not None:
        total = vocab_parallel.gather_parts(total, options.process_group).sum(1)
    return total / call.vocab * options.logit_scale * call.inverse_temperature


def logsumexps(stats: Tensor) -> Tensor:
    return torch.logaddexp(stats[0], stats[1])


def token_losses(call: Call, stats: Tensor, label_smoothing: float, z_loss: float = 0.0) -> Tensor:
    """Shaped like the targets, and 0 where they do not count."""
    losses = -finish(call, stats).logprobs.reshape(-1)
    if label_smoothing:
        losses = (1 - label_smoothing) * losses + label_smoothing * (logsumexps(stats) - mean_logits(call))
    if z_loss:
        losses = losses + z_loss * logsumexps(stats).square()
    return torch.where(call.counts, losses.view(call.counts.shape), 0)


def cross_entropy(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    *,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
    z_loss: float = 0.0,
    **options: Any,
) -> Tensor:
    """`F.cross_entropy` of the head's logits, plus `z_loss` times their squared logsumexp, in float32.

    `reduction` is "mean" over the positions that count, "sum" or "none". `options` are those of `token_logprobs`.
    """
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    if not 0 <= label_smoothing <= 1:
        raise ValueError(f"label_smoothing must lie between 0 and 1; got {label_smoothing}")
    if not 0 <= z_loss < math.inf:
        raise ValueError(f"z_loss must be finite and not negative; got {z_loss}")
    if label_smoothing and options.get("softcap") is not None:
        raise ValueError("label_smoothing under a softcap would need another pass over the vocabulary; leave one out")
    call = prepare(hidden, weight, targets, Options(**options))
    losses = token_losses(call, logit_stats(call), label_smoothing, z_loss)
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.sum() / call.counts.sum()
