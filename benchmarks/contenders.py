"""Ways from (hidden, weight, targets) to differentiable per-token logprobs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F

import lambertloss as ll
from benchmarks.inputs import DEVICE
from lambertloss.tools.device_check import peers
from lambertloss.tools.device_check.peers import Logprobs
from lambertloss.tools.device_check.timing import eager_logprobs


def _ours(**options: Any) -> Logprobs:
    return lambda *head: ll.token_logprobs(*head, **options).logprobs


def _linear_cross_entropy() -> Logprobs:
    # The default chunks are a few tokens long, and far slower.
    options = torch.nn.LinearCrossEntropyOptions(
        batch_chunk_size=512 if DEVICE == "cpu" else 4096, chunking_method=None
    )
    return lambda *head: -F.linear_cross_entropy(*head, reduction="none", options=options)


def _verl() -> Logprobs:
    if DEVICE != "cuda":
        raise RuntimeError("needs a GPU")
    from verl.utils.kernel.linear_cross_entropy import linear_cross_entropy

    return lambda *head: linear_cross_entropy(*head, 1.0, "none")[0]


# The first has `logits` on auto too, the next three name a `gradient`, and the last is exact with all logits held.
OURS = ("both-auto", "auto", "sampled", "exact", "held")
MEMORY_SAVING = ("linear_cross_entropy", "liger", "trl", "cut_cross_entropy", "verl")
PEERS = ("eager", "torch.compile", *MEMORY_SAVING)
CONTENDERS: dict[str, Callable[[], Logprobs]] = {
    "both-auto": partial(_ours, gradient="auto", logits="auto"),
    **{mode: partial(_ours, gradient=mode) for mode in OURS[1:4]},
    "held": partial(_ours, hold_mib=math.inf),
    "eager": lambda: eager_logprobs,
    "torch.compile": lambda: torch.compile(eager_logprobs, fullgraph=True),
    "linear_cross_entropy": _linear_cross_entropy,
    "liger": partial(peers.liger, torch.device(DEVICE)),
    "trl": partial(peers.trl, torch.device(DEVICE)),
    "cut_cross_entropy": partial(peers.cut_cross_entropy, torch.device(DEVICE)),
    "verl": _verl,
}
