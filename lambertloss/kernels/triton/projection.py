"""The forward pass: the projection, fused with the online logsumexp, the entropy and the target's logit."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Head, Sample, merge_softmaxes
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.sampler import resample
from lambertloss.kernels.triton.tiles import (
    EXP_FLOOR,
    LOWEST_LOGIT,
    floored,
    grouped_position,
    matmul_arguments,
    on_device,
    pack_rows,
    project,
    transform,
)

SAMPLED_SLAB = 8192  # vocabulary columns that wait for the sampler at a time


@triton.jit(do_not_specialize=["tokens", "vocab_start", "splits"])
def projection_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, parts_ptr, logits_ptr,
    tokens, vocab, vocab_start, splits, stride_wv, stride_wh, stride_ln, logit_scale, softcap,
    H: tl.constexpr, PRECISION: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """parts[3, splits, tokens] gets the stats of each split: every `splits`-th tile of the vocabulary."""
    block, split = grouped_position(tl.cdiv(tokens, BLOCK_N), splits)
    if tl.load(targets_ptr + block * BLOCK_N) < 0:
        return
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1) - vocab_start
    inverse_temperature = tl.load(inverse_temperature_ptr + rows, mask=rows < tokens, other=1.0)

    target_logit = tl.zeros((BLOCK_N,), tl.float32)
    largest = tl.full((BLOCK_N,), LOWEST_LOGIT, tl.float32)
    mass = tl.zeros((BLOCK_N,), tl.float32)  # sum of exp(logit - largest)
    moment = tl.zeros((BLOCK_N,), tl.float32)  # sum of exp(logit - largest) * (logit - largest)
    for tile in range(split, tl.cdiv(vocab, BLOCK_V), splits):
        cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
        product = project(hidden_ptr, weight_ptr, rows, cols, tokens, vocab, stride_wv, stride_wh, H, BLOCK_H, PRECISION)
        logits = transform(product, bias_ptr, cols, vocab, inverse_temperature, logit_scale, softcap)
        is_target = cols[None, :] == tl.where(targets < vocab, targets, -1)[:, None]
        target_logit += tl.sum(tl.where(is_target, logits, 0.0), 1)
        logits = tl.where(is_target | (cols[None, :] >= vocab), float("-inf"), logits)
        if logits_ptr is not None:
            tl.store(logits_ptr + rows[:, None] * stride_ln + cols[None, :], logits, mask=rows[:, None] < tokens)

        new_largest = tl.maximum(largest, tl.max(logits, 1))
        shift = floored(largest - new_largest)
        gaps = floored(logits - new_largest[:, None])
        masses = tl.exp(gaps)
        moment = tl.exp(shift) * (moment + shift * mass) + tl.sum(masses * gaps, 1)
        mass = tl.exp(shift) * mass + tl.sum(masses, 1)
        largest = new_largest

    out_ptrs = parts_ptr + split * tokens + rows
    empty = mass < tl.exp(EXP_FLOOR / 2)  # every logit was -inf
    mass = tl.where(empty, 1.0, mass)
    tl.store(out_ptrs, target_logit, mask=rows < tokens)
    tl.store(out_ptrs + splits * tokens, largest + tl.log(mass), mask=rows < tokens)
    tl.store(out_ptrs + 2 * splits * tokens, tl.log(mass) - moment / mass, mask=rows < tokens)


def _merge(parts: Tensor) -> Tensor:
    return torch.stack([parts[0].sum(0), *merge_softmaxes(parts[1], parts[2])])


def _launch(head: Head, rows: slice, vocab: slice, logits: Tensor | None = None) -> Tensor:
    arguments = matmul_arguments(head, rows, vocab)
    tokens = arguments["tokens"]
    blocks, tiles = triton.cdiv(tokens, arguments["BLOCK_N"]), triton.cdiv(arguments["vocab"], arguments["BLOCK_V"])
    # A short batch has too few token blocks to fill the device, so the vocabulary is split as well.
    tiles_per_split = triton.cdiv(tiles, triton.cdiv(configs.program_target(head.hidden.device), blocks))
    splits = triton.cdiv(tiles, tiles_per_split)
    parts = head.hidden.new_zeros((3, splits, tokens), dtype=torch.float32)
    stride = 0 if logits is None else logits.stride(0)
    projection_kernel[(blocks * splits,)](parts_ptr=parts, logits_ptr=logits, splits=splits, stride_ln=stride, **arguments)
    return parts


def _project_and_sample(head: Head, order: Tensor, sample: Sample, seed: Tensor) -> Tensor:
    tokens, vocab = len(order), head.weight.shape[0]
    width = min(SAMPLED_SLAB, triton.cdiv(vocab, 256) * 256)  # whole tiles
    chunk = min(tokens, max(1, configs.SLAB_BYTES // (4 * width)))
    logits = head.hidden.new_empty((chunk, width), dtype=torch.float32)
    merged = []
    for first in range(0, tokens, chunk):
        rows, parts = slice(first, first + chunk), []
        for start in range(0, vocab, width):
            slab = slice(start, min(start + width, vocab))
            parts.append(_launch(head, rows, slab, logits))
            resample(logits, parts[-1][1], head.targets[rows], order[rows], slab, sample, seed)
        merged.append(_merge(torch.cat(parts, 1)))
    return torch.cat(merged, 1)


def forward(head: Head, stats: Tensor, sample: Sample, seed: Tensor | None) -> None:
    with on_device(head.hidden):
        head, order = pack_rows(head)
        if seed is not None and sample.capacity:
            packed = _project_and_sample(head, order, sample, seed)
        else:
            packed = _merge(_launch(head, slice(None), slice(0, None)))
        stats.index_copy_(1, order, torch.where(head.targets >= 0, packed, stats))
