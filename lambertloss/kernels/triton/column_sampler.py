"""Keeps each row of the head's tokens of highest priority up to date as slabs of logits arrive."""

import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels import interface
from lambertloss.kernels.interface import Columns
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import COLUMN_SLOTS, DRAWS, INTERPRETED, LOWEST_LOGIT, ROWS_PER_DRAW


@triton.jit(do_not_specialize=["tokens", "vocab_start", "stride_od"])
def column_sampler_kernel(
    logits_ptr, offsets_ptr, targets_ptr, order_ptr, kept_tokens_ptr, priorities_ptr,
    tokens, vocab, vocab_start, stride_ln, stride_od, BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """The slots are in no order. Most blocks of tokens beat none of them, and cost one compare."""
    first = tl.program_id(0) * BLOCK_V
    cols, lanes = first + tl.arange(0, BLOCK_V), tl.arange(0, BLOCK_N)[:, None]
    slots = tl.arange(0, COLUMN_SLOTS)[:, None]
    cells, inside = (vocab_start + cols).to(tl.int64)[None, :] * COLUMN_SLOTS + slots, (cols < vocab)[None, :]
    offsets_ptr += (vocab_start + first) // ROWS_PER_DRAW % DRAWS * stride_od
    kept = tl.load(priorities_ptr + cells, mask=inside, other=float("inf"))
    holders = tl.full((COLUMN_SLOTS, BLOCK_V), -1, tl.int32)  # packed rows, for the slots that change hands here
    floor = tl.maximum(tl.min(kept, 0), LOWEST_LOGIT)
    for start in range(0, tokens, BLOCK_N):
        rows = start + lanes
        targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)
        priorities = tl.load(logits_ptr + rows * stride_ln + cols[None, :], mask=targets >= 0, other=float("-inf"))
        priorities += tl.load(offsets_ptr + rows, mask=targets >= 0, other=0.0)
        eligible = (priorities > floor[None, :]) & (targets != vocab_start + cols[None, :])
        priorities = tl.where(eligible, priorities, float("-inf"))
        best = tl.max(priorities, 0)
        while tl.max((best > floor).to(tl.int32), 0) > 0:
            lane = tl.min(tl.where(priorities == best[None, :], lanes, BLOCK_N), 0)
            slot = tl.min(tl.where(kept <= floor[None, :], slots, COLUMN_SLOTS), 0)
            replaced = (slots == slot[None, :]) & (best > floor)[None, :]
            kept, holders = tl.where(replaced, best[None, :], kept), tl.where(replaced, start + lane[None, :], holders)
            priorities = tl.where(lanes == lane[None, :], float("-inf"), priorities)
            best, floor = tl.max(priorities, 0), tl.maximum(tl.min(kept, 0), LOWEST_LOGIT)
    changed = holders >= 0
    tl.store(priorities_ptr + cells, kept, mask=changed)
    tl.store(kept_tokens_ptr + cells, tl.load(order_ptr + holders, mask=changed, other=0).to(tl.int32), mask=changed)


def resample_columns(
    logits: Tensor, offsets: Tensor, targets: Tensor, order: Tensor, slab: slice, columns: Columns
) -> None:
    config, width = configs.launch_config("column_sampler", logits.device), slab.stop - slab.start
    if INTERPRETED:  # where a program costs the same at any size
        config |= {"BLOCK_N": 128, "BLOCK_V": interface.ROWS_PER_DRAW}
    sizes = (len(order), width, slab.start, logits.stride(0), offsets.stride(0))
    column_sampler_kernel[(triton.cdiv(width, config["BLOCK_V"]),)](
        logits, offsets, targets, order, columns.tokens, columns.priorities, *sizes, **config
    )


def sort_columns(columns: Columns) -> None:
    priorities, order = columns.priorities.sort(dim=1, descending=True, stable=True)
    columns.priorities.copy_(priorities)
    columns.tokens.copy_(columns.tokens.gather(1, order))
