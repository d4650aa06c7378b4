"""Products with gathered rows. They use no atomics, so they repeat bit for bit."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.alignment import aligned, aligned_columns
from lambertloss.kernels.triton.tiles import INTERPRETED, on_device, rounded

LONG_LIST = 16


@triton.jit(do_not_specialize=["slots", "vocab"])
def dot_rows_kernel(
    hidden_ptr, weight_ptr, picks_ptr, lines_ptr, counts_ptr, products_ptr, slots, vocab, stride_hn, stride_wv,
    H: tl.constexpr, ROUND: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """products[slice, token, k] = hidden[token] @ weight[picks[line, k]], over one slice of the columns.

    Programs of one slice run together, which lets the L2 cache serve the rows that many tokens share.
    """
    token = tl.program_id(0).to(tl.int64)
    cols = tl.program_id(1) * BLOCK_H + tl.arange(0, BLOCK_H)[None, :]
    line = tl.load(lines_ptr + token)
    picks_ptr += line * slots
    products_ptr += (tl.program_id(1) * tl.num_programs(0) + token) * slots
    count = tl.load(counts_ptr + line)
    # Loaded in the rows' shape, so that it arrives in their layout, with no trip through shared memory.
    hidden_ptrs = hidden_ptr + token * stride_hn + tl.broadcast_to(cols, (BLOCK_K, BLOCK_H))
    hidden = tl.load(hidden_ptrs, mask=cols < H, other=0.0)
    for first in range(0, count, BLOCK_K):
        places = first + tl.arange(0, BLOCK_K)
        picks = tl.load(picks_ptr + places, mask=places < count, other=vocab)
        row_ptrs = weight_ptr + picks.to(tl.int64)[:, None] * stride_wv
        rows = tl.load(row_ptrs + cols, mask=(picks < vocab)[:, None] & (cols < H), other=0.0)
        if ROUND:
            rows = rounded(rows, hidden.dtype)
        products = tl.sum(hidden.to(tl.float32) * rows.to(tl.float32), 1)
        tl.store(products_ptr + places, tl.where(picks < vocab, products, 0.0), mask=places < count)


def dot_lists(
    hidden: Tensor, weight: Tensor, picks: Tensor, lines: Tensor, counts: Tensor, round_weight: bool = False
) -> Tensor:
    """`[slices, tokens, slots]`, which sum to `dot_rows`. Only each token's first `counts[line]` are initialised."""
    tokens, slots = len(hidden), picks.shape[1]
    total = None
    with on_device(hidden):
        for columns, rows in aligned_columns(weight):
            states = aligned(hidden[:, columns], hidden.dtype)
            config = configs.DOT_ROWS | configs.COMPILER | ({"BLOCK_K": 256} if INTERPRETED else {})
            config["BLOCK_H"] = min(config["BLOCK_H"], triton.next_power_of_2(rows.shape[1]))
            slices = triton.cdiv(rows.shape[1], config["BLOCK_H"])
            products = hidden.new_empty((slices, tokens, slots), dtype=torch.float32)
            dot_rows_kernel[(tokens, slices)](
                hidden_ptr=states,
                weight_ptr=rows,
                picks_ptr=picks,
                lines_ptr=lines,
                counts_ptr=counts,
                products_ptr=products,
                slots=slots,
                vocab=len(weight),
                stride_hn=states.stride(0),
                stride_wv=rows.stride(0),
                H=rows.shape[1],
                ROUND=round_weight and weight.dtype != hidden.dtype,
                **config,
            )
            total = products if total is None else (total.sum(0) + products.sum(0))[None]
    assert total is not None
    return total


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    lines = torch.arange(len(picks), device=picks.device)
    return dot_lists(hidden, weight, picks, lines, counts=picks.new_full(lines.shape, picks.shape[1])).sum(0)


@triton.jit(do_not_specialize=["out_rows", "source_rows"])
def sum_rows_kernel(
    picks_ptr, factors_ptr, begins_ptr, ends_ptr, source_ptr, out_ptr, out_rows, out_cols, source_rows,
    stride_or, stride_sr, H: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_E: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """out[row] = sum of factor * source[pick], over the row's range of entries.

    It is bound by memory traffic. Programs of one slice of columns run together, which lets the L2 cache serve the
    rows that many entries share.
    """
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
        offsets = picks.to(tl.int64) * stride_sr + cols[None, None, :]
        values = tl.load(source_ptr + offsets, mask=(picks < source_rows) & (cols < H)[None, None, :], other=0.0)
        sums += factors * values.to(tl.float32)
    cells = rows.to(tl.int64)[:, None] * stride_or + cols[None, :]
    inside, total = (rows < out_rows)[:, None] & (cols < out_cols)[None, :], tl.sum(sums, 1)
    tl.store(out_ptr + cells, total, mask=inside)


def sum_rows_as(kernel: str, out: Tensor, source: Tensor, terms: Terms) -> None:
    """With the launch configuration for long lists, "sparse_hidden", or for short ones, "sparse_weight"."""
    for columns, rows in aligned_columns(source):
        part, config = out[:, columns], configs.launch_config(kernel, out.device)
        same_bytes = config["BLOCK_H"] * 2 // rows.itemsize
        config["BLOCK_H"] = min(same_bytes, triton.next_power_of_2(rows.shape[1]))
        if INTERPRETED:  # where a program costs the same at any size
            config |= {"BLOCK_R": 64, "BLOCK_E": 32, "BLOCK_H": min(config["BLOCK_H"], 256)}
        grid = (triton.cdiv(len(out), config["BLOCK_R"]), triton.cdiv(rows.shape[1], config["BLOCK_H"]))
        sum_rows_kernel[grid](
            *terms,
            source_ptr=rows,
            out_ptr=part,
            out_rows=len(out),
            out_cols=part.shape[1],
            source_rows=len(source),
            stride_or=out.stride(0),
            stride_sr=rows.stride(0),
            H=rows.shape[1],
            **config,
        )


def sum_rows(out: Tensor, source: Tensor, terms: Terms) -> None:
    with on_device(out):
        sum_rows_as(
            "sparse_hidden" if len(terms.picks) >= LONG_LIST * len(out) else "sparse_weight", out, source, terms
        )
