"""The torch back end: float32 logits a block at a time, on any device."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.kernels.interface import (
    EXP_FLOOR,
    LEAST_ROW_MASS,
    LOG_UNIT,
    LOWEST_LOGIT,
    ROW_ENTRIES,
    Gradients,
    Head,
    Held,
    RowDraw,
    Sample,
    Samples,
    Screen,
    Terms,
    TokenDraw,
    blank_stats,
    merge_softmaxes,
    slope_at,
    to_logits,
)

TOKENS_PER_BLOCK = 1024
VOCAB_PER_BLOCK = 2048
HELD_LOGITS = 1 << 25
ENTRIES_PER_BLOCK = 1 << 20
COPIED_ELEMENTS = 1 << 22
ONE = 1 << 32  # chances are summed in fixed point, where a running sum is exact


def _counting_rows(head: Head) -> tuple[Tensor, ...]:
    rows = (head.targets >= 0).nonzero().squeeze(1)
    return rows.split(TOKENS_PER_BLOCK) if len(rows) else ()


def _slabs(head: Head) -> Iterator[slice]:
    vocab = head.weight.shape[0]
    return (slice(start, min(start + VOCAB_PER_BLOCK, vocab)) for start in range(0, vocab, VOCAB_PER_BLOCK))


def _logits(head: Head, hidden: Tensor, weight: Tensor, rows: Tensor, slab: slice) -> Tensor:
    bias = None if head.bias is None else head.bias[slab]
    return to_logits(head, hidden @ weight.T, bias, head.inverse_temperature[rows, None])


def _slope(head: Head, logits: Tensor, rows: Tensor) -> Tensor:
    return slope_at(head, logits, head.inverse_temperature[rows, None])


def _target_cells(head: Head, rows: Tensor, slab: slice) -> tuple[Tensor, Tensor]:
    targets = head.targets[rows]
    inside = ((targets >= slab.start) & (targets < slab.stop)).nonzero().squeeze(1)
    return inside, targets[inside] - slab.start


class _Block(NamedTuple):
    """Some of the logits, with -inf at the targets."""

    first: int  # its first token's place among those that count
    rows: Tensor
    slab: slice
    weight: Tensor  # the slab's, in float32
    logits: Tensor
    tops: Tensor


def _project(head: Head, visit: Callable[[_Block], None] | None) -> Tensor:
    """`stats`."""
    stats = blank_stats(head.hidden)
    for number, rows in enumerate(_counting_rows(head)):
        hidden = head.hidden[rows].float()
        logsumexps, entropies = [], []
        for slab in _slabs(head):
            weight = head.weight[slab].float()
            logits = _logits(head, hidden, weight, rows, slab)
            cells = _target_cells(head, rows, slab)
            stats[0, rows[cells[0]]] = logits[cells]
            logits[cells] = -torch.inf
            largest = logits.amax(1).clamp_(min=LOWEST_LOGIT)
            if visit:
                visit(_Block(number * TOKENS_PER_BLOCK, rows, slab, weight, logits, largest))
            stats[3, rows] = stats[3, rows].maximum(largest)
            gaps = logits.sub_(largest[:, None]).clamp_(min=EXP_FLOOR)
            masses = gaps.exp()
            mass = masses.sum(1)
            logsumexps.append(largest + mass.log())
            entropies.append(mass.log() - masses.mul_(gaps).sum(1) / mass)
        stats[1, rows], stats[2, rows] = merge_softmaxes(torch.stack(logsumexps), torch.stack(entropies))
    return stats


def tile_rows(head: Head) -> int:
    return VOCAB_PER_BLOCK


def _held_part(held: Held, first: int, tokens: int, slab: slice) -> Held:
    """As many of these tokens as are held."""
    tile, places = slab.start // VOCAB_PER_BLOCK, slice(first, first + tokens)
    return Held(held.gaps[tile, places, : slab.stop - slab.start], held.tops[tile, places, None])


def forward(head: Head, held: Held | None = None) -> Tensor:
    def hold(block: _Block) -> None:
        assert held is not None
        gaps, tops = _held_part(held, block.first, len(block.rows), block.slab)
        tops.copy_(block.tops[: len(tops), None])
        gaps.copy_(block.logits[: len(gaps)] - tops)

    return _project(head, hold if held else None)


def frozen_forward(head: Head) -> tuple[Tensor, Tensor]:
    """q is taken against the largest logit so far, and the sums are scaled down whenever that rises."""
    sums = head.hidden.new_zeros(head.hidden.shape, dtype=torch.float32)
    tops = sums.new_full((len(sums), 1), LOWEST_LOGIT)

    def add(block: _Block) -> None:
        rows, before = block.rows, tops[block.rows]
        tops[rows] = top = before.maximum(block.tops[:, None])
        masses = flushed_exp(block.logits - top).mul_(_slope(head, block.logits, rows))
        sums[rows] = (sums[rows] * flushed_exp(before - top)).addmm_(masses, block.weight)

    stats = _project(head, add)
    return stats, sums.mul_((tops - stats[1, :, None]).exp_())


reordered = Head.some_tokens


def chunk_size(head: Head) -> int:
    return min(TOKENS_PER_BLOCK, max(1, HELD_LOGITS // len(head.weight) // 64) * 64)


def flushed_exp(logs: Tensor) -> Tensor:
    """Zero from well above the denormal range, where CPUs crawl. A NaN stays."""
    return torch.threshold(logs, -60.0, -torch.inf).exp_()


def _exp(logs: Tensor) -> Tensor:
    return flushed_exp(logs.nan_to_num_(nan=-torch.inf))


def _systematic(chances: Tensor, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each kept entry: its line, its place in `chances`, and how many its line kept before it."""
    steps = (chances * ONE).long()
    reach = steps.cumsum(1).add_((phases * ONE).long()[:, None])
    lines, places = (reach % ONE < steps).nonzero(as_tuple=True)
    return lines, places, reach[lines, places] // ONE - 1


