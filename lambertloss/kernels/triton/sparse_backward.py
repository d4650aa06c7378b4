"""The sampled gradient: two sparse products with no atomics, so that they repeat bit for bit.

Both gather rows and are bound by memory traffic. Programs of one column slice run together, which lets the L2
cache serve the rows that many entries share.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Needs, Sample
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import INTERPRETED, slope


@triton.jit(do_not_specialize=["tokens", "first"])
def entries_kernel(
    indices_ptr, logits_ptr, counts_ptr, log_threshold_ptr, targets_ptr, inverse_temperature_ptr,
    stats_ptr, grad_stats_ptr, columns_ptr, factors_ptr,
    tokens, first, vocab, capacity, logit_scale, softcap, BLOCK: tl.constexpr,
):  # fmt: skip
    """Writes a token's entries, then its target, as (vocabulary row, gradient). Unused slots get the row `vocab`."""
    row = (first + tl.program_id(0)).to(tl.int64)
    slots = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    count, target = tl.load(counts_ptr + row), tl.load(targets_ptr + row).to(tl.int32)
    held, is_target = slots < count, (slots == count) & (target >= 0)
    columns = tl.load(indices_ptr + row * capacity + slots, mask=held, other=vocab)
    logits = tl.load(logits_ptr + row * capacity + slots, mask=held, other=0.0)

    logsumexp = tl.load(stats_ptr + tokens + row)
    q = tl.exp(tl.where(held, tl.maximum(logits, tl.load(log_threshold_ptr + row)) - logsumexp, 0.0))
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy)
    surprise = logits - logsumexp + tl.load(stats_ptr + 2 * tokens + row)
    grad = q * (tl.load(grad_stats_ptr + tokens + row) - tl.load(grad_stats_ptr + 2 * tokens + row) * surprise)
    grad = tl.where(is_target, tl.load(grad_stats_ptr + row), grad)
    logits = tl.where(is_target, tl.load(stats_ptr + row), logits)
    grad *= slope(logits, tl.load(inverse_temperature_ptr + row), logit_scale, softcap)

    out = tl.program_id(0) * (capacity + 1) + slots
    tl.store(columns_ptr + out, tl.where(is_target, target, columns), mask=slots <= capacity)
    tl.store(factors_ptr + out, grad, mask=slots <= capacity)


@triton.jit(do_not_specialize=["out_rows", "lists", "list_length", "stride_bl"])
def sum_rows_kernel(
    source_ptr, picks_ptr, factors_ptr, begins_ptr, ends_ptr, out_ptr,
    out_rows, source_rows, stride_sr, stride_sh, lists, list_length, stride_bl,
    H: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_E: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """out[row] = sum of factor * source[pick], over the row's range of entries in each list."""
    rows = tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)
    cols = tl.program_id(1) * BLOCK_H + tl.arange(0, BLOCK_H)
    sums = tl.zeros((BLOCK_R, BLOCK_E, BLOCK_H), tl.float32)
    for _ in range(lists):
        begins = tl.load(begins_ptr + rows, mask=rows < out_rows, other=0)
        ends = tl.load(ends_ptr + rows, mask=rows < out_rows, other=0)
        for start in range(0, tl.max(ends - begins, 0), BLOCK_E):
            entries = begins[:, None] + start + tl.arange(0, BLOCK_E)[None, :]
            picks = tl.load(picks_ptr + entries, mask=entries < ends[:, None], other=source_rows)[:, :, None]
            factors = tl.load(factors_ptr + entries[:, :, None], mask=picks < source_rows, other=0.0)
            offsets = picks.to(tl.int64) * stride_sr + cols.to(tl.int64)[None, None, :] * stride_sh
            values = tl.load(source_ptr + offsets, mask=(picks < source_rows) & (cols < H)[None, None, :], other=0.0)
            sums += factors * values.to(tl.float32)
        picks_ptr += list_length
        factors_ptr += list_length
        begins_ptr += stride_bl
        ends_ptr += stride_bl
    out_ptrs = out_ptr + rows.to(tl.int64)[:, None] * H + cols[None, :]
    tl.store(out_ptrs, tl.sum(sums, 1), mask=(rows < out_rows)[:, None] & (cols < H)[None, :])


def _sum_rows(
    out: Tensor, source: Tensor, picks: Tensor, factors: Tensor, ranges: tuple[Tensor, Tensor], config: dict[str, int]
) -> Tensor:
    rows, width = out.shape
    config = config | {"BLOCK_H": min(config["BLOCK_H"], triton.next_power_of_2(width))}
    if INTERPRETED:  # where a program costs the same at any size
        config["BLOCK_R"] = 64
    sizes = (rows, source.shape[0], *source.stride(), *picks.shape, ranges[0].stride(0))
    grid = (triton.cdiv(rows, config["BLOCK_R"]), triton.cdiv(width, config["BLOCK_H"]))
    sum_rows_kernel[grid](source, picks, factors, *ranges, out, *sizes, H=width, **config)
    return out


def sparse_backward(head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, needs: Needs) -> Gradients:
    tokens, vocab, slots = head.hidden.shape[0], head.weight.shape[0], sample.capacity + 1
    chunk = min(tokens, max(1, configs.SORTED_ENTRIES // slots))
    lists = triton.cdiv(tokens, chunk)
    # One list for each chunk of tokens: ordered by token for dH, then sorted in place by vocabulary row for dW.
    picks, factors = sample.counts.new_empty((lists, chunk * slots)), stats.new_empty((lists, chunk * slots))
    starts = sample.counts.new_empty((lists, vocab + 1))
    grad_hidden = head.hidden.new_empty(head.hidden.shape) if needs.hidden else None

    for number, first in enumerate(range(0, tokens, chunk)):
        rows = min(chunk, tokens - first)
        columns, grads = picks[number, : rows * slots], factors[number, : rows * slots]
        entries_kernel[(rows, triton.cdiv(slots, configs.SPARSE_ENTRIES["BLOCK"]))](
            *(*sample, head.targets, head.inverse_temperature, stats, grad_stats, columns, grads),
            *(tokens, first, vocab, sample.capacity, head.logit_scale, head.softcap or None),
            **configs.SPARSE_ENTRIES,
        )
        if grad_hidden is not None:
            begins = torch.arange(0, rows * slots, slots, dtype=torch.int32, device=stats.device)[None]
            ranges = (begins, begins + sample.counts[first : first + rows] + 1)
            _sum_rows(
                grad_hidden[first : first + rows],
                head.weight,
                columns[None],
                grads[None],
                ranges,
                configs.SPARSE_HIDDEN,
            )
        if needs.weight or needs.bias:
            ordered, order = columns.sort(stable=True)
            starts[number] = torch.searchsorted(
                ordered, torch.arange(vocab + 1, dtype=torch.int32, device=stats.device)
            )
            grads.copy_(grads[order])
            columns.copy_(order.floor_divide_(slots).add_(first))

    def by_vocabulary_row(source: Tensor, dtype: torch.dtype, config: dict[str, int]) -> Tensor:
        out = source.new_empty((vocab, source.shape[1]), dtype=dtype)
        return _sum_rows(out, source, picks, factors, (starts, starts[:, 1:]), config)

    return Gradients(
        grad_hidden,
        by_vocabulary_row(head.hidden, head.weight.dtype, configs.SPARSE_WEIGHT) if needs.weight else None,
        by_vocabulary_row(stats.new_ones(tokens, 1), stats.dtype, configs.SPARSE_HIDDEN).view(-1)
        if needs.bias
        else None,
    )
