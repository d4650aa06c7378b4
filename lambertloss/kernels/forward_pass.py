"""The forward pass of every back end and mode. To sample or to screen, it takes one chunk of tokens at a time:

1. Project the chunk on the whole vocabulary, and hold its logits. Its logsumexps are then known.
2. Sample along each token. This gives dH.
3. If the logits are rough, compute the sampled ones in full, and correct the logsumexps and entropies.
4. Sample down each row of the head. This gives dW.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels import auto_rule
from lambertloss.kernels.auto_rule import Evidence, Rule
from lambertloss.kernels.interface import (
    Head,
    RowDraw,
    Sample,
    Samples,
    Screen,
    TokenDraw,
    blank_sample,
    blank_stats,
    row_slots,
)
from lambertloss.kernels.screen import prepare_screen, rough_errors

ROOM = 1.01  # a token's threshold is this much above its mass over its slots, so that rounding cannot overfill them


class Method(NamedTuple):
    backend: str
    logits: str  # "exact", "screened" or "auto"
    gradient: str  # "exact", "sampled" or "auto"; "exact" also where no gradient is wanted
    capacity: int  # the most entries that a token keeps
    trains_head: bool

    @property
    def screens(self) -> bool:
        return self.logits != "exact"

    @property
    def samples(self) -> bool:
        return self.gradient != "exact"

    @property
    def is_open(self) -> bool:
        return "auto" in (self.logits, self.gradient)


def blank_samples(hidden: Tensor, weight: Tensor, method: Method) -> Samples:
    tokens, vocab = hidden.shape[0], weight.shape[0]
    return Samples(
        by_token=blank_sample(hidden, tokens if method.samples else 0, method.capacity),
        by_row=blank_sample(
            hidden, vocab if method.samples and method.trains_head else 0, row_slots(tokens, vocab, method.backend)
        ),
    )


def _uniforms(seed: Tensor, count: int) -> Tensor:
    """A hash of the seed, because seeding a generator would make the host wait for it."""
    bits = seed + torch.arange(1, count + 1, device=seed.device) * (0x9E3779B97F4A7C15 - 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        bits = (bits ^ (bits >> shift & (1 << 64 - shift) - 1)) * (factor - 2**64)
    return (bits >> 24 & (1 << 24) - 1).float() * 2.0**-24


def _shuffled(counts: Tensor) -> Tensor:
    """The tokens that count, in a fixed order that makes each chunk like the whole batch; and then the others."""
    keys = counts.cumsum(0) * 0x9E3779B1 % 2**32
    return torch.where(counts, keys, 2**32).argsort(stable=True)


def _list_targets(head: Head, by_row: Sample) -> Tensor:
    """Starts each row's line with the tokens whose target it is. Returns how many those are."""
    vocab = len(head.weight)
    rows, tokens = torch.where(head.targets < 0, vocab, head.targets).sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(vocab + 1, device=rows.device))
    # A row that needs its last slot is common, so that slot takes whatever has no place.
    last = by_row.slots - 1
    slots = torch.where(rows < vocab, torch.arange(len(rows), device=rows.device) - starts[rows], last).clamp_(max=last)
    by_row.picks.view(-1).scatter_(0, rows.clamp(max=vocab - 1) * by_row.slots + slots, tokens.int())
    by_row.counts.copy_(starts.diff().clamp_(max=by_row.slots))
    return starts.diff().float()


