"""What every back end implements.

A back end reduces a token's logits to four float32 numbers, stacked as `stats[4, N]`: the target's logit, and the
logsumexp, the entropy and the largest of all the *other* logits. The last has no gradient. Leaving the target out keeps
1 - p(target) precise however close p is to 1, and makes the sampled gradient's threshold scale with 1 - p(target).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lambertloss.kernels.traits import TRAITS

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
        targets = places.masked_fill_(~is_here, len(rows)).masked_fill_(self.targets < 0, -1)
        bias = None if self.bias is None else self.bias[rows]
        return self._replace(weight=self.weight[rows], bias=bias, targets=targets)


class Sample(NamedTuple):
    """Kept entries of the softmax q over all logits but the target's: a line for each token, or for each row."""

    picks: Tensor  # [lines, slots] int32: the entry's row of the head, or its token
    logs: Tensor  # [lines, slots, 2] int16, in LOG_UNIT: log q, and log(q / chance), the mass that it stands for
    counts: Tensor  # [lines] int32; the slots after these are not initialised

    @property
    def has_factors(self) -> bool:
        """Then `logs` is bfloat16, and holds what rows 1 and 2 of `grad_stats` multiply: a divergence's sample."""
        return self.logs.dtype == torch.bfloat16

    @property
    def slots(self) -> int:
        return self.picks.shape[1]

    @property
    def most_expected(self) -> int:
        """A row that expects more entries is common. The real count is at most one more than the expected one."""
        return self.slots - 2


class Samples(NamedTuple):
    """`by_token` gives dH, and `by_row` dW. A frozen head's `by_row` has no lines.

    A row's line also holds the tokens whose target it is, with no logs. A *common* row, one that expected more entries
    than it has slots, has the count -1. Its part of both gradients is computed exactly instead.
    """

    by_token: Sample
    by_row: Sample


class Held(NamedTuple):
    """The logits of the first tokens that count, kept for the exact backward pass. The target's is left out."""

    gaps: Tensor  # [tiles, tokens, rows of a tile]: below the tile's largest. A back end may reorder and recode a tile
    tops: Tensor  # [tiles, tokens] float32: that largest

    @property
    def tokens(self) -> int:
        return self.tops.shape[1]


