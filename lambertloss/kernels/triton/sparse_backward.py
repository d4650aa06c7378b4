"""The sampled gradient: two sparse products with no atomics, so that they repeat bit for bit.

Both gather rows and are bound by memory traffic. Programs of one column slice run together, which lets the L2
cache serve the rows that many entries share.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import COLUMN_SLOTS, Columns, Gradients, Head, Needs, Sample
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.entries import column_entries_kernel, entries_kernel
from lambertloss.kernels.triton.tiles import INTERPRETED


@triton.jit(do_not_specialize=["out_rows"])
def sum_rows_kernel(
    source_ptr, picks_ptr, factors_ptr, begins_ptr, ends_ptr, out_ptr, out_rows, source_rows, stride_sr, stride_sh,
    H: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_E: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """out[row] = sum of factor * source[pick], over the row's range of entries."""
    rows = tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)
    cols = tl.program_id(1) * BLOCK_H + tl.arange(0, BLOCK_H)
    sums = tl.zeros((BLOCK_R, BLOCK_E, BLOCK_H), tl.float32)
    begins = tl.load(begins_ptr + rows, mask=rows < out_rows, other=0)
    lengths = (tl.load(ends_ptr + rows, mask=rows < out_rows, other=0) - begins).to(tl.int32)
    for start in range(0, tl.max(lengths, 0), BLOCK_E):
        within = start + tl.arange(0, BLOCK_E)[None, :]
        entries = begins[:, None] + within
        picks = tl.load(picks_ptr + entries, mask=within < lengths[:, None], other=source_rows)[:, :, None]
        factors = tl.load(factors_ptr + entries[:, :, None], mask=picks < source_rows, other=0.0)
        offsets = picks.to(tl.int64) * stride_sr + cols.to(tl.int64)[None, None, :] * stride_sh
        values = tl.load(source_ptr + offsets, mask=(picks < source_rows) & (cols < H)[None, None, :], other=0.0)
        sums += factors * values.to(tl.float32)
    out_ptrs = out_ptr + rows.to(tl.int64)[:, None] * H + cols[None, :]
    tl.store(out_ptrs, tl.sum(sums, 1), mask=(rows < out_rows)[:, None] & (cols < H)[None, :])


def _sum_rows(kernel: str, out: Tensor, source: Tensor, *terms: Tensor) -> Tensor:
    """`terms`: the picks and factors, and where each row's begin and end."""
    (rows, width), config = out.shape, configs.launch_config(kernel, out.device)
    config["BLOCK_H"] = min(config["BLOCK_H"] * 2 // source.itemsize, triton.next_power_of_2(width))  # as many bytes
    if INTERPRETED:  # where a program costs the same at any size
        config |= {"BLOCK_R": 64, "BLOCK_E": 32, "BLOCK_H": min(config["BLOCK_H"], 256)}
    grid = (triton.cdiv(rows, config["BLOCK_R"]), triton.cdiv(width, config["BLOCK_H"]))
    sum_rows_kernel[grid](source, *terms, out, rows, source.shape[0], *source.stride(), H=width, **config)
    return out


def _hidden_gradient(out: Tensor, weight: Tensor, rows: Tensor, factors: Tensor, counts: Tensor) -> None:
    begins = torch.arange(len(out), device=out.device) * (len(rows) // len(out))
    terms = (rows, factors, begins, begins + counts + 1)
    if weight.stride(1) == 1:
        _sum_rows("sparse_hidden", out, weight, *terms)
        return
    # A transposed weight would be gathered two bytes at a time, so it is copied, one slice of columns at a time.
    width = max(configs.SLAB_BYTES // (len(weight) * weight.itemsize) // 128, 1) * 128
    for part, source in zip(out.split(width, 1), weight.split(width, 1), strict=True):
        part.copy_(_sum_rows("sparse_hidden", part.new_empty(part.shape), source.contiguous(), *terms))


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
        return _sum_rows("sparse_weight", out, source, picks, factors, starts, starts[1:])

    return Gradients(
        grad_hidden,
        by_row(head.hidden.contiguous(), head.weight.dtype) if needs.weight else None,
        by_row(stats.new_ones(tokens, 1), stats.dtype).view(-1) if needs.bias else None,
    )
