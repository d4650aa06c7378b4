"""What every back end implements.

A back end reduces a token's logits to four float32 numbers, stacked as `stats[4, N]`: the target's logit, and the
logsumexp, the entropy and the largest of all the *other* logits. The last has no gradient. Leaving the target out keeps
1 - p(target) precise however close p is to 1, and makes the sampled gradient's threshold scale with 1 - p(target).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

LOWEST_LOGIT = -1e30  # stands in for -inf wherever it would be subtracted from itself
EXP_FLOOR = -87.0  # below this, float32 exp underflows
LOG_UNIT = 1 / 512  # of a sample's logarithms, in nats
ROW_ENTRIES = 38  # that a row of the head expects to keep, however rare it is
LEAST_ROW_MASS = 1e-20  # a row with less probability than this in the whole batch keeps fewer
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

    def some_rows(self, rows: Tensor) -> "Head":
        """A copy of these rows of the head, which are in ascending order, as a shard."""
        places = torch.searchsorted(rows, self.targets)
        is_here = rows[places.clamp(max=len(rows) - 1)] == self.targets
        targets = torch.where(self.targets < 0, -1, torch.where(is_here, places, len(rows)))
        bias = None if self.bias is None else self.bias[rows]
        return self._replace(weight=self.weight[rows], bias=bias, targets=targets)


class Sample(NamedTuple):
    """Kept entries of the softmax q over all logits but the target's: a line for each token, or for each row."""

    picks: Tensor  # [lines, slots] int32: the entry's row of the head, or its token
    logs: Tensor  # [lines, slots, 2] int16, in LOG_UNIT: log q, and log(q / chance), the mass that it stands for
    counts: Tensor  # [lines] int32; the slots after these are not initialised

    @property
    def slots(self) -> int:
        return self.picks.shape[1]


class Samples(NamedTuple):
    """`by_token` gives dH, and `by_row` dW. A frozen head's `by_row` has no lines.

    A row's line also holds the tokens whose target it is, with no logs. A *common* row, one that expected more entries
    than it has slots, has the count -1. Its part of both gradients is computed exactly instead.
    """

    by_token: Sample
    by_row: Sample


class Rough(NamedTuple):
    """The hidden states or the weight for the 8-bit matmul. Each row is `(row - mean) * factor`, in steps of its own.

    A product is then `step * step * (the 8-bit rows' product) + shift + shift`.
    """

    mean: Tensor  # [H] float32
    factor: Tensor  # [H] float32
    steps: Tensor  # [rows] float32
    norms: Tensor  # [rows] float32
    shifts: Tensor  # [rows] float32
    integers: Tensor  # [rows, H or more] int8; no columns if the back end makes them as it goes

    def some(self, rows: Tensor) -> "Rough":
        return Rough(self.mean, self.factor, self.steps[rows], self.norms[rows], self.shifts[rows], self.integers[rows])


class Screen(NamedTuple):
    hidden: Rough
    weight: Rough


class TokenDraw(NamedTuple):
    """For each token of a chunk. An entry is kept with the chance `min(1, exp(logit - log_threshold))`."""

    log_threshold: Tensor  # float32
    phases: Tensor  # float32, uniform in [0, 1)
    lines: Tensor  # int64: where in the sample its entries go


class RowDraw(NamedTuple):
    """An entry is kept with the chance `min(1, exp(logit - log_threshold) + ROW_ENTRIES * share * p / mass)`.

    Here `p = exp(logit - log_total)`, and `mass` is the row's sum of p so far. A back end may approximate all this:
    any chance that does not depend on the row's own phase leaves the gradient unbiased.
    """

    log_threshold: Tensor  # [chunk] float32
    log_total: Tensor  # [chunk] float32
    tokens: Tensor  # [chunk] int64: their numbers in the batch
    share: Tensor  # [1] float32: of the batch's tokens that count, those up to this chunk's end
    phases: Tensor  # [V] float32, uniform in [0, 1)
    masses: Tensor  # [V] float32; the back end adds to it
    expected: Tensor  # [V] float32: the row's sum of chances; the back end adds to it, at least until it passes `slots`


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


