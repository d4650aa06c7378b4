"""What every back end's sampled forward pass shares: the survey before it, and the set-up of both samples."""

import math

import torch
from torch import Tensor

from lambertloss.kernels.interface import DRAWS, Backend, Columns, Head, Sample, blank_outputs

SURVEYED_TOKENS, FEWEST_SURVEYED_ROWS = 2048, 1024


def exact_stats(backend: Backend, head: Head) -> Tensor:
    stats, sample, columns = blank_outputs(head.hidden, 0)
    backend.forward(head, stats, sample, columns, None)
    return stats


def survey(backend: Backend, head: Head) -> Tensor:
    """`stats` over a few rows of the head: the targets of the tokens nearby, and then the first ids.

    In any language, and in any order of the vocabulary, those hold most of a trained model's probability.
    """
    vocab, parts = len(head.weight), []
    for first in range(0, len(head.hidden), SURVEYED_TOKENS):
        some = head.some_tokens(slice(first, first + SURVEYED_TOKENS))
        ids = torch.where(some.targets < 0, vocab, some.targets)
        rank = torch.arange(vocab + 1, device=ids.device).index_fill_(0, ids, -1)[:vocab]
        count = min(vocab, max(len(ids), FEWEST_SURVEYED_ROWS))
        rows = rank.topk(count, largest=False, sorted=False).indices.sort().values
        targets = torch.where(some.targets < 0, -1, torch.searchsorted(rows, ids))
        bias = None if head.bias is None else head.bias[rows]
        parts.append(exact_stats(backend, some._replace(weight=head.weight[rows], bias=bias, targets=targets)))
    return torch.cat(parts, 1)


def _log_uniforms(seed: Tensor, count: int) -> Tensor:
    """A hash of the seed, because seeding a generator would make the host wait for it."""
    bits = seed + torch.arange(1, count + 1, device=seed.device) * (0x9E3779B97F4A7C15 - 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        bits = (bits ^ (bits >> shift & (1 << 64 - shift) - 1)) * (factor - 2**64)
    return (((bits >> 16 & (1 << 48) - 1) + 1).float() * 2.0**-48).log()


def draw(
    backend: Backend, head: Head, stats: Tensor, sample: Sample, columns: Columns, seed: Tensor, surveyed: Tensor
) -> None:
    """The forward pass, with both samples."""
    log_capacity, counts = math.log(sample.capacity), head.targets >= 0
    floor = torch.where(counts, surveyed[1], stats[1]).nan_to_num()  # never above the logsumexp of all the rest
    sample.log_threshold.copy_(floor - log_capacity)
    if columns.wanted:
        proxy = surveyed[:2].logsumexp(0)
        # Any proxy leaves the estimate unbiased, but a huge one would swallow the logit's digits.
        columns.proxy.copy_(torch.where(counts & (proxy.abs() < 1e4), proxy, 0))
        luck = _log_uniforms(seed, columns.offsets.numel()).view(DRAWS, -1)
        columns.offsets.copy_(torch.where(counts, -columns.proxy - luck, -torch.inf))
    backend.forward(head, stats, sample, columns, seed)
    columns.split.copy_(stats[1].maximum(floor) - log_capacity - columns.proxy)