class ForwardPass:
    """`floor`: for each token, a logsumexp that other rows of the head have reached. It spares needless entries."""

    def __init__(self, head: Head, method: Method, samples: Samples, seed: Tensor, floor: Tensor | None) -> None:
        self.head = head
        self.method = method  # each "auto" stays until it is found wanting, and then becomes "exact"
        self.samples = samples
        self.seed = seed
        self.floor = floor
        self.backend = kernels.load_backend(method.backend)
        self.may_read = not kernels.is_asynchronous(head.hidden.device)
        self.screen: Screen | None = None

    def run(self) -> Tensor:
        head = self.head
        self._reconsider(Evidence(tokens=len(head.hidden)))
        if not (self.method.screens or self.method.samples):
            return self.backend.forward(head)
        self.order = _shuffled(head.targets >= 0)
        self.counting = (head.targets >= 0).sum()
        if self.may_read:
            self._reconsider(Evidence(tokens=int(self.counting)))
        if self.method.screens:
            self.screen = prepare_screen(self.backend, head, self.order)
            if self.may_read and self.method.logits == "auto":
                self._reconsider(self._evidence(entries=self.counting.new_zeros(()), projected=0))
        stats = None
        while stats is None:
            stats = self._walk() if self.method.screens or self.method.samples else self.backend.forward(head)
        return stats

    def _reconsider(self, seen: Evidence) -> None:
        method = self.method
        if not method.is_open:
            return
        costs = auto_rule.costs(method.backend, self.head)
        vocab, hidden_size = self.head.weight.shape
        rule = Rule(costs, vocab, hidden_size, capacity=method.capacity, trains_head=method.trains_head)
        if method.gradient == "auto" and not rule.favours_sampling(seen):
            self.method = self.method._replace(gradient="exact")
        if method.logits == "auto" and not rule.favours_screening(seen, self.method.samples):
            self.method = self.method._replace(logits="exact")
            self.screen = None

    def _evidence(self, entries: Tensor, projected: int) -> Evidence:
        """On a GPU, this is the one wait."""
        numbers = [self.counting.float(), entries.float(), self.counting.clamp(max=projected).float()]
        if self.screen is not None and self.method.logits == "auto":
            numbers += rough_errors(self.head, self.screen).unbind()
        return Evidence(*torch.stack(numbers).tolist())

    def _chunks(self) -> tuple[Tensor, ...]:
        # Triton skips the tokens that do not count by itself, since counting them here would make the host wait.
        order = self.order if self.method.backend == "triton" else self.order[: int(self.counting)]
        if not len(order):
            return ()
        count = math.ceil(len(order) / self.backend.chunk_size(self.head))
        multiple = 128 if self.method.backend == "triton" else 64
        return order.split(math.ceil(len(order) / count / multiple) * multiple)

    def _walk(self) -> Tensor | None:
        """None if the first chunk shows that the rough logits will not do."""
        head, stats, chunks = self.head, blank_stats(self.head.hidden), self._chunks()
        if not chunks:
            return stats
        size = len(chunks[0])
        chunk = self.backend.new_chunk(head, size)
        phases = _uniforms(self.seed, sum(map(len, chunks))).split(size)
        by_token = self.samples.by_token if self.method.samples else blank_sample(stats, size, self.method.capacity)
        lines = chunks if self.method.samples else [torch.arange(len(some), device=some.device) for some in chunks]
        row_draw = None

        for number, tokens in enumerate(chunks):
            some, screen = head.some_tokens(tokens), self.screen
            if screen is not None:
                screen = screen._replace(hidden=screen.hidden.some(tokens))
            some_stats = chunk.project(some, screen)
            # A correction needs a sample of these rows' own mass.
            rest = some_stats[1] if self.floor is None or screen else some_stats[1].maximum(self.floor[tokens])
            log_threshold = rest - math.log(by_token.slots / ROOM)
            draw = TokenDraw(log_threshold, phases=phases[number], lines=lines[number])
            chunk.sample_tokens(draw, by_token)

            if number == 0 and self.method.is_open:
                entries = by_token.counts[draw.lines].sum() / self.counting.clamp(1, size)
                self._reconsider(self._evidence(entries, projected=size))
                if screen and not self.method.screens:
                    return None
                if not (self.method.screens or self.method.samples):
                    del chunk
                    others = head._replace(targets=head.targets.index_fill(0, tokens, -1))
                    return self.backend.forward(others).index_copy_(1, tokens, some_stats)

            if screen:
                chunk.correct(draw, by_token)
            stats.index_copy_(1, tokens, some_stats)
            if self.method.samples and self.method.trains_head:
                has_target = some.targets < len(head.weight)
                row_draw = (row_draw or self._first_row_draw())._replace(
                    log_threshold=log_threshold,
                    log_total=torch.where(has_target, rest.logaddexp(some_stats[0]), rest),
                    tokens=tokens,
                    share=((number + 1) * size / self.counting.float()).clamp_(max=1).view(1),
                )
                chunk.sample_rows(row_draw, self.samples.by_row)

        if row_draw is not None:
            # By the expected count, which does not depend on the row's draws. The real one is at most one more.
            self.samples.by_row.counts.masked_fill_(~(row_draw.expected <= self.samples.by_row.slots - 2), -1)
        return stats

    def _first_row_draw(self) -> RowDraw:
        """What lasts from chunk to chunk."""
        expected = _list_targets(self.head, self.samples.by_row)
        phases, unset = _uniforms(~self.seed, len(expected)), expected[:0]
        return RowDraw(unset, unset, unset, unset, phases=phases, masses=torch.zeros_like(expected), expected=expected)
