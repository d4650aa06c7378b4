"""Known logits, which stand in for a head's output. What the model makes of them shows its scale and softcap."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

TINY, HUGE = 2.0**-20, 2.0**30


class Transform(NamedTuple):
    logit_scale: float = 1.0
    softcap: float | None = None


def known_logits(vocab: int, device: torch.device) -> Tensor:
    """`[1, 4, V]`: zeros show a bias, tiny values the scale, huge ones the softcap, and a ramp anything else."""
    ramp = torch.linspace(-60, 60, vocab, device=device, dtype=torch.float32).bfloat16().float()  # survives a cast
    return torch.stack([*(torch.full_like(ramp, value) for value in (0, TINY, HUGE)), ramp])[None]


def read_transform(logits: Any, vocab: int) -> Transform | None:
    """None if `logits` are no scaled and softcapped `known_logits`."""
    if not isinstance(logits, Tensor) or logits.shape != (1, 4, vocab):
        return None
    logits = logits.detach().float()
    tiny, huge = logits[0, 1:3, 0].tolist()
    scale = tiny / TINY
    softcap = None if huge > 0.5 * scale * HUGE else huge
    if not (1e-4 < scale < 1e4 and huge > 0):  # beyond that, the factor came from the values themselves
        return None
    expected = known_logits(vocab, logits.device) * scale
    expected = expected if softcap is None else softcap * torch.tanh(expected / softcap)
    return Transform(scale, softcap) if torch.allclose(logits, expected, rtol=1e-5, atol=0) else None


class Tie(torch.autograd.Function):
    """`value`, with a backward pass that also goes through `anchor`. FSDP's hooks on the anchor then fire in time."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, anchor: Tensor) -> Tensor:
        ctx.zeros = functools.partial(torch.zeros, anchor.shape, dtype=anchor.dtype, device=anchor.device)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, ctx.zeros()


def depends_only_on(logits: Tensor, source: Any) -> bool:
    """Whether `source`, an autograd node or None, is all that `logits` would send a gradient to."""
    waiting, seen = [logits.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) in seen or node is None:
            continue
        seen.add(node)
        if node is not source:
            if not node.next_functions:
                return False
            waiting += [earlier for earlier, _ in node.next_functions]
    return source is None or source in seen
