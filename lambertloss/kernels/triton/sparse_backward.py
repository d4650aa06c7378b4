"""The sampled gradient: two sparse products, and the exact gradient of the common rows."""

from typing import Any

import torch
import triton
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Needs, Sample, Samples, Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.common_rows import CommonRows
from lambertloss.kernels.triton.gathers import sum_rows_as
from lambertloss.kernels.triton.terms import row_terms_kernel, token_terms_kernel
from lambertloss.kernels.triton.tiles import INTERPRETED, logs_as_words


def _arguments(head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample) -> dict[str, Any]:
    """What both kernels of terms take."""
    return {
        "picks_ptr": sample.picks,
        "logs_ptr": logs_as_words(sample),
        "counts_ptr": sample.counts,
        "targets_ptr": head.targets,
        "stats_ptr": stats,
        "grad_stats_ptr": grad_stats,
        "inverse_temperature_ptr": head.inverse_temperature,
        "tokens": len(head.hidden),
        "vocab": len(head.weight),
        "slots": sample.slots,
        "logit_scale": head.logit_scale,
        "softcap": head.softcap or None,
        **configs.COMPILER,
    }


def _row_gradients(head: Head, stats: Tensor, grad_stats: Tensor, by_row: Sample, needs: Needs) -> Gradients:
    vocab, factors = len(head.weight), stats.new_empty(by_row.picks.shape)
    config = configs.ROW_FACTORS | ({"BLOCK_R": 256} if INTERPRETED else {})
    row_terms_kernel[(triton.cdiv(vocab, config["BLOCK_R"]),)](
        factors_ptr=factors, **_arguments(head, stats, grad_stats, by_row), **config
    )
    begins = torch.arange(vocab, device=stats.device) * by_row.slots
    terms = Terms(by_row.picks.view(-1), factors.view(-1), begins, begins + by_row.counts)

    def sums(source: Tensor, dtype: torch.dtype) -> Tensor:
        out = source.new_empty((vocab, source.shape[1]), dtype=dtype)
        sum_rows_as("sparse_weight", out, source, terms)
        return out

    return Gradients(
        hidden=None,
        weight=sums(head.hidden, head.weight.dtype) if needs.weight else None,
        bias=sums(stats.new_ones(len(head.hidden), 1), stats.dtype).view(-1) if needs.bias else None,
    )


def _hidden_gradient(
    head: Head, stats: Tensor, grad_stats: Tensor, by_token: Sample, is_common: Tensor | None, base: Tensor | None
) -> Tensor:
    """`base`: the common rows' part."""
    out, room = head.hidden.new_empty(head.hidden.shape), by_token.slots + 1
    step = triton.cdiv(len(out), triton.cdiv(len(out) * by_token.slots, configs.TERM_SLOTS))
    rows, factors = by_token.picks.new_empty(step * room), stats.new_empty(step * room)
    begins = torch.arange(step, device=out.device) * room
    for first in range(0, len(out), step):
        some = slice(first, first + step)
        terms = Terms(rows, factors, begins, ends=torch.empty_like(begins))
        token_terms_kernel[(len(out[some]),)](
            is_common_ptr=is_common,
            rows_ptr=terms.picks,
            factors_ptr=terms.factors,
            ends_ptr=terms.ends,
            first=first,
            **_arguments(head, stats, grad_stats, by_token),
            **configs.ALONG_A_TOKEN | ({"BLOCK": 1024} if INTERPRETED else {}),
        )
        sum_rows_as("sparse_hidden", out[some], head.weight, terms, base=None if base is None else base[some])
    return out


def sparse_backward(head: Head, stats: Tensor, grad_stats: Tensor, samples: Samples, needs: Needs) -> Gradients:
    by_token, by_row = samples
    grads, is_common = Gradients(None, None, None), None
    if len(by_row.counts) and len(head.hidden) > by_row.slots - 2:  # with fewer tokens, no row is common
        common = CommonRows(by_row.counts)
        is_common = common.is_common
        by_row = by_row._replace(counts=by_row.counts.masked_fill(is_common, 0))
    if needs.weight or needs.bias:
        grads = _row_gradients(head, stats, grad_stats, by_row, needs)
    if is_common is not None:
        grads = grads._replace(hidden=stats.new_zeros(head.hidden.shape) if needs.hidden else None)
        common.fill(grads, head, stats, grad_stats)
    if needs.hidden:
        grads = grads._replace(hidden=_hidden_gradient(head, stats, grad_stats, by_token, is_common, base=grads.hidden))
    return grads
