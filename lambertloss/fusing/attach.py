"""How a model comes to answer fused calls.

It gets a subclass of its class, whose `forward` takes `self` as any method does. So a copy, a replica or a pickle runs
its own weights, and a call that asks for no fusing goes straight to the class's own code.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from lambertloss.fusing.head_call import Forward, running
from lambertloss.fusing.labels import answer_labels, answer_smoothing
from lambertloss.fusing.targets import COLUMNS, answer_targets
from lambertloss.fusing.trl_calls import _answer_trl, take_over


def _route(model: Any, forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    settings = getattr(model, "_lambertloss", None)
    if settings is None or (running.call is not None and running.call.model is model):  # or under a wrapper of ours
        return forward(*args, **kwargs)
    args, kwargs = take_over(model, args, kwargs)
    if (request := kwargs.pop("for_trl", None)) is not None:
        return _answer_trl(model, forward, request, args, kwargs)
    targets, smoothing = kwargs.pop("targets", None), kwargs.pop("_smoothing", None)
    if smoothing is not None:
        return answer_smoothing(model, forward, smoothing, args, kwargs)
    if settings.labels and kwargs.get("labels") is not None:
        return answer_labels(model, forward, args, kwargs)
    if targets is None:
        return forward(*args, **kwargs)
    if kwargs.get("labels") is not None:
        raise ValueError("pass targets or labels, not both; if targets is a column of your own, rename it")
    return answer_targets(model, forward, targets, args, kwargs)


def _with_columns(forward: Callable[..., Any]) -> inspect.Signature:
    own = inspect.signature(forward)
    added = (inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in COLUMNS)
    parameters = [*own.parameters.values(), *(p for p in added if p.name not in own.parameters)]
    return own.replace(parameters=sorted(parameters, key=lambda parameter: parameter.kind))


def _new_model(plain: type) -> Any:
    return object.__new__(_fused_class(plain))


@functools.cache
def _fused_class(plain: Any) -> type:
    class Fused(plain):
        _plain_class = plain

        def forward(self, *args: Any, **kwargs: Any) -> Any:
            return _route(self, functools.partial(plain.forward, self), args, kwargs)

        def __reduce_ex__(self, protocol: Any) -> Any:
            return _new_model, (plain,), self.__getstate__()

    # transformers looks things up by these, and saves them. No `__wrapped__`: Accelerate would unwrap past us.
    Fused.__name__, Fused.__qualname__, Fused.__module__ = plain.__name__, plain.__qualname__, plain.__module__
    Fused.forward.__signature__ = _with_columns(plain.forward)  # type: ignore[attr-defined]
    Fused.forward.__doc__ = plain.forward.__doc__
    return Fused


class _Wrapper(Forward):
    """Around a forward that Accelerate or TRL has set on the instance, and bound to the class that it had then."""

    @property
    def __signature__(self) -> inspect.Signature:
        return _with_columns(self.original())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _route(self.module(), self.original(), args, kwargs)


def attach(model: Any) -> None:
    if not hasattr(type(model), "_plain_class"):
        model.__class__ = _fused_class(model.__class__)
    # Also under Accelerate's wrappers, so that ours is left when they are taken off.
    for name in ("_old_forward", "_original_forward", "forward"):
        own = vars(model).get(name)
        if own is not None and not isinstance(own, _Wrapper):
            setattr(model, name, _Wrapper(model, own))
            if name == "forward" and "_original_forward" in vars(model):
                model.forward.__wrapped__ = model._original_forward
