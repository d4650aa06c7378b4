"""The projection, fused with each tile's logsumexp, entropy and target logit; and their merging."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Head, Held, Screen, pieces
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import (
    LOWEST_LOGIT,
    counting_first,
    floored,
    grouped_position,
    is_ready,
    matmul_arguments,
    on_device,
    project,
    reordered,
    slab_of,
    tile_config,
    transform,
)

SPAN = 16_384  # tokens whose tiles' statistics are held at a time, and that share a copied slab of the weight
SLAB = 8192  # rows of a weight that must be copied, in whole tiles
TARGET, LOGSUMEXP, ENTROPY, TOP = (tl.constexpr(part) for part in range(4))


@triton.jit(do_not_specialize=["tokens", "vocab", "vocab_start", "stride_part", "stride_tile", "gap_tokens"])
def projection_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, parts_ptr, gaps_ptr, logits_ptr,
    hidden_steps_ptr, hidden_shifts_ptr, weight_steps_ptr, weight_shifts_ptr,
    tokens, vocab, vocab_start, stride_wv, stride_part, stride_tile, gap_tokens, stride_ln, logit_scale, softcap,
    EDGE: tl.constexpr, H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr, GROUP: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """parts[4, tiles, tokens] gets the stats of each tile of the vocabulary, and its largest logit.

    gaps[tiles, gap_tokens, BLOCK_V] gets each logit's gap below that. With steps and shifts, the operands are 8-bit.
    logits[tokens, whole tiles] gets the logits as they are, and then there is no target and no entropy.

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
    safe_rows = tl.minimum(rows, tokens - 1)
    within = tl.arange(0, BLOCK_V)[None, :]
    cols = tile * BLOCK_V + within
    if hidden_steps_ptr is not None:
        product = (
            product.to(tl.float32) * tl.load(weight_steps_ptr + cols) * tl.load(hidden_steps_ptr + safe_rows)[:, None]
        )
        product += tl.load(weight_shifts_ptr + cols)
        product += tl.load(hidden_shifts_ptr + safe_rows)[:, None]
    inverse_temperature = tl.load(inverse_temperature_ptr + safe_rows)[:, None]
    logits = transform(product, bias_ptr, cols, vocab, inverse_temperature, logit_scale, softcap)

    out_ptrs = parts_ptr + tile * stride_tile + rows
    if logits_ptr is None:
        targets = tl.load(targets_ptr + safe_rows) - vocab_start
        is_target = within == tl.where(targets < vocab, targets - tile * BLOCK_V, -1)[:, None]
        if hidden_steps_ptr is None:
            tl.store(out_ptrs + TARGET * stride_part, tl.sum(tl.where(is_target, logits, 0.0), 1))
        logits = tl.where(is_target, float("-inf"), logits)
    # With a ragged edge that is not known at compile time, Triton 3.7 spills. An `if` on the tile compiles too slowly.
    if EDGE:
        logits += tl.where(within >= EDGE, tl.where((tile + 1) * BLOCK_V > vocab, float("-inf"), 0.0), 0.0)

    top = tl.maximum(tl.max(logits, 1), LOWEST_LOGIT)
    tl.store(out_ptrs + TOP * stride_part, top)
    if logits_ptr is not None:  # with the entropy too, or with the store first, the registers spill
        mass = tl.sum(tl.exp(logits - top[:, None]), 1)
        tl.store(out_ptrs + LOGSUMEXP * stride_part, top + tl.log(tl.where(mass < 0.5, 1.0, mass)))
        tl.store(out_ptrs + ENTROPY * stride_part, 0.0)
        logits_ptr += tl.cast(block * BLOCK_N, tl.int64) * stride_ln + tile * BLOCK_V
        tl.store(logits_ptr + (tl.arange(0, BLOCK_N)[:, None] * stride_ln + within), logits, (rows < tokens)[:, None])
        return
    gaps = floored(logits - top[:, None])
    if gaps_ptr is not None:
        held = gaps.to(gaps_ptr.dtype.element_ty)
        if hidden_steps_ptr is not None:  # the sums are of what is held, so that a correction can take it out again
            gaps = held.to(tl.float32)
    masses = tl.exp(gaps)
    mass, moment = tl.sum(masses, 1), tl.sum(masses * gaps, 1)
    mass = tl.where(mass < 0.5, 1.0, mass)  # every logit was -inf
    tl.store(out_ptrs + LOGSUMEXP * stride_part, top + tl.log(mass))
    tl.store(out_ptrs + ENTROPY * stride_part, tl.log(mass) - moment / mass)
    if gaps_ptr is not None:
        gaps_ptr += (tile.to(tl.int64) * gap_tokens + block * BLOCK_N) * BLOCK_V
        tl.store(gaps_ptr + (tl.arange(0, BLOCK_N)[:, None] * BLOCK_V + within), held)


