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
from lambertloss.kernels.backward_pass import Kept
from lambertloss.kernels.interface import (
    ALIGNMENT,
    Head,
    Held,
    Samples,
    Screen,
    TokenDraw,
    blank_sample,
    blank_stats,
    false_first,
    gap_dtype,
    pieces,
    row_slots,
    smaller,
)
from lambertloss.kernels.picking import ROOM, RowPicker, shuffled_order
from lambertloss.kernels.screen import prepare_screen, rough_errors
from lambertloss.kernels.seeds import uniforms
from lambertloss.kernels.traits import TRAITS


class Method(NamedTuple):
    backend: str
    logits: str  # "exact", "screened" or "auto"
    gradient: str  # "exact", "sampled" or "auto"; "exact" also where no gradient is wanted
    capacity: int  # the most entries that a token keeps
    trains_head: bool
    is_frozen: bool = False  # dH is wanted, and no other gradient
    hold_bytes: int = 0

    @property
    def screens(self) -> bool:
        return self.logits != "exact"

    @property
    def samples(self) -> bool:
        return self.gradient != "exact"

    @property
    def needs_chunks(self) -> bool:
        return self.screens or self.samples

    @property
    def may_be_exact(self) -> bool:
        return self.gradient != "sampled" and self.logits != "screened"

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


