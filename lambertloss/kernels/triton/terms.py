"""From the two samples to the terms of the sparse products: a row to gather, and its factor."""

import triton
import triton.language as tl

from lambertloss.kernels.triton.tiles import LOG_UNIT, slope


@triton.jit
def _scaled(factors, token, grad_stats_ptr, tokens):
    """For a sample that has two bfloat16 factors in place of its logs."""
    first, second = (factors << 16).to(tl.float32, bitcast=True), (factors >> 16 << 16).to(tl.float32, bitcast=True)
    return first * tl.load(grad_stats_ptr + tokens + token) + second * tl.load(grad_stats_ptr + 2 * tokens + token)


@triton.jit
def _factors(logs, is_target, token, stats_ptr, grad_stats_ptr, inverse_temperature_ptr, tokens, logit_scale, softcap):
    log_q, log_mass = (logs << 16 >> 16) * LOG_UNIT, (logs >> 16) * LOG_UNIT
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy), where the entry's mass stands in for q.
    surprise = log_q + tl.load(stats_ptr + 2 * tokens + token)
    upstream = tl.load(grad_stats_ptr + tokens + token) - tl.load(grad_stats_ptr + 2 * tokens + token) * surprise
    grad = tl.where(is_target, tl.load(grad_stats_ptr + token), tl.exp(log_mass) * upstream)
    logits = log_q
    if softcap is not None:
        logits = tl.where(is_target, tl.load(stats_ptr + token), log_q + tl.load(stats_ptr + tokens + token))
    return grad * slope(logits, tl.load(inverse_temperature_ptr + token), logit_scale, softcap)


@triton.jit(do_not_specialize=["tokens", "first", "vocab", "slots"])
def token_terms_kernel(
    picks_ptr, logs_ptr, counts_ptr, targets_ptr, stats_ptr, grad_stats_ptr, inverse_temperature_ptr,
    row_counts_ptr, rows_ptr, factors_ptr, ends_ptr, sums_ptr, tokens, first, vocab, slots, logit_scale, softcap,
    HAS_FACTORS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Lists a token's entries and then its target, but for those of common rows. Each list has room for slots + 1."""
    token = (first + tl.program_id(0)).to(tl.int64)
    count, target = tl.load(counts_ptr + token), tl.load(targets_ptr + token).to(tl.int32)
    end, sums = tl.program_id(0) * (slots + 1), tl.zeros((BLOCK,), tl.float32)
    for start in range(0, count + (target >= 0).to(tl.int32), BLOCK):
        places = start + tl.arange(0, BLOCK)
        is_target = places == count
        rows = tl.where(
            is_target, target, tl.load(picks_ptr + token * slots + places, mask=places < count, other=vocab)
        )
        logs = tl.load(logs_ptr + token * slots + places, mask=places < count, other=0)
        if HAS_FACTORS:
            factors = _scaled(logs, token, grad_stats_ptr, tokens)
        else:
            factors = _factors(
                logs, is_target, token, stats_ptr, grad_stats_ptr, inverse_temperature_ptr, tokens, logit_scale, softcap
            )
        wanted = rows < vocab
        if row_counts_ptr is not None:
            wanted &= tl.load(row_counts_ptr + rows, mask=wanted, other=-1) >= 0
        sums += tl.where(wanted, factors, 0.0)
        out = end + tl.cumsum(wanted.to(tl.int32), 0) - 1
        tl.store(rows_ptr + out, rows, mask=wanted)
        tl.store(factors_ptr + out, factors, mask=wanted)
        end += tl.sum(wanted.to(tl.int32), 0)
    tl.store(ends_ptr + tl.program_id(0), end)
    tl.store(sums_ptr + token, tl.sum(sums, 0))


@triton.jit(do_not_specialize=["tokens", "vocab", "slots"])
def row_terms_kernel(
    picks_ptr, logs_ptr, counts_ptr, targets_ptr, stats_ptr, grad_stats_ptr, inverse_temperature_ptr,
    factors_ptr, tokens, vocab, slots, logit_scale, softcap,
    HAS_FACTORS: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_E: tl.constexpr,
):  # fmt: skip
    """The factor for each slot in use."""
    rows = (tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)).to(tl.int64)[:, None]
    counts = tl.load(counts_ptr + rows, mask=rows < vocab, other=0)
    for start in range(0, tl.max(counts), BLOCK_E):
        places = start + tl.arange(0, BLOCK_E)[None, :]
        cells, held = rows * slots + places, places < counts
        token = tl.load(picks_ptr + cells, mask=held, other=0)
        is_target = tl.load(targets_ptr + token) == rows
        logs = tl.load(logs_ptr + cells, mask=held, other=0)
        if HAS_FACTORS:
            factors = _scaled(logs, token, grad_stats_ptr, tokens)
        else:
            factors = _factors(
                logs, is_target, token, stats_ptr, grad_stats_ptr, inverse_temperature_ptr, tokens, logit_scale, softcap
            )
        tl.store(factors_ptr + cells, factors, mask=held)
