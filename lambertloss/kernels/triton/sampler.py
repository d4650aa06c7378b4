"""Keeps each token's sample of its softmax up to date as slabs of logits arrive."""

import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Sample
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import LOWEST_LOGIT

ONE = tl.constexpr(1 << 32)  # probabilities are summed in fixed point, where a parallel scan is exact


@triton.jit
def _steps(log_masses, log_threshold):
    chance = tl.where(log_masses > LOWEST_LOGIT, tl.exp(tl.minimum(log_masses - log_threshold, 0.0)), 0.0)
    return (chance * 4294967296.0).to(tl.int64)


@triton.jit
def _keep(indices_ptr, kept_logits_ptr, indices, logits, log_masses, log_threshold, reach, capacity):
    """Systematic sampling: an entry is kept where the running sum passes a whole number, which is also its slot."""
    steps = _steps(log_masses, log_threshold)
    after = reach + tl.cumsum(steps, 0)
    slots = ((after - steps) >> 32).to(tl.int32)
    kept = ((after >> 32).to(tl.int32) > slots) & (slots < capacity)
    tl.debug_barrier()  # the sample is compacted in place
    tl.store(indices_ptr + slots, indices, mask=kept)
    tl.store(kept_logits_ptr + slots, logits, mask=kept)
    return reach + tl.sum(steps, 0)


@triton.jit(do_not_specialize=["vocab_start", "tiles", "stride_tile"])
def sampler_kernel(
    logits_ptr, logsumexps_ptr, targets_ptr, order_ptr, seed_ptr,
    indices_ptr, kept_logits_ptr, counts_ptr, log_threshold_ptr,
    vocab, vocab_start, tiles, stride_tile, stride_ln, capacity, TILE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    token = tl.program_id(0)
    target = tl.load(targets_ptr + token)
    if target < 0:
        return
    row = tl.load(order_ptr + token)
    indices_ptr += row * capacity
    kept_logits_ptr += row * capacity
    count, old_threshold = tl.load(counts_ptr + row), tl.load(log_threshold_ptr + row)
    lanes = tl.arange(0, BLOCK)

    # The new threshold is (mass of the sample + mass of the slab) / capacity, so at most `capacity` are kept.
    tile_lanes = tl.arange(0, 128)
    slab = tl.load(logsumexps_ptr + tile_lanes * stride_tile + token, mask=tile_lanes < tiles, other=float("-inf"))
    shift = tl.maximum(tl.max(slab, 0), old_threshold)
    mass = tl.sum(tl.exp(slab - shift), 0)
    for start in range(0, count, BLOCK):
        held = start + lanes < count
        old = tl.maximum(tl.load(kept_logits_ptr + start + lanes, mask=held, other=0.0), old_threshold)
        old = tl.where(held, old, float("-inf"))
        new_shift = tl.maximum(shift, tl.max(old, 0))
        mass = mass * tl.exp(shift - new_shift) + tl.sum(tl.exp(old - new_shift), 0)
        shift = new_shift
    log_threshold = tl.maximum(old_threshold, shift + tl.log(mass * 1.001 / capacity))  # 1.001: room for rounding

    reach = tl.randint(tl.load(seed_ptr), (row << 32) + vocab_start).to(tl.int64) & (ONE - 1)
    for start in range(0, count, BLOCK):
        held = start + lanes < count
        indices = tl.load(indices_ptr + start + lanes, mask=held, other=0)
        logits = tl.load(kept_logits_ptr + start + lanes, mask=held, other=0.0)
        log_masses = tl.where(held, tl.maximum(logits, old_threshold), float("-inf"))
        reach = _keep(indices_ptr, kept_logits_ptr, indices, logits, log_masses, log_threshold, reach, capacity)
    for tile in range(tiles):
        # The tile's logsumexp already says whether the running sum passes a whole number in it. Most are never read.
        after = reach + _steps(tl.load(logsumexps_ptr + tile * stride_tile + token), log_threshold)
        if after >> 32 > reach >> 32:
            cols = tile * TILE + tl.arange(0, TILE)
            fresh = tl.load(logits_ptr + token * stride_ln + cols, mask=cols < vocab, other=float("-inf"))
            fresh = tl.where(vocab_start + cols == target, float("-inf"), fresh)
            after = _keep(
                indices_ptr, kept_logits_ptr, vocab_start + cols, fresh, fresh, log_threshold, reach, capacity
            )
        reach = after
    tl.store(counts_ptr + row, tl.minimum((reach >> 32).to(tl.int32), capacity))
    tl.store(log_threshold_ptr + row, log_threshold)


def resample(
    logits: Tensor,
    logsumexps: Tensor,
    tile: int,
    targets: Tensor,
    order: Tensor,
    slab: slice,
    sample: Sample,
    seed: Tensor,
) -> None:
    """`logsumexps[tiles, tokens]` are those of `logits`; a slab has at most 128 tiles."""
    tiles, tokens = logsumexps.shape
    sizes = (slab.stop - slab.start, slab.start, tiles, logsumexps.stride(0), logits.stride(0), sample.capacity)
    config = configs.launch_config("sampler", logits.device)
    sampler_kernel[(tokens,)](logits, logsumexps, targets, order, seed, *sample, *sizes, TILE=tile, **config)
