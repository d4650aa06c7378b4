"""TRL's trainers put a head of their own on the model, and call it with `fused_lm_head=True`. We take that over."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.utils import ModelOutput

from lambertloss.fusing.forwards import Forward, unwrapped, wrap_forwards
from lambertloss.fusing.head_call import call_head, make_request
from lambertloss.fusing.labels import per_item, shifted
from lambertloss.fusing.settings import METHOD, settings_of

# The trainers that make their loss with TRL's head, and what each reads of it beside the logprobs.
_OUTPUTS = {
    "SFTTrainer": ("entropy", "is_top1"),
    "DPOTrainer": ("entropy", "mean_logits", "is_top1"),
    "KTOTrainer": ("entropy", "mean_logits"),
    "GRPOTrainer": ("entropy",),
    "RLOOTrainer": ("entropy",),
    "AsyncGRPOTrainer": ("entropy",),
}


class TrlHead(NamedTuple):
    """The settings that a trainer gave to TRL's head."""

    outputs: tuple[str, ...] = ()
    temperature: float = 1.0
    in_float32: bool = False


@dataclass
class TrlOutput(ModelOutput):
    """What TRL's trainers expect of a call with `fused_lm_head=True`."""

    loss: Tensor | None = None
    log_probs: Tensor | None = None
    entropy: Tensor | None = None
    is_top1: Tensor | None = None
    label_mask: Tensor | None = None
    aux_loss: Tensor | None = None
    mean_logits: Tensor | None = None
    log_sum_sq_probs: Tensor | None = None
    score_log_probs: Tensor | None = None


def head_of_trainer(trainer: Any) -> TrlHead | None:
    """None if it calls no fused head. Some trainers inherit the head, and then make their loss without it."""
    owners = (kind for kind in type(trainer).__mro__ if kind.__module__.startswith("trl."))
    name = next((kind.__name__ for kind in owners if "compute_loss" in vars(kind)), "")
    if name not in _OUTPUTS:
        return None
    weighs = name == "DPOTrainer" and trainer.args.use_weighting
    return TrlHead(
        outputs=_OUTPUTS[name] + (("log_sum_sq_probs",) if weighs else ()),
        temperature=trainer.temperature if name in ("GRPOTrainer", "RLOOTrainer", "AsyncGRPOTrainer") else 1.0,
        in_float32=name == "GRPOTrainer" and trainer.args.cast_lm_head_to_fp32,
    )


class _TrlForward(Forward):
    """On top of TRL's forward. A head that a later trainer adds goes on top of this, and so keeps its own settings."""

    def __init__(self, model: Any, previous: Callable[..., Any] | None, head: TrlHead) -> None:
        super().__init__(model, previous)
        self.head = head

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.original())

    def __call__(self, *args: Any, fused_lm_head: bool = False, **kwargs: Any) -> Any:
        if not fused_lm_head:
            return self.original()(*args, **kwargs)
        return _answer(self.module(), self.original(), self.head, args, kwargs)


def take_over_head(model: Any, head: TrlHead) -> None:
    """Of a fused model to which TRL has added its own."""
    wrap_forwards(model, lambda own: _TrlForward(model, own.previous if isinstance(own, _TrlForward) else own, head))


def take_over_trainer(trainer: Any, head: TrlHead) -> None:
    """Its model and its reference model, where they are fused."""
    for model, outputs in ((trainer.model, head.outputs), (getattr(trainer, "ref_model", None), ())):
        if model is not None and settings_of(inner := unwrapped(trainer.accelerator.unwrap_model(model))):
            take_over_head(inner, head._replace(outputs=outputs))
    trainer._has_our_head = True


def take_over_unasked(trainer: Any) -> None:
    """For a model that was fused with `labels=True` before its trainer was made."""
    if not getattr(trainer, "_has_our_head", False) and (head := head_of_trainer(trainer)) is not None:
        take_over_trainer(trainer, head)


def _by_position(ids: Tensor, length: int, shifts: bool) -> Tensor:
    """TRL's `[B, T, K]` sets go with the labels, and are padded with -1. PEFT's virtual tokens lengthen only those."""
    ids = F.pad(ids, (0, 0, length - ids.shape[1], 0), value=-1)
    return ids.masked_fill(ids < 0, -100).roll(-1 if shifts else 0, 1)


def _answer(model: Any, forward: Callable[..., Any], head: TrlHead, args: Any, kwargs: Any) -> TrlOutput:
    labels, shift_labels = kwargs.pop("labels", None), kwargs.pop("shift_labels", None)
    items, aux_weight = kwargs.pop("num_items_in_batch", None), kwargs.pop("router_aux_loss_coef", None)
    shifts = shift_labels is None
    targets = shifted(labels, -100) if shifts else shift_labels
    options = {name: value for name, value in settings_of(model).options.items() if name in METHOD}
    options["temperature"] = head.temperature
    for theirs, ours in (("support_ids", "support"), ("score_ids", "score_ids")):
        if (ids := kwargs.pop(theirs, None)) is not None:
            options[ours] = _by_position(ids, targets.shape[1], shifts)

    names = ("log_probs", *head.outputs)
    wanted = (*names, "score_log_probs") if "score_ids" in options else names
    request = make_request(model, targets, options, kwargs, scores=wanted, in_float32=head.in_float32)
    scores, aux_loss = call_head(model, request, forward, args, kwargs)
    fields = dict(zip(names, scores, strict=False), label_mask=(targets != -100).to(scores[0].device))
    if "score_ids" in options:
        fields["score_log_probs"] = torch.stack(scores[len(names) :], -1)
    if "is_top1" in fields:
        fields["is_top1"] = fields["is_top1"] != 0
    for name in fields.keys() & {"mean_logits", "log_sum_sq_probs"}:
        fields[name] = fields[name].detach()

    items = fields["label_mask"].sum().clamp(min=1) if items is None else items
    loss = per_item(-scores[0].sum(), items)
    if aux_loss is not None:
        default = getattr(model.config.get_text_config(), "router_aux_loss_coef", 0)
        loss = loss + (default if aux_weight is None else aux_weight) * aux_loss
    kept = slice(-1 if shifts else None)
    return TrlOutput(loss=loss, aux_loss=aux_loss, **{name: values[:, kept] for name, values in fields.items()})
