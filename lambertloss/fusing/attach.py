"""How a model comes to answer fused calls.

It gets a subclass of its class, whose `forward` takes `self` as any method does. So a copy, a replica or a pickle runs
its own weights, and a call that asks for no fusing goes straight to the class's own code.
"""

import copyreg
import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers.loss.loss_utils import ForCausalLMLoss

from lambertloss.fusing.forwards import Forward, wrap_forwards
from lambertloss.fusing.head_call import observed_transform
from lambertloss.fusing.head_run import OWN_CALL, HeadRequest, HeadRun, UnsupportedModelError, running
from lambertloss.fusing.labels import answer_labels, answer_smoothing
from lambertloss.fusing.probe import Transform
from lambertloss.fusing.settings import COLUMNS, Settings, settings_of, store_settings
from lambertloss.fusing.targets import answer_targets
from lambertloss.fusing.teaching import TeacherHead, answer_teacher, fill_head


def _route(model: Any, forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    settings = settings_of(model)
    if settings is None or (running.run is not None and running.run.model is model):  # or under a wrapper of ours
        return forward(*args, **kwargs)
    targets, smoothing = kwargs.pop("targets", None), kwargs.pop("_smoothing", None)
    if smoothing is not None:
        return answer_smoothing(model, forward, smoothing, args, kwargs)
    if (head := kwargs.pop("_fills", None)) is not None:
        return fill_head(model, forward, head, args, kwargs)
    if isinstance(kwargs.get("teacher"), TeacherHead):
        return answer_teacher(model, forward, targets, args, kwargs)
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


def _unpickled_class(plain: type) -> type:
    from lambertloss.fusing.hf_trainer import wrap_trainer

    wrap_trainer()  # as `fuse_head` did in the process that pickled it
    return _fused_class(plain)


def _new_model(plain: type) -> Any:
    return object.__new__(_unpickled_class(plain))


def _reduce_class(fused: Any) -> Any:
    """Its name is the plain class's, so pickle cannot look it up. A user's subclass of it has a name of its own."""
    return (_unpickled_class, (fused._plain_class,)) if "_plain_class" in vars(fused) else fused.__qualname__


@functools.cache
def _fused_class(plain: Any) -> type:
    kind = type("FusedType", (type(plain),), {})
    copyreg.pickle(kind, _reduce_class)

    class Fused(plain, metaclass=kind):  # type: ignore[metaclass]
        _plain_class = plain

        def forward(self, *args: Any, **kwargs: Any) -> Any:
            return _route(self, functools.partial(plain.forward, self), args, kwargs)

        def __reduce_ex__(self, protocol: Any) -> Any:  # cloudpickle would copy the class
            return _new_model, (plain,), self.__getstate__()

    # transformers looks things up by these, and saves them. No `__wrapped__`: Accelerate would unwrap past us.
    Fused.__name__, Fused.__qualname__, Fused.__module__ = plain.__name__, plain.__qualname__, plain.__module__
    Fused.forward.__signature__ = _with_columns(plain.forward)  # type: ignore[attr-defined]
    Fused.forward.__doc__ = plain.forward.__doc__
    return Fused


class Wrapper(Forward):
    """Around a forward that Accelerate or TRL has set on the instance, and bound to the class that it had then."""

    @property
    def __signature__(self) -> inspect.Signature:
        return _with_columns(self.original())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _route(self.module(), self.original(), args, kwargs)


def _try_alone(model: Any) -> Transform:
    """So that a refusal comes at once. A model that needs its ranks or other inputs is tried by its first call."""
    run = HeadRun(model, HeadRequest(targets=None))
    plain = all(type(p) is nn.Parameter and p.numel() and not p.is_meta for p in model.parameters())
    if not plain or model.config._attn_implementation not in ("eager", "sdpa"):
        return Transform()
    ids = torch.ones((1, 2), dtype=torch.int64, device=next(model.parameters()).device)
    inputs = {"decoder_input_ids": ids} if getattr(model.config, "is_encoder_decoder", False) else {}
    with torch.no_grad(), torch.random.fork_rng([ids.device] if ids.is_cuda else []):
        try:
            output = run.run(model.forward, input_ids=ids, **inputs, use_cache=False, return_dict=True)
        except Exception:
            if run.arguments:
                raise
            return Transform()
    transform = observed_transform(run, getattr(output, "logits", None))
    if run.projection and run.projection.positions != ids.shape:
        raise run.refusal(f"its head does not get one hidden state a token; {OWN_CALL}")
    return transform


def fuse(model: Any, options: dict[str, Any], *, labels: bool = False) -> None:
    """`model` is the transformers model itself, under any wrappers."""
    settings = settings_of(model) or Settings(transform=_try_alone(model))
    is_causal = not getattr(model.config, "is_encoder_decoder", False)
    if labels and is_causal and model.loss_function is not ForCausalLMLoss:
        raise UnsupportedModelError(model, "its loss_function is not transformers' ForCausalLMLoss; pass targets")
    settings.options, settings.labels, settings.setup = options, labels, None
    store_settings(model, settings)
    if not hasattr(type(model), "_plain_class"):
        model.__class__ = _fused_class(model.__class__)
    wrap_forwards(model, lambda own: own if isinstance(own, Wrapper) else Wrapper(model, own))
