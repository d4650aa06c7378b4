"""The torch back end: float32 logits a block at a time, on any device."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.kernels.interface import (
    COLUMN_SLOTS,
    EXP_FLOOR,
    LOWEST_LOGIT,
    Columns,
    Gradients,
    Head,
    Needs,
    Sample,
    Terms,
    draws_of,
    merge_softmaxes,
)

TOKENS_PER_BLOCK = 1024
VOCAB_PER_BLOCK = 2048
ENTRIES_PER_BLOCK = 1 << 20
GATHERED_ELEMENTS = 1 << 22


def _counting_rows(head: Head, most: int = TOKENS_PER_BLOCK) -> tuple[Tensor, ...]:
    rows = (head.targets >= 0).nonzero().squeeze(1)
    return rows.split(most) if len(rows) else ()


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


def _resample(sample: Sample, rows: Tensor, logits: Tensor, slab: slice, generator: torch.Generator) -> None:
    """Systematic sampling of the kept entries and a new slab, at a threshold of their mass / capacity."""
    slots = torch.arange(sample.capacity, device=rows.device)
    old_threshold, old_logits = sample.log_threshold[rows, None], sample.logits[rows]
    old_masses = old_logits.maximum(old_threshold).masked_fill_(slots >= sample.counts[rows, None], -torch.inf)
    log_masses = torch.cat([old_masses, logits], 1).nan_to_num_(nan=-torch.inf, neginf=-torch.inf)
    # A little above mass / capacity, so that rounding cannot break the bound.
    threshold = log_masses.logsumexp(1, keepdim=True).sub_(math.log(sample.capacity / 1.001))
    threshold = threshold.maximum(old_threshold).nan_to_num_()
    # In fixed point, where a running sum is exact.
    one = 1 << 32
    reach = log_masses.sub_(threshold).clamp_(EXP_FLOOR, 0).exp_().mul_(one).long().cumsum_(1)
    marks = torch.randint(one, (len(rows), 1), generator=generator).to(rows.device) + slots * one
    chosen = torch.searchsorted(reach, marks, right=True)
    sample.counts[rows] = (chosen < reach.shape[1]).sum(1, dtype=torch.int32)
    chosen.clamp_(max=reach.shape[1] - 1)
    old_indices = sample.indices[rows].gather(1, chosen.clamp(max=sample.capacity - 1))
    sample.indices[rows] = torch.where(
        chosen < sample.capacity, old_indices, chosen - sample.capacity + slab.start
    ).int()
    sample.logits[rows] = torch.cat([old_logits, logits], 1).gather(1, chosen)
    sample.log_threshold[rows] = threshold.squeeze(1)


def _resample_columns(columns: Columns, rows: Tensor, logits: Tensor, slab: slice) -> None:
    draws = draws_of(torch.arange(slab.start, slab.stop, device=rows.device))
    fresh = columns.offsets[:, rows][draws].add_(logits.T).nan_to_num_(nan=-torch.inf, neginf=-torch.inf)
    fresh = torch.threshold_(fresh, LOWEST_LOGIT, -torch.inf)
    columns.priorities[slab], chosen = torch.cat([columns.priorities[slab], fresh], 1).topk(COLUMN_SLOTS)
    old_tokens = columns.tokens[slab].gather(1, chosen.clamp(max=COLUMN_SLOTS - 1))
    columns.tokens[slab] = torch.where(
        chosen < COLUMN_SLOTS, old_tokens, rows[(chosen - COLUMN_SLOTS).clamp(min=0)]
    ).int()


def _rows_per_block(sample: Sample) -> int:
    return max(1, min(TOKENS_PER_BLOCK, ENTRIES_PER_BLOCK // max(1, sample.capacity)))


def forward(head: Head, stats: Tensor, sample: Sample, columns: Columns, seed: Tensor | None) -> None:
    generator = torch.Generator().manual_seed(0 if seed is None else int(seed))
    for rows in _counting_rows(head, _rows_per_block(sample)):
        hidden = head.hidden[rows].float()
        logsumexps, entropies = [], []
        for slab in _slabs(head):
            logits = _logits(head, hidden, head.weight[slab].float(), rows, slab)
            cells = _target_cells(head, rows, slab)
            stats[0, rows[cells[0]]] = logits[cells]
            logits[cells] = -torch.inf
            if sample.capacity:
                _resample(sample, rows, logits, slab, generator)
            if columns.wanted:
                _resample_columns(columns, rows, logits, slab)
            largest = logits.amax(1).clamp_(min=LOWEST_LOGIT)
            gaps = logits.sub_(largest[:, None]).clamp_(min=EXP_FLOOR)
            masses = gaps.exp()
            mass = masses.sum(1)
            logsumexps.append(largest + mass.log())
            entropies.append(mass.log() - masses.mul_(gaps).sum(1) / mass)
        stats[1, rows], stats[2, rows] = merge_softmaxes(torch.stack(logsumexps), torch.stack(entropies))


def _other_gradient(logits: Tensor, log_masses: Tensor, stats: Tensor, grad_stats: Tensor, rows: Tensor) -> Tensor:
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy), with q = mass / sum of masses.
    _, logsumexp, entropy = stats[:, rows, None]
    _, grad_logsumexp, grad_entropy = grad_stats[:, rows, None]
    # Flushed to zero well above the denormal range, where CPU matmuls crawl.
    q = torch.threshold_(log_masses - logsumexp, -60.0, -torch.inf).exp_()
    surprise = (logits - logsumexp).clamp_(min=EXP_FLOOR).add_(entropy)
    return q.mul_(surprise.mul_(-grad_entropy).add_(grad_logsumexp))


def _dense_backward(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients) -> None:
    blocks = _counting_rows(head)
    for slab in _slabs(head):
        weight = head.weight[slab].float()
        weight_sums = torch.zeros_like(weight) if grads.weight is not None else None
        for rows in blocks:
            hidden = head.hidden[rows].float()
            logits = _logits(head, hidden, weight, rows, slab)
            grad = _other_gradient(logits, logits, stats, grad_stats, rows)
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


def _sum_rows(source: Tensor, picks: Tensor, factors: Tensor, bags: Tensor, bag_count: int) -> Tensor:
    """out[bag] = sum of factor * source[pick], in float32."""
    bags, order = bags.sort(stable=True)
    offsets = torch.searchsorted(bags, torch.arange(bag_count, device=bags.device))
    used, picks = picks[order].unique(return_inverse=True)
    return F.embedding_bag(
        picks, source[used].float().contiguous(), offsets, mode="sum", per_sample_weights=factors[order]
    )


def _sparse_backward(
    head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, grads: Gradients
) -> None:
    vocab, device = head.weight.shape[0], stats.device
    slab_starts = torch.tensor([*(slab.start for slab in _slabs(head)), vocab], device=device)

    def factors_of(tokens: Tensor, logits: Tensor, thresholds: Tensor) -> Tensor:
        grad = _other_gradient(logits[:, None], logits.maximum(thresholds)[:, None], stats, grad_stats, tokens)
        return grad.mul_(_slope(head, logits[:, None], tokens))[:, 0]

    # For each block of tokens: its entries' slots, ordered by the head's row. The last slot is the target's.
    blocks = []
    for rows in _counting_rows(head, _rows_per_block(sample)):
        unused = torch.arange(sample.capacity, device=device) >= sample.counts[rows, None]
        indices = torch.cat([sample.indices[rows].masked_fill_(unused, vocab), head.targets[rows, None]], 1).flatten()
        used = (indices < vocab).nonzero()[:, 0]
        indices, order = indices[used].sort(stable=True)
        blocks.append((rows, torch.searchsorted(indices, slab_starts).tolist(), indices.int(), used[order].int()))

    for number, slab in enumerate(_slabs(head)):
        weight = head.weight[slab]
        terms = []  # of dW: rows of the slab, tokens and factors
        for rows, bounds, *entries in blocks:
            indices, slots = (part[bounds[number] : bounds[number + 1]].long() for part in entries)
            owners, slots = slots // (sample.capacity + 1), slots % (sample.capacity + 1)
            tokens, is_target = rows[owners], slots == sample.capacity
            logits = sample.logits[tokens, slots.clamp(max=sample.capacity - 1)]
            target_factors = grad_stats[0, tokens] * _slope(head, stats[0, tokens, None], tokens)[:, 0]
            factors = torch.where(is_target, target_factors, factors_of(tokens, logits, sample.log_threshold[tokens]))
            if grads.hidden is not None:
                grads.hidden[rows] += _sum_rows(weight, indices - slab.start, factors, owners, len(rows))
            if columns.wanted:
                last_in, first_out = columns.priorities[indices, -2:].T
                is_in = logits + columns.offsets[draws_of(indices), tokens] > (last_in + first_out) / 2
                own = is_target | ~(columns.split[tokens] > torch.where(is_in, first_out, last_in))
                terms.append((indices[own] - slab.start, tokens[own], factors[own]))
        if not columns.wanted:
            continue
        priorities, threshold = columns.priorities[slab].split(COLUMN_SLOTS - 1, 1)
        tokens = columns.tokens[slab, :-1].long()
        own = ((priorities > -torch.inf) & (columns.split[tokens] > threshold)).nonzero(as_tuple=True)
        logits = priorities[own] - columns.offsets[draws_of(own[0] + slab.start), tokens[own]]
        thresholds = columns.proxy[tokens[own]] + threshold[own[0], 0]
        terms.append((own[0], tokens[own], factors_of(tokens[own], logits, thresholds)))
        bags, tokens, factors = map(torch.cat, zip(*terms, strict=True))
        if grads.weight is not None:
            grads.weight[slab] = _sum_rows(head.hidden, tokens, factors, bags, len(weight))
        if grads.bias is not None:
            grads.bias[slab] = _sum_rows(stats.new_ones(stats.shape[1], 1), tokens, factors, bags, len(weight))[:, 0]


def backward(
    head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, needs: Needs
) -> Gradients:
    grads = Gradients(
        stats.new_zeros(head.hidden.shape) if needs.hidden else None,
        head.weight.new_empty(head.weight.shape) if needs.weight else None,
        stats.new_zeros(head.weight.shape[0]) if needs.bias else None,
    )
    if sample.capacity:
        _sparse_backward(head, stats, grad_stats, sample, columns, grads)
    else:
        _dense_backward(head, stats, grad_stats, grads)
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