class Rough(NamedTuple):
    """The hidden states or the weight for the 8-bit matmul. Each row is `(row - mean) * factor`, in steps of its own.

    A product is then `step * step * (the 8-bit rows' product) + shift + shift`.
    """

    mean: Tensor  # [H] float32
    factor: Tensor  # [H] float32
    steps: Tensor  # [rows] float32
    norms: Tensor  # [rows] float32
    errors: Tensor  # [rows] float32: the root mean square of what rounding changed
    drifts: Tensor  # [rows] float32: the length of that change along the row's own signs, where it does not average out
    shifts: Tensor  # [rows] float32
    integers: Tensor  # [rows, H or more] int8; no columns if the back end makes them as it goes

    def some(self, rows: slice | Tensor) -> "Rough":
        """With only what a product needs."""
        return self._replace(steps=self.steps[rows], shifts=self.shifts[rows], integers=self.integers[rows])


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

    Here p is the softmax over `log_rest` and the target, and `mass` is the row's sum of p so far. A back end may
    approximate all this: any chance that does not depend on the row's own phase leaves the gradient unbiased.
    """

    log_threshold: Tensor  # [chunk] float32
    log_rest: Tensor  # [chunk] float32: the logsumexp of all logits but the target's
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
    token_sums: Tensor | None = None  # [N] float32: of the factors by which dH took the head's rows

    def some_rows(self, rows: slice) -> "Gradients":
        weight, bias = (None if whole is None else whole[rows] for whole in (self.weight, self.bias))
        return self._replace(weight=weight, bias=bias)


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
    COPIED_ELEMENTS: int  # of the head, at a time

    def forward(self, head: Head, held: Held | None = None) -> Tensor:
        """Exact `stats`, which are `blank_stats` at the tokens that do not count. It fills `held`."""

    def frozen_forward(self, head: Head) -> tuple[Tensor, Tensor]:
        """The same `stats`, and the float32 gradient of the rest's logsumexp by the hidden states."""

    def tile_rows(self, head: Head) -> int:
        """Of `Held`."""

    def dense_backward(
        self, head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, *, held: Held | None, counting: int
    ) -> None:
        """Writes the exact dW, and adds to the others. A 16-bit dH arrives zeroed. At most `counting` tokens count."""

    def sparse_backward(
        self, head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, samples: Samples
    ) -> None:
        """The same from the samples, with nothing for the common rows. dH is float32, and all arrive zeroed but dW."""

    def chunk_size(self, head: Head) -> int:
        """How many tokens' logits it is willing to hold."""

    def reordered(self, head: Head, order: Tensor) -> Head:
        """With a copy of the tokens in this order, from which chunks can be sliced."""

    def new_chunk(self, head: Head, tokens: int) -> Chunk:
        """For that many of this head's tokens at a time."""

    def roughen(self, matrix: Tensor, mean: Tensor, factor: Tensor, other_mean: Tensor, is_weight: bool) -> Rough:
        """The shifts are `(row - mean) @ other_mean`. The torch back end has no 8-bit matmul, and lacks this."""

    def dot_rows(self, hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
        """Float32 `hidden[n] @ weight[picks[n, k]]`, and 0 where the pick is V. `picks` is contiguous int32."""

    def sum_rows(self, out: Tensor, source: Tensor, terms: Terms) -> None:
        """Fill each row of the contiguous `out` with its list's sum of `factor * source[pick]`, rounded once."""


def aligned_width(width: int) -> int:
    return -(-width // ALIGNMENT) * ALIGNMENT


def pieces(edge: int, end: int, length: int) -> list[slice]:
    """All before `end`, in pieces of which none crosses `edge`."""
    return [
        slice(a, min(a + length, stop)) for start, stop in ((0, edge), (edge, end)) for a in range(start, stop, length)
    ]


def smaller(size: int, other: int) -> int:
    """A graph from torch.compile's cache would guard on a `min` of sizes, and compile again."""
    return (size + other - abs(size - other)) // 2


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


def blank_rough(rows: int, mean: Tensor, factor: Tensor, columns: int) -> Rough:
    steps, norms, errors, drifts, shifts = (mean.new_empty(rows) for _ in range(5))
    return Rough(mean, factor, steps, norms, errors, drifts, shifts, mean.new_empty((rows, columns), dtype=torch.int8))


def new_gradients(weight: Tensor, needs: Needs, grad_hidden: Tensor | None, rows: int | None = None) -> Gradients:
    """For the whole weight, or that many of its rows. Only the bias's is initialised."""
    shape = (len(weight) if rows is None else rows, weight.shape[1])
    return Gradients(
        hidden=grad_hidden,
        weight=weight.new_empty(shape) if needs.weight else None,
        bias=weight.new_zeros(shape[0], dtype=torch.float32) if needs.bias else None,
    )


def false_first(flags: Tensor) -> Tensor:
    """A stable order. Not every device sorts booleans."""
    return flags.view(torch.uint8).argsort(stable=True)


def gap_dtype(head: Head, backend: str) -> torch.dtype:
    """16 bits are enough only where the gradients are rounded to bfloat16 anyway."""
    weight = head.hidden if TRAITS[backend].is_for_gpus else head.weight  # a GPU multiplies in the dtype of `hidden`
    return torch.float16 if head.hidden.dtype == weight.dtype == torch.bfloat16 else torch.float32


def to_logits(head: Head, products: Tensor, bias: Tensor | None, inverse_temperature: Tensor) -> Tensor:
    """In place. The last two broadcast to the products."""
    if bias is not None:
        products += bias
    if head.softcap:
        return products.mul_(head.logit_scale / head.softcap).tanh_().mul_(head.softcap * inverse_temperature)
    return products.mul_(head.logit_scale * inverse_temperature)


def slope_at(head: Head, logits: Tensor, inverse_temperature: Tensor) -> Tensor:
    """d logit / d product."""
    slope = head.logit_scale * inverse_temperature
    if not head.softcap:
        return slope
    return slope * (1 - (logits / (head.softcap * inverse_temperature)).clamp_(min=-1).square_())


def row_slots(tokens: int, vocab: int, backend: str) -> int:
    """About where, on a GPU, gathering a row's entries starts to cost more than its exact gradient.

    A CPU's point is several times higher, so it gets more wherever the memory is small.
    """
    slots = 64 + 16 * ((tokens + 2047) // 2048)
    return 2 * slots if not TRAITS[backend].is_for_gpus and vocab < 76_000 else slots


def merge_parts(parts: Tensor) -> Tensor:
    """The `stats` of a whole vocabulary, from `[4, parts, N]`; or the first three from theirs."""
    return torch.stack([parts[0].sum(0), *merge_softmaxes(parts[1], parts[2]), *parts[3:].detach().amax(1)])


def merge_softmaxes(logsumexp: Tensor, entropy: Tensor) -> tuple[Tensor, Tensor]:
    """The logsumexp and entropy of a whole, from those of its parts along dimension 0."""
    total = logsumexp.logsumexp(0)
    log_share = logsumexp.log_softmax(0).clamp(min=2 * EXP_FLOOR)
    return total, (log_share.exp() * (entropy - log_share)).sum(0)
