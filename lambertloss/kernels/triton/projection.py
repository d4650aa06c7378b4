"""The forward pass: the projection, fused with each tile's logsumexp, entropy and target logit."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Head, Sample, merge_softmaxes
from lambertloss.kernels.triton.sampler import resample
from lambertloss.kernels.triton.tiles import (
    LOWEST_LOGIT,
    floored,
    grouped_position,
    matmul_arguments,
    on_device,
    pack_rows,
    project,
    transform,
)

CHUNK = 4096  # tokens at a time, in whole blocks
SAMPLED_SLAB = 8192  # vocabulary columns that wait for the sampler at a time, in whole tiles: 128 MiB of logits


@triton.jit(do_not_specialize=["tokens", "vocab_start", "stride_part"])
def projection_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, parts_ptr, logits_ptr,
    tokens, vocab, vocab_start, stride_wv, stride_wh, stride_part, logit_scale, softcap, SLAB: tl.constexpr,
    H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """parts[3, tiles, tokens] gets the stats of each tile of the vocabulary.

    One tile a program fills the device even with a short batch. A loop over tiles would also carry its running
    sums in registers that the accumulators need, and spill at 128 x 256.
    """
    block, tile = grouped_position(tl.cdiv(tokens, BLOCK_N), tl.cdiv(vocab, BLOCK_V))
    if tl.load(targets_ptr + block * BLOCK_N) < 0:
        return
    product = project(
        hidden_ptr, weight_ptr, block * BLOCK_N, tile * BLOCK_V, tokens, vocab, stride_wv, stride_wh,
        H, BLOCK_N, BLOCK_V, BLOCK_H, PRECISION, OFFSET,
    )  # fmt: skip
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
    inverse_temperature = tl.load(inverse_temperature_ptr + rows, mask=rows < tokens, other=1.0)
    logits = transform(product, bias_ptr, cols, vocab, inverse_temperature, logit_scale, softcap)
    if logits_ptr is not None:
        corner_ptr = logits_ptr + block * BLOCK_N * SLAB + tile * BLOCK_V
        tl.store(corner_ptr + (tl.arange(0, BLOCK_N)[:, None] * SLAB + tl.arange(0, BLOCK_V)[None, :]), logits)
    if (tile + 1) * BLOCK_V > vocab:
        logits = tl.where(cols[None, :] < vocab, logits, float("-inf"))

    out_ptrs = parts_ptr + tile * tokens + rows
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1) - vocab_start
    is_target = tl.arange(0, BLOCK_V)[None, :] == tl.where(targets < vocab, targets - tile * BLOCK_V, -1)[:, None]
    tl.store(out_ptrs, tl.sum(tl.where(is_target, logits, 0.0), 1), mask=rows < tokens)
    logits = tl.where(is_target, float("-inf"), logits)

    largest = tl.maximum(tl.max(logits, 1), LOWEST_LOGIT)
    gaps = floored(logits - largest[:, None])
    masses = tl.exp(gaps)
    mass, moment = tl.sum(masses, 1), tl.sum(masses * gaps, 1)
    mass = tl.where(mass < 0.5, 1.0, mass)  # every logit was -inf
    tl.store(out_ptrs + stride_part, largest + tl.log(mass), mask=rows < tokens)
    tl.store(out_ptrs + 2 * stride_part, tl.log(mass) - moment / mass, mask=rows < tokens)


def _project(head: Head, rows: slice, vocab: slice, logits: Tensor | None) -> Tensor:
    arguments = matmul_arguments(head, rows, vocab)
    tokens, tiles = arguments["tokens"], triton.cdiv(arguments["vocab"], arguments["BLOCK_V"])
    parts = head.hidden.new_empty((3, tiles, tokens), dtype=torch.float32)
    projection_kernel[(triton.cdiv(tokens, arguments["BLOCK_N"]) * tiles,)](
        parts_ptr=parts,
        logits_ptr=logits,
        stride_part=parts.stride(0),
        SLAB=0 if logits is None else logits.stride(0),
        **arguments,
    )
    return parts


def _project_and_sample(head: Head, rows: slice, order: Tensor, sample: Sample, seed: Tensor) -> Tensor:
    vocab, parts = head.weight.shape[0], []
    width = min(SAMPLED_SLAB, triton.cdiv(vocab, 256) * 256)
    logits = head.hidden.new_empty((triton.cdiv(len(order), 128) * 128, width), dtype=torch.float32)
    for start in range(0, vocab, width):
        slab = slice(start, min(start + width, vocab))
        parts.append(_project(head, rows, slab, logits))
        resample(logits, parts[-1][1], head.targets[rows], order, slab, sample, seed)
    return torch.cat(parts, 1)


def forward(head: Head, stats: Tensor, sample: Sample, seed: Tensor | None) -> None:
    with on_device(head.hidden):
        head, order = pack_rows(head)
        for first in range(0, len(order), CHUNK):
            rows = slice(first, first + CHUNK)
            if seed is not None and sample.capacity:
                parts = _project_and_sample(head, rows, order[rows], sample, seed)
            else:
                parts = _project(head, rows, slice(0, None), None)
            merged = torch.stack([parts[0].sum(0), *merge_softmaxes(parts[1], parts[2])])
            stats.index_copy_(1, order[rows], torch.where(head.targets[rows] >= 0, merged, stats[:, order[rows]]))
