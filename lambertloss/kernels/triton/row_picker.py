"""The sample down each row of the head. A thread takes one row, and talks to no other."""

import triton
import triton.language as tl

from lambertloss.kernels import interface
from lambertloss.kernels.triton.projection import TOP
from lambertloss.kernels.triton.tiles import LN_2, packed_logs

ROW_ENTRIES = tl.constexpr(interface.ROW_ENTRIES)
LEAST_ROW_MASS = tl.constexpr(interface.LEAST_ROW_MASS)
BLOCK_N = tl.constexpr(32)  # tokens: one for each bit of a word


@triton.jit(do_not_specialize=["tokens", "tiles", "vocab", "stride_part", "stride_tile"])
def row_offsets_kernel(
    parts_ptr, stats_ptr, targets_ptr, log_threshold_ptr, log_rest_ptr, numbers_ptr,
    by_token_ptr, log_shares_ptr, tokens_ptr, live_ptr, tokens, tiles, vocab, stride_part, stride_tile,
    BLOCK_T: tl.constexpr, BLOCK_N: tl.constexpr,
):  # fmt: skip
    """What the picker reads of each token, in whole blocks."""
    places = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)
    targets = tl.load(targets_ptr + places, mask=places < tokens, other=-1)
    counts = targets >= 0
    log_threshold = tl.load(log_threshold_ptr + places, mask=counts, other=0.0)
    log_rest = tl.load(log_rest_ptr + places, mask=counts, other=0.0)
    odds = tl.exp(tl.load(stats_ptr + places, mask=counts & (targets < vocab), other=float("-inf")) - log_rest)
    p_ratios = tl.where(counts, tl.exp(log_threshold - log_rest) / (1 + odds), 0.0)

    some = tl.program_id(1) * BLOCK_T + tl.arange(0, BLOCK_T)[:, None]
    cells = some * stride_tile + places[None, :]
    tops = tl.load(parts_ptr + TOP * stride_part + cells, mask=(some < tiles) & counts[None, :], other=float("-inf"))
    offsets = ((tops - log_threshold[None, :]) * (1 / LN_2)).to(tl.uint32, bitcast=True).to(tl.int64)
    tl.store(
        by_token_ptr + cells, offsets | p_ratios.to(tl.int32, bitcast=True).to(tl.int64)[None, :] << 32, some < tiles
    )
    if tl.program_id(1) == 0:
        tl.store(log_shares_ptr + places, log_threshold - tl.load(stats_ptr + tokens + places, mask=counts, other=0.0))
        tl.store(tokens_ptr + places, tl.load(numbers_ptr + places, mask=counts, other=0))
        if tl.program_id(0) == 0:
            live = 0
            for start in range(0, tokens, BLOCK_N):
                live += tl.sum((tl.load(targets_ptr + start + places, start + places < tokens, -1) >= 0).to(tl.int32))
            tl.store(live_ptr, live)


@triton.jit
def _entries(gap_ptrs, token_ptrs):
    """log2(q / eps), and p over q / eps. A token's two numbers are read as one, which halves the loads."""
    both = tl.load(token_ptrs)
    offsets, p_ratios = both.to(tl.int32), (both >> 32).to(tl.int32)
    excess = tl.load(gap_ptrs).to(tl.float32) * (1 / LN_2) + offsets.to(tl.float32, bitcast=True)
    return excess, p_ratios.to(tl.float32, bitcast=True)


@triton.jit
def _half_turns(chances):
    """In fixed point, where 2^31 is 1. Adding 2 leaves that in the mantissa, with no slow conversion."""
    return (chances + 2.0).to(tl.uint32, bitcast=True) << 9


