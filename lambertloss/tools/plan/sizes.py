"""What can be counted from a model's config: its weights, and its cache."""

import copy
from typing import Any, NamedTuple

import torch
from torch import nn
from transformers import AutoConfig, Qwen3Config
from transformers.pytorch_utils import Conv1D

from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.architectures import loader_of, own_attention, why_not_packed
from lambertloss.trainer.model.attention import PACKED_SDPA
from lambertloss.trainer.model.layers import decoder_layers, freeze_towers
from lambertloss.trainer.model.loading import load_pretrained
from lambertloss.trainer.model.lora import add_adapters

# The shipped recipes' models, so that they can be planned offline: hidden size, MLP size, layers, heads, tied head.
QWEN3_SIZES = {"Qwen/Qwen3-8B": (4096, 12_288, 36, 32, False), "Qwen/Qwen3-0.6B": (1024, 3072, 28, 16, True)}


def config_of(name: str) -> Any:
    if name not in QWEN3_SIZES:
        return load_pretrained(AutoConfig, name)
    keys = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "tie_word_embeddings")
    return Qwen3Config(
        **dict(zip(keys, QWEN3_SIZES[name], strict=True)),
        num_key_value_heads=8,
        head_dim=128,
        vocab_size=151_936,
        max_position_embeddings=40_960,
        dtype=torch.bfloat16,
    )


def empty_model(recipe: Recipe, config: Any, dtype: torch.dtype) -> Any:
    """With its adapters, unquantised, on the meta device."""
    config = copy.deepcopy(config)
    vars(config).pop("quantization_config", None)
    config.pad_token_id = None  # GPT-2 would look for it among the ids, and fake tensors have no values
    with torch.device("meta"):
        attention = own_attention(config) if why_not_packed(config, has_flash_attn=False) else PACKED_SDPA
        model = loader_of(config).from_config(config, dtype=dtype, attn_implementation=attention)
        freeze_towers(model)
        if recipe.lora_rank:
            add_adapters(model, recipe)
    return model


class Counts(NamedTuple):
    """Of numbers, not of bytes."""

    total: int
    trained: int
    linear: int  # the frozen matrices that can be quantised
    root: int  # outside the layers: the embeddings and the head
    layer: int  # the largest
    largest: int  # parameter
    largest_trained: int
    largest_linear: int
    cached_per_token: int


def _cached_per_token(text: Any) -> int:
    """Keys and values. A recurrent layer's state does not grow, and is left out."""
    kinds = getattr(text, "layer_types", None) or ["attention"] * text.num_hidden_layers
    configs = text.per_layer_config if getattr(text, "is_heterogeneous", False) else [text] * len(kinds)
    total = 0
    for kind, own in zip(kinds, configs, strict=False):
        if "attention" in kind and kind != "linear_attention" and (heads := getattr(own, "num_attention_heads", 0)):
            head_size = getattr(own, "head_dim", None) or own.hidden_size // heads
            total += 2 * (getattr(own, "num_key_value_heads", None) or heads) * head_size
    return max(total, 1)


def count(model: Any) -> Counts:
    sizes = [parameter.numel() for parameter in model.parameters()]
    trained = [parameter.numel() for parameter in model.parameters() if parameter.requires_grad]
    layers = [sum(parameter.numel() for parameter in layer.parameters()) for layer in decoder_layers(model)]
    linear = [
        module.weight.numel()
        for module in model.modules()
        if isinstance(module, (nn.Linear, Conv1D)) and module is not model.get_output_embeddings()
        if not module.weight.requires_grad
    ]
    return Counts(
        total=sum(sizes),
        trained=sum(trained),
        linear=sum(linear),
        root=sum(sizes) - sum(layers),
        layer=max(layers, default=0),
        largest=max(sizes),
        largest_trained=max(trained, default=0),
        largest_linear=max(linear, default=0),
        cached_per_token=_cached_per_token(model.config.get_text_config()),
    )
