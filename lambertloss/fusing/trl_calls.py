"""TRL's trainers put a head of their own on the model, and call it with `fused_lm_head=True`. We take that over."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.utils import ModelOutput

from lambertloss.fusing.head_call import Forward
from lambertloss.fusing.targets import METHOD, begin, per_item, score, shifted

_SETTINGS = ("temperature", "outputs", "cast_lm_head_to_fp32")  # of TRL's head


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


def _trls_settings(model: Any) -> dict[str, Any]:
    model = getattr(model, "_orig_mod", model)  # torch.compile's wrapper
    forward = (model.get_base_model() if hasattr(model, "get_base_model") else model).forward
    while forward is not None:
        if getattr(getattr(forward, "__code__", None), "co_name", "") == "_fused_forward":
            return dict(inspect.getclosurevars(forward).nonlocals)
        forward = forward.previous if isinstance(forward, Forward) else getattr(forward, "__wrapped__", None)
    return {}


def take_over(model: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A forward pre-hook: the renamed call passes through TRL's forward, even if that was put on top of ours."""
    if not (kwargs.get("fused_lm_head") and model._lambertloss.for_trl):
        return args, kwargs
    settings = _trls_settings(model)
    missing = set(settings.get("outputs", ())) - set(TrlOutput.__annotations__)
    if missing or "temperature" not in settings:
        need = ", ".join(sorted(missing)) or "a head that we do not know"
        raise ValueError(f"this TRL trainer needs {need} from the model; call fuse_head without labels=True")
    # TRL's forward would keep these from us.
    request = {name: kwargs.get(name) for name in ("support_ids", "score_ids", "router_aux_loss_coef")}
    others = {key: value for key, value in kwargs.items() if key != "fused_lm_head" and key not in request}
    return args, others | {"for_trl": request | {name: settings[name] for name in _SETTINGS}}


def _by_position(ids: Tensor, length: int, shifts: bool) -> Tensor:
    """TRL's `[B, T, K]` sets go with the labels, and are padded with -1. PEFT's virtual tokens lengthen only those."""
    ids = F.pad(ids, (0, 0, length - ids.shape[1], 0), value=-1)
    return ids.masked_fill(ids < 0, -100).roll(-1 if shifts else 0, 1)


def _answer_trl(model: Any, forward: Callable[..., Any], request: dict[str, Any], args: Any, kwargs: Any) -> TrlOutput:
    labels, shift_labels = kwargs.pop("labels", None), kwargs.pop("shift_labels", None)
    items, shifts = kwargs.pop("num_items_in_batch", None), shift_labels is None
    targets = shifted(labels, -100) if shifts else shift_labels
    options = {name: value for name, value in model._lambertloss.options.items() if name in METHOD}
    options["temperature"] = request["temperature"]
    names = tuple(dict.fromkeys(("log_probs", *request["outputs"])))
    for theirs, ours in (("support_ids", "support"), ("score_ids", "score_ids")):
        if request[theirs] is not None:
            options[ours] = _by_position(request[theirs], targets.shape[1], shifts)

    call = begin(model, targets, options, kwargs)
    call._names = (*names, "score_log_probs") if "score_ids" in options else names
    call._in_float32 = request["cast_lm_head_to_fp32"]
    scores, aux_loss = score(call, forward, args, kwargs)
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
        weight = request["router_aux_loss_coef"]
        default = getattr(model.config.get_text_config(), "router_aux_loss_coef", 0)
        loss = loss + (default if weight is None else weight) * aux_loss
    kept = slice(-1 if shifts else None)
    return TrlOutput(loss=loss, aux_loss=aux_loss, **{name: values[:, kept] for name, values in fields.items()})