def _keep(sample: Sample, lines: Tensor, ranks: Tensor, picks: Tensor, log_q: Tensor, chances: Tensor) -> None:
    slots = sample.counts[lines] + ranks
    fits = slots < sample.slots
    logs = torch.stack([log_q, log_q - chances.log()], 1).clamp_(-63, 63).div_(LOG_UNIT).round_()
    cells = (lines[fits], slots[fits])
    sample.picks[cells] = picks[fits].int()
    sample.logs[cells] = logs[fits].short()
    sample.counts.add_(torch.bincount(cells[0], minlength=len(sample.counts)))


class Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.room = head.hidden.new_empty((tokens, len(head.weight)), dtype=torch.float32)

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        self.head, self.logits = head, self.room[: len(head.hidden)]

        def hold(block: _Block) -> None:
            self.logits[block.rows, block.slab] = block.logits

        self.stats = _project(head, hold)
        return self.stats

    def sample_tokens(self, draw: TokenDraw, sample: Sample) -> None:
        sample.counts[draw.lines] = 0
        step = max(1, ENTRIES_PER_BLOCK // self.logits.shape[1])
        for first in range(0, len(self.logits), step):
            some = slice(first, first + step)
            chances = _exp(self.logits[some] - draw.log_threshold[some, None]).clamp_(max=1)
            tokens, rows, ranks = _systematic(chances, draw.phases[some])
            log_q = self.logits[some][tokens, rows] - self.stats[1, some][tokens]
            _keep(sample, draw.lines[some][tokens], ranks, picks=rows, log_q=log_q, chances=chances[tokens, rows])

    def sample_rows(self, draw: RowDraw, sample: Sample) -> None:
        has_target = self.head.targets < len(self.head.weight)
        log_total = torch.where(has_target, draw.log_rest.logaddexp(self.stats[0]), draw.log_rest)
        p_ratios = _exp(draw.log_threshold - log_total)
        for slab in _slabs(self.head):
            logits = self.logits[:, slab].T
            chances = _exp((logits - draw.log_threshold).contiguous())
            p = chances * p_ratios
            draw.masses[slab] += p.sum(1)
            quota = ROW_ENTRIES * draw.share / draw.masses[slab].clamp(min=LEAST_ROW_MASS)
            chances.addcmul_(p, quota[:, None]).nan_to_num_(0).clamp_(max=1)
            rows, tokens, ranks = _systematic(chances, (draw.phases[slab] + draw.expected[slab]) % 1)
            draw.expected[slab] += chances.sum(1)
            log_q = logits[rows, tokens] - self.stats[1, tokens]
            _keep(sample, rows + slab.start, ranks, draw.tokens[tokens], log_q=log_q, chances=chances[rows, tokens])


new_chunk = Chunk


def _other_gradient(log_q: Tensor, log_masses: Tensor, stats: Tensor, grad_stats: Tensor, rows: Tensor) -> Tensor:
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy), where an entry's mass stands in for q.
    _, grad_logsumexp, grad_entropy = grad_stats[:3, rows, None]
    masses = flushed_exp(log_masses)
    surprise = log_q.clamp(min=EXP_FLOOR).add_(stats[2, rows, None])
    return masses.mul_(surprise.mul_(-grad_entropy).add_(grad_logsumexp))


def _logit_gradient(
    head: Head, stats: Tensor, grad_stats: Tensor, weight: Tensor, rows: Tensor, slab: slice, held: Held | None
) -> Tensor:
    """By the products. `held` has the first of these tokens."""
    computed = rows[len(held.gaps) :] if held else rows
    logits = _logits(head, head.hidden[computed].float(), weight, computed, slab)
    log_q, cells = logits - stats[1, computed, None], _target_cells(head, rows, slab)
    if held:
        log_q = torch.cat([held.gaps + (held.tops - stats[1, rows[: len(held.gaps)], None]), log_q])
        logits = torch.cat([held.gaps + held.tops, logits]).index_put_(cells, stats[0, rows[cells[0]]])
    grad = _other_gradient(log_q, log_q, stats, grad_stats, rows)
    grad[cells] = grad_stats[0, rows[cells[0]]]
    return grad.mul_(_slope(head, logits, rows))


