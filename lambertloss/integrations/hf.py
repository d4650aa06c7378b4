"""The fused head for Hugging Face causal language models. The model's own forward runs as it is: see head_call.py."""

from lambertloss.integrations import require_version

require_version("transformers", (5, 0), (6,))

import inspect
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.loss.loss_utils import ForCausalLMLoss

from lambertloss.integrations.head_call import OWN_CALL, Forward, HeadCall, UnsupportedModelError, running
from lambertloss.integrations.probe import Transform
from lambertloss.integrations.trl_calls import TrlOutput, take_over
from lambertloss.logprobs import TokenStats

__all__ = ["OPTIONS", "UnsupportedModelError", "fuse_head"]

OPTIONS = ("mask", "temperature", "ignore_index", "gradient", "eps", "backend", "logits")
_METHOD = OPTIONS[3:]
_COLUMNS = ("targets", "mask", "temperature")  # in the signature, or transformers.Trainer drops them from the data


@dataclass
class _Settings:
    options: dict[str, Any] = field(default_factory=dict)
    labels: bool = False
    transform: Transform = field(default_factory=Transform)  # as last read off the model
    setup: list[Any] | None = None  # of the model at that time


def _sturdy_stats(logprobs: Tensor, entropy: Tensor, aux_loss: Tensor | None) -> TokenStats:
    """Wrappers rebuild a model's output from its items. This one keeps its `aux_loss` and its float32 values then."""
    latest, aux = [weakref.ref(logprobs), weakref.ref(entropy)], aux_loss is not None and weakref.ref(aux_loss)

    def unrounded(value: Any, before: Tensor | None) -> Any:
        if before is None or getattr(value, "dtype", None) not in (torch.bfloat16, torch.float16):
            return value
        same = value.shape == before.shape and torch.allclose(before.to(value), value, rtol=0, atol=0, equal_nan=True)
        return before if same else value

    def new(cls: type, logprobs: Any, entropy: Any) -> Any:
        stats: Any = tuple.__new__(cls, map(unrounded, (logprobs, entropy), (earlier() for earlier in latest)))
        if all(map(torch.is_tensor, stats)):
            latest[:] = map(weakref.ref, stats)
        stats.aux_loss = aux() if aux else None
        return stats

    members = {"__new__": new, "aux_loss": None, "__reduce__": lambda stats: (TokenStats, tuple(stats))}
    return type("TokenStats", (TokenStats,), members)(logprobs, entropy)


def _shifted(labels: Tensor, shift_labels: Tensor | None, ignore_index: int = -100) -> Tensor:
    return F.pad(labels[..., 1:], (0, 1), value=ignore_index) if shift_labels is None else shift_labels


def _mean_loss(logprobs: Tensor, counts: Tensor, items: Any) -> Tensor:
    items = counts.sum() if items is None else items
    return -logprobs.sum() / (items.to(logprobs.device) if torch.is_tensor(items) else items)


def _identity(labels: Tensor, shift_labels: Tensor | None, ignore_index: int) -> tuple[Any, ...]:
    """Equal for the very same tensors, unchanged. Comparing their values would make the host wait."""
    tensors = [tensor for tensor in (labels, shift_labels) if tensor is not None]
    if any(tensor.is_inference() for tensor in tensors):  # these count no changes
        return (object(),)
    return ignore_index, *((id(tensor), tensor._version) for tensor in tensors)


def _causal_lm_loss(
    logits: Tensor,
    labels: Tensor,
    vocab_size: int,
    num_items_in_batch: Any = None,
    ignore_index: int = -100,
    shift_labels: Tensor | None = None,
    **kwargs: Any,
) -> Tensor:
    """The model's `loss_function`, so that it still adds its auxiliary loss itself."""
    call = running.call
    if call is None or call.probe is None or call.targets is None:
        return ForCausalLMLoss(logits, labels, vocab_size, num_items_in_batch, ignore_index, shift_labels, **kwargs)
    targets = _shifted(labels, shift_labels, ignore_index).to(call.targets.device).reshape(call.targets.shape)
    as_given = _identity(labels, shift_labels, ignore_index) == call._labels
    logprobs, _ = call.result(logits, None if as_given else targets)
    call.loss = _mean_loss(logprobs, targets != ignore_index, num_items_in_batch)
    return call.loss.clone()  # models add to it in place


