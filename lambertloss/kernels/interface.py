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
COLUMN_SLOTS = 32  # a row of the head keeps one token fewer: the last slot is the threshold
DRAWS, ROWS_PER_DRAW = 16, 256  # blocks of rows take turns at the sets of random numbers
ALIGNMENT = 16  # Triton knows of a size or an address only whether this divides it


class Head(NamedTuple):
    hidden: Tensor  # [N, H], any strides
    weight: Tensor  # [V, H], any strides
    bias: Tensor | None  # [V] float32
    targets: Tensor  # [N] int64; -1: the row does not count; V: it counts, but its target is on another shard
    inverse_temperature: Tensor  # [N] float32
    logit_scale: float
    softcap: float  # 0: none

    def some_tokens(self, rows: slice | Tensor) -> "Head":
        return self._replace(
            hidden=self.hidden[rows], targets=self.targets[rows], inverse_temperature=self.inverse_temperature[rows]
        )


class Sample(NamedTuple):
    """Each token's kept entries. Entry j stands for the mass exp(max(logits[j], log_threshold))."""

    indices: Tensor  # [N, capacity] int32
    logits: Tensor  # [N, capacity] float32
    counts: Tensor  # [N] int32
    log_threshold: Tensor  # [N] float32; a back end gets a lower bound here, and raises it

    @property
    def capacity(self) -> int:
        """The most entries a token may keep; 0 for the exact gradient."""
        return self.indices.shape[1]


class Columns(NamedTuple):
    """Each row of the head's kept tokens: a priority sample, for the gradients by weight and bias.

    Token t has the priority `logit + offsets[draw, t]`, where the offset is `-proxy[t] - log(uniform)`. With the last
    slot's priority as the row's threshold, each other slot stands for the mass exp(max(logit, proxy + threshold)).

    An entry counts in one sample only, the one that was likelier to keep it: in this one if `split[t]` is above the
    priority that t had to beat. That is the last slot's if t is in the sample, and the slot's before it if not, so it
    does not depend on t's own draw, and both parts stay unbiased.
    """

    tokens: Tensor  # [V, COLUMN_SLOTS] int32; V is 0 if there is no such sample
    priorities: Tensor  # [V, COLUMN_SLOTS] float32, descending; -inf in empty slots
    offsets: Tensor  # [DRAWS, N] float32; -inf at rows that do not count
    proxy: Tensor  # [N] float32: stands in for the logsumexp, which is known too late
    split: Tensor  # [N] float32: the token's own threshold, as a priority; set after the forward pass

    @property
    def wanted(self) -> bool:
        return self.tokens.shape[0] > 0


class Needs(NamedTuple):
    hidden: bool
    weight: bool
    bias: bool


class Gradients(NamedTuple):
    hidden: Tensor | None
    weight: Tensor | None
    bias: Tensor | None


class Terms(NamedTuple):
    """Lists of rows to gather, each row with a factor. List i is the terms from `begins[i]` to `ends[i]`."""

    picks: Tensor  # int32; the number of rows in the source marks a term to skip
    factors: Tensor  # float32
    begins: Tensor  # int64
    ends: Tensor  # int64


class Backend(Protocol):
    def forward(self, head: Head, stats: Tensor, sample: Sample, columns: Columns, seed: Tensor | None) -> None:
        """Fill `stats` and the samples, which come from `blank_outputs`, at the rows that count."""

    def backward(
        self, head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, needs: Needs
    ) -> Gradients:
        """Contiguous gradients in their inputs' dtypes: exact, or from the samples if `sample` has any capacity."""

    def dot_rows(self, hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
        """Float32 `hidden[n] @ weight[picks[n, k]]`, and 0 where the pick is V. `picks` is contiguous int32."""

    def sum_rows(self, out: Tensor, source: Tensor, terms: Terms) -> None:
        """Fill each row of the contiguous `out` with its list's sum of `factor * source[pick]`, rounded once."""


def aligned_width(width: int) -> int:
    return -(-width // ALIGNMENT) * ALIGNMENT


def blank_outputs(hidden: Tensor, capacity: int, vocab: int = 0) -> tuple[Tensor, Sample, Columns]:
    """The outputs for rows that do not count: a certain target and empty samples, of `vocab` columns."""
    rows = hidden.shape[0]
    stats = hidden.new_zeros((3, rows), dtype=torch.float32)
    stats[1] = LOWEST_LOGIT
    sample = Sample(
        indices=hidden.new_zeros((rows, capacity), dtype=torch.int32),
        logits=hidden.new_zeros((rows, capacity), dtype=torch.float32),
        counts=hidden.new_zeros(rows, dtype=torch.int32),
        log_threshold=hidden.new_full((rows,), LOWEST_LOGIT, dtype=torch.float32),
    )
    columns = Columns(
        tokens=sample.counts.new_zeros((vocab, COLUMN_SLOTS)),
        priorities=stats.new_full((vocab, COLUMN_SLOTS), -torch.inf),
        offsets=stats.new_zeros((DRAWS if vocab else 0, rows)),
        proxy=stats.new_zeros(rows),
        split=stats.new_zeros(rows),
    )
    return stats, sample, columns


def draws_of(rows: Tensor) -> Tensor:
    """Which set of offsets each row of the head uses."""
    return rows // ROWS_PER_DRAW % DRAWS


def merge_parts(parts: Tensor) -> Tensor:
    """The `stats` of a whole vocabulary, from `[3, parts, N]`."""
    return torch.stack([parts[0].sum(0), *merge_softmaxes(parts[1], parts[2])])


def merge_softmaxes(logsumexp: Tensor, entropy: Tensor) -> tuple[Tensor, Tensor]:
    """The logsumexp and entropy of a whole, from those of its parts along dimension 0."""
    total = logsumexp.logsumexp(0)
    log_share = logsumexp.log_softmax(0).clamp(min=2 * EXP_FLOOR)
    return total, (log_share.exp() * (entropy - log_share)).sum(0)