def dense_backward(
    head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, *, held: Held | None, counting: int
) -> None:
    blocks = _counting_rows(head)
    hidden_sums = None if grads.hidden is None else grads.hidden.float()
    for slab in _slabs(head):
        weight = head.weight[slab].float()
        weight_sums = torch.zeros_like(weight) if grads.weight is not None else None
        for number, rows in enumerate(blocks):
            part = held and _held_part(held, number * TOKENS_PER_BLOCK, len(rows), slab)
            grad = _logit_gradient(head, stats, grad_stats, weight, rows, slab, part)
            if hidden_sums is not None:
                hidden_sums[rows] += grad @ weight
            if weight_sums is not None:
                weight_sums.addmm_(grad.T, head.hidden[rows].float())
            if grads.bias is not None:
                grads.bias[slab] += grad.sum(0)
            if grads.token_sums is not None:
                grads.token_sums[rows] += grad.sum(1)
        if grads.weight is not None and weight_sums is not None:
            grads.weight[slab] = weight_sums
    if grads.hidden is not None and hidden_sums is not None:
        grads.hidden.copy_(hidden_sums)


def _entries(sample: Sample, lines: slice | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of these lines: each entry's line among them, its pick, and its logs."""
    held = torch.arange(sample.slots, device=sample.counts.device) < sample.counts[lines, None]
    return held.nonzero()[:, 0], sample.picks[lines][held].long(), sample.logs[lines][held]


def sparse_backward(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, samples: Samples) -> None:
    vocab = len(head.weight)

    def terms(lists: Tensor, count: int, tokens: Tensor, rows: Tensor, logs: Tensor, picks: Tensor) -> Terms:
        if samples.by_token.has_factors:
            factors = (logs.float() * grad_stats[1:3, tokens].T).sum(1, keepdim=True)
        else:
            is_target = (head.targets[tokens] == rows)[:, None]
            log_q, log_masses = (logs.float() * LOG_UNIT).split(1, 1)
            others = _other_gradient(log_q, log_masses, stats, grad_stats, tokens)
            logits = torch.where(is_target, stats[0, tokens, None], log_q + stats[1, tokens, None])
            factors = torch.where(is_target, grad_stats[0, tokens, None], others) * _slope(head, logits, tokens)
        lists, order = lists.sort(stable=True)
        starts = torch.searchsorted(lists, torch.arange(count + 1, device=lists.device))
        return Terms(picks[order].int(), factors[order, 0], starts[:-1], starts[1:])

    for tokens in _counting_rows(head) if grads.hidden is not None else ():
        lists, rows, logs = _entries(samples.by_token, tokens)
        lists = torch.cat([lists, torch.arange(len(tokens), device=tokens.device)])
        rows = torch.cat([rows, head.targets[tokens]])
        logs = F.pad(logs, (0, 0, 0, len(tokens)))
        picks = rows
        if len(samples.by_row.counts):
            picks = torch.where(samples.by_row.counts[rows.clamp(max=vocab - 1)] < 0, vocab, rows)
        by_token = terms(lists, len(tokens), tokens[lists], rows, logs, picks)
        for out, source in ((grads.hidden, head.weight), (grads.token_sums, stats.new_ones(vocab, 1))):
            if out is not None:
                sums = stats.new_empty((len(tokens), source.shape[1]))
                sum_rows(sums, source, by_token)
                out.view(len(out), -1)[tokens] += sums

    for slab in _slabs(head) if len(samples.by_row.counts) else ():
        lists, tokens, logs = _entries(samples.by_row, slab)
        by_row = terms(lists, slab.stop - slab.start, tokens, lists + slab.start, logs, picks=tokens)
        if grads.weight is not None:
            sum_rows(grads.weight[slab], head.hidden, by_row)
        if grads.bias is not None:
            sum_rows(grads.bias[slab, None], stats.new_ones(len(head.hidden), 1), by_row)


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    products = hidden.new_zeros(picks.shape, dtype=torch.float32)
    for cells in (picks < len(weight)).nonzero().split(max(1, COPIED_ELEMENTS // weight.shape[1])):
        tokens, slots = cells.T
        rows = weight[picks[tokens, slots]].float()
        products[tokens, slots] = rows.mul_(hidden[tokens]).sum(1)  # no matmul, which might round to TF32
    return products


def sum_rows(out: Tensor, source: Tensor, terms: Terms) -> None:
    """A slice of columns at a time, so that no float32 copy is whole."""
    lengths = terms.ends - terms.begins
    lists = torch.repeat_interleave(lengths)
    places = torch.arange(len(lists), device=out.device) + (terms.ends - lengths.cumsum(0))[lists]
    wanted = terms.picks[places] < len(source)
    lists, places = lists[wanted], places[wanted]
    offsets = torch.searchsorted(lists, torch.arange(len(out), device=out.device))
    used, picks = terms.picks[places].unique(return_inverse=True)
    factors = terms.factors[places]
    width = max(16, 2 * COPIED_ELEMENTS // max(len(out), len(used)))
    for part, columns in zip(out.split(width, 1), source.split(width, 1), strict=True):
        rows = columns[used].float().contiguous()
        part.copy_(F.embedding_bag(picks, rows, offsets, mode="sum", per_sample_weights=factors))
