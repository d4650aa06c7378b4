"""A head with a low-rank update, `hidden @ weight.T + features @ update.T`, as LoRA gives it."""

import weakref
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.head.logprobs import Call, Options, TokenStats, all_stats, finish, prepare
from lambertloss.kernels.interface import aligned_width, merge_parts

SLABS = 8


class _Slab:
    """Some rows of `[weight, update]`. The copy lives for one pass: the backward pass makes it again."""

    def __init__(self, call: Call, first: int, weight: Tensor, update: Tensor) -> None:
        bias = None if call.options.bias is None else call.options.bias[first : first + len(weight)]
        share = len(weight) / len(call.weight)
        self.call = call._replace(
            first=first, options=call.options._replace(bias=bias, hold_mib=call.options.hold_mib * share)
        )
        self.parts = weight, update.to(weight.dtype)

    def joined(self) -> Call:
        return self.call._replace(weight=torch.cat(self.parts, 1))

    def stats(self, surveyed: Tensor | None) -> Tensor:
        call, parts = self.joined(), [part.detach() for part in self.parts]
        copy = weakref.ref(call.weight)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: None if saved is copy() else saved.detach(),
            lambda saved: torch.cat(parts, 1) if saved is None else saved,
        ):
            return all_stats(call, surveyed)


def low_rank_logprobs(
    hidden: Tensor, weight: Tensor, features: Tensor, update: Tensor, targets: Tensor, **options: Any
) -> TokenStats:
    """`token_logprobs` of the wider head, one slab of its rows at a time.

    `features` is `[..., R]`, and `update` `[V, R]`.
    """
    call = prepare(hidden, weight, targets, Options(**options))
    return finish(call, low_rank_stats(call, features, update))


def low_rank_stats(call: Call, features: Tensor, update: Tensor) -> Tensor:
    weight = call.weight
    features = features.reshape(-1, update.shape[1]).to(call.hidden.dtype)
    # Zeros up to an aligned width here spare the Triton kernels a second copy of each slab.
    width = weight.shape[1] + update.shape[1]
    padding = (0, aligned_width(width) - width)
    update = F.pad(update, padding)
    call = call._replace(hidden=torch.cat([call.hidden, F.pad(features, padding)], 1))
    size = -(-len(weight) // SLABS)
    pieces = zip(range(0, len(weight), size), weight.split(size), update.split(size), strict=True)
    stats = None
    for piece in pieces:
        slab = _Slab(call, *piece).stats(surveyed=stats)
        stats = slab if stats is None else merge_parts(torch.stack([stats, slab], 1))
    assert stats is not None
    return stats