class Chunk(Protocol):
    """Room for the logits of some tokens, in 16 bits. Both samples are systematic: an entry is kept where its line's
    phase plus the running sum of chances passes a whole number."""

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        """Hold these tokens' logits, rough ones with a `screen`, and return `stats`. Those that count come first."""

    def sample_tokens(self, draw: TokenDraw, sample: Sample) -> None: ...

    def correct(self, draw: TokenDraw, sample: Sample) -> None:
        """Compute the kept rough logits and the targets' in full. Correct the `stats` in place, and the sample."""

    def sample_rows(self, draw: RowDraw, sample: Sample) -> None:
        """Append to each row's line."""


class Backend(Protocol):
    def forward(self, head: Head) -> Tensor:
        """Exact `stats`, which are `blank_stats` at the tokens that do not count."""

    def backward(
        self, head: Head, stats: Tensor, grad_stats: Tensor, samples: Samples | None, needs: Needs
    ) -> Gradients:
        """Contiguous gradients in their inputs' dtypes: from the samples, or exact."""

    def chunk_size(self, head: Head) -> int:
        """How many tokens' logits it is willing to hold."""

    def new_chunk(self, head: Head, tokens: int) -> Chunk: ...

    def roughen(self, matrix: Tensor, mean: Tensor, factor: Tensor, other_mean: Tensor, is_weight: bool) -> Rough:
        """The shifts are `(row - mean) @ other_mean`. The torch back end has no 8-bit matmul, and lacks this."""

    def dot_rows(self, hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
        """Float32 `hidden[n] @ weight[picks[n, k]]`, and 0 where the pick is V. `picks` is contiguous int32."""

    def sum_rows(self, out: Tensor, source: Tensor, terms: Terms) -> None:
        """Fill each row of the contiguous `out` with its list's sum of `factor * source[pick]`, rounded once."""


def aligned_width(width: int) -> int:
    return -(-width // ALIGNMENT) * ALIGNMENT


def blank_stats(hidden: Tensor) -> Tensor:
    """Those of tokens that do not count: a certain target."""
    stats = hidden.new_zeros((4, hidden.shape[0]), dtype=torch.float32)
    stats[1::2].fill_(LOWEST_LOGIT)
    return stats


def blank_sample(like: Tensor, lines: int, slots: int) -> Sample:
    return Sample(
        picks=like.new_empty((lines, slots), dtype=torch.int32),
        logs=like.new_empty((lines, slots, 2), dtype=torch.int16),
        counts=like.new_zeros(lines, dtype=torch.int32),
    )


def row_slots(tokens: int, vocab: int, backend: str) -> int:
    """About where, on a GPU, gathering a row's entries starts to cost more than its exact gradient.

    A CPU's point is several times higher, so it gets more wherever the memory is small.
    """
    slots = 64 + 16 * ((tokens + 2047) // 2048)
    return 2 * slots if backend != "triton" and vocab < 76_000 else slots


def merge_parts(parts: Tensor) -> Tensor:
    """The `stats` of a whole vocabulary, from `[4, parts, N]`; or the first three from theirs."""
    return torch.stack([parts[0].sum(0), *merge_softmaxes(parts[1], parts[2]), *parts[3:].detach().amax(1)])


def merge_softmaxes(logsumexp: Tensor, entropy: Tensor) -> tuple[Tensor, Tensor]:
    """The logsumexp and entropy of a whole, from those of its parts along dimension 0."""
    total = logsumexp.logsumexp(0)
    log_share = logsumexp.log_softmax(0).clamp(min=2 * EXP_FLOOR)
    return total, (log_share.exp() * (entropy - log_share)).sum(0)
