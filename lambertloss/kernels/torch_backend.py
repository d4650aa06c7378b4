"""The torch back end: float32 logits a block at a time, on any device."""

import functools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.kernels.common_rows import new_gradients, sampled_gradients
from lambertloss.kernels.interface import (
    EXP_FLOOR,
    LEAST_ROW_MASS,
    LOG_UNIT,
    LOWEST_LOGIT,
    ROW_ENTRIES,
    Gradients,
    Head,
    Needs,
    RowDraw,
    Sample,
    Samples,
    Screen,
    Terms,
    TokenDraw,
    blank_stats,
    merge_softmaxes,
)

TOKENS_PER_BLOCK = 1024
VOCAB_PER_BLOCK = 2048
HELD_LOGITS = 1 << 25
ENTRIES_PER_BLOCK = 1 << 20
GATHERED_ELEMENTS = 1 << 22
ONE = 1 << 32  # chances are summed in fixed point, where a running sum is exact


def _counting_rows(head: Head) -> tuple[Tensor, ...]:
    rows = (head.targets >= 0).nonzero().squeeze(1)
    return rows.split(TOKENS_PER_BLOCK) if len(rows) else ()


def _slabs(head: Head) -> Iterator[slice]:
    vocab = head.weight.shape[0]
    return (slice(start, min(start + VOCAB_PER_BLOCK, vocab)) for start in range(0, vocab, VOCAB_PER_BLOCK))


def _logits(head: Head, hidden: Tensor, weight: Tensor, rows: Tensor, slab: slice) -> Tensor:
    logits = hidden @ weight.T
    if head.bias is not None:
        logits += head.bias[slab]
    inverse_temperature = head.inverse_temperature[rows, None]
    if head.softcap:
        return logits.mul_(head.logit_scale / head.softcap).tanh_().mul_(head.softcap * inverse_temperature)
    return logits.mul_(head.logit_scale * inverse_temperature)


def _slope(head: Head, logits: Tensor, rows: Tensor) -> Tensor:
    """d logit / d product."""
    inverse_temperature = head.inverse_temperature[rows, None]
    slope = head.logit_scale * inverse_temperature
    return slope * (1 - (logits / (head.softcap * inverse_temperature)).square_()) if head.softcap else slope


def _target_cells(head: Head, rows: Tensor, slab: slice) -> tuple[Tensor, Tensor]:
    targets = head.targets[rows]
    inside = ((targets >= slab.start) & (targets < slab.stop)).nonzero().squeeze(1)
    return inside, targets[inside] - slab.start


def _project(head: Head, held: Tensor | None) -> Tensor:
    """`stats`. `held` gets the logits, with -inf at the targets."""
    stats = blank_stats(head.hidden)
    for rows in _counting_rows(head):
        hidden = head.hidden[rows].float()
        logsumexps, entropies = [], []
        for slab in _slabs(head):
            logits = _logits(head, hidden, head.weight[slab].float(), rows, slab)
            cells = _target_cells(head, rows, slab)
            stats[0, rows[cells[0]]] = logits[cells]
            logits[cells] = -torch.inf
            if held is not None:
                held[rows, slab] = logits
            largest = logits.amax(1).clamp_(min=LOWEST_LOGIT)
            stats[3, rows] = stats[3, rows].maximum(largest)
            gaps = logits.sub_(largest[:, None]).clamp_(min=EXP_FLOOR)
            masses = gaps.exp()
            mass = masses.sum(1)
            logsumexps.append(largest + mass.log())
            entropies.append(mass.log() - masses.mul_(gaps).sum(1) / mass)
        stats[1, rows], stats[2, rows] = merge_softmaxes(torch.stack(logsumexps), torch.stack(entropies))
    return stats


def forward(head: Head) -> Tensor:
    return _project(head, held=None)