def held_shape(head: Head, method: Method) -> tuple[int, int, int]:
    """That of `Held.gaps`: as many whole blocks of tokens as `hold_bytes` has room for."""
    if not (method.hold_bytes and method.may_be_exact):
        return 0, 0, 0
    tile, block = kernels.load_backend(method.backend).tile_rows(head), TRAITS[method.backend].token_block
    tiles = (head.weight.shape[0] + tile - 1) // tile
    block_bytes = block * torch.sym_max(tiles, 1) * (tile * gap_dtype(head, method.backend).itemsize + 4)
    return tiles, block * smaller((head.hidden.shape[0] + block - 1) // block, method.hold_bytes // block_bytes), tile


def blank_held(head: Head, method: Method) -> Held:
    shape = held_shape(head, method)
    gaps = head.hidden.new_empty(shape, dtype=gap_dtype(head, method.backend))
    return Held(gaps, tops=head.hidden.new_empty(shape[:2], dtype=torch.float32))


class _Drawn(NamedTuple):
    """Some tokens that have been projected, and sampled along."""

    places: slice  # in the shuffled order
    stats: Tensor
    rest: Tensor  # the logsumexp that their threshold follows
    draw: TokenDraw
    is_rough: bool


class ForwardPass:
    """`floor`: for each token, a logsumexp that other rows of the head have reached. It spares needless entries.

    The tokens go in a shuffled order: first those that are screened, then those whose logits are exact, and last those
    that do not count. On a GPU, where those groups end is known only after `auto` has waited for its evidence.
    """

    def __init__(self, head: Head, method: Method, samples: Samples, seed: int, floor: Tensor | None) -> None:
        self.head = head
        self.method = method  # each "auto" stays until it is found wanting, and then becomes "exact"
        self.samples = samples
        self.seed = seed
        self.floor = floor
        self.backend = kernels.load_backend(method.backend)
        self.kept = Kept()
        self.screen: Screen | None = None
        self.screen_evidence: list[Tensor] = []
        self.counting_end = self.rough_end = len(head.hidden)

    def run(self) -> Tensor:
        self._decide_before_projecting()
        if not self.method.needs_chunks:
            return self._exact()
        if not self.counting_end:
            return blank_stats(self.head.hidden)

        self._arrange_tokens()
        first = self._decide_on_first_chunk()
        if not self.counting_end:  # which a GPU's host learns only now
            return blank_stats(self.head.hidden)
        if not self.method.needs_chunks:
            del self.chunk, self.shuffled
            return self._exact_after(first)

        stats, rows = [], None
        if self.method.samples and self.method.trains_head:
            rows = RowPicker(self.head, self.samples.by_row, self.row_phases, self.counting)
        for number, (places, is_rough) in enumerate(self._chunks()):
            drawn = self._draw(places, is_rough) if number else first
            if drawn.is_rough:
                self.chunk.correct(drawn.draw, self.by_token)
            stats.append(drawn.stats[:, : places.stop - places.start])  # the first may have reached past its group
            if rows:
                rows.add(self.chunk, places, drawn.draw, drawn.rest)
        if rows:
            rows.mark_common_rows()
        self.kept = Kept(samples=self.samples if self.method.samples else None)
        return blank_stats(self.head.hidden).index_copy_(1, self.order[: self.counting_end], torch.cat(stats, 1))

    def _exact(self) -> Tensor:
        head, method = self.head, self.method
        held_tokens = held_shape(head, method)[1]
        # With every logit held, a frozen head takes two matmuls too, and the entropy's gradient costs no more.
        if method.is_frozen and held_tokens < len(head.hidden) and not kernels.is_capturing(head.hidden.device):
            stats, rest_gradient = self.backend.frozen_forward(head)
            self.kept = Kept(rest_gradient=rest_gradient)
            return stats
        self.kept = Kept(held=blank_held(head, method) if held_tokens else None)
        return self.backend.forward(head, self.kept.held)

    def _exact_after(self, first: _Drawn) -> Tensor:
        """It need not repeat a first chunk that is exact, unless it keeps something of every token."""
        if first.is_rough or self.method.is_frozen or held_shape(self.head, self.method)[1]:
            return self._exact()
        tokens = self.order[first.places]
        others = self.head._replace(targets=self.head.targets.index_fill(0, tokens, -1))
        return self.backend.forward(others).index_copy_(1, tokens, first.stats)

    def _decide_before_projecting(self) -> None:
        """From the sizes; and where reading costs no wait, from the tokens that count and the rounding's error."""
        head = self.head
        self._reconsider(Evidence(tokens=len(head.hidden)))
        if not self.method.needs_chunks:
            return
        counts = head.targets >= 0
        self.order = shuffled_order(counts)
        self.counting = counts.sum()
        may_read = not kernels.is_asynchronous(head.hidden.device)
        if may_read or not TRAITS[self.method.backend].is_for_gpus:
            self.counting_end = self.rough_end = int(*kernels.read(self.counting))
            self._reconsider(Evidence(tokens=self.counting_end))
        if self.method.screens:
            self.screen = prepare_screen(self.backend, head, self.order)
        if self.screen and self.method.logits == "auto":
            self._set_unfit_tokens_aside(self.screen, counts)
            if may_read:
                self._reconsider(self._evidence(entries=self.counting.new_zeros(()), projected=0))

    def _set_unfit_tokens_aside(self, screen: Screen, counts: Tensor) -> None:
        """Those whose rough logits could be far off."""
        variances, worst = rough_errors(self.head, screen)
        fits = counts & (worst <= auto_rule.MOST_ROUGH_ERROR)
        self.order = self.order[false_first(~fits[self.order])]
        fitting = fits.sum()
        rough_end = torch.where(fitting < self.counting, fitting & -ALIGNMENT, fitting)  # where another chunk begins
        self.screen_evidence = [rough_end, torch.where(fits, variances, 0).sum()]

    def _decide_on_first_chunk(self) -> _Drawn:
        """From the entries that its tokens keep. After this the method stays as it is."""
        self.chunk = self.backend.new_chunk(self.shuffled, self.size)
        drawn = self._draw(*self._chunks()[0], is_first=True)
        if self.method.is_open:
            entries = self.by_token.counts[drawn.draw.lines].sum()
            self._reconsider(self._evidence(entries, projected=drawn.places.stop))
        if self.counting_end and drawn.is_rough and self.method.samples and not self.method.screens:
            return self._decide_on_first_chunk()  # once more, on exact logits
        return drawn

    def _reconsider(self, seen: Evidence) -> None:
        head, method = self.head, self.method
        if not method.is_open:
            return
        rule = Rule(
            costs=auto_rule.costs(method.backend, head),
            vocab=len(head.weight),
            hidden_size=head.weight.shape[1],
            capacity=method.capacity,
            trains_head=method.trains_head,
            is_frozen=method.is_frozen,
            held_tokens=held_shape(head, method)[1],
        )
        if method.gradient == "auto" and not rule.favours_sampling(seen):
            self.method = self.method._replace(gradient="exact")
        if method.logits == "auto" and not rule.favours_screening(seen, self.method.samples):
            self.method = self.method._replace(logits="exact")
            self.screen = None

    def _evidence(self, entries: Tensor, projected: int) -> Evidence:
        """`entries`: of the first `projected` places. On a GPU, this is the forward pass's one wait."""
        of_screen = self.screen_evidence if self.screen else []
        counting, kept, *seen_of_screen = kernels.read(self.counting, entries, *of_screen)
        rough_end, variance = seen_of_screen or (counting, 0)
        self.counting_end, self.rough_end = int(counting), int(rough_end)
        projected = min(projected, self.rough_end)
        return Evidence(
            tokens=counting,
            entries=kept / max(projected, 1),
            projected=projected,
            unfit=counting - rough_end,
            typical_error=math.sqrt(variance / max(rough_end, 1)),
        )

    def _arrange_tokens(self) -> None:
        """Once, so that a chunk is a slice, and costs a GPU few launches."""
        head, method, order = self.head, self.method, self.order[: self.counting_end]
        self.shuffled = self.backend.reordered(head, order)
        self.floor = None if self.floor is None else self.floor[order]
        if self.screen:
            self.screen = self.screen._replace(hidden=self.screen.hidden.some(order))

        block = TRAITS[method.backend].token_block
        chunks = math.ceil(len(order) / self.backend.chunk_size(head))
        self.size = min(math.ceil(len(order) / chunks / block) * block, len(order))
        rows = len(self.samples.by_row.counts)
        self.row_phases, self.phases = uniforms(self.seed, rows + len(order), order.device).split([rows, len(order)])
        # The gradient needs every token's entries. A correction alone needs only one chunk's at a time.
        self.by_token = self.samples.by_token
        self.own_lines = None
        if not method.samples:
            self.by_token = blank_sample(head.hidden, self.size, method.capacity)
            self.own_lines = torch.arange(self.size, device=order.device)

    def _chunks(self) -> list[tuple[slice, bool]]:
        """Each one's places, and whether it is rough."""
        rough_end = self.rough_end if self.screen else 0
        return [(places, places.start < rough_end) for places in pieces(rough_end, self.counting_end, self.size)]

    def _draw(self, places: slice, is_rough: bool, is_first: bool = False) -> _Drawn:
        head, screen = self.shuffled.some_tokens(places), self.screen if is_rough else None
        if screen:
            screen = screen._replace(hidden=screen.hidden.some(places))
        if screen and self.screen_evidence and is_first:  # a GPU's host does not yet know where the unfit tokens begin
            is_unfit = torch.arange(places.stop, device=self.order.device) >= self.screen_evidence[0]
            head = head._replace(targets=head.targets.masked_fill(is_unfit, -1))
        stats = self.chunk.project(head, screen)
        # A correction needs a sample of these rows' own mass.
        rest = stats[1] if self.floor is None or screen else stats[1].maximum(self.floor[places])
        lines = self.order[places] if self.own_lines is None else self.own_lines[: len(rest)]
        draw = TokenDraw(rest - math.log(self.by_token.slots / ROOM), phases=self.phases[places], lines=lines)
        self.chunk.sample_tokens(draw, self.by_token)
        return _Drawn(places, stats, rest, draw, is_rough=is_rough)
