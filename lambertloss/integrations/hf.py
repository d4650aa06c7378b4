"""The fused head for Hugging Face causal language models.

The model's own forward runs as it is, and calls its head as a module, so that FSDP's hooks fire. For that one call
the head computes token statistics, and hands the model a row of known logits instead. What the model makes of that
row shows whether its scale and softcap are the ones that the kernels applied.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from lambertloss.integrations import require_version
from lambertloss.logprobs import TokenStats, token_logprobs

require_version("transformers", (5, 0), (6,))

OPTIONS = ("mask", "temperature", "ignore_index", "gradient", "eps", "backend")


class UnsupportedModelError(ValueError):
    def __init__(self, model: nn.Module, reason: str) -> None:
        super().__init__(f"fuse_head cannot reproduce the logits of {type(model).__name__}: {reason}")


def _linear_head(model: Any) -> nn.Linear:
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    if head is None:
        raise UnsupportedModelError(model, "it has no language-model head; load it with AutoModelForCausalLM")
    if hasattr(head, "lora_A"):
        raise UnsupportedModelError(model, "it has LoRA on lm_head; take lm_head out of target_modules, or merge it")
    if hasattr(head, "modules_to_save"):  # PEFT's wrapper calls a trainable copy, or the original
        saved = [head.modules_to_save[name] for name in head.active_adapters if name in head.modules_to_save]
        head = saved[0] if saved and not head.disable_adapters else head.original_module
    if type(head).forward is not nn.Linear.forward:
        raise UnsupportedModelError(model, f"its head is a {type(head).__name__}; keep the head a plain nn.Linear")
    return head


def _scale_and_softcap(model: Any) -> tuple[float, float | None]:
    config = model.config.get_text_config()

    def first(*names: str) -> Any:
        return next((value for name in names if (value := getattr(config, name, None))), None)

    scale = (first("logit_scale", "lm_head_multiplier") or 1.0) / (first("logits_scaling") or 1.0)
    return scale, first("final_logit_softcapping", "logits_soft_cap")


@contextlib.contextmanager
def _intercepted(head: nn.Module, forward: Callable[..., Tensor], hook: Callable[..., Tensor]) -> Iterator[None]:
    name = "_old_forward" if hasattr(head, "_hf_hook") else "forward"  # Accelerate's offloading wraps the forward
    own = head.__dict__.get(name)
    head.__dict__[name] = forward
    try:
        with head.register_forward_hook(hook):  # added last, so that FSDP's hook has seen the real output
            yield
    finally:
        del head.__dict__[name]
        if own is not None:
            head.__dict__[name] = own


class _FusedForward:
    """An object rather than a closure, so that a deep copy of the model gets its own."""

    def __init__(self, model: nn.Module, options: dict[str, Any]) -> None:
        self.model, self.original, self.options = model, model.forward, options
        self.verified: tuple[float, float | None] | None = None

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.original)  # `generate` reads it

    def __call__(self, *args: Any, targets: Tensor | None = None, **kwargs: Any) -> Any:
        if targets is None:
            return self.original(*args, **kwargs)
        if kwargs.get("labels") is not None:
            raise ValueError("pass targets or labels, not both")
        options = self.options | {name: kwargs.pop(name) for name in OPTIONS if name in kwargs}
        head, (scale, softcap) = _linear_head(self.model), _scale_and_softcap(self.model)
        probe = torch.linspace(-60, 60, head.out_features, device=targets.device, dtype=torch.float32).view(1, 1, -1)
        outputs: list[Tensor] = []

        def fused(hidden: Tensor) -> Tensor:
            here: dict[str, Any] = {
                key: value.to(hidden.device) if torch.is_tensor(value) else value for key, value in options.items()
            }
            here |= {"bias": head.bias, "logit_scale": scale, "softcap": softcap}
            return torch.stack(token_logprobs(hidden, head.weight, targets.to(hidden.device), **here))

        def swap(module: nn.Module, inputs: Any, output: Tensor) -> Tensor:
            outputs.append(output)
            return probe.clone()

        with _intercepted(head, fused, swap):
            logits = self.original(*args, **{"use_cache": False, **kwargs, "return_dict": True}).logits
        if len(outputs) != 1 or outputs[0].dtype != torch.float32 or len(outputs[0]) != 2:
            raise UnsupportedModelError(self.model, "it must call its head once, and no hook may recast the result")
        # Once, because it waits for the device.
        if self.verified != (scale, softcap) and not isinstance(logits, FakeTensor):
            expected = probe * scale if softcap is None else softcap * torch.tanh(probe * scale / softcap)
            if logits.shape != probe.shape or not torch.allclose(logits.to(probe), expected, rtol=1e-5, atol=1e-5):
                reason = "it changes them after its head in a way that its config does not state as a scale or softcap"
                raise UnsupportedModelError(self.model, f"{reason}; call lambertloss.token_logprobs yourself")
            self.verified = scale, softcap
        return TokenStats(*(row.clone() for row in outputs[0]))  # on a view, an in-place op would drop FSDP's hook


def _can_run_alone(model: Any) -> bool:
    plain = all(type(p) is nn.Parameter and p.numel() and not p.is_meta for p in model.parameters())
    return plain and model.config._attn_implementation in ("eager", "sdpa")


def fuse_head(model: Any, **options: Any) -> Any:
    """Makes `model(input_ids=..., targets=...)` return `TokenStats`, in place. Without targets nothing changes.

    `targets` is shaped like the positions that reach the head: all of them, or those of `logits_to_keep`. `options`
    are defaults for the keywords that such a call also takes: mask, temperature, ignore_index, gradient, eps, backend.
    """
    if unknown := options.keys() - OPTIONS:
        raise TypeError(f"fuse_head got {', '.join(sorted(unknown))}; its options are {', '.join(OPTIONS)}")
    inner = model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model
    inner = inner.get_base_model() if hasattr(inner, "get_base_model") else inner
    head = _linear_head(inner)
    if isinstance(inner.forward, _FusedForward):
        inner.forward.options = options
        return model
    fused = _FusedForward(inner, options)
    if _can_run_alone(inner):  # otherwise the first call makes this check
        token = torch.zeros((1, 1), dtype=torch.int64, device=inner.get_input_embeddings().weight.device)
        with torch.no_grad(), torch.random.fork_rng([head.weight.device] if head.weight.is_cuda else []):
            fused(input_ids=token, targets=torch.full_like(token, options.get("ignore_index", -100)))
    inner.forward = fused
    return model
