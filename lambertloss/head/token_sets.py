"""Logprobs of several tokens a position, and logprobs within a set of them."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.arguments import INDEX_DTYPES, check_tensor
from lambertloss.head import vocab_parallel
from lambertloss.head.logprobs import Call, Options, TokenStats, checked_ids, finish, logit_stats, prepare
from lambertloss.kernels.gather_ops import picked_products
from lambertloss.kernels.interface import LOWEST_LOGIT, merge_softmaxes
from lambertloss.kernels.ops import checked


def padded_ids(name: str, ids: Tensor, hidden: Tensor, ignore_index: int) -> Tensor:
    """With one more column of padding, so that K = 0 is no special case."""
    check_tensor("hidden", hidden)
    check_tensor(name, ids, dtypes=INDEX_DTYPES, device=hidden.device)
    if ids.ndim != hidden.ndim or ids.shape[:-1] != hidden.shape[:-1]:
        raise ValueError(
            f"{name} must have hidden's shape with K for H; got {tuple(ids.shape)} and {tuple(hidden.shape)}"
        )
    return F.pad(ids.long(), (0, 1), value=ignore_index)


def logits_of_ids(name: str, call: Call, ids: Tensor) -> tuple[Tensor, Tensor]:
    """The ids as `[N, K]` with -1 wherever they do not count, and their logits with -inf there."""
    options, ids = call.options, ids.reshape(-1, ids.shape[-1])
    counts = (ids != options.ignore_index) & call.counts.reshape(-1, 1)
    ids = checked_ids(name, torch.where(counts, ids, -1), counts, call.vocab)
    local = torch.where((ids >= call.first) & (ids < call.first + call.weight.shape[0]), ids - call.first, -1)
    logits = picked_products(call.hidden, call.weight, local, options.backend)
    if options.bias is not None:
        logits = logits + F.pad(options.bias, (0, 1))[local]
    if options.process_group is not None:
        logits = vocab_parallel.gather_parts(logits, options.process_group).sum(1)
    logits = logits * options.logit_scale
    if options.softcap is not None:
        logits = options.softcap * torch.tanh(logits / options.softcap)
    return ids, torch.where(counts, logits * call.inverse_temperature[:, None], -torch.inf)


def selected_logprobs(hidden: Tensor, weight: Tensor, token_ids: Tensor, **options: Any) -> Tensor:
    """The logprobs of `token_ids`, `[..., K]`, over the whole vocabulary, in one pass over it.

    `ignore_index` pads, and gives 0. Every option of `token_logprobs` applies; `mask` is `[...]`.
    """
    settings = Options(**options)
    padded = padded_ids("token_ids", token_ids, hidden, settings.ignore_index)
    any_id = padded.gather(-1, (padded != settings.ignore_index).byte().argmax(-1, keepdim=True))[..., 0]
    call = prepare(hidden, weight, any_id, settings, "token_ids")
    ids, logits = logits_of_ids("token_ids", call, padded)
    # The rest are measured from the likeliest, whose own 1 - p then keeps its precision.
    best = logits.detach().clamp(min=LOWEST_LOGIT).masked_fill(ids < 0, -torch.inf).argmax(1, keepdim=True)
    target, call = ids.gather(1, best), call._replace(targets=ids.gather(1, best)[:, 0])
    gaps = torch.where((ids == target) | (ids < 0), 0, logits - logits.gather(1, best).clamp(min=LOWEST_LOGIT))
    logprobs = finish(call, logit_stats(call)).logprobs.reshape(-1, 1) + gaps
    return torch.where(ids < 0, 0, logprobs)[:, :-1].reshape(token_ids.shape)


def support_logprobs(hidden: Tensor, weight: Tensor, targets: Tensor, support: Tensor, **options: Any) -> TokenStats:
    """As `token_logprobs`, but renormalised over `support`: the ids, `[..., K]`, that a top-k or top-p sampler kept.

    `ignore_index` pads. No other row of the head is read, so the gradient is exact in every mode.
    """
    call = prepare(hidden, weight, targets, Options(**options))
    return finish(call, support_stats(call, padded_ids("support", support, hidden, call.options.ignore_index)))


def support_stats(call: Call, support: Tensor) -> Tensor:
    ids, logits = logits_of_ids("support", call, support)
    ordered = ids.sort(1).values
    distinct = (ordered[:, 1:] != ordered[:, :-1]) | (ordered[:, 1:] < 0)
    ordered = checked(ordered[:, 1:], distinct, "support must not hold an id twice; pad it with ignore_index")
    found = (ordered == call.targets[:, None]).any(1) | (call.targets < 0)
    is_target = (ids == checked(call.targets, found, "each target must be in its support, or be masked")[:, None]) & (
        ids >= 0
    )
    rest = torch.where(is_target, LOWEST_LOGIT, logits.clamp(min=LOWEST_LOGIT)).T
    stats = torch.where(is_target, logits, 0).sum(1), *merge_softmaxes(rest, torch.zeros_like(rest))
    return torch.stack([*stats, rest.detach().amax(0)])
