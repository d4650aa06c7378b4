"""The objectives, each a few lines over per-token logprobs. Old logprobs and advantages are constants."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss.arguments import FLOAT_DTYPES, INDEX_DTYPES, check_choice, check_positive, check_tensor
from lambertloss.head.logprobs import as_mask, counting_positions, token_logprobs
from lambertloss.kernels import choose_backend
from lambertloss.kernels.ops import checked
from lambertloss.kernels.sequence_ops import segment_sums, triton_regression

REDUCTIONS = ("mean", "sum", "none")


class LossOutput(NamedTuple):
    loss: Tensor
    log_ratio: Tensor
    logprobs: Tensor
    entropy: Tensor


def _reduce(losses: Tensor, reduction: str) -> Tensor:
    check_choice("reduction", reduction, REDUCTIONS)
    if reduction == "none":
        return losses
    return losses.sum() / max(losses.numel(), 1) if reduction == "mean" else losses.sum()


def _at_least_float32(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _per_sequence(name: str, values: Tensor, like: Tensor) -> Tensor:
    check_tensor(name, values, shape=like.shape, meaning="one value a sequence", device=like.device)
    return values.detach().to(like.dtype)


def _check_old_logprobs(old_logprobs: Tensor, like: Tensor) -> None:
    check_tensor(
        "old_logprobs", old_logprobs, dtypes=FLOAT_DTYPES, shape=like.shape, meaning="one a token", device=like.device
    )


def _boundaries(name: str, tokens: Tensor, cu_seqlens: Tensor | None) -> Tensor | None:
    """Checks the layout of per-token values, and returns the checked boundaries of a packed one."""
    if cu_seqlens is None:
        if tokens.ndim != 2:
            raise ValueError(f"{name} must be padded [B, T], or packed [N] with cu_seqlens; got {tuple(tokens.shape)}")
        return None
    check_tensor("cu_seqlens", cu_seqlens, dtypes=INDEX_DTYPES, device=tokens.device)
    if tokens.ndim != 1:
        raise ValueError(f"with cu_seqlens, {name} must be packed [N]; got {tuple(tokens.shape)}")
    if cu_seqlens.ndim != 1 or cu_seqlens.shape[0] < 1:
        raise ValueError(f"cu_seqlens must have shape [B + 1]; got {tuple(cu_seqlens.shape)}")
    valid = (cu_seqlens[0] == 0) & (cu_seqlens[-1] == tokens.shape[0]) & (cu_seqlens[1:] >= cu_seqlens[:-1]).all()
    return checked(cu_seqlens.long(), valid, "cu_seqlens must start at 0, never decrease, and end at the token count")


def sequence_sum(values: Tensor, *, mask: Tensor | None = None, cu_seqlens: Tensor | None = None) -> Tensor:
    """`[B]` sums of padded `[B, T]` or packed `[N]` values. What is masked has no effect, even a NaN."""
    check_tensor("values", values, dtypes=FLOAT_DTYPES)
    boundaries = _boundaries("per-token values", values, cu_seqlens)
    values = _at_least_float32(values)
    if mask is not None:
        values = torch.where(as_mask(mask, values), values, 0)
    return values.sum(1) if boundaries is None else segment_sums(values, boundaries)


def _token_log_ratio(logprobs: Tensor, old_logprobs: Tensor) -> Tensor:
    check_tensor("logprobs", logprobs, dtypes=FLOAT_DTYPES)
    _check_old_logprobs(old_logprobs, logprobs)
    logprobs = _at_least_float32(logprobs)
    return (logprobs - old_logprobs.detach()).to(logprobs.dtype)


def sequence_log_ratio(
    logprobs: Tensor, old_logprobs: Tensor, *, mask: Tensor | None = None, cu_seqlens: Tensor | None = None
) -> Tensor:
    """`[B]`: log pi(y) - log pi_old(y) for each sequence. A sum over its tokens, never a mean."""
    return sequence_sum(_token_log_ratio(logprobs, old_logprobs), mask=mask, cu_seqlens=cu_seqlens)


def regression_loss(log_ratio: Tensor, advantages: Tensor, *, beta: float, reduction: str = "mean") -> Tensor:
    """`(beta * log_ratio - advantages)^2` for each sequence."""
    check_positive("beta", beta)
    check_tensor("log_ratio", log_ratio, dtypes=FLOAT_DTYPES)
    log_ratio = _at_least_float32(log_ratio)
    return _reduce((beta * log_ratio - _per_sequence("advantages", advantages, log_ratio)).square(), reduction)


def weighted_likelihood_loss(sequence_logprobs: Tensor, weights: Tensor, *, reduction: str = "mean") -> Tensor:
    """`-weights * log pi(y)`. With `exponential_weights` this is weighted maximum likelihood."""
    check_tensor("sequence_logprobs", sequence_logprobs, dtypes=FLOAT_DTYPES)
    sequence_logprobs = _at_least_float32(sequence_logprobs)
    return _reduce(-_per_sequence("weights", weights, sequence_logprobs) * sequence_logprobs, reduction)


def regularized_likelihood_loss(
    sequence_logprobs: Tensor, log_ratio: Tensor, advantages: Tensor, *, beta: float, reduction: str = "mean"
) -> Tensor:
    """`-A log pi(y) + beta / 2 * log_ratio^2`, whose gradient is the regression loss's over `2 * beta`."""
    check_positive("beta", beta)
    likelihood = weighted_likelihood_loss(sequence_logprobs, advantages, reduction="none")
    check_tensor("log_ratio", log_ratio, shape=likelihood.shape, meaning="one value a sequence")
    return _reduce(likelihood + beta / 2 * log_ratio.square(), reduction)


