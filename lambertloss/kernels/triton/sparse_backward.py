"""The sampled gradient: two sparse products."""

from typing import Any

import torch
import triton
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Sample, Samples, Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.gathers import sum_rows_as
from lambertloss.kernels.triton.terms import row_terms_kernel, token_terms_kernel
from lambertloss.kernels.triton.tiles import INTERPRETED, logs_as_words, on_device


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
        "HAS_FACTORS": sample.has_factors,
        **configs.COMPILER,
    }


def row_gradients(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, by_row: Sample) -> None:
    vocab, factors = len(head.weight), stats.new_empty(by_row.picks.shape)
    config = configs.ROW_FACTORS | ({"BLOCK_R": 256} if INTERPRETED else {})
    row_terms_kernel[(triton.cdiv(vocab, config["BLOCK_R"]),)](
        factors_ptr=factors, **_arguments(head, stats, grad_stats, by_row), **config
    )
    begins = torch.arange(vocab, device=stats.device) * by_row.slots
    terms = Terms(by_row.picks.view(-1), factors.view(-1), begins, begins + by_row.counts)
    if grads.weight is not None:
        sum_rows_as("sparse_weight", grads.weight, head.hidden, terms)
    if grads.bias is not None:
        sum_rows_as("sparse_weight", grads.bias[:, None], stats.new_ones(len(head.hidden), 1), terms)


def hidden_gradient(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, samples: Samples) -> None:
    (by_token, by_row), out = samples, grads.hidden
    assert out is not None
    room = by_token.slots + 1
    step = triton.cdiv(len(out), triton.cdiv(len(out) * by_token.slots, configs.TERM_SLOTS))
    rows, factors = by_token.picks.new_empty(step * room), stats.new_empty(step * room)
    begins = torch.arange(step, device=out.device) * room
    for first in range(0, len(out), step):
        some = slice(first, first + step)
        terms = Terms(rows, factors, begins, ends=torch.empty_like(begins))
        token_terms_kernel[(len(out[some]),)](
            row_counts_ptr=by_row.counts if len(by_row.counts) else None,
            rows_ptr=terms.picks,
            factors_ptr=terms.factors,
            ends_ptr=terms.ends,
            sums_ptr=grads.token_sums,
            first=first,
            **_arguments(head, stats, grad_stats, by_token),
            **configs.ALONG_A_TOKEN | ({"BLOCK": 1024} if INTERPRETED else {}),
        )
        sum_rows_as("sparse_hidden", out[some], head.weight, terms)


def sparse_backward(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, samples: Samples) -> None:
    with on_device(head.hidden):
        if grads.weight is not None or grads.bias is not None:
            row_gradients(head, stats, grad_stats, grads, samples.by_row)
        if grads.hidden is not None:
            hidden_gradient(head, stats, grad_stats, grads, samples)
