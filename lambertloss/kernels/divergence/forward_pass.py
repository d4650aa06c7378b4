"""A divergence's forward pass. Both normalisers come before any term, so it takes one chunk of tokens at a time:

1. Project the chunk on both heads, and hold all its logits in float32.
2. Sum the terms. For a shortcut, also hold the mixture (s + t) / 2, and sample it along each token.
3. If the logits are rough, compute the sampled ones in full, and correct the sums.
4. Keep what the gradient will need: the samples with their factors, a frozen head's dH, or the logits' gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels import auto_rule
from lambertloss.kernels.auto_rule import Evidence, Rule
from lambertloss.kernels.divergence.entries import correct, entries_of, squared_errors
from lambertloss.kernels.divergence.interface import Comparison, Pair, Totals, gradient_dtype, load_pair_backend
from lambertloss.kernels.forward_pass import Method, blank_samples
from lambertloss.kernels.interface import (
    Head,
    Sample,
    Samples,
    Screen,
    TokenDraw,
    blank_sample,
    false_first,
    pieces,
    smaller,
)
from lambertloss.kernels.picking import ROOM, RowPicker, shuffled_order
from lambertloss.kernels.screen import prepare_screen, rough_errors
from lambertloss.kernels.seeds import uniforms
from lambertloss.kernels.traits import TRAITS

CHUNK_BYTES = 448 << 20  # of both heads' logits and their mixture
SLAB_ELEMENTS = 1 << 23  # of the student's head, or of the logits' gradient, in one product
JUDGED_TOKENS = 64  # from which `auto` foretells the errors
LEAST_REST = 1e-6  # float32 cannot tell less from the rounding of the largest probability


class Kept(NamedTuple):
    """For the backward pass. Tokens are numbered by their place in `order`, whose first ones count."""

    order: Tensor  # [N]
    centres: Tensor  # [N, 2]
    means: Tensor  # [N, 2]
    formed: Tensor  # [N or 0, H] float32: a frozen head's gradient of each divergence
    held: Tensor  # [V, K]: each of the first divergences' gradient by the products
    samples: Samples


class Outcome(NamedTuple):
    counting: int  # tokens
    is_sampled: bool = False
    is_formed: bool = False
    held: int = 0  # tokens


def blank_kept(pair: Pair, method: Method) -> Kept:
    """With room for all that it might keep: a compiled graph fixes the shapes before `auto` chooses."""
    hidden, weight = pair.student.hidden, pair.student.weight
    tokens, vocab, dtype = hidden.shape[0], weight.shape[0], gradient_dtype(pair.student)
    held = 0
    if method.trains_head and method.may_be_exact and method.hold_bytes:
        held = smaller(tokens, method.hold_bytes // (vocab * dtype.itemsize))
    formed = tokens if method.is_frozen and method.may_be_exact else 0
    return Kept(
        order=hidden.new_empty(tokens, dtype=torch.int64),
        centres=hidden.new_empty((tokens, 2), dtype=torch.float32),
        means=hidden.new_empty((tokens, 2), dtype=torch.float32),
        formed=hidden.new_empty((formed, hidden.shape[1]), dtype=torch.float32),
        held=hidden.new_empty((vocab, held), dtype=dtype),
        samples=blank_samples(hidden, weight, method),
    )


def arranged(pair: Pair, backend: str, order: Tensor) -> Pair:
    """With a copy of these tokens, and the operands as the back end multiplies them."""

    def arrange(head: Head) -> Head:
        if TRAITS[backend].is_for_gpus:  # or each chunk would round it again
            head = head._replace(weight=head.weight.to(head.hidden.dtype))
        return kernels.load_backend(backend).reordered(head, order)

    return Pair(arrange(pair.student), arrange(pair.teacher), pair.formula)


def slab_rows(tokens: int, width: int, backend: str) -> int:
    elements = SLAB_ELEMENTS * (4 if TRAITS[backend].is_for_gpus else 1)
    return max(1, elements // max(tokens, width) // 256) * 256


class _Compared(NamedTuple):
    places: slice
    comparison: Comparison
    value: Tensor
    entropy: Tensor
    means: Tensor
    draw: TokenDraw | None = None
    rough: tuple[Tensor, Tensor] | None = None  # the kept entries' logits before their correction


class ForwardPass:
    """The tokens that count go in a shuffled order: first the screened ones, and then the others."""

    def __init__(self, pair: Pair, method: Method, kept: Kept, seed: int) -> None:
        self.pair = pair
        self.method = method  # each "auto" stays until it is found wanting, and then becomes "exact"
        self.seed = seed
        self.backend = kernels.load_backend(method.backend)
        self.pairs = load_pair_backend(method.backend)
        self.kept = kept
        self.screens: list[Screen] = []

    def run(self) -> tuple[Tensor, Outcome]:
        """The divergences and the entropies, stacked."""
        results = self.kept.centres.new_zeros((2, len(self.kept.order)))
        self._order_tokens()
        if not self.counting:
            return results, Outcome(counting=0)
        self._make_room()
        first = self._decide_on_first_chunk()

        method, kept, rows = self.method, self.kept, None
        if method.samples and method.trains_head:
            counting = self.row_phases.new_full((), self.counting)
            rows = RowPicker(self.pair.student, kept.samples.by_row, self.row_phases, counting)
        is_exact = not method.needs_chunks
        outcome = Outcome(
            counting=self.counting,
            is_sampled=method.samples,
            is_formed=is_exact and len(kept.formed) > 0,
            held=min(kept.held.shape[1], self.counting) if is_exact else 0,
        )
        for number, (places, is_rough) in enumerate(self._chunks()):
            compared = self._compare(places, is_rough) if number else first
            results.index_copy_(1, kept.order[places], torch.stack([compared.value, compared.entropy]))
            kept.centres[places], kept.means[places] = compared.comparison.centres, compared.means
            if outcome.is_sampled:
                self._weigh_samples(compared, rows)
            elif outcome.is_formed or places.start < outcome.held:
                self._keep_gradient(compared, outcome)
        if rows:
            rows.mark_common_rows()
        return results.clamp_(min=0), outcome

    def _order_tokens(self) -> None:
        """On a GPU the host waits here, for how many count, and again if `auto` sets some aside."""
        counts = self.pair.student.targets >= 0
        order = shuffled_order(counts)
        self.counting = self.rough_end = int(*kernels.read(counts.sum()))
        self._reconsider(Evidence(tokens=self.counting))
        heads = (self.pair.student, self.pair.teacher)
        if self.method.screens and self.counting:
            self.screens = [prepare_screen(self.backend, head, order) for head in heads]
        if self.screens and self.method.logits == "auto":
            worst = torch.maximum(
                *(rough_errors(head, screen)[1] for head, screen in zip(heads, self.screens, strict=True))
            )
            fits = counts & (worst <= auto_rule.MOST_ROUGH_ERROR)
            order = order[false_first(~fits[order])]
            self.rough_end = int(*kernels.read(fits.sum()))
            self._reconsider(Evidence(tokens=self.counting, unfit=self.counting - self.rough_end))
        self.kept.order.copy_(order)
        self.screens = [screen._replace(hidden=screen.hidden.some(order)) for screen in self.screens]
        self.pair = arranged(self.pair, self.method.backend, order[: self.counting])

    def _make_room(self) -> None:
        student, method = self.pair.student, self.method
        vocab, block = len(student.weight), TRAITS[method.backend].token_block
        logit_bytes = 8 + (self.pairs.MIXTURE_BYTES if method.needs_chunks else 0)
        most = min(self.backend.chunk_size(student), max(1, CHUNK_BYTES // (logit_bytes * vocab) // block) * block)
        self.size = min(math.ceil(self.counting / math.ceil(self.counting / most) / block) * block, self.counting)
        self.logits = [self.pairs.new_logits(student.hidden, self.size, vocab) for _ in range(2)]
        if not method.needs_chunks:
            return
        self.mixture = self.pairs.new_mixture(student, self.size)
        rows, device = len(self.kept.samples.by_row.counts), student.hidden.device
        self.row_phases, self.phases = uniforms(self.seed, rows + self.counting, device).split([rows, self.counting])
        self.numbers = torch.arange(self.counting, device=device)
        # The gradient needs every token's entries. A correction alone needs only one chunk's at a time.
        self.shares_lines = not method.samples
        self.by_token: Sample = self.kept.samples.by_token
        if self.shares_lines:
            self.by_token = blank_sample(student.hidden, self.size, method.capacity)

    def _chunks(self) -> list[tuple[slice, bool]]:
        """Each one's places, and whether it is rough."""
        rough_end = self.rough_end if self.screens else 0
        return [(places, places.start < rough_end) for places in pieces(rough_end, self.counting, self.size)]

    def _lines(self, places: slice) -> slice:
        return slice(0, places.stop - places.start) if self.shares_lines else places

    def _compare(self, places: slice, is_rough: bool) -> _Compared:
        pair, tokens = self.pair.some_tokens(places), places.stop - places.start
        student, teacher = (logits[:tokens] for logits in self.logits)
        screens = [s._replace(hidden=s.hidden.some(places)) for s in self.screens] if is_rough else [None, None]
        centres = [
            self.pairs.write_logits(pair.student, screens[0], student),
            self.pairs.write_logits(pair.teacher, screens[1], teacher),
        ]
        comparison = Comparison(student, teacher, torch.stack(centres, 1), pair.formula)
        if is_rough or self.method.samples:
            totals = self.mixture.compare(pair.student, comparison)
            draw = self._draw(places, Totals(*totals))
        else:
            totals, draw = self.pairs.compare(comparison), None
        if is_rough:
            entries = entries_of(self.by_token, self._lines(places))
            comparison, value, means, rough = correct(self.backend, self.pairs, pair, comparison, totals, entries)
            return _Compared(places, comparison, value, entropy=means[:, 1], means=means, draw=draw, rough=rough)
        sums = Totals(*totals)
        means = torch.stack([sums.pull, sums.surprise], 1) / sums.student_mass[:, None]
        entropy = means[:, 1] + sums.student_mass.log()
        return _Compared(places, comparison, sums.value / sums.student_mass, entropy, means, draw)

    def _draw(self, places: slice, sums: Totals) -> TokenDraw:
        """The largest entry is left out of the threshold, so that a confident token keeps its relative precision."""
        mass, slots = (sums.student_mass + sums.teacher_mass) / 2, self.by_token.slots
        rest = (mass - sums.largest).clamp_(min=0) + LEAST_REST
        threshold = (mass / slots).minimum(rest / (slots - 1)) * ROOM
        draw = TokenDraw(threshold.log_(), phases=self.phases[places], lines=self.numbers[self._lines(places)])
        self.mixture.sample_tokens(draw, self.by_token)
        return draw

    def _decide_on_first_chunk(self) -> _Compared:
        """From the entries that its tokens keep. After this the method stays as it is."""
        places, is_rough = self._chunks()[0]
        compared = self._compare(places, is_rough)
        if not self.method.is_open or compared.draw is None:
            return compared
        judged = entries_of(self.by_token, slice(min(JUDGED_TOKENS, places.stop)))
        errors = squared_errors(compared.comparison, judged, compared.rough)
        entries, screened, sampled, eager_value, eager_gradient = kernels.read(
            self.by_token.counts[places].float().mean(), *errors
        )
        seen = Evidence(self.counting, entries, projected=places.stop * is_rough, unfit=self.counting - self.rough_end)
        self._reconsider(seen, may_sample=sampled <= eager_gradient, may_screen=screened <= eager_value)
        return self._decide_on_first_chunk() if is_rough and not self.screens else compared

    def _reconsider(self, seen: Evidence, may_sample: bool = True, may_screen: bool = True) -> None:
        student, method = self.pair.student, self.method
        width, teacher_width = student.weight.shape[1], self.pair.teacher.weight.shape[1]
        rule = Rule(
            costs=auto_rule.costs(method.backend, student),
            vocab=len(student.weight),
            hidden_size=width,
            capacity=method.capacity,
            trains_head=method.trains_head,
            is_frozen=method.is_frozen,
            held_tokens=self.kept.held.shape[1],
            teacher_matmuls=teacher_width / width,
        )
        if method.gradient == "auto" and not (may_sample and rule.sampling_pays(seen)):
            self.method = self.method._replace(gradient="exact")
        rule = rule._replace(hidden_size=(width + teacher_width) // 2)
        if method.logits == "auto" and not (may_screen and rule.screening_pays(seen, self.method.samples)):
            self.method = self.method._replace(logits="exact")
            self.screens = []

    def _weigh_samples(self, compared: _Compared, rows: RowPicker | None) -> None:
        places, comparison, means = compared.places, compared.comparison, compared.means
        student, (by_token, by_row) = self.pair.student.some_tokens(places), self.kept.samples
        self.pairs.weigh(comparison, student, means, by_token, first=places.start, begins=None)
        if rows and compared.draw:
            begins = by_row.counts.clone()
            rows.add(self.mixture, places, compared.draw, log_rest=torch.zeros_like(compared.value))
            self.pairs.weigh(comparison, student, means, by_row, first=places.start, begins=begins)

    def _keep_gradient(self, compared: _Compared, outcome: Outcome) -> None:
        """Each divergence's own: the upstream gradient will only scale it."""
        places, student = compared.places, self.pair.student.some_tokens(compared.places)
        (vocab, width), tokens = student.weight.shape, len(compared.value)
        upstream = torch.zeros_like(compared.means)
        upstream[:, 0] = 1
        step = min(slab_rows(4 * tokens, width, self.method.backend), vocab)
        room = self.pairs.new_logits(upstream, tokens, step, gradient_dtype(student))
        formed = self.kept.formed[places].zero_()
        for start in range(0, vocab, step):
            slab, gradient = slice(start, start + step), room[:, : vocab - start]
            self.pairs.write_gradient(compared.comparison.some_rows(slab), student, compared.means, upstream, gradient)
            if outcome.is_formed:
                self.pairs.add_product(formed, gradient, student.weight[slab])
            else:
                self.kept.held[slab, places] = gradient[: outcome.held - places.start].T