# With the alignment of the gaps unknown to the compiler, it gives each thread one row and not a vector of eight.
@triton.jit(do_not_specialize=["gaps_ptr", "share_ptr", "vocab", "slots", "stride_tile", "chunks_before"])
def row_picker_kernel(
    gaps_ptr, by_token_ptr, log_shares_ptr, tokens_ptr, live_ptr, share_ptr, phases_ptr, masses_ptr,
    expected_ptr, picks_ptr, logs_ptr, counts_ptr, vocab, slots, stride_tile, chunks_before,
    TILE: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """by_token[tiles, tokens] is as `_entries` reads it. The first `live` tokens count."""
    first = tl.program_id(0) * BLOCK_V
    within, lanes = tl.arange(0, BLOCK_V)[None, :], tl.arange(0, BLOCK_N)[:, None]
    rows, tile = first + within, (first // TILE).to(tl.int64)
    gaps_ptr += tile * stride_tile * TILE + first % TILE + within
    by_token_ptr += tile * stride_tile
    live = tl.load(live_ptr)
    mass = tl.load(masses_ptr + rows, mask=rows < vocab, other=0.0)

    # Only the first chunk is read twice, for the rows' mass. Later ones add to it as they go.
    is_first = chunks_before == 0
    for start in range(0, tl.where(is_first, live, 0), BLOCK_N):
        excess, p_ratios = _entries(gaps_ptr + start * TILE + lanes * TILE, by_token_ptr + start + lanes)
        mass += tl.sum(tl.exp2(excess) * p_ratios, 0, keep_dims=True)

    share = tl.load(share_ptr)
    expected = tl.load(expected_ptr + rows, mask=rows < vocab, other=float("inf"))
    phase = tl.load(phases_ptr + rows, mask=rows < vocab, other=0.0) + expected
    phase = _half_turns(phase - tl.floor(phase))
    count = tl.load(counts_ptr + rows, mask=rows < vocab, other=0)
    for start in range(0, live, BLOCK_N):
        so_far = tl.where(is_first, share, share * (chunks_before + start / live) / (chunks_before + 1))
        quota = ROW_ENTRIES * so_far / tl.maximum(mass, LEAST_ROW_MASS)
        excess, p_ratios = _entries(gaps_ptr + start * TILE + lanes * TILE, by_token_ptr + start + lanes)
        large = tl.exp2(excess)
        p = large * p_ratios
        mass += tl.where(is_first, 0.0, tl.sum(p, 0, keep_dims=True))
        chances = tl.minimum(large + quota * p, 1.0)
        expected += tl.sum(chances, 0, keep_dims=True)

        # The running sum's top bit flips at each whole number. One word notes the tokens at which it did.
        steps = _half_turns(chances)
        top_bits = tl.sum((phase + tl.cumsum(steps, 0)) >> 31 << lanes.to(tl.uint32), 0, keep_dims=True)
        kept = tl.where(expected <= slots, top_bits ^ (top_bits << 1 | phase >> 31), 0)  # or else the row is common
        phase += tl.sum(steps, 0, keep_dims=True)

        while tl.max(kept) != 0:
            lowest = kept & (~kept + 1)
            writes = (lowest != 0) & (count < slots)
            token = start + tl.maximum((lowest.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 127, 0)
            own_excess, p_ratio = _entries(gaps_ptr + token * TILE, by_token_ptr + token)
            log_q = own_excess * LN_2 + tl.load(log_shares_ptr + token)
            log_chance = tl.minimum(own_excess + tl.log2(1 + quota * p_ratio), 0.0) * LN_2
            slot = rows.to(tl.int64) * slots + count
            tl.store(picks_ptr + slot, tl.load(tokens_ptr + token), mask=writes)
            tl.store(logs_ptr + slot, packed_logs(log_q, log_q - log_chance), mask=writes)
            count += writes.to(tl.int32)
            kept ^= lowest
    tl.store(masses_ptr + rows, mass, mask=rows < vocab)
    tl.store(expected_ptr + rows, expected, mask=rows < vocab)
    tl.store(counts_ptr + rows, count, mask=rows < vocab)
