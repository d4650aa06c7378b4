"""A model's call with `labels=`. Its own code makes the loss, and we stand in for `F.cross_entropy` there."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.fusing.head_call import OWN_CALL, running
from lambertloss.fusing.targets import begin, end, per_item, score, shifted, take_options
from lambertloss.head.logprobs import counting_positions

IGNORED = -100
CROSS_ENTROPY = inspect.signature(F.cross_entropy)
NOT_PLAIN = f"with labels, its loss is not transformers' ForCausalLMLoss; pass targets, or {OWN_CALL}"


class KnownLogits(Tensor):
    """Whatever the model makes of these is of this type too, so its cross-entropy comes here."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not F.cross_entropy:
            return super().__torch_function__(function, types, args, kwargs)
        arguments = CROSS_ENTROPY.bind(*args, **kwargs or {})
        arguments.apply_defaults()
        return running.call._supervision.cross_entropy(**arguments.arguments)  # type: ignore[union-attr]


def _versions(labels: Tensor, shift_labels: Tensor | None) -> list[Any]:
    """They change if a tensor does. Inference tensors count no changes."""
    tensors = (tensor for tensor in (labels, shift_labels) if tensor is not None)
    return [object() if tensor.is_inference() else tensor._version for tensor in tensors]


class Supervision:
    """One call. The head needs its targets before the model has shifted the labels, so they are foretold."""

    def __init__(self, model: Any, labels: Tensor, options: dict[str, Any], kwargs: dict[str, Any]) -> None:
        shift_labels = kwargs.get("shift_labels")
        self.given = (labels, shift_labels)
        self.versions = _versions(*self.given)
        self.items = kwargs.get("num_items_in_batch")
        self.ignore_index = options.pop("ignore_index", IGNORED)
        shifts = shift_labels is None and not getattr(model.config, "is_encoder_decoder", False)
        targets = labels if shift_labels is None else shift_labels
        if shifts:
            targets = shifted(labels, IGNORED)
        self.shape = labels.shape if targets.numel() == labels.numel() else targets.shape
        for name, padding in (("mask", 0), ("temperature", 1)):
            if torch.is_tensor(values := options.get(name)) and values.ndim:
                if values.shape not in (labels.shape, targets.shape):
                    raise ValueError(f"{name} must be shaped like labels, {tuple(labels.shape)}; got {values.shape}")
                options[name] = (shifted(values, padding) if shifts else values).reshape(self.shape)
        self.call = begin(model, self._as_targets(targets), options, kwargs)
        self.call._names = ("losses",)

    def _as_targets(self, labels: Tensor, ignore_index: int = IGNORED) -> Tensor:
        ignored = (labels == self.ignore_index) | (labels == ignore_index)
        return labels.masked_fill(ignored, IGNORED).reshape(self.shape)

    def count(self) -> Tensor:
        assert self.call.targets is not None
        return counting_positions(self.call.targets, self.call.options.get("mask"), IGNORED).sum()

    @torch.compiler.disable
    def cross_entropy(self, input: Tensor, target: Tensor, ignore_index: int, reduction: str, **others: Any) -> Tensor:
        call = self.call
        is_plain = all(value is None or (isinstance(value, float) and value == 0) for value in others.values())
        if not is_plain or reduction == "none" or call.loss is not None or target.numel() != self.shape.numel():
            raise call.refusal(NOT_PLAIN)
        assert call.targets is not None
        call._settled &= _versions(*self.given) == self.versions
        targets = self._as_targets(target, ignore_index).to(call.targets.device)
        (losses,) = call.result(input.as_subclass(Tensor)[None], targets)
        loss = losses.sum() if reduction == "sum" else per_item(losses.sum(), self.count())
        call.loss = loss
        if reduction == "sum" and self.items is not None:  # as the model is about to
            call.loss = per_item(loss, self.items)
        return loss.clone()  # models add to it in place


def _fused(model: Any, forward: Callable[..., Any], options: dict[str, Any], args: Any, kwargs: dict[str, Any]) -> Any:
    supervision = Supervision(model, kwargs["labels"], options, kwargs)
    call = supervision.call
    call._supervision, call._probe_type = supervision, KnownLogits
    try:
        output = call.run(forward, *args, **kwargs | {"return_dict": True})
    finally:
        call._supervision = None  # or the circle would keep the model alive
    # Any other use of the known logits, such as a z-loss, would be huge.
    room = 1e3 * abs(aux_loss) if (aux_loss := output.get("aux_loss")) is not None else 0
    if call.loss is None or not call._confirm(~((output.loss - call.loss).abs() > room)):
        raise call.refusal(NOT_PLAIN)
    end(call)
    return output


def answer_labels(model: Any, forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """The model's usual output. It has logits only in evaluation, or with `skip_logits=False`."""
    options = take_options(model._lambertloss.options, kwargs)
    skip_logits = kwargs.pop("skip_logits", None)
    if skip_logits is None:
        skip_logits = model.training or torch.is_grad_enabled()
    changes_loss = any(options.get(name) is not None for name in ("mask", "temperature", "ignore_index"))
    if not (skip_logits or changes_loss):
        return forward(*args, **kwargs)

    if skip_logits:
        output = _fused(model, forward, options, args, kwargs)
        output = type(output)(**{key: value for key, value in output.items() if key != "logits"})
    else:
        loss = _fused(model, forward, options, args, kwargs).loss
        output = forward(*args, **kwargs | {"return_dict": True})
        output.loss = loss
    as_tuple = kwargs.get("return_dict") is False or not getattr(model.config, "return_dict", True)
    return output.to_tuple() if as_tuple else output


def answer_smoothing(model: Any, forward: Callable[..., Any], smoothing: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """For `transformers.Trainer`, which keeps the labels from the model: the losses' sum, and their count."""
    labels, label_smoothing = smoothing
    options = take_options(model._lambertloss.options, kwargs) | {"label_smoothing": label_smoothing}
    supervision = Supervision(model, labels, options, {})
    (losses,), _ = score(supervision.call, forward, args, kwargs)
    return {"total": losses.sum(), "count": supervision.count()}
