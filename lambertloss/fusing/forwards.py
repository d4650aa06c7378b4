"""Forwards that are set on one module instance, and the wrappers that libraries put around a model."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn


class Forward:
    """In place of `previous`; None is the class's own."""

    def __init__(self, module: nn.Module, previous: Callable[..., Any] | None) -> None:
        self._module = module
        self.previous = previous

    def module(self) -> Any:
        return self._module

    def original(self) -> Callable[..., Any]:
        # Not a bound method: after a graph break, torch.compile would look that up again by name, and find us.
        return self.previous or functools.partial(type(self.module()).forward, self.module())


def wrap_forwards(model: Any, wrap: Callable[[Any], Any]) -> None:
    """The instance's own, and those under Accelerate's wrappers, so that ours is left when they are taken off."""
    for name in ("_old_forward", "_original_forward", "forward"):
        own = vars(model).get(name)
        if own is not None and (wrapped := wrap(own)) is not own:
            setattr(model, name, wrapped)
            if name == "forward" and "_original_forward" in vars(model):
                model.forward.__wrapped__ = model._original_forward


def unwrapped(model: Any) -> Any:
    """The transformers model under DDP, DeepSpeed, torch.compile and PEFT."""
    is_parallel = isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel))
    if is_parallel or type(model).__name__ == "DeepSpeedEngine":
        model = model.module
    model = getattr(model, "_orig_mod", model)
    return model.get_base_model() if hasattr(model, "get_base_model") else model
