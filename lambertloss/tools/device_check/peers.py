"""Other libraries' ways from (hidden, weight, targets) to differentiable logprobs, each at its best settings."""

import importlib.util
from collections.abc import Callable

import torch
from torch import Tensor

Logprobs = Callable[[Tensor, Tensor, Tensor], Tensor]


def liger(device: torch.device) -> Logprobs:
    from liger_kernel.ops.fused_linear_scaled_cross_entropy import LigerFusedLinearScaledCrossEntropyFunction

    return lambda *head: -LigerFusedLinearScaledCrossEntropyFunction.apply(*head)


def trl(device: torch.device) -> Logprobs:
    from trl.kernels.chunked_logprob import ChunkedLogProbFunction
    from trl.trainer.utils import _CHUNKED_LOGPROB_CHUNK_SIZE

    # On a CPU, tiles that stay small are faster than the trainer's own.
    chunk = 2048 if device.type == "cpu" else _CHUNKED_LOGPROB_CHUNK_SIZE
    return lambda hidden, weight, ids: ChunkedLogProbFunction.apply(
        hidden, weight, None, ids, 1.0, chunk, None, 1.0, ()
    )[0]


def cut_cross_entropy(device: torch.device) -> Logprobs:
    if device.type != "cuda":
        raise RuntimeError("needs a GPU")
    from cut_cross_entropy import linear_cross_entropy

    return lambda *head: -linear_cross_entropy(*head, reduction="none")


_BY_PACKAGE = {
    "liger_kernel": ("Liger", liger),
    "trl": ("TRL", trl),
    "cut_cross_entropy": ("Cut Cross-Entropy", cut_cross_entropy),
}


def installed() -> dict[str, Callable[[torch.device], Logprobs]]:
    return dict(peer for package, peer in _BY_PACKAGE.items() if importlib.util.find_spec(package))