@triton.jit(do_not_specialize=["tokens", "tiles", "target_rows"])
def merge_kernel(
    parts_ptr, targets_ptr, stats_ptr, tokens, tiles, stride_part, stride_tile, tile_rows, target_rows,
    BLOCK_T: tl.constexpr, BLOCK_N: tl.constexpr,
):  # fmt: skip
    """stats[4, tokens] from the tiles'. Only targets below `target_rows` have their logit in the parts."""
    rows = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)
    lanes = tl.arange(0, BLOCK_T)[:, None]
    part_ptrs = parts_ptr + lanes * stride_tile + rows[None, :]
    tops = tl.full((BLOCK_T, BLOCK_N), LOWEST_LOGIT, tl.float32)
    for start in range(0, tiles, BLOCK_T):
        ptrs = part_ptrs + start * stride_tile + TOP * stride_part
        tops = tl.maximum(tops, tl.load(ptrs, mask=start + lanes < tiles, other=LOWEST_LOGIT))
    top = tl.max(tops, 0)
    masses, moments = tl.zeros((BLOCK_T, BLOCK_N), tl.float32), tl.zeros((BLOCK_T, BLOCK_N), tl.float32)
    for start in range(0, tiles, BLOCK_T):
        ptrs, inside = part_ptrs + start * stride_tile, start + lanes < tiles
        gaps = floored(tl.load(ptrs + LOGSUMEXP * stride_part, mask=inside, other=float("-inf")) - top[None, :])
        shares = tl.exp(gaps)
        masses += shares
        moments += shares * (tl.load(ptrs + ENTROPY * stride_part, mask=inside, other=0.0) - gaps)
    mass = tl.sum(masses, 0)
    counts, has_target = targets >= 0, (targets >= 0) & (targets < target_rows)
    target_ptrs = parts_ptr + TARGET * stride_part + targets // tile_rows * stride_tile + rows
    tl.store(stats_ptr + rows, tl.load(target_ptrs, mask=has_target, other=0.0), mask=rows < tokens)
    tl.store(stats_ptr + tokens + rows, tl.where(counts, top + tl.log(mass), LOWEST_LOGIT), mask=rows < tokens)
    tl.store(stats_ptr + 3 * tokens + rows, tl.where(counts, top, LOWEST_LOGIT), mask=rows < tokens)
    entropy = tl.log(mass) + tl.sum(moments, 0) / mass
    tl.store(stats_ptr + 2 * tokens + rows, tl.where(counts, entropy, 0.0), mask=rows < tokens)


def tile_rows(head: Head) -> int:
    return tile_config("projection", head)["BLOCK_V"]


def new_parts(head: Head, tokens: int) -> Tensor:
    """`[4, tiles, tokens]`, in whole blocks of tokens."""
    block = max(128, tile_config("projection", head)["BLOCK_N"])
    shape = (4, triton.cdiv(len(head.weight), tile_rows(head)), triton.cdiv(tokens, block) * block)
    return head.hidden.new_empty(shape, dtype=torch.float32)


