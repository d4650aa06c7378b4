"""The fused head for Hugging Face causal language models. The model's own forward runs as it is: see head_call.py."""

from lambertloss.integrations import require_version

require_version("transformers", (5, 0), (6,))

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers.loss.loss_utils import ForCausalLMLoss

from lambertloss.fusing.attach import _Wrapper, attach
from lambertloss.fusing.head_call import OWN_CALL, HeadCall, UnsupportedModelError
from lambertloss.fusing.probe import Transform
from lambertloss.fusing.targets import OPTIONS, Settings
from lambertloss.fusing.trl_calls import take_over
from lambertloss.head.logprobs import Options, _check_options

__all__ = ["OPTIONS", "UnsupportedModelError", "fuse_head"]

# A model that an earlier release pickled whole names these.
_Settings = Settings
_FusedForward = _Wrapper
_causal_lm_loss = ForCausalLMLoss


def _try_alone(model: Any, forward: Callable[..., Any]) -> Transform:
    """So that a refusal comes at once. A model that needs its ranks or other inputs is tried by its first call."""
    call = HeadCall(model, Transform(), None, {})
    plain = all(type(p) is nn.Parameter and p.numel() and not p.is_meta for p in model.parameters())
    if not plain or model.config._attn_implementation not in ("eager", "sdpa"):
        return call.transform
    ids = torch.ones((1, 2), dtype=torch.int64, device=next(model.parameters()).device)
    inputs = {"decoder_input_ids": ids} if getattr(model.config, "is_encoder_decoder", False) else {}
    with torch.no_grad(), torch.random.fork_rng([ids.device] if ids.is_cuda else []):
        try:
            output = call.run(forward, input_ids=ids, **inputs, use_cache=False, return_dict=True)
        except Exception:
            if call.arguments:
                raise
            return call.transform
    transform = call.check(getattr(output, "logits", None))
    if call.positions != ids.shape:
        raise call.refusal(f"its head does not get one hidden state a token; {OWN_CALL}")
    return transform


def fuse_head(model: Any, *, labels: bool = False, **options: Any) -> Any:
    """Makes `model(input_ids=..., targets=...)` return `TokenStats`, in place. Without targets nothing changes.

    `targets` is shaped like the positions that reach the head: all of them, or those of `logits_to_keep`. `options`
    are defaults for the keywords that such a call also takes: mask, temperature, ignore_index, gradient, logits, eps
    and backend. With `labels=True`, a call with `labels=` is fused too. It returns the model's usual output, with
    logits only in evaluation (`model.eval()` under `no_grad`); `skip_logits=True` or `False` overrides that.
    """
    if unknown := options.keys() - OPTIONS:
        raise TypeError(f"fuse_head got {', '.join(sorted(unknown))}; its options are labels, {', '.join(OPTIONS)}")
    _check_options(Options(**{name: value for name, value in options.items() if value is not None}))
    wrapped = (
        isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel))
        or type(model).__name__ == "DeepSpeedEngine"
    )
    outer = model.module if wrapped else model
    outer = getattr(outer, "_orig_mod", outer)  # torch.compile's wrapper
    inner = outer.get_base_model() if hasattr(outer, "get_base_model") else outer
    settings = vars(inner).get("_lambertloss") or Settings(transform=_try_alone(inner, inner.forward))
    is_causal = not getattr(inner.config, "is_encoder_decoder", False)
    if labels and is_causal and inner.loss_function is not ForCausalLMLoss:
        raise UnsupportedModelError(inner, "its loss_function is not transformers' ForCausalLMLoss; pass targets")
    settings.options = options
    settings.labels = settings.for_trl = labels
    settings.setup = None
    inner._lambertloss = settings
    attach(inner)
    for module in (inner, outer):
        if labels and take_over not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(take_over, with_kwargs=True)
    if labels or "transformers.trainer" in sys.modules:  # it is slow to import
        from lambertloss.fusing.hf_trainer import wrap_trainer

        wrap_trainer()
    return model
