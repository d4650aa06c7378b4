"""A model's layers: which they are, which are trained, and how they are set up for that."""

import functools
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe


def text_modules(model: Any) -> set[nn.Module]:
    """Those that text passes through: all but a multimodal model's towers."""
    if model.config.get_text_config() is model.config:
        return set(model.modules())
    parts = (model.get_decoder(), model.get_input_embeddings(), model.get_output_embeddings())
    return {module for part in parts if part is not None for module in part.modules()}


def freeze_towers(model: Any) -> None:
    used = {parameter for module in text_modules(model) for parameter in module.parameters(recurse=False)}
    for parameter in model.parameters():
        parameter.requires_grad_(parameter.requires_grad and parameter in used)


def decoder_layers(model: Any) -> list[nn.Module]:
    named, text = model._no_split_modules or (), text_modules(model)
    stacks = [module for module in model.modules() if isinstance(module, nn.ModuleList) and module in text]
    inside = dict.fromkeys(layer for stack in stacks for layer in stack)
    marked = [
        layer for layer in inside if isinstance(layer, GradientCheckpointingLayer) or type(layer).__name__ in named
    ]
    return marked or [layer for stack in stacks[:1] for layer in stack]


def _fuse_activations(model: nn.Module) -> None:
    """GPT-2 and its kin spell GELU's tanh form out in eight passes over their widest tensor, and keep four."""
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            if type(child).__name__ == "NewGELUActivation":
                setattr(parent, name, nn.GELU(approximate="tanh"))


def _checkpointed(layer: nn.Module, *args: Any, **kwargs: Any) -> Any:
    forward = functools.partial(type(layer).forward, layer, **kwargs)
    return checkpoint(forward, *args, use_reentrant=False) if torch.is_grad_enabled() else forward(*args)


def prepare_for_training(model: Any, recipe: Recipe) -> None:
    _fuse_activations(model)
    model.eval()  # no dropout: a log-ratio must be 0 while the weights have not moved
    if not recipe.activation_checkpointing:
        return
    if not (layers := decoder_layers(model)):
        raise UserError(f"{recipe.model} names no layers to recompute; pass --activation-checkpointing false")
    for layer in layers:  # transformers' own switch needs a layer in training mode, and so would bring its dropout
        vars(layer)["forward"] = functools.partial(_checkpointed, layer)
