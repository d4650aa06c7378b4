"""The gradient by a block of the logits, which are computed again or were held. BLAS then multiplies it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Head, Held
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import (
    EXP_FLOOR,
    INTERPRETED,
    floored,
    grouped_position,
    matmul_arguments,
    project,
    slope,
    transform,
)


@triton.jit
def _store_tile(corner_ptr, tile, stride):
    tl.store(corner_ptr + (tl.arange(0, tile.shape[0])[:, None] * stride + tl.arange(0, tile.shape[1])[None, :]), tile)


@triton.jit
def _by_logits(log_q, is_target, stats_ptrs, grad_stats_ptrs):
    """Each pointer is to a token's three numbers."""
    q = tl.where(log_q <= EXP_FLOOR, 0.0, tl.exp(log_q))
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy)
    grad_entropy = tl.load(grad_stats_ptrs + 2)
    constant = tl.load(grad_stats_ptrs + 1) - grad_entropy * tl.load(stats_ptrs + 2)
    grad = q * (constant[:, None] - grad_entropy[:, None] * log_q)
    return tl.where(is_target, tl.load(grad_stats_ptrs)[:, None], grad)


@triton.jit(do_not_specialize=["tokens", "vocab", "vocab_start"])
def logit_gradient_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, stats_ptr, grad_stats_ptr, grad_ptr,
    tokens, vocab, vocab_start, stride_wv, stride_gn, logit_scale, softcap,
    H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr, GROUP: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    block, tile = grouped_position(tl.cdiv(tokens, BLOCK_N), tl.cdiv(vocab, BLOCK_V), GROUP)
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
    grad_ptr += tl.cast(block * BLOCK_N, tl.int64) * stride_gn + tile * BLOCK_V
    if tl.load(targets_ptr + block * BLOCK_N) < 0:  # the buffer still holds the last chunk's values
        _store_tile(grad_ptr, tl.zeros((BLOCK_N, BLOCK_V), tl.float32), stride_gn)
        return
    product = project(
        hidden_ptr, weight_ptr, block * BLOCK_N, tile * BLOCK_V, tokens, vocab, stride_wv,
        H, BLOCK_N, BLOCK_V, BLOCK_H, PRECISION, OFFSET,
    )  # fmt: skip

    safe_rows = tl.minimum(rows, tokens - 1)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)
    inverse_temperature = tl.load(inverse_temperature_ptr + safe_rows)
    logits = transform(product, bias_ptr, cols[None, :], vocab, inverse_temperature[:, None], logit_scale, softcap)
    log_q = floored(logits - tl.load(stats_ptr + 3 * safe_rows + 1)[:, None])
    is_target = cols[None, :] == (targets - vocab_start)[:, None]
    grad = _by_logits(log_q, is_target, stats_ptr + 3 * safe_rows, grad_stats_ptr + 3 * safe_rows)
    grad *= slope(logits, inverse_temperature[:, None], logit_scale, softcap)
    _store_tile(grad_ptr, tl.where(targets[:, None] >= 0, grad, 0.0), stride_gn)


@triton.jit(do_not_specialize=["tokens", "vocab_start", "gap_tokens", "stride_top"])
def held_gradient_kernel(
    gaps_ptr, tops_ptr, targets_ptr, inverse_temperature_ptr, stats_ptr, grad_stats_ptr, grad_ptr,
    tokens, vocab_start, gap_tokens, stride_top, stride_gn, logit_scale, softcap,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    first, tile = tl.program_id(0) * BLOCK_N, tl.program_id(1).to(tl.int64)
    rows, within = first + tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_V)[None, :]
    safe_rows = tl.minimum(rows, tokens - 1)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)[:, None]
    gap_ptrs = gaps_ptr + (tile * gap_tokens + first) * BLOCK_V + (tl.arange(0, BLOCK_N)[:, None] * BLOCK_V + within)
    gaps = tl.load(gap_ptrs, mask=targets >= 0, other=0.0).to(tl.float32)
    top = tl.load(tops_ptr + tile * stride_top + safe_rows)
    log_q = floored(gaps + (top - tl.load(stats_ptr + 3 * safe_rows + 1))[:, None])
    is_target = within == targets - (vocab_start + tl.program_id(1) * BLOCK_V)
    grad = _by_logits(log_q, is_target, stats_ptr + 3 * safe_rows, grad_stats_ptr + 3 * safe_rows)

    inverse_temperature = tl.load(inverse_temperature_ptr + safe_rows)[:, None]
    logits = gaps + top[:, None]
    if softcap is not None:
        logits = tl.where(is_target, tl.load(stats_ptr + 3 * safe_rows)[:, None], logits)
        logits = tl.maximum(logits, -softcap * inverse_temperature)  # a tile of one row may hold only the target
    grad *= slope(logits, inverse_temperature, logit_scale, softcap)
    _store_tile(
        grad_ptr + first.to(tl.int64) * stride_gn + tile * BLOCK_V, tl.where(targets >= 0, grad, 0.0), stride_gn
    )


def write_gradient(
    buffer: Tensor, slab: Head, start: int, stats: Tensor, grad_stats: Tensor, held: Held | None
) -> Tensor:
    """For reordered tokens, and the rows from `start` on. Both stats are `[tokens, 3]`. `held` is the slab's own."""
    tokens, size = len(slab.hidden), len(slab.weight)
    shared = {"stats_ptr": stats, "grad_stats_ptr": grad_stats, "grad_ptr": buffer, "stride_gn": buffer.stride(0)}
    if held is None:
        arguments = matmul_arguments("logit_gradient", slab, slice(None), start)
        blocks = triton.cdiv(tokens, arguments["BLOCK_N"]) * triton.cdiv(size, arguments["BLOCK_V"])
        logit_gradient_kernel[(blocks,)](**shared, **arguments)
        return buffer[:tokens, :size]
    tile = held.gaps.shape[2]
    config = configs.HELD_GRADIENT | configs.COMPILER | ({"BLOCK_N": 128} if INTERPRETED else {})
    held_gradient_kernel[(triton.cdiv(tokens, config["BLOCK_N"]), triton.cdiv(size, tile))](
        gaps_ptr=held.gaps,
        tops_ptr=held.tops,
        targets_ptr=slab.targets,
        inverse_temperature_ptr=slab.inverse_temperature,
        tokens=tokens,
        vocab_start=start,
        gap_tokens=held.gaps.stride(0) // tile,
        stride_top=held.tops.stride(0),
        logit_scale=slab.logit_scale,
        softcap=slab.softcap or None,
        BLOCK_V=tile,
        **shared,
        **config,
    )
    return buffer[:tokens, :size]


def add_product(sums: Tensor, left: Tensor, right: Tensor, beta: int = 1) -> None:
    """sums = beta * sums + left @ right. Always into float32: into 16 bits, cuBLAS may round its partial sums."""
    if left.dtype == torch.float32 or left.device.type == "cpu":  # under the interpreter: CPUs have no out_dtype
        sums.addmm_(left.float(), right.float(), beta=beta)
    else:
        torch.addmm(sums, left, right, out_dtype=torch.float32, beta=beta, out=sums)
