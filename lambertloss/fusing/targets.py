"""A model's call with `targets=`, and what every kind of fused call shares."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.fusing.head_call import HeadCall, UnsupportedModelError
from lambertloss.fusing.probe import Transform
from lambertloss.head.logprobs import TokenStats

COLUMNS = ("targets", "mask", "temperature")  # in the signature, or transformers.Trainer drops them from the data
METHOD = ("gradient", "eps", "backend", "logits")  # these change no value
OPTIONS = ("mask", "temperature", "ignore_index", *METHOD)


@dataclass
class Settings:
    """A fused model's, as `model._lambertloss`."""

    options: dict[str, Any] = field(default_factory=dict)
    labels: bool = False
    for_trl: bool = False  # whether it answers the calls that are meant for TRL's own head
    transform: Transform = field(default_factory=Transform)  # as last read off the model
    setup: list[Any] | None = None  # of the model at that time
    trained_calls: int = 0  # fused calls with a gradient
    warned: bool = False  # that training is not fused


def take_options(defaults: dict[str, Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Removes them from the call's keywords."""
    given = {name: kwargs.pop(name) for name in (*OPTIONS, "support") if name in kwargs}
    return defaults | {name: value for name, value in given.items() if value is not None or name == "mask"}


def shifted(by_label: Tensor, padding: float) -> Tensor:
    """From a value for each label to one for the position that predicts it."""
    return F.pad(by_label[..., 1:], (0, 1), value=padding)


def per_item(total: Tensor, items: Tensor | float) -> Tensor:
    """`items` is a count, such as `num_items_in_batch`: a number, or a tensor on any device."""
    return total / (items.to(total.device) if isinstance(items, Tensor) else items)


def begin(model: Any, targets: Tensor, options: dict[str, Any], kwargs: dict[str, Any]) -> HeadCall:
    settings, temperature = model._lambertloss, options.get("temperature")
    if getattr(model, "_is_fsdp_managed_module", False) and torch.is_tensor(temperature) and temperature.itemsize == 2:
        remedy = "pass a number, or set cast_forward_inputs=False in the MixedPrecisionPolicy"
        raise UnsupportedModelError(model, f"FSDP has rounded temperature to {temperature.dtype}; {remedy}")
    call = HeadCall(model, settings.transform, targets, options)
    call._compare_setup(settings.setup, kwargs | {"labels": kwargs.get("labels") is not None})
    return call


@torch.compiler.disable  # or each new count would compile it again
def end(call: HeadCall) -> None:
    settings = call.model._lambertloss
    settings.transform = call.transform
    settings.setup = call._setup
    settings.trained_calls += call.stats.requires_grad


def score(call: HeadCall, forward: Callable[..., Any], args: Any, kwargs: Any) -> tuple[tuple[Tensor, ...], Any]:
    """The call's scores, and the model's auxiliary loss."""
    output = call.run(forward, *args, **{"use_cache": False, **kwargs, "return_dict": True})
    scores = call.result(getattr(output, "logits", None))
    end(call)
    aux_loss = getattr(output, "aux_loss", None)
    return scores, aux_loss if aux_loss is None else torch.as_tensor(aux_loss, device=scores[0].device)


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


def answer_targets(model: Any, forward: Callable[..., Any], targets: Tensor, args: Any, kwargs: Any) -> TokenStats:
    call = begin(model, targets, take_options(model._lambertloss.options, kwargs), kwargs)
    (logprobs, entropy), aux_loss = score(call, forward, args, kwargs)
    return _sturdy_stats(logprobs, entropy, aux_loss)
