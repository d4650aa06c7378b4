"""Known logits, which stand in for a head's output. What the model makes of them shows its scale and softcap."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

TINY, HUGE = 2.0**-20, 2.0**30


class Transform(NamedTuple):
    logit_scale: float = 1.0
    softcap: float | None = None


def known_logits(vocab: int, device: torch.device) -> Tensor:
    """`[1, 4, V]`: zeros show a bias, tiny values the scale, huge ones the softcap, and a ramp anything else."""
    ramp = torch.linspace(-60, 60, vocab, device=device, dtype=torch.float32).bfloat16().float()  # survives a cast
    return torch.stack([*(torch.full_like(ramp, value) for value in (0, TINY, HUGE)), ramp])[None]


def _has_known_shape(logits: Any, vocab: int) -> bool:
    return isinstance(logits, Tensor) and logits.shape == (1, 4, vocab)


def _shows(logits: Tensor, transform: Transform) -> Tensor:
    """Whether `logits` are the `known_logits` after this transform. The answer stays on the device."""
    expected = known_logits(logits.shape[-1], logits.device) * transform.logit_scale
    if transform.softcap is not None:
        expected = transform.softcap * torch.tanh(expected / transform.softcap)
    return torch.isclose(logits.detach().float(), expected, rtol=1e-5, atol=0).all()


def read_transform(logits: Any, vocab: int) -> Transform | None:
    """None if `logits` are no scaled and softcapped `known_logits`."""
    if not _has_known_shape(logits, vocab):
        return None
    tiny, huge = logits.detach()[0, 1:3, 0].float().tolist()
    scale = tiny / TINY
    if not (1e-4 < scale < 1e4 and huge > 0):  # beyond that, the factor came from the values themselves
        return None
    transform = Transform(scale, softcap=None if huge > 0.5 * scale * HUGE else huge)
    return transform if _shows(logits, transform) else None


def _setup_of(model: nn.Module, head: nn.Module, keywords: dict[str, Any]) -> list[Any]:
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
