"""What every back end implements.

A back end reduces a token's logits to three float32 numbers, stacked as `stats[3, N]`: the target's logit, and
the logsumexp and the entropy of all the *other* logits. Leaving the target out keeps 1 - p(target) precise
however close p is to 1, and makes the sampled gradient's threshold scale with 1 - p(target).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

LOWEST_LOGIT = -1e30  # stands in for -inf wherever it would be subtracted from itself
EXP_FLOOR = -87.0  # below this, float32 exp underflows


class Head(NamedTuple):
    hidden: Tensor  # [N, H], any strides
    weight: Tensor  # [V, H], any strides
    bias: Tensor | None  # [V] float32
    targets: Tensor  # [N] int64; -1: the row does not count; V: it counts, but its target is on another shard
    inverse_temperature: Tensor  # [N] float32
    logit_scale: float
    softcap: float  # 0: none


class Sample(NamedTuple):
    """Each token's kept entries. Entry j stands for the mass exp(max(logits[j], log_threshold))."""

    indices: Tensor  # [N, capacity] int32
    logits: Tensor  # [N, capacity] float32
    counts: Tensor  # [N] int32
    log_threshold: Tensor  # [N] float32

    @property
    def capacity(self) -> int:
        """The most entries a token may keep; 0 for the exact gradient."""
        return self.indices.shape[1]


class Needs(NamedTuple):
    hidden: bool
    weight: bool
    bias: bool


class Gradients(NamedTuple):
    hidden: Tensor | None
    weight: Tensor | None
    bias: Tensor | None


class Backend(Protocol):
    def forward(self, head: Head, stats: Tensor, sample: Sample, seed: Tensor | None) -> None:
        """Fill `stats` and `sample`, which come from `blank_outputs`, at the rows that count."""

    def backward(self, head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, needs: Needs) -> Gradients:
        """Contiguous gradients in their inputs' dtypes: exact, or from `sample` if it has any capacity."""


def blank_outputs(hidden: Tensor, capacity: int) -> tuple[Tensor, Sample]:
    """The outputs for rows that do not count: a certain target and an empty sample."""
    rows = hidden.shape[0]
    stats = hidden.new_zeros((3, rows), dtype=torch.float32)
    stats[1] = LOWEST_LOGIT
    return stats, Sample(
        indices=hidden.new_zeros((rows, capacity), dtype=torch.int32),
        logits=hidden.new_zeros((rows, capacity), dtype=torch.float32),
        counts=hidden.new_zeros(rows, dtype=torch.int32),
        log_threshold=hidden.new_full((rows,), LOWEST_LOGIT, dtype=torch.float32),
    )


def merge_softmaxes(logsumexp: Tensor, entropy: Tensor) -> tuple[Tensor, Tensor]:
    """The logsumexp and entropy of a whole, from those of its parts along dimension 0."""
    total = logsumexp.logsumexp(0)
    log_share = logsumexp.log_softmax(0).clamp(min=2 * EXP_FLOOR)
    return total, (log_share.exp() * (entropy - log_share)).sum(0)
