"""Known logits, which stand in for a head's output. What the model makes of them shows its scale and softcap."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

TINY, HUGE = 2.0**-20, 2.0**30
POSITIONS = 6  # of the known logits


class Transform(NamedTuple):
    logit_scale: float = 1.0
    softcap: float | None = None


def _sweep(vocab: int, device: torch.device) -> Tensor:
    """Powers of two of both signs, from TINY to HUGE."""
    index = torch.arange(vocab, device=device)
    exponents = torch.linspace(math.log2(TINY), math.log2(HUGE), vocab, device=device, dtype=torch.float32).round()
    return exponents.exp2() * (1 - index % 2 * 2)


def known_logits(vocab: int, device: torch.device) -> Tensor:
    """`[1, POSITIONS, V]`. Zeros show a bias, tiny values the scale, and huge ones the softcap or a clamp.

    A ramp through the usual values, and a sweep through all sizes, show anything else. All survive a cast to bfloat16.
    """
    ramp = torch.linspace(-60, 60, vocab, device=device, dtype=torch.float32).bfloat16().float()
    constants = [torch.full_like(ramp, value) for value in (0, TINY, HUGE, -HUGE)]
    return torch.stack([*constants, ramp, _sweep(vocab, device)])[None]


def known_gradient(vocab: int, device: torch.device) -> Tensor:
    """What the backward pass sends into the model's logits, to see what reaches the head."""
    return _sweep(vocab, device).flip(0).expand(1, POSITIONS, vocab)


def has_known_shape(logits: Any, vocab: int) -> bool:
    return isinstance(logits, Tensor) and logits.shape == (1, POSITIONS, vocab)


def shows(logits: Tensor, transform: Transform) -> Tensor:
    """Whether `logits` are the `known_logits` after this transform. The answer stays on the device."""
    expected = known_logits(logits.shape[-1], logits.device) * transform.logit_scale
    if transform.softcap is not None:
        expected = transform.softcap * torch.tanh(expected / transform.softcap)
    return torch.isclose(logits.detach().float(), expected, rtol=1e-5, atol=0).all()


def read_transform(logits: Any, vocab: int) -> Transform | None:
    """None if `logits` are no scaled and softcapped `known_logits`."""
    if not has_known_shape(logits, vocab):
        return None
    tiny, huge = logits.detach()[0, 1:3, 0].float().tolist()
    scale = tiny / TINY
    if not (1e-4 < scale < 1e4 and huge > 0):  # beyond that, the factor came from the values themselves
        return None
    transform = Transform(scale, softcap=None if huge > 0.5 * scale * HUGE else huge)
    return transform if shows(logits, transform) else None


def setup_of(model: nn.Module, head: nn.Module, keywords: dict[str, Any]) -> list[Any]:
    """All that the host can see of what may change the logits after the head, or the loss."""

    def trace(value: Any) -> Any:
        if isinstance(value, Tensor):
            return id(value), 0 if value.is_inference() else value._version
        return value if isinstance(value, (int, float, str, type(None))) else id(value)

    config: Any = getattr(model, "config", model)
    configs = [config, config.get_text_config()] if hasattr(config, "get_text_config") else []
    modules = [model, *head.modules()]
    tables: list[Any] = [vars(owner) for owner in (*modules, *configs)]
    tables += [table for module in modules for table in (module._forward_hooks, module._modules, module._buffers)]
    tables.append(nn.modules.module._global_forward_hooks)
    # Tensors and counts differ from batch to batch.
    tables.append({name: value for name, value in keywords.items() if isinstance(value, (bool, float, str))})
    return [type(model).forward, *((name, trace(value)) for table in tables for name, value in table.items())]


def shows_in_gradient(arrived: Tensor, transform: Transform) -> Tensor:
    """Whether `arrived` is the `known_gradient` after this transform's derivative. The answer stays on the device."""
    vocab, device = arrived.shape[-1], arrived.device
    slope = arrived.as_subclass(Tensor) / known_gradient(vocab, device) / transform.logit_scale
    expected = torch.ones_like(slope)
    if transform.softcap is not None:
        expected -= torch.tanh(known_logits(vocab, device) * transform.logit_scale / transform.softcap).square()
    return torch.isclose(slope, expected, rtol=0, atol=1e-2).all()  # room for a bfloat16 on the way


class After(torch.autograd.Function):
    """`value`, whose backward pass comes before that of `earlier`, and sends it nothing."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, earlier: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None]:
        return None, None


class Through(torch.autograd.Function):
    """`value`, whose backward pass also sends the known gradient through `logits`. FSDP's hooks then fire in time."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, logits: Tensor) -> Tensor:
        ctx.vocab, ctx.device = logits.shape[-1], logits.device
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, known_gradient(ctx.vocab, ctx.device).contiguous()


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
