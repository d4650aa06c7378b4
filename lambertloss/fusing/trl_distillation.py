"""TRL's two distillation trainers, with our divergence in place of theirs."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lambertloss.fusing.forwards import unwrapped
from lambertloss.fusing.labels import IGNORED, per_item, shifted
from lambertloss.fusing.settings import settings_of
from lambertloss.fusing.teaching import teacher_head
from lambertloss.head.divergence import token_divergence
from lambertloss.head.vocab_parallel import is_dtensor

_DISTILLATION = "trl.trainer.distillation_trainer"
_GKD = "trl.experimental.gkd.gkd_trainer"


def _kind_of(beta: float) -> dict[str, Any]:
    """TRL's `beta` is the teacher's share of a JSD, except at its two ends."""
    if beta in (0, 1):
        return {"kind": "reverse_kl" if beta else "forward_kl"}
    return {"kind": "jsd", "teacher_share": beta}


def is_distillation(trainer: Any) -> bool:
    """With a teacher of its own: a subclass that asks a server has none."""
    module = sys.modules.get(_DISTILLATION)
    return module is not None and isinstance(trainer, module.DistillationTrainer) and bool(trainer.teacher_models)


def is_gkd(trainer: Any) -> bool:
    return (module := sys.modules.get(_GKD)) is not None and isinstance(trainer, module.GKDTrainer)


def _gathered(part: Any, like: Tensor) -> Any:
    return part.full_tensor().to(like.dtype) if is_dtensor(part) else part


def _divergence_loss(
    options: dict[str, Any],
    hidden: Tensor,
    teacher_hidden: Tensor,
    weight: Tensor,
    teacher_weight: Tensor,
    mask: Tensor,
    beta: float,
    *,
    num_items_in_batch: Tensor | int,
    student_lm_head_bias: Tensor | None,
    teacher_lm_head_bias: Tensor | None,
    student_logit_scale: float,
    teacher_logit_scale: float,
    student_final_logit_softcapping: float | None,
    teacher_final_logit_softcapping: float | None,
    temperature: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """After `options`, it is called as TRL's `_chunked_divergence_loss` is: the loss, the entropies' sum, the count."""
    divergence, entropy = token_divergence(
        hidden,
        _gathered(weight, hidden),
        teacher_hidden,
        _gathered(teacher_weight, teacher_hidden),
        mask=mask != 0,
        temperature=temperature,
        bias=_gathered(student_lm_head_bias, hidden),
        logit_scale=student_logit_scale,
        softcap=student_final_logit_softcapping,
        teacher_bias=_gathered(teacher_lm_head_bias, teacher_hidden),
        teacher_logit_scale=teacher_logit_scale,
        teacher_softcap=teacher_final_logit_softcapping,
        **_kind_of(beta),
        **options,
    )
    return per_item(divergence.sum(), num_items_in_batch), entropy.detach().sum(), mask.count_nonzero()


def take_over_distillation(trainer: Any, options: dict[str, Any]) -> None:
    """It makes its loss from the hidden states, in one function. Ours stands in while this trainer's loss is made."""
    if (plugin := trainer.args.deepspeed_plugin) is not None and plugin.zero_stage == 3:
        raise ValueError("under ZeRO-3, DistillationTrainer's loss gathers the heads itself; use FSDP or ZeRO-2")
    module: Any = sys.modules[_DISTILLATION]

    def compute_loss(*args: Any, **kwargs: Any) -> Any:
        if settings := settings_of(unwrapped(trainer.model)):
            settings.trained_calls += 1
        stock = module._chunked_divergence_loss
        module._chunked_divergence_loss = functools.partial(_divergence_loss, options)
        try:
            return type(trainer).compute_loss(trainer, *args, **kwargs)
        finally:
            module._chunked_divergence_loss = stock

    trainer.compute_loss = compute_loss


def _gkd_loss(
    trainer: Any, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
) -> Any:
    if return_outputs:  # the logits, for compute_metrics or predict
        return type(trainer).compute_loss(trainer, model, inputs, True, num_items_in_batch)
    tokens = {name: inputs[name] for name in ("input_ids", "attention_mask")}
    mask = shifted(inputs["labels"], IGNORED) != IGNORED
    teacher = teacher_head(trainer.teacher_model.eval(), **tokens)
    # Its temperature is only for sampling.
    divergence, _ = model(**tokens, teacher=teacher, mask=mask, temperature=1.0, **_kind_of(trainer.beta))
    return per_item(divergence.sum(), mask.sum().clamp(min=1) if num_items_in_batch is None else num_items_in_batch)


def take_over_gkd(trainer: Any, fuse: Callable[[Any], Any]) -> None:
    """It makes its loss from all the logits, so both its models are fused, and its loss is ours."""
    stock = sys.modules[_GKD].GKDTrainer
    for name in ("compute_loss", "generalized_jsd_loss"):
        if getattr(type(trainer), name) is not getattr(stock, name):
            raise TypeError(
                f"{type(trainer).__name__} has a {name} of its own, which the fused loss would replace; in it, call "
                "the model with teacher=teacher_head(...)"
            )
    for model in (trainer.model, trainer.teacher_model):
        fuse(trainer.accelerator.unwrap_model(model))
    trainer.compute_loss = functools.partial(_gkd_loss, trainer)