class _FusedForward(Forward):
    settings: _Settings

    @property
    def __signature__(self) -> inspect.Signature:
        own = inspect.signature(self.original())
        added = (inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in _COLUMNS)
        parameters = [*own.parameters.values(), *(p for p in added if p.name not in own.parameters)]
        return own.replace(parameters=sorted(parameters, key=lambda parameter: parameter.kind))

    def __call__(self, *args: Any, targets: Tensor | None = None, for_trl: bool = False, **kwargs: Any) -> Any:
        if running.call is not None and running.call.model is self.module():  # under another wrapper of ours
            return self.original()(*args, **kwargs)
        if self.settings.labels and kwargs.get("fused_lm_head"):  # called past the hooks
            return self(*args, **take_over(self.module(), args, kwargs)[1])
        if for_trl:
            return self._answer_trl(*args, **kwargs)
        if targets is not None:
            if kwargs.get("labels") is not None:
                raise ValueError("pass targets or labels, not both")
            return _sturdy_stats(*self._score(targets, self.settings.options, args, kwargs))
        if self.settings.labels and kwargs.get("labels") is not None:
            return self._supervise(args, kwargs)
        return self.original()(*args, **kwargs)

    def _method(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings.options.items() if name in _METHOD}

    def _start(self, targets: Tensor, options: dict[str, Any], kwargs: dict[str, Any]) -> HeadCall:
        temperature = kwargs.get("temperature")
        under_fsdp = getattr(self.module(), "_is_fsdp_managed_module", False)
        if under_fsdp and torch.is_tensor(temperature) and temperature.itemsize == 2:
            remedy = "pass a number, or set cast_forward_inputs=False in the MixedPrecisionPolicy"
            raise UnsupportedModelError(self.module(), f"FSDP has rounded temperature to {temperature.dtype}; {remedy}")
        given = {name: kwargs.pop(name) for name in (*OPTIONS, "support") if name in kwargs}
        options = options | {name: value for name, value in given.items() if value is not None or name == "mask"}
        return self._call(targets, options, kwargs)

    def _call(self, targets: Tensor, options: dict[str, Any], kwargs: dict[str, Any]) -> HeadCall:
        call = HeadCall(self.module(), self.settings.transform, targets, options)
        call._compare_setup(self.settings.setup, kwargs | {"labels": kwargs.get("labels") is not None})
        return call

    def _remember(self, call: HeadCall) -> None:
        self.settings.transform, self.settings.setup = call.transform, call._setup

    def _score(self, targets: Tensor, options: dict[str, Any], args: Any, kwargs: Any) -> tuple[Tensor, Tensor, Any]:
        call = self._start(targets, options, kwargs)
        output = call.run(self.original(), *args, **{"use_cache": False, **kwargs, "return_dict": True})
        logprobs, entropy = call.result(getattr(output, "logits", None))
        self._remember(call)
        aux_loss = getattr(output, "aux_loss", None)
        return logprobs, entropy, aux_loss if aux_loss is None else torch.as_tensor(aux_loss, device=logprobs.device)

    def _supervise(self, args: Any, kwargs: dict[str, Any]) -> Any:
        ignore_index, model = kwargs.get("ignore_index", -100), self.module()
        method = self._method() | {name: kwargs.pop(name) for name in _METHOD if name in kwargs}
        targets = _shifted(kwargs["labels"], kwargs.get("shift_labels"), ignore_index)
        call = self._call(targets, method | {"ignore_index": ignore_index}, kwargs)
        call._labels = _identity(kwargs["labels"], kwargs.get("shift_labels"), ignore_index)
        output = call.run(self.original(), *args, **kwargs | {"return_dict": True})
        # Any other use of the known logits, such as a z-loss, would be huge.
        room = 1e3 * abs(aux_loss) if (aux_loss := output.get("aux_loss")) is not None else 0
        if call.loss is None or not call._confirm(~((output.loss - call.loss).abs() > room)):
            raise call.refusal(
                f"with labels, its loss is not transformers' ForCausalLMLoss; pass targets, or {OWN_CALL}"
            )
        self._remember(call)
        output = type(output)(**{key: value for key, value in output.items() if key != "logits"})
        as_tuple = kwargs.get("return_dict") is False or not getattr(model.config, "return_dict", True)
        return output.to_tuple() if as_tuple else output

    def _answer_trl(
        self, *args: Any, labels: Any = None, shift_labels: Any = None, support_ids: Any = None, **kwargs: Any
    ) -> TrlOutput:
        items, weight = kwargs.pop("num_items_in_batch", None), kwargs.pop("router_aux_loss_coef", None)
        targets, kept = _shifted(labels, shift_labels), slice(-1 if shift_labels is None else None)
        if support_ids is not None:  # PEFT's virtual tokens lengthen the labels, and not these
            support = F.pad(support_ids, (0, 0, targets.shape[1] - support_ids.shape[1], 0), value=-1)
            kwargs["support"] = support.masked_fill(support < 0, -100).roll(-1 if shift_labels is None else 0, 1)
        logprobs, entropy, aux_loss = self._score(targets, self._method(), args, kwargs)
        counts = (targets != -100).to(logprobs.device)
        loss = _mean_loss(logprobs, counts, counts.sum().clamp(min=1) if items is None else items)
        if aux_loss is not None:
            config = self.module().config.get_text_config()
            loss = loss + (getattr(config, "router_aux_loss_coef", 0) if weight is None else weight) * aux_loss
        if self.settings.labels:
            warnings.warn(
                "the fused head finds no most likely token, so TRL's mean_token_accuracy is off", stacklevel=1
            )
        per_token = (values[:, kept] for values in (logprobs, entropy, torch.full_like(entropy, torch.nan), counts))
        return TrlOutput(loss, *per_token, aux_loss)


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