def grpo_loss(
    logprobs: Tensor,
    old_logprobs: Tensor,
    advantages: Tensor,
    *,
    clip: float = 0.2,
    clip_high: float | None = None,
    mask: Tensor | None = None,
    cu_seqlens: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """GRPO's clipped surrogate, negated: a mean over each sequence's tokens, and then the `reduction` of those.

    The ratio is clipped to `[1 - clip, 1 + clip_high]`, and `clip_high` is `clip` by default. `reduction` may also be
    "token_mean": one mean over all the batch's tokens, so that a long sequence counts for more.
    """
    check_choice("reduction", reduction, (*REDUCTIONS, "token_mean"))
    check_positive("clip", clip)
    clip_high = clip if clip_high is None else clip_high
    check_positive("clip_high", clip_high)
    log_ratio = _token_log_ratio(logprobs, old_logprobs)
    if mask is not None:
        log_ratio = torch.where(as_mask(mask, logprobs), log_ratio, 0)
    # min(rho A, clip(rho) A) is A min(rho, 1 + clip_high) for A >= 0, and A max(rho, 1 - clip) otherwise.
    ratio = log_ratio.clamp(max=60).exp()  # an overflow in the branch not taken would poison the gradient
    lengths, capped, floored = (
        sequence_sum(values, mask=mask, cu_seqlens=cu_seqlens)
        for values in (torch.ones_like(ratio), ratio.clamp(max=1 + clip_high), ratio.clamp(min=1 - clip))
    )
    advantages = _per_sequence("advantages", advantages, lengths)
    totals = -advantages * torch.where(advantages >= 0, capped, floored)
    if reduction == "token_mean":
        return totals.sum() / lengths.sum().clamp(min=1)
    return _reduce(totals / lengths.clamp(min=1), reduction)


def kl_penalty(logprobs: Tensor, reference_logprobs: Tensor, old_logprobs: Tensor) -> Tensor:
    """Each token's estimate of KL(policy, reference), never negative, weighted by its ratio to the sampling policy."""
    gap = -_token_log_ratio(logprobs, reference_logprobs).clamp(min=-40)
    return (gap.expm1() - gap) * _token_log_ratio(logprobs, old_logprobs).clamp(max=40).exp()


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
    mask: Tensor | None = None,
    ignore_index: int = -100,
    backend: str = "auto",
    **options: Any,
) -> LossOutput:
    """The regression loss straight from hidden states, padded `[B, T, H]` or packed `[N, H]` with `cu_seqlens`.

    `old_logprobs` is shaped like `targets` and `advantages` is `[B]`. Every option of `token_logprobs` applies.
    """
    check_positive("beta", beta)
    check_choice("reduction", reduction, REDUCTIONS)
    check_tensor("targets", targets, dtypes=INDEX_DTYPES)
    _check_old_logprobs(old_logprobs, targets)
    boundaries = _boundaries("targets", targets, cu_seqlens)
    sequences = targets.shape[0] if boundaries is None else boundaries.shape[0] - 1
    check_tensor("advantages", advantages, shape=(sequences,), meaning="one value a sequence", device=targets.device)

    counts = counting_positions(targets, mask, ignore_index)
    stats = token_logprobs(hidden, weight, targets, mask=counts, ignore_index=ignore_index, backend=backend, **options)
    if choose_backend(backend, str(targets.device)) != "triton":
        log_ratio = sequence_log_ratio(stats.logprobs, old_logprobs, mask=counts, cu_seqlens=boundaries)
        return LossOutput(regression_loss(log_ratio, advantages, beta=beta, reduction=reduction), log_ratio, *stats)

    if boundaries is None:
        boundaries = torch.arange(sequences + 1, device=targets.device) * targets.shape[1]
    per_token = (values.reshape(-1) for values in (stats.logprobs, old_logprobs.detach().float(), counts))
    log_ratio, losses = triton_regression(*per_token, boundaries, advantages.detach().float(), float(beta))
    return LossOutput(_reduce(losses, reduction), log_ratio, *stats)


class LambertLoss(torch.nn.Module):
    """`fused_regression_loss` with its settings held in a module. Keywords of a call override them."""

    def __init__(self, beta: float, **options: Any) -> None:
        super().__init__()
        check_positive("beta", beta)
        self.beta = beta
        self.options = options

    def forward(
        self, hidden: Tensor, weight: Tensor, targets: Tensor, old_logprobs: Tensor, advantages: Tensor, **options: Any
    ) -> LossOutput:
        options = {"beta": self.beta, **self.options, **options}
        return fused_regression_loss(hidden, weight, targets, old_logprobs, advantages, **options)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in {"beta": self.beta, **self.options}.items())
