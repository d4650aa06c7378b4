"""TRL's trainers put a head of their own on the model, and call it with `fused_lm_head=True`. We take that over."""

import inspect
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from transformers.utils import ModelOutput

from lambertloss.integrations.head_call import Forward


@dataclass
class TrlOutput(ModelOutput):
    """What TRL's trainers expect of a call with `fused_lm_head=True`."""

    loss: Tensor | None = None
    log_probs: Tensor | None = None
    entropy: Tensor | None = None
    is_top1: Tensor | None = None
    label_mask: Tensor | None = None
    aux_loss: Tensor | None = None


def _trls_settings(model: Any) -> dict[str, Any]:
    forward = (model.get_base_model() if hasattr(model, "get_base_model") else model).forward
    while forward is not None:
        if getattr(getattr(forward, "__code__", None), "co_name", "") == "_fused_forward":
            return dict(inspect.getclosurevars(forward).nonlocals)
        forward = forward.previous if isinstance(forward, Forward) else getattr(forward, "__wrapped__", None)
    return {}


def take_over(model: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A forward pre-hook: the renamed call passes through TRL's forward, even if that was put on top of ours."""
    if not kwargs.get("fused_lm_head"):
        return args, kwargs
    settings = _trls_settings(model)
    missing = set(settings.get("outputs", ())) - set(TrlOutput.__annotations__) | ({"score_ids"} & kwargs.keys())
    if missing or "temperature" not in settings:
        need = ", ".join(sorted(missing)) or "a head that we do not know"
        raise ValueError(f"this TRL trainer needs {need} from the model; call fuse_head without labels=True")
    others = {key: value for key, value in kwargs.items() if key != "fused_lm_head"}
    return args, others | {"for_trl": True, "temperature": settings["temperature"]}
