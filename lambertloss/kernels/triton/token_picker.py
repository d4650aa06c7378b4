"""The sample along each token, and the correction of rough logits from it. A program takes one token."""

import triton
import triton.language as tl

from lambertloss.kernels.triton.projection import LOGSUMEXP, TOP
from lambertloss.kernels.triton.tiles import BITS, ONE, packed_logs, rounded, transform

SCANNED_TILES = tl.constexpr(256)


@triton.jit(do_not_specialize=["tokens", "tiles", "slots", "stride_part", "stride_tile"])
def token_picker_kernel(
    gaps_ptr, parts_ptr, stats_ptr, targets_ptr, log_threshold_ptr, phases_ptr, lines_ptr, visits_ptr,
    picks_ptr, logs_ptr, counts_ptr, tokens, tiles, slots, stride_part, stride_tile,
    TILE: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    token = tl.program_id(0)
    line = tl.load(lines_ptr + token)
    if tl.load(targets_ptr + token) < 0:
        tl.store(counts_ptr + line, 0)
        return
    log_threshold = tl.load(log_threshold_ptr + token)
    visits_ptr += token * tiles

    # A tile's mass is a little over the sum of its chances, so it tells whether the running sum can pass a whole
    # number there. Most tiles are never read. The others are listed, each with the phase at which it starts.
    reach, visits = (tl.load(phases_ptr + token) * ONE).to(tl.int32), 0
    for start in range(0, tiles, SCANNED_TILES):
        scanned = start + tl.arange(0, SCANNED_TILES)
        logsumexp_ptrs = parts_ptr + LOGSUMEXP * stride_part + scanned * stride_tile + token
        expected = tl.exp(tl.load(logsumexp_ptrs, mask=scanned < tiles, other=float("-inf")) - log_threshold) * 1.005
        advances = ((expected - tl.floor(expected)) * ONE).to(tl.int32)
        phases = (reach + tl.cumsum(advances, 0) - advances) & (ONE - 1)
        wanted = ((expected >= 1) | (phases + advances >= ONE)) & (scanned < tiles)
        places = visits + tl.cumsum(wanted.to(tl.int32), 0) - 1
        tl.store(visits_ptr + places, scanned.to(tl.int64) << 32 | phases, mask=wanted)
        reach = (reach + tl.sum(advances, 0)) & (ONE - 1)
        visits += tl.sum(wanted.to(tl.int32), 0)
    tl.debug_barrier()

    log_share = log_threshold - tl.load(stats_ptr + tokens + token)  # the q at the threshold
    picks_ptr += line * slots
    logs_ptr += line * slots
    within, count = tl.arange(0, TILE)[None, :], 0
    for start in range(0, visits, BLOCK_T):
        some = start + tl.arange(0, BLOCK_T)[:, None]
        visit = tl.load(visits_ptr + tl.minimum(some, visits - 1))
        tile, phase = visit >> 32, visit.to(tl.int32)
        offset = tl.load(parts_ptr + TOP * stride_part + tile * stride_tile + token) - log_threshold
        excess = tl.load(gaps_ptr + (tile * stride_tile + token) * TILE + within).to(tl.float32) + offset
        steps = (tl.exp(tl.minimum(excess, 0.0)) * tl.where(some < visits, ONE * 1.0, 0.0)).to(tl.int32)
        reaches = phase + tl.cumsum(steps, 1)
        kept_by_tile = (phase + tl.sum(steps, 1, keep_dims=True)) >> BITS
        # Not a cumsum, which Triton 3.4 cannot compile along so short an axis.
        is_earlier = tl.arange(0, BLOCK_T)[:, None] < tl.arange(0, BLOCK_T)[None, :]
        firsts = count + tl.sum(tl.where(is_earlier, kept_by_tile, 0), 0)
        places = firsts[:, None] - 1 + (reaches >> BITS)
        kept = (reaches & (ONE - 1) < steps) & (places.to(tl.uint32) < slots)
        tl.store(picks_ptr + places, tile.to(tl.int32) * TILE + within, mask=kept)
        tl.store(logs_ptr + places, packed_logs(excess + log_share, tl.maximum(excess, 0.0) + log_share), mask=kept)
        count += tl.sum(kept_by_tile)
    tl.store(counts_ptr + line, tl.minimum(count, slots))


@triton.jit
def _dot(state_ptr, row_ptr, width, stride):
    sums = tl.zeros((256,), tl.float32)
    for start in range(0, width, 256):
        cols = start + tl.arange(0, 256)
        state = tl.load(state_ptr + cols, mask=cols < width, other=0.0)
        row = rounded(tl.load(row_ptr + cols.to(tl.int64) * stride, mask=cols < width, other=0.0), state.dtype)
        sums += state.to(tl.float32) * row.to(tl.float32)
    return tl.sum(sums, 0)


@triton.jit
def _rough_and_true(gap_ptrs, top_ptrs, product, bias_ptr, picks, held, vocab, inverse_temperature, scale, cap):
    top = tl.load(top_ptrs, mask=held, other=0.0)
    rough = top + tl.load(gap_ptrs, mask=held, other=0.0).to(tl.float32)
    return top, rough, transform(product, bias_ptr, picks, vocab, inverse_temperature, scale, cap)


@triton.jit
def _whole_products(product_ptrs, held, stride_slice, SLICES: tl.constexpr):
    products = tl.load(product_ptrs, mask=held, other=0.0)
    for _ in tl.static_range(1, SLICES):
        product_ptrs += stride_slice
        products += tl.load(product_ptrs, mask=held, other=0.0)
    return products


@triton.jit(do_not_specialize=["tokens", "vocab", "slots", "stride_part", "stride_tile"])
def correction_kernel(
    gaps_ptr, parts_ptr, stats_ptr, targets_ptr, log_threshold_ptr, lines_ptr, picks_ptr, logs_ptr, counts_ptr,
    products_ptr, hidden_ptr, weight_ptr, bias_ptr, inverse_temperature_ptr, width, stride_hn, stride_wv, stride_wh,
    tokens, vocab, slots, stride_part, stride_tile, logit_scale, softcap,
    SLICES: tl.constexpr, TILE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A sum over all rough logits, plus (true - rough) / chance for the kept ones, estimates the true sum unbiased."""
    token = tl.program_id(0)
    target = tl.load(targets_ptr + token)
    if target < 0:
        return
    inverse_temperature = tl.load(inverse_temperature_ptr + token)
    row_ptr = weight_ptr + tl.minimum(target, vocab - 1).to(tl.int64) * stride_wv
    product = _dot(hidden_ptr + token.to(tl.int64) * stride_hn, row_ptr, width, stride_wh)
    logit = transform(product, bias_ptr, target, vocab, inverse_temperature, logit_scale, softcap)
    tl.store(stats_ptr + token, tl.where(target < vocab, logit, 0.0))
    line = tl.load(lines_ptr + token)
    count = tl.load(counts_ptr + line)
    if count == 0:
        return
    picks_ptr += line * slots
    logs_ptr += line * slots
    products_ptr += token.to(tl.int64) * slots
    log_threshold = tl.load(log_threshold_ptr + token)

    # Logits are taken about the rough logsumexp, so that the rough masses sum to 1 and their moment is -entropy.
    centre = tl.load(stats_ptr + tokens + token)
    mass_left, moment_left = 1.0, -tl.load(stats_ptr + 2 * tokens + token)
    excess, mass, moment = 0.0, 0.0, 0.0
    for start in range(0, count, BLOCK):
        places = start + tl.arange(0, BLOCK)
        held = places < count
        picks = tl.load(picks_ptr + places, mask=held, other=0)
        cells = (picks // TILE).to(tl.int64) * stride_tile + token
        products = _whole_products(products_ptr + places, held, tokens * slots, SLICES)
        _, rough, logits = _rough_and_true(
            gaps_ptr + cells * TILE + picks % TILE, parts_ptr + TOP * stride_part + cells, products,
            bias_ptr, picks, held, vocab, inverse_temperature, logit_scale, softcap,
        )  # fmt: skip
        rough_masses = tl.where(held, tl.exp(tl.maximum(rough, log_threshold) - centre), 0.0)
        mass_left -= tl.sum(rough_masses, 0)
        moment_left -= tl.sum(rough_masses * (rough - centre), 0)
        log_masses = tl.where(held, logits - centre - tl.minimum(rough - log_threshold, 0.0), float("-inf"))
        new_excess = tl.maximum(excess, tl.max(log_masses, 0))
        masses = tl.exp(log_masses - new_excess)
        mass = mass * tl.exp(excess - new_excess) + tl.sum(masses, 0)
        moment = moment * tl.exp(excess - new_excess) + tl.sum(tl.where(held, masses * (logits - centre), 0.0), 0)
        excess = new_excess
    # The clamps matter only where the rough logits are far off.
    mass += tl.maximum(mass_left * tl.exp(-excess), -mass / 2)
    mass = tl.maximum(mass, 1e-30, propagate_nan=tl.PropagateNan.ALL)
    moment += moment_left * tl.exp(-excess)
    logsumexp = centre + (excess + tl.log(mass))
    entropy = excess + tl.log(mass) - moment / mass
    tl.store(stats_ptr + tokens + token, logsumexp)
    entropy = tl.clamp(entropy, 0.0, tl.log(vocab.to(tl.float32)), propagate_nan=tl.PropagateNan.ALL)
    tl.store(stats_ptr + 2 * tokens + token, entropy)

    largest = float("-inf")
    for start in range(0, count, BLOCK):
        places = start + tl.arange(0, BLOCK)
        held = places < count
        picks = tl.load(picks_ptr + places, mask=held, other=0)
        cells = (picks // TILE).to(tl.int64) * stride_tile + token
        gap_ptrs = gaps_ptr + cells * TILE + picks % TILE
        products = _whole_products(products_ptr + places, held, tokens * slots, SLICES)
        top, rough, logits = _rough_and_true(
            gap_ptrs, parts_ptr + TOP * stride_part + cells, products,
            bias_ptr, picks, held, vocab, inverse_temperature, logit_scale, softcap,
        )  # fmt: skip
        log_q = tl.maximum(logits - logsumexp, -63.0)
        tl.store(logs_ptr + places, packed_logs(log_q, log_q - tl.minimum(rough - log_threshold, 0.0)), mask=held)
        tl.store(gap_ptrs, logits - top, mask=held & (rough >= log_threshold))  # for the rows' sample
        largest = tl.maximum(largest, tl.max(tl.where(held, logits, float("-inf")), 0))
    if tl.load(stats_ptr + 3 * tokens + token) >= log_threshold:  # so the largest rough logit was kept
        tl.store(stats_ptr + 3 * tokens + token, largest)
