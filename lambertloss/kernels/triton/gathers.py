"""Products with gathered rows. They use no atomics, so they repeat bit for bit."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.alignment import aligned, aligned_columns
from lambertloss.kernels.triton.tiles import INTERPRETED, on_device

LONG_LIST = 16


@triton.jit(do_not_specialize=["count", "vocab"])
def dot_rows_kernel(
    hidden_ptr, weight_ptr, picks_ptr, products_ptr, count, vocab, stride_hn, stride_wv,
    H: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """products[token, k] += hidden[token] @ weight[picks[token, k]], for a block of the token's `count` picks."""
    blocks = tl.cdiv(count, BLOCK_K)
    token = (tl.program_id(0) // blocks).to(tl.int64)
    slots = tl.program_id(0) % blocks * BLOCK_K + tl.arange(0, BLOCK_K)
    picks = tl.load(picks_ptr + token * count + slots, mask=slots < count, other=vocab)
    if tl.min(picks, 0) == vocab:
        return
    row_ptrs = weight_ptr + picks.to(tl.int64)[:, None] * stride_wv
    sums = tl.zeros((BLOCK_K, BLOCK_H), tl.float32)
    for start in range(0, H, BLOCK_H):
        cols = start + tl.arange(0, BLOCK_H)[None, :]
        wanted = (picks < vocab)[:, None] & (cols < H)
        # Loaded in the rows' shape, so that it arrives in their layout, with no trip through shared memory.
        hidden = tl.load(hidden_ptr + token * stride_hn + tl.broadcast_to(cols, sums.shape), mask=cols < H, other=0.0)
        sums += hidden.to(tl.float32) * tl.load(row_ptrs + cols, mask=wanted, other=0.0).to(tl.float32)
    out_ptrs = products_ptr + token * count + slots
    so_far = tl.load(out_ptrs, mask=picks < vocab)
    tl.debug_barrier()  # several warps may read the same cell
    tl.store(out_ptrs, so_far + tl.sum(sums, 1), mask=picks < vocab)


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    products = hidden.new_zeros(picks.shape, dtype=torch.float32)
    tokens, count = picks.shape
    config = configs.DOT_ROWS | configs.COMPILER
    with on_device(hidden):
        for columns, rows in aligned_columns(weight):
            states = aligned(hidden[:, columns], hidden.dtype)
            dot_rows_kernel[(tokens * triton.cdiv(count, config["BLOCK_K"]),)](
                hidden_ptr=states,
                weight_ptr=rows,
                picks_ptr=picks,
                products_ptr=products,
                count=count,
                vocab=len(weight),
                stride_hn=states.stride(0),
                stride_wv=rows.stride(0),
                H=rows.shape[1],
                **config,
            )
    return products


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
    out_ptrs = out_ptr + rows.to(tl.int64)[:, None] * stride_or + cols[None, :]
    tl.store(out_ptrs, tl.sum(sums, 1), mask=(rows < out_rows)[:, None] & (cols < out_cols)[None, :])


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
