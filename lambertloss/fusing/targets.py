"""A model's call with `targets=`."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lambertloss.fusing.head_call import call_head, make_request
from lambertloss.fusing.settings import take_options
from lambertloss.head.logprobs import TokenStats


def sturdy(result: Any, aux_loss: Tensor | None) -> Any:
    """Wrappers rebuild a model's named tuple from its items. This one keeps `aux_loss` and its float32 values then."""
    kind, latest, aux = type(result), list(map(weakref.ref, result)), aux_loss is not None and weakref.ref(aux_loss)

    def unrounded(value: Any, before: Tensor | None) -> Any:
        if before is None or getattr(value, "dtype", None) not in (torch.bfloat16, torch.float16):
            return value
        same = value.shape == before.shape and torch.allclose(before.to(value), value, rtol=0, atol=0, equal_nan=True)
        return before if same else value

    def new(cls: type, *values: Any, **named: Any) -> Any:
        stats: Any = tuple.__new__(cls, map(unrounded, kind(*values, **named), (earlier() for earlier in latest)))
        if all(map(torch.is_tensor, stats)):
            latest[:] = map(weakref.ref, stats)
        stats.aux_loss = aux() if aux else None
        return stats

    members = {"__new__": new, "aux_loss": None, "__reduce__": lambda stats: (kind, tuple(stats))}
    return type(kind.__name__, (kind,), members)(*result)


def answer_targets(model: Any, forward: Callable[..., Any], targets: Tensor, args: Any, kwargs: Any) -> TokenStats:
    request = make_request(model, targets, take_options(model, kwargs), kwargs)
    (logprobs, entropy), aux_loss = call_head(model, request, forward, args, kwargs)
    return sturdy(TokenStats(logprobs, entropy), aux_loss)
