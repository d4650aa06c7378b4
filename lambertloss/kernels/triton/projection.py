"""The forward pass: the projection, fused with each tile's logsumexp, entropy and target logit."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Columns, Head, Sample, merge_parts
from lambertloss.kernels.triton.column_sampler import resample_columns, sort_columns
from lambertloss.kernels.triton.sampler import resample
from lambertloss.kernels.triton.tiles import (
    LOWEST_LOGIT,
    floored,
    grouped_position,
    is_ready,
    matmul_arguments,
    on_device,
    pack_rows,
    project,
    slab_of,
    tile_config,
    transform,
)

SPAN = 16_384  # tokens whose tiles' statistics are held at a time, and that share a copied slab of the weight
CHUNK, SLAB = 4096, 8192  # tokens and columns that wait for the samplers at a time, in whole tiles: 128 MiB of logits


@triton.jit(do_not_specialize=["tokens", "vocab_start", "stride_part", "stride_tile"])
def projection_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, parts_ptr, logits_ptr,
    tokens, vocab, vocab_start, stride_wv, stride_part, stride_tile, logit_scale, softcap, WIDTH: tl.constexpr,
    H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr, GROUP: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """parts[3, tiles, tokens] gets the stats of each tile of the vocabulary.

    One tile a program fills the device even with a short batch. A loop over tiles would also carry its running
    sums in registers that the accumulators need, and spill at 128 x 256.
    """
    block, tile = grouped_position(tl.cdiv(tokens, BLOCK_N), tl.cdiv(vocab, BLOCK_V), GROUP)
    if tl.load(targets_ptr + block * BLOCK_N) < 0:
        return
    product = project(
        hidden_ptr, weight_ptr, block * BLOCK_N, tile * BLOCK_V, tokens, vocab, stride_wv,
        H, BLOCK_N, BLOCK_V, BLOCK_H, PRECISION, OFFSET,
    )  # fmt: skip
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
    inverse_temperature = tl.load(inverse_temperature_ptr + rows, mask=rows < tokens, other=1.0)
    logits = transform(product, bias_ptr, cols, vocab, inverse_temperature, logit_scale, softcap)
    if logits_ptr is not None:
        corner_ptr = logits_ptr + block * BLOCK_N * WIDTH + tile * BLOCK_V
        tl.store(corner_ptr + (tl.arange(0, BLOCK_N)[:, None] * WIDTH + tl.arange(0, BLOCK_V)[None, :]), logits)

    out_ptrs = parts_ptr + tile * stride_tile + rows
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1) - vocab_start
    is_target = tl.arange(0, BLOCK_V)[None, :] == tl.where(targets < vocab, targets - tile * BLOCK_V, -1)[:, None]
    tl.store(out_ptrs, tl.sum(tl.where(is_target, logits, 0.0), 1), mask=rows < tokens)
    # An `if` for the ragged last tile would save the others a compare, and take ten times as long to compile.
    logits = tl.where(is_target | (cols >= vocab)[None, :], float("-inf"), logits)

    largest = tl.maximum(tl.max(logits, 1), LOWEST_LOGIT)
    gaps = floored(logits - largest[:, None])
    masses = tl.exp(gaps)
    mass, moment = tl.sum(masses, 1), tl.sum(masses * gaps, 1)
    mass = tl.where(mass < 0.5, 1.0, mass)  # every logit was -inf
    tl.store(out_ptrs + stride_part, largest + tl.log(mass), mask=rows < tokens)
    tl.store(out_ptrs + 2 * stride_part, tl.log(mass) - moment / mass, mask=rows < tokens)


def _project(slab: Head, rows: slice, start: int, parts: Tensor, logits: Tensor | None) -> None:
    arguments = matmul_arguments("projection", slab, rows, start)
    projection_kernel[(triton.cdiv(arguments["tokens"], arguments["BLOCK_N"]) * parts.shape[1],)](
        parts_ptr=parts,
        logits_ptr=logits,
        stride_part=parts.stride(0),
        stride_tile=parts.stride(1),
        WIDTH=0 if logits is None else logits.stride(0),
        **arguments,
    )


def _tile_stats(head: Head, order: Tensor, sample: Sample, columns: Columns, seed: Tensor | None) -> Tensor:
    """`[3, tiles, tokens]` for one span of packed tokens."""
    tokens, vocab, tile = len(order), len(head.weight), tile_config("projection", head)["BLOCK_V"]
    parts = head.hidden.new_empty((3, triton.cdiv(vocab, tile), tokens), dtype=torch.float32)
    width, chunk, logits = vocab if is_ready(head) else SLAB, tokens, None
    if sample.capacity:
        width, chunk = min(SLAB, triton.cdiv(vocab, 256) * 256), CHUNK
        logits = parts.new_empty((triton.cdiv(min(chunk, tokens), 128) * 128, width))
    offsets = columns.offsets[:, order].contiguous()
    for start in range(0, vocab, width):
        span = slice(start, min(start + width, vocab))
        slab = slab_of(head, span)
        for first in range(0, tokens, chunk):
            rows = slice(first, first + chunk)
            some = parts[:, start // tile : triton.cdiv(span.stop, tile), rows]
            _project(slab, rows, start, some, logits)
            if logits is not None and seed is not None:
                resample(logits, some[1], tile, head.targets[rows], order[rows], span, sample, seed)
                if columns.wanted:
                    resample_columns(logits, offsets[:, rows], head.targets[rows], order[rows], span, columns)
    return parts


def forward(head: Head, stats: Tensor, sample: Sample, columns: Columns, seed: Tensor | None) -> None:
    with on_device(head.hidden):
        head, order = pack_rows(head)
        for first in range(0, len(order), SPAN):
            rows = slice(first, first + SPAN)
            parts = _tile_stats(head.some_tokens(rows), order[rows], sample, columns, seed)
            merged = merge_parts(parts)
            stats.index_copy_(1, order[rows], torch.where(head.targets[rows] >= 0, merged, stats[:, order[rows]]))
        if columns.wanted:
            sort_columns(columns)
