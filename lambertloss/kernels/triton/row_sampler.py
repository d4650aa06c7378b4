"""The sample down each row of the head. A thread takes one row, and talks to no other."""

import triton
import triton.language as tl

from lambertloss.kernels import interface
from lambertloss.kernels.triton.tiles import BITS, ONE, packed_logs

ROW_ENTRIES = tl.constexpr(interface.ROW_ENTRIES)
LEAST_ROW_MASS = tl.constexpr(interface.LEAST_ROW_MASS)


# With `tile_rows` unknown to the compiler, it gives each thread one row and not a vector of eight.
@triton.jit(do_not_specialize=["vocab", "slots", "stride_tile", "tile_rows", "chunks_before"])
def row_sampler_kernel(
    gaps_ptr, offsets_ptr, p_ratios_ptr, log_shares_ptr, tokens_ptr, live_ptr, share_ptr, phases_ptr, masses_ptr,
    expected_ptr, picks_ptr, logs_ptr, counts_ptr, vocab, slots, stride_tile, tile_rows, chunks_before,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """A gap plus its tile's offset is the logit less its token's threshold. The first `live` tokens count."""
    first = tl.program_id(0) * BLOCK_V
    rows, lanes = first + tl.arange(0, BLOCK_V)[None, :], tl.arange(0, BLOCK_N)[:, None]
    tile = (first // tile_rows).to(tl.int64)
    gaps_ptr += tile * stride_tile * tile_rows + first % tile_rows
    gap_offsets = lanes * tile_rows + tl.arange(0, BLOCK_V)[None, :]
    offsets_ptr += tile * stride_tile
    live = tl.load(live_ptr).to(tl.int32)
    mass = tl.load(masses_ptr + rows, mask=rows < vocab, other=0.0)

    # Only the first chunk is read twice, for the rows' mass. Later ones add to it as they go.
    is_first = chunks_before == 0
    for start in range(0, tl.where(is_first, live, 0), BLOCK_N):
        excess = tl.load(gaps_ptr + start * tile_rows + gap_offsets).to(tl.float32) + tl.load(
            offsets_ptr + start + lanes
        )
        mass += tl.sum(tl.exp(excess) * tl.load(p_ratios_ptr + start + lanes), 0, keep_dims=True)

    share = tl.load(share_ptr)
    expected = tl.load(expected_ptr + rows, mask=rows < vocab, other=0.0)
    phase = tl.load(phases_ptr + rows, mask=rows < vocab, other=0.0) + expected
    phase = ((phase - tl.floor(phase)) * ONE).to(tl.int32)
    line = rows.to(tl.int64) * slots
    count = tl.load(counts_ptr + rows, mask=rows < vocab, other=slots)
    for start in range(0, live, BLOCK_N):
        excess = tl.load(gaps_ptr + start * tile_rows + gap_offsets).to(tl.float32) + tl.load(
            offsets_ptr + start + lanes
        )
        chances = tl.exp(excess)
        p = chances * tl.load(p_ratios_ptr + start + lanes)
        mass += tl.where(is_first, 0.0, tl.sum(p, 0, keep_dims=True))
        so_far = tl.where(is_first, share, share * (chunks_before + (start + BLOCK_N) / live) / (chunks_before + 1))
        chances = tl.minimum(chances + p * (ROW_ENTRIES * so_far / tl.maximum(mass, LEAST_ROW_MASS)), 1.0)

        steps = (chances * ONE).to(tl.int32)
        reaches = phase + tl.cumsum(steps, 0)
        places = (reaches >> BITS) + (count - 1)
        kept = (reaches & (ONE - 1) < steps) & (places.to(tl.uint32) < slots)
        log_q = excess + tl.load(log_shares_ptr + start + lanes)
        tl.store(picks_ptr + line + places, tl.load(tokens_ptr + start + lanes), mask=kept)
        tl.store(logs_ptr + line + places, packed_logs(log_q, log_q - tl.log(chances)), mask=kept)

        total = tl.sum(steps, 0, keep_dims=True)
        expected += total * (1 / ONE)
        count += (phase + total) >> BITS
        phase = (phase + total) & (ONE - 1)
    tl.debug_barrier()
    tl.store(masses_ptr + rows, mass, mask=rows < vocab)
    tl.store(expected_ptr + rows, expected, mask=rows < vocab)
    tl.store(counts_ptr + rows, tl.minimum(tl.maximum(count, 0), slots), mask=rows < vocab)