def project_slab(
    slab: Head,
    start: int,
    parts: Tensor,
    gaps: Tensor | None,
    screen: Screen | None = None,
    logits: Tensor | None = None,
) -> None:
    """Of reordered tokens, on the rows from `start` on. `parts`, `gaps` and `logits` begin at the slab's first tile."""
    arguments, tile = matmul_arguments("projection", slab, slice(None), start), tile_rows(slab)
    edge = len(slab.weight) % tile
    if logits is not None and not edge:
        edge = tile // 2  # it cuts no whole tile, and with no edge at all an H100's registers spill
    projection_kernel[(triton.cdiv(len(slab.hidden), arguments["BLOCK_N"]) * triton.cdiv(len(slab.weight), tile),)](
        parts_ptr=parts,
        gaps_ptr=gaps,
        logits_ptr=logits,
        hidden_steps_ptr=screen and screen.hidden.steps,
        hidden_shifts_ptr=screen and screen.hidden.shifts,
        weight_steps_ptr=screen and screen.weight.steps,
        weight_shifts_ptr=screen and screen.weight.shifts,
        stride_part=parts.stride(0),
        stride_tile=parts.stride(1),
        gap_tokens=0 if gaps is None else gaps.stride(0) // tile,
        stride_ln=None if logits is None else logits.stride(0),
        EDGE=edge,
        **arguments,
    )


def project_tokens(
    head: Head, parts: Tensor, gaps: Tensor | None = None, screen: Screen | None = None, logits: Tensor | None = None
) -> Tensor:
    """The `stats` of reordered tokens. With a `screen`, padded to whole tiles, the head holds its 8-bit operands."""
    vocab, tile = len(head.weight), tile_rows(head)
    width = vocab if is_ready(head) else SLAB
    for start in range(0, vocab, width):
        slab, tiles = slab_of(head, slice(start, start + width)), slice(start // tile, None)
        own_gaps, own_logits = None if gaps is None else gaps[tiles], None if logits is None else logits[:, start:]
        project_slab(slab, start, parts[:, tiles], own_gaps, screen, own_logits)
    return merge_tiles(head, parts, has_target_logits=screen is None)


def merge_tiles(head: Head, parts: Tensor, has_target_logits: bool = True) -> Tensor:
    tokens = len(head.hidden)
    stats = parts.new_empty((4, tokens))
    merge_kernel[(triton.cdiv(tokens, configs.MERGE["BLOCK_N"]),)](
        parts_ptr=parts,
        targets_ptr=head.targets,
        stats_ptr=stats,
        tokens=tokens,
        tiles=parts.shape[1],
        stride_part=parts.stride(0),
        stride_tile=parts.stride(1),
        tile_rows=tile_rows(head),
        target_rows=len(head.weight) if has_target_logits else 0,
        **configs.MERGE | configs.COMPILER,
    )
    return stats


def spans(tokens: int, length: int, held: Held | None) -> list[tuple[slice, Held | None]]:
    """The tokens in pieces, each with its part of `held`, or wholly past it."""
    edge = min(held.tokens, tokens) if held else 0
    return [
        (rows, Held(held.gaps[:, rows.start :], held.tops[:, rows]) if held and rows.start < edge else None)
        for rows in pieces(edge, tokens, length)
    ]


def forward(head: Head, held: Held | None = None) -> Tensor:
    with on_device(head.hidden):
        order = counting_first(head)
        head = reordered(head, order)
        parts = new_parts(head, min(len(order), SPAN))
        stats = parts.new_empty((4, len(order)))
        for rows, part in spans(len(order), SPAN, held):
            stats.index_copy_(
                1, order[rows], project_tokens(head.some_tokens(rows), parts, part.gaps if part else None)
            )
            if part:
                part.tops.copy_(parts[TOP.value, :, : part.tokens])
        return stats
