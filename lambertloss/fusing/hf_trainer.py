"""What `transformers.Trainer` must do differently for a fused model. For any other, these wrappers change nothing."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import Trainer
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.trainer_pt_utils import LabelSmoother

from lambertloss.fusing.forwards import unwrapped
from lambertloss.fusing.labels import per_item
from lambertloss.fusing.settings import OPTIONS, settings_of
from lambertloss.fusing.trl_calls import head_of_trainer, take_over_unasked
from lambertloss.fusing.trl_distillation import is_distillation, is_gkd

_KEYWORDS = {"targets", "support", *OPTIONS}  # that a fused model takes, and a plain one does not


def _fuses_labels(trainer: Any) -> bool:
    return (settings := settings_of(trainer.model)) is not None and settings.labels


def _datasets_own(trainer: Any) -> set[str]:
    """The stock loss is made from labels, so under it a column that has one of our names is not meant for us."""
    if settings_of(trainer.model) is None or type(trainer).compute_loss is not Trainer.compute_loss:
        return set()
    if trainer.compute_loss_func and not _fuses_labels(trainer):  # it may be given our `TokenStats`
        return set()
    return _KEYWORDS - set(trainer.label_names)


def _without_own_columns(trainer: Any, inputs: Any) -> Any:
    if not (found := [name for name in _datasets_own(trainer) if name in inputs]):
        return inputs
    warnings.warn(
        f"the batches' {', '.join(sorted(found))} is left out of the loss, as it is for a plain model. To give it to "
        "the fused head, call the model in a compute_loss of your own",
        stacklevel=1,
    )
    return {name: value for name, value in inputs.items() if name not in found}


def _smoothing_obstacle(trainer: Any) -> str | None:
    model = unwrapped(trainer.model)
    is_causal = model._get_name() in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
    if type(trainer.label_smoother) is not LabelSmoother or trainer.label_smoother.ignore_index != -100:
        return "it has a label smoother of its own"
    if settings_of(model).transform.softcap is not None:
        return "label smoothing under a softcap needs all the logits"
    if is_causal == bool(getattr(model.config, "is_encoder_decoder", False)):
        return "its label smoothing shifts this model's labels in another way than the model does"
    return None


def _mean_loss(outputs: dict[str, Tensor], labels: Tensor, num_items_in_batch: Any = None, **_: Any) -> Tensor:
    """In the label smoother's place. Under DataParallel there is a total for each replica."""
    items = outputs["count"].sum() if num_items_in_batch is None else num_items_in_batch
    return per_item(outputs["total"].sum(), items)


def compute_loss(stock: Callable[..., Any], trainer: Any, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
    smoother, inputs = trainer.label_smoother, _without_own_columns(trainer, inputs)
    if smoother is None or trainer.compute_loss_func or "labels" not in inputs or not _fuses_labels(trainer):
        return stock(trainer, model, inputs, *args, **kwargs)
    inputs = dict(inputs)
    loss_only = inputs.pop("skip_logits", False)
    wants_outputs = args[0] if args else kwargs.get("return_outputs", False)
    if (wants_outputs and not loss_only) or _smoothing_obstacle(trainer):
        return stock(trainer, model, inputs, *args, **kwargs)
    trainer.label_smoother = _mean_loss
    try:
        return stock(trainer, model, inputs | {"_smoothing": (inputs["labels"], smoother.epsilon)}, *args, **kwargs)
    finally:
        trainer.label_smoother = smoother


def prediction_step(
    stock: Callable[..., Any], trainer: Any, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kw: Any
) -> Any:
    if _fuses_labels(trainer):
        take_over_unasked(trainer)
    inputs = _without_own_columns(trainer, inputs)
    has_own_loss = type(trainer).compute_loss is not Trainer.compute_loss or trainer.compute_loss_func
    if prediction_loss_only and "labels" in inputs and _fuses_labels(trainer) and not has_own_loss:
        inputs = {**inputs, "skip_logits": True}
    return stock(trainer, model, inputs, prediction_loss_only, *args, **kw)


def _why_not_fused(trainer: Any) -> str:
    if trainer.compute_loss_func:
        return "its compute_loss_func takes all the logits. Call lambertloss.cross_entropy in compute_loss instead"
    if is_distillation(trainer) or is_gkd(trainer):
        return "it makes TRL's own divergence. Pass the trainer to use_fused_kernels"
    if head_of_trainer(trainer) and not trainer.label_smoother:
        return "it calls TRL's own head. Pass the trainer to use_fused_kernels"
    if type(trainer).compute_loss is not Trainer.compute_loss:
        reason = "its label smoothing" if trainer.label_smoother else "its own compute_loss"
        return f"{reason} takes the logits or the hidden states, and asks the model for no fused result"
    if not _fuses_labels(trainer):
        return "it passes labels. Call fuse_head with labels=True"
    return (trainer.label_smoother and _smoothing_obstacle(trainer)) or "its batches have no labels"


def training_step(stock: Callable[..., Any], trainer: Any, *args: Any, **kwargs: Any) -> Any:
    if (settings := settings_of(trainer.model)) is None:
        return stock(trainer, *args, **kwargs)
    if settings.labels:
        take_over_unasked(trainer)
    before = settings.trained_calls
    loss = stock(trainer, *args, **kwargs)
    if settings.trained_calls == before and not settings.warned:
        settings.warned = True
        name = type(trainer).__name__
        warnings.warn(
            f"{name}'s loss is not fused, so lambertloss saves nothing: {_why_not_fused(trainer)}", stacklevel=1
        )
    return loss


def _set_signature_columns_if_needed(stock: Callable[..., Any], trainer: Any) -> None:
    stock(trainer)
    if dropped := _datasets_own(trainer):
        trainer._signature_columns = [name for name in trainer._signature_columns if name not in dropped]


def _as_method(wrapper: Callable[..., Any], stock: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(stock)
    def method(trainer: Any, *args: Any, **kwargs: Any) -> Any:
        return wrapper(stock, trainer, *args, **kwargs)

    return method


@functools.cache
def wrap_trainer() -> None:
    for wrapper in (compute_loss, prediction_step, training_step, _set_signature_columns_if_needed):
        setattr(Trainer, wrapper.__name__, _as_method(wrapper, getattr(Trainer, wrapper.__name__)))
