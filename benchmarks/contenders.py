"""Ways from (hidden, weight, targets) to differentiable per-token logprobs."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import lambertloss as ll
from benchmarks.inputs import DEVICE
from lambertloss.tools.device_check.timing import eager_logprobs

Logprobs = Callable[[Tensor, Tensor, Tensor], Tensor]


def _ours(gradient: str, logits: str = "exact") -> Logprobs:
    return lambda *head: ll.token_logprobs(*head, gradient=gradient, logits=logits).logprobs


def _linear_cross_entropy() -> Logprobs:
    # The default chunks are a few tokens long, and far slower.
    options = torch.nn.LinearCrossEntropyOptions(
        batch_chunk_size=512 if DEVICE == "cpu" else 4096, chunking_method=None
    )
    return lambda *head: -F.linear_cross_entropy(*head, reduction="none", options=options)


def _liger() -> Logprobs:
    from liger_kernel.ops.fused_linear_scaled_cross_entropy import LigerFusedLinearScaledCrossEntropyFunction

    return lambda *head: -LigerFusedLinearScaledCrossEntropyFunction.apply(*head)


def _trl() -> Logprobs:
    from trl.kernels.chunked_logprob import ChunkedLogProbFunction
    from trl.trainer.utils import _CHUNKED_LOGPROB_CHUNK_SIZE

    # On a CPU, tiles that stay small are faster than the trainer's own.
    chunk = 2048 if DEVICE == "cpu" else _CHUNKED_LOGPROB_CHUNK_SIZE
    return lambda hidden, weight, ids: ChunkedLogProbFunction.apply(
        hidden, weight, None, ids, 1.0, chunk, None, 1.0, ()
    )[0]


def _need_gpu() -> None:
    if DEVICE != "cuda":
        raise RuntimeError("needs a GPU")


def _cut_cross_entropy() -> Logprobs:
    _need_gpu()
    from cut_cross_entropy import linear_cross_entropy

    return lambda *head: -linear_cross_entropy(*head, reduction="none")


def _verl() -> Logprobs:
    _need_gpu()
    from verl.utils.kernel.linear_cross_entropy import linear_cross_entropy

    return lambda *head: linear_cross_entropy(*head, 1.0, "none")[0]


OURS = ("both-auto", "auto", "sampled", "exact")  # the first has `logits` on auto too; the rest name a `gradient`
MEMORY_SAVING = ("linear_cross_entropy", "liger", "trl", "cut_cross_entropy", "verl")
PEERS = ("eager", "torch.compile", *MEMORY_SAVING)
CONTENDERS: dict[str, Callable[[], Logprobs]] = {
    "both-auto": partial(_ours, gradient="auto", logits="auto"),
    **{mode: partial(_ours, gradient=mode) for mode in OURS[1:]},
    "eager": lambda: eager_logprobs,
    "torch.compile": lambda: torch.compile(eager_logprobs, fullgraph=True),
    "linear_cross_entropy": _linear_cross_entropy,
    "liger": _liger,
    "trl": _trl,
    "cut_cross_entropy": _cut_cross_entropy,
    "verl": _verl,
}