def _install(model: Any, settings: _Settings) -> None:
    """Also under Accelerate's wrappers, so that ours is left when they are taken off."""
    for name in ("_old_forward", "_original_forward", "forward"):
        own = vars(model).get(name)
        if not isinstance(own, _FusedForward) and (own is not None or name == "forward"):
            setattr(model, name, _FusedForward(model, own))
            getattr(model, name).settings = settings
            if name == "forward" and "_original_forward" in vars(model):
                model.forward.__wrapped__ = model._original_forward


def fuse_head(model: Any, *, labels: bool = False, **options: Any) -> Any:
    """Makes `model(input_ids=..., targets=...)` return `TokenStats`, in place. Without targets nothing changes.

    `targets` is shaped like the positions that reach the head: all of them, or those of `logits_to_keep`. `options`
    are defaults for the keywords that such a call also takes: mask, temperature, ignore_index, gradient, logits, eps
    and backend. With `labels=True`, a call with `labels=` is fused too: it returns the model's usual output, with
    no logits.
    """
    if unknown := options.keys() - OPTIONS:
        raise TypeError(f"fuse_head got {', '.join(sorted(unknown))}; its options are labels, {', '.join(OPTIONS)}")
    wrapped = isinstance(model, nn.parallel.DistributedDataParallel) or type(model).__name__ == "DeepSpeedEngine"
    outer = model.module if wrapped else model
    outer = getattr(outer, "_orig_mod", outer)  # torch.compile's wrapper
    inner = outer.get_base_model() if hasattr(outer, "get_base_model") else outer
    settings = vars(inner).get("_lambertloss") or _Settings(transform=_try_alone(inner, inner.forward))
    if labels and inner.loss_function not in (ForCausalLMLoss, _causal_lm_loss):
        raise UnsupportedModelError(inner, "its loss_function is not transformers' ForCausalLMLoss; pass targets")
    settings.options, settings.labels, inner._lambertloss = options, labels, settings
    settings.setup = None
    _install(inner, settings)
    if labels:
        inner.loss_function = _causal_lm_loss
    for module in (inner, outer):
        hooks = [key for key, hook in module._forward_pre_hooks.items() if hook is take_over]
        if labels and not hooks:
            module.register_forward_pre_hook(take_over, with_kwargs=True)
        for key in () if labels else hooks:
            del module._forward_pre_hooks[key]
    return model
