"""From the two samples to the terms of the sparse products: a row to gather, and its factor."""

import triton
import triton.language as tl

from lambertloss.kernels.triton.tiles import COLUMN_SLOTS, DRAWS, ROWS_PER_DRAW, slope


@triton.jit
def _other_gradient(logits, thresholds, stats_ptr, grad_stats_ptr, rows, tokens):
    logsumexp = tl.load(stats_ptr + tokens + rows)
    q = tl.exp(tl.minimum(tl.maximum(logits, thresholds) - logsumexp, 80.0, propagate_nan=tl.PropagateNan.ALL))
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy)
    surprise = logits - logsumexp + tl.load(stats_ptr + 2 * tokens + rows)
    return q * (tl.load(grad_stats_ptr + tokens + rows) - tl.load(grad_stats_ptr + 2 * tokens + rows) * surprise)


@triton.jit(do_not_specialize=["tokens", "first"])
def entries_kernel(
    indices_ptr, logits_ptr, counts_ptr, log_threshold_ptr, priorities_ptr, offsets_ptr, split_ptr,
    targets_ptr, inverse_temperature_ptr, stats_ptr, grad_stats_ptr, rows_ptr, factors_ptr, tally_ptr,
    tokens, first, vocab, capacity, logit_scale, softcap, FOR_WEIGHT: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Writes a token's entries, then its target, as (row of the head, gradient). Unused slots get the row `vocab`.

    So do, `FOR_WEIGHT`, the entries that count in their row's sample instead. `tally` counts the others by row.
    """
    token = (first + tl.program_id(0)).to(tl.int64)
    slots = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    count, target = tl.load(counts_ptr + token), tl.load(targets_ptr + token).to(tl.int32)
    held, is_target = slots < count, (slots == count) & (target >= 0)
    rows = tl.load(indices_ptr + token * capacity + slots, mask=held, other=vocab)
    logits = tl.load(logits_ptr + token * capacity + slots, mask=held, other=0.0)

    grad = _other_gradient(logits, tl.load(log_threshold_ptr + token), stats_ptr, grad_stats_ptr, token, tokens)
    grad = tl.where(is_target, tl.load(grad_stats_ptr + token), grad)
    logits = tl.where(is_target, tl.load(stats_ptr + token), logits)
    grad *= slope(logits, tl.load(inverse_temperature_ptr + token), logit_scale, softcap)

    rows = tl.where(is_target, target, rows)
    if priorities_ptr is not None:
        last_ptrs = priorities_ptr + rows.to(tl.int64) * COLUMN_SLOTS + (COLUMN_SLOTS - 1)
        last_in, first_out = tl.load(last_ptrs - 1, mask=held, other=0.0), tl.load(last_ptrs, mask=held, other=0.0)
        priorities = logits + tl.load(offsets_ptr + rows // ROWS_PER_DRAW % DRAWS * tokens + token)
        rival = tl.where(priorities > (last_in + first_out) * 0.5, first_out, last_in)
        own = tl.where(held & (tl.load(split_ptr + token) > rival), vocab, rows)
        if FOR_WEIGHT:
            rows = own
        else:
            tl.atomic_add(tally_ptr + own, 1, mask=own < vocab, sem="relaxed")  # integers add up alike in any order
    out = tl.program_id(0) * (capacity + 1) + slots
    tl.store(rows_ptr + out, rows, mask=slots <= capacity)
    tl.store(factors_ptr + out, grad, mask=slots <= capacity)


@triton.jit(do_not_specialize=["tokens"])
def column_entries_kernel(
    kept_tokens_ptr, priorities_ptr, offsets_ptr, proxy_ptr, split_ptr, inverse_temperature_ptr,
    stats_ptr, grad_stats_ptr, begins_ptr, picks_ptr, factors_ptr,
    tokens, vocab, logit_scale, softcap, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """Writes a row's slots, from its `begins` on, as (token, gradient). Unused ones get the token `tokens`."""
    rows = tl.minimum(tl.program_id(0) * BLOCK_V + tl.arange(0, BLOCK_V), vocab - 1).to(tl.int64)[:, None]
    slots = tl.arange(0, COLUMN_SLOTS)[None, :]
    picks = tl.load(kept_tokens_ptr + rows * COLUMN_SLOTS + slots)
    priorities = tl.load(priorities_ptr + rows * COLUMN_SLOTS + slots)
    threshold = tl.load(priorities_ptr + rows * COLUMN_SLOTS + (COLUMN_SLOTS - 1))
    own = (slots < COLUMN_SLOTS - 1) & (priorities > float("-inf")) & (tl.load(split_ptr + picks) > threshold)
    offsets = tl.load(offsets_ptr + rows // ROWS_PER_DRAW % DRAWS * tokens + picks, mask=own, other=0.0)
    logits = tl.where(own, priorities - offsets, 0.0)
    grad = _other_gradient(logits, tl.load(proxy_ptr + picks) + threshold, stats_ptr, grad_stats_ptr, picks, tokens)
    grad *= slope(logits, tl.load(inverse_temperature_ptr + picks), logit_scale, softcap)
    out = tl.load(begins_ptr + rows) + slots
    tl.store(picks_ptr + out, tl.where(own, picks, tokens))
    tl.store(factors_ptr + out, grad)
