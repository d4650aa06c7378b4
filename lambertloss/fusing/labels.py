"""A model's call with `labels=`. Its own code makes the loss, and we stand in for `F.cross_entropy` there."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.fusing.head_call import HeadResult, call_head, conclude, confirm, make_request, remember
from lambertloss.fusing.head_run import OWN_CALL, HeadRequest, HeadRun, running
from lambertloss.fusing.settings import take_options
from lambertloss.head.logprobs import counting_positions

IGNORED = -100
CROSS_ENTROPY = inspect.signature(F.cross_entropy)
NOT_PLAIN = f"with labels, its loss is not transformers' ForCausalLMLoss; pass targets, or {OWN_CALL}"


def shifted(by_label: Tensor, padding: float) -> Tensor:
    """From a value for each label to one for the position that predicts it."""
    return F.pad(by_label[..., 1:], (0, 1), value=padding)


def per_item(total: Tensor, items: Tensor | float) -> Tensor:
    """`items` is a count, such as `num_items_in_batch`: a number, or a tensor on any device."""
    return total / (items.to(total.device) if isinstance(items, Tensor) else items)


class KnownLogits(Tensor):
    """Whatever the model makes of these is of this type too, so its cross-entropy comes here."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not F.cross_entropy:
            return super().__torch_function__(function, types, args, kwargs)
        arguments = CROSS_ENTROPY.bind(*args, **kwargs or {})
        arguments.apply_defaults()
        assert isinstance(running.run, _LabelledRun)
        return running.run.cross_entropy(**arguments.arguments)


def _foretold_request(model: Any, labels: Tensor, options: dict[str, Any], kwargs: dict[str, Any]) -> HeadRequest:
    """The head needs its targets before the model has shifted the labels."""
    options, shift_labels = dict(options), kwargs.get("shift_labels")
    shifts = shift_labels is None and not getattr(model.config, "is_encoder_decoder", False)
    targets = labels if shift_labels is None else shift_labels
    if shifts:
        targets = shifted(labels, IGNORED)
    shape = labels.shape if targets.numel() == labels.numel() else targets.shape
    for name, padding in (("mask", 0), ("temperature", 1)):
        if torch.is_tensor(values := options.get(name)) and values.ndim:
            if values.shape not in (labels.shape, targets.shape):
                raise ValueError(f"{name} must be shaped like labels, {tuple(labels.shape)}; got {values.shape}")
            options[name] = (shifted(values, padding) if shifts else values).reshape(shape)
    targets = targets.masked_fill(targets == options.pop("ignore_index", IGNORED), IGNORED).reshape(shape)
    return make_request(model, targets, options, kwargs, scores=("losses",))


def _count(request: HeadRequest, targets: Any) -> Tensor:
    return counting_positions(targets, request.options.get("mask"), IGNORED).sum()


def _versions(kwargs: dict[str, Any]) -> list[Any]:
    """They change if the labels do. Inference tensors count no changes."""
    tensors = (kwargs[name] for name in ("labels", "shift_labels") if kwargs.get(name) is not None)
    return [object() if tensor.is_inference() else tensor._version for tensor in tensors]


class _LabelledRun(HeadRun):
    """Also answers the model's own call of `F.cross_entropy`."""

    def __init__(self, model: Any, options: dict[str, Any], kwargs: dict[str, Any]) -> None:
        request = _foretold_request(model, kwargs["labels"], options, kwargs)
        super().__init__(model, dataclasses.replace(request, logits_type=KnownLogits))
        self.kwargs = kwargs
        self.versions = _versions(kwargs)
        self.ignore_index = options.get("ignore_index", IGNORED)
        self.result: HeadResult | None = None
        self.loss: Tensor | None = None  # as the model should return it

    @torch.compiler.disable
    def cross_entropy(self, input: Tensor, target: Tensor, ignore_index: int, reduction: str, **others: Any) -> Tensor:
        foretold = self.request.targets
        assert foretold is not None
        is_plain = all(value is None or (isinstance(value, float) and value == 0) for value in others.values())
        if not is_plain or reduction == "none" or self.result is not None or target.numel() != foretold.numel():
            raise self.refusal(NOT_PLAIN)
        if _versions(self.kwargs) != self.versions:
            self.request = dataclasses.replace(self.request, is_settled=False)
        ignored = (target == self.ignore_index) | (target == ignore_index)
        targets = target.masked_fill(ignored, IGNORED).reshape(foretold.shape).to(foretold.device)
        as_foretold = confirm(self, targets.eq(foretold).all())
        self.result = conclude(self, input.as_subclass(Tensor)[None], other_targets=None if as_foretold else targets)

        total = self.result.scores[0].sum()
        self.loss = loss = total if reduction == "sum" else per_item(total, _count(self.request, targets))
        if reduction == "sum" and (items := self.kwargs.get("num_items_in_batch")) is not None:
            self.loss = per_item(loss, items)
        return loss.clone()  # models add to it in place


def _fused(model: Any, forward: Callable[..., Any], options: dict[str, Any], args: Any, kwargs: dict[str, Any]) -> Any:
    run = _LabelledRun(model, options, kwargs)
    output = run.run(forward, *args, **kwargs | {"return_dict": True})
    # Any other use of the known logits, such as a z-loss, would be huge.
    room = 1e3 * abs(aux_loss) if (aux_loss := output.get("aux_loss")) is not None else 0
    if run.result is None or not confirm(run, ~((output.loss - run.loss).abs() > room)):
        raise run.refusal(NOT_PLAIN)
    remember(model, run.result)
    return output


def answer_labels(model: Any, forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """The model's usual output. It has logits only in evaluation, or with `skip_logits=False`."""
    options = take_options(model, kwargs)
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
    options = take_options(model, kwargs) | {"label_smoothing": label_smoothing}
    request = _foretold_request(model, labels, options, {})
    (losses,), _ = call_head(model, request, forward, args, kwargs)
    return {"total": losses.sum(), "count": _count(request, request.targets)}
