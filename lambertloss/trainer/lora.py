"""LoRA through PEFT: adapters inside the model itself, and the weights that they stand for."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe


def add_adapters(model: Any, recipe: Recipe) -> dict[str, Any]:
    """Freezes the model and adds float32 adapters, the same on every rank. Returns their `adapter_config.json`."""
    from peft import LoraConfig, get_peft_model

    head = model.get_output_embeddings()
    linear = {
        name.rpartition(".")[2] for name, m in model.named_modules() if isinstance(m, nn.Linear) and m is not head
    }
    if not linear or (unknown := set(recipe.lora_targets) - linear):
        wrong = ", ".join(sorted(unknown)) if linear else "its layers"
        raise UserError(
            f"lora_targets: {recipe.model} cannot take adapters on {wrong}; choose from {', '.join(sorted(linear))}"
        )
    settings = {"r": recipe.lora_rank, "lora_alpha": recipe.lora_alpha, "task_type": "CAUSAL_LM"}
    config = LoraConfig(target_modules=recipe.lora_targets or sorted(linear), **settings)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(recipe.seed)
        get_peft_model(model, config)
    return json.loads(json.dumps(config.to_dict(), default=sorted))


def merged_weights(model: nn.Module, whole: Callable[[Tensor], Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Under the base model's own names. `whole` gathers one parameter."""
    for name, parameter in model.named_parameters():
        if ".lora_" in name:
            continue
        tensor, (owner, _, kind) = whole(parameter), name.partition(".base_layer.")
        if kind == "weight":
            layer: Any = model.get_submodule(owner)
            up, down = (whole(part["default"].weight) for part in (layer.lora_B, layer.lora_A))
            tensor = tensor.addmm(up, down, alpha=layer.scaling["default"])
        yield name.replace(".base_layer.", "."), tensor
