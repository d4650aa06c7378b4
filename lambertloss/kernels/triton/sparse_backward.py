"""The sampled gradient: the two samples as lists of terms, and their two sparse products."""

import torch
import triton
from torch import Tensor

from lambertloss.kernels.interface import COLUMN_SLOTS, Columns, Gradients, Head, Needs, Sample, Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.entries import column_entries_kernel, entries_kernel
from lambertloss.kernels.triton.gathers import sum_rows_as
from lambertloss.kernels.triton.tiles import INTERPRETED


def _hidden_gradient(out: Tensor, weight: Tensor, rows: Tensor, factors: Tensor, counts: Tensor) -> None:
    begins = torch.arange(len(out), device=out.device) * (len(rows) // len(out))
    sum_rows_as("sparse_hidden", out, weight, Terms(rows, factors, begins, begins + counts + 1))


def sparse_backward(
    head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, needs: Needs
) -> Gradients:
    tokens, vocab, slots, device = len(head.hidden), len(head.weight), sample.capacity + 1, stats.device
    chunk = triton.cdiv(tokens, triton.cdiv(tokens * sample.capacity, configs.SORTED_ENTRIES))
    transform, upstream = (head.logit_scale, head.softcap or None), (head.inverse_temperature, stats, grad_stats)
    tally = sample.counts.new_zeros(vocab)

    def entries(first: int, for_weight: bool) -> tuple[Tensor, Tensor]:
        count = min(chunk, tokens - first)
        rows, factors = sample.counts.new_empty(count * slots), stats.new_empty(count * slots)
        rivals = (columns.priorities, columns.offsets, columns.split) if columns.wanted else (None,) * 3
        entries_kernel[(count, triton.cdiv(slots, configs.SPARSE_ENTRIES["BLOCK"]))](
            *(*sample, *rivals, head.targets, *upstream, rows, factors, tally),
            *(tokens, first, vocab, sample.capacity, *transform),
            FOR_WEIGHT=for_weight,
            **configs.SPARSE_ENTRIES | configs.COMPILER,
        )
        return rows, factors

    grad_hidden = head.hidden.new_empty(head.hidden.shape) if needs.hidden else None
    for first in range(0, tokens, chunk):
        some, terms = slice(first, first + chunk), entries(first, for_weight=False)
        if grad_hidden is not None:
            _hidden_gradient(grad_hidden[some], head.weight, *terms, sample.counts[some])
    if not (needs.weight or needs.bias):
        return Gradients(grad_hidden, None, None)

    # One list, by row of the head: its own slots, then the tokens' entries in order. Unused entries go to the end.
    starts = torch.nn.functional.pad((tally + COLUMN_SLOTS).cumsum(0), (1, 0))
    picks = sample.counts.new_empty(tokens * slots + vocab * COLUMN_SLOTS)
    factors = stats.new_empty(picks.shape)
    block = 256 if INTERPRETED else 8
    column_entries_kernel[(triton.cdiv(vocab, block),)](
        *columns, *upstream, starts, picks, factors, tokens, vocab, *transform, BLOCK_V=block, **configs.COMPILER
    )
    cursors = torch.cat([starts[:-1] + COLUMN_SLOTS, starts[-1:]])
    for first in range(0, tokens, chunk):
        rows, values = entries(first, for_weight=True)
        rows, order = rows.sort(stable=True)
        bounds = torch.searchsorted(rows, torch.arange(vocab + 2, dtype=torch.int32, device=device))
        places = (cursors - bounds[:-1]).index_select(0, rows).add_(torch.arange(len(rows), device=device))
        factors.scatter_(0, places, values[order])
        picks.scatter_(0, places, order.floor_divide_(slots).add_(first).int())
        cursors += bounds.diff()

    def by_row(source: Tensor, dtype: torch.dtype) -> Tensor:
        out = source.new_empty((vocab, source.shape[1]), dtype=dtype)
        sum_rows_as("sparse_weight", out, source, Terms(picks, factors, starts, starts[1:]))
        return out

    return Gradients(
        grad_hidden,
        by_row(head.hidden, head.weight.dtype) if needs.weight else None,
        by_row(stats.new_ones(tokens, 1), stats.dtype).view(-1) if needs.bias else None,
    )