def chunk_size(head: Head) -> int:
    return min(TOKENS_PER_BLOCK, max(1, HELD_LOGITS // len(head.weight) // 64) * 64)


def _exp(logs: Tensor) -> Tensor:
    """Flushed to zero well above the denormal range, where CPUs crawl."""
    return torch.threshold_(logs.nan_to_num_(nan=-torch.inf), -60.0, -torch.inf).exp_()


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


class _Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.room = head.hidden.new_empty((tokens, len(head.weight)), dtype=torch.float32)

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        self.head, self.logits = head, self.room[: len(head.hidden)]
        self.stats = _project(head, held=self.logits)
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
        p_ratios = _exp(draw.log_threshold - draw.log_total)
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


new_chunk = _Chunk


def _other_gradient(log_q: Tensor, log_masses: Tensor, stats: Tensor, grad_stats: Tensor, rows: Tensor) -> Tensor:
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy), where an entry's mass stands in for q.
    _, grad_logsumexp, grad_entropy = grad_stats[:3, rows, None]
    masses = torch.threshold(log_masses, -60.0, -torch.inf).exp_()  # flushed, as in _exp, but a NaN stays
    surprise = log_q.clamp(min=EXP_FLOOR).add_(stats[2, rows, None])
    return masses.mul_(surprise.mul_(-grad_entropy).add_(grad_logsumexp))


def _fill_dense(head: Head, grads: Gradients, stats: Tensor, grad_stats: Tensor) -> None:
    blocks = _counting_rows(head)
    for slab in _slabs(head):
        weight = head.weight[slab].float()
        weight_sums = torch.zeros_like(weight) if grads.weight is not None else None
        for rows in blocks:
            hidden = head.hidden[rows].float()
            logits = _logits(head, hidden, weight, rows, slab)
            log_q = logits - stats[1, rows, None]
            grad = _other_gradient(log_q, log_q, stats, grad_stats, rows)
            cells = _target_cells(head, rows, slab)
            grad[cells] = grad_stats[0, rows[cells[0]]]
            grad *= _slope(head, logits, rows)
            if grads.hidden is not None:
                grads.hidden[rows] += grad @ weight
            if weight_sums is not None:
                weight_sums.addmm_(grad.T, hidden)
            if grads.bias is not None:
                grads.bias[slab] += grad.sum(0)
        if grads.weight is not None and weight_sums is not None:
            grads.weight[slab] = weight_sums


def _entries(sample: Sample, lines: slice | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of these lines: each entry's line among them, its pick, and its logs."""
    held = torch.arange(sample.slots, device=sample.counts.device) < sample.counts[lines, None]
    return held.nonzero()[:, 0], sample.picks[lines][held].long(), sample.logs[lines][held]


def _fill_sparse(head: Head, grads: Gradients, stats: Tensor, grad_stats: Tensor, samples: Samples) -> None:
    vocab = len(head.weight)

    def terms(lists: Tensor, count: int, tokens: Tensor, rows: Tensor, logs: Tensor, picks: Tensor) -> Terms:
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
        sums = stats.new_empty((len(tokens), head.hidden.shape[1]))
        sum_rows(sums, head.weight, terms(lists, len(tokens), tokens[lists], rows, logs, picks))
        grads.hidden[tokens] = sums  # type: ignore[index]

    for slab in _slabs(head) if len(samples.by_row.counts) else ():
        lists, tokens, logs = _entries(samples.by_row, slab)
        by_row = terms(lists, slab.stop - slab.start, tokens, lists + slab.start, logs, picks=tokens)
        if grads.weight is not None:
            sum_rows(grads.weight[slab], head.hidden, by_row)
        if grads.bias is not None:
            sum_rows(grads.bias[slab, None], stats.new_ones(len(head.hidden), 1), by_row)


def backward(head: Head, stats: Tensor, grad_stats: Tensor, samples: Samples | None, needs: Needs) -> Gradients:
    fill_dense = functools.partial(_fill_dense, stats=stats, grad_stats=grad_stats)
    if samples is not None:
        fill_sparse = functools.partial(_fill_sparse, head, stats=stats, grad_stats=grad_stats, samples=samples)
        return sampled_gradients(head, samples, needs, fill_dense, fill_sparse)
    grads = new_gradients(head, needs, torch.float32)
    fill_dense(head, grads)
    return grads._replace(hidden=None if grads.hidden is None else grads.hidden.to(head.hidden.dtype))


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    products = hidden.new_zeros(picks.shape, dtype=torch.float32)
    for cells in (picks < len(weight)).nonzero().split(max(1, GATHERED_ELEMENTS // weight.shape[1])):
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
    width = max(16, 2 * GATHERED_ELEMENTS // max(len(out), len(used)))
    for part, columns in zip(out.split(width, 1), source.split(width, 1), strict=True):
        rows = columns[used].float().contiguous()
        part.copy_(F.embedding_bag(picks, rows, offsets, mode="sum", per_sample_weights=factors))
