"""LoRA through PEFT: adapters inside the model itself, and the weights that they stand for."""

import json
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe


class _NarrowingLinear(nn.Linear):
    """Keeps float32 weights, and computes in its input's dtype, as FSDP's mixed precision makes it do."""

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(input, self.weight.to(input.dtype))


def _use_compute_dtype(model: nn.Module) -> None:
    """PEFT would widen each layer's input to the adapters' float32 instead."""
    layer: Any
    for layer in model.modules():
        if hasattr(layer, "lora_A"):
            layer.cast_input_dtype_enabled = False
            for part in (*layer.lora_A.values(), *layer.lora_B.values()):
                part.__class__ = _NarrowingLinear


def _as_json(config: Any) -> dict[str, Any]:
    return json.loads(json.dumps(config.to_dict(), default=sorted))


def add_adapters(model: Any, recipe: Recipe) -> dict[str, Any]:
    """Freezes the model and adds float32 adapters, the same on every rank. Returns their `adapter_config.json`."""
    from peft import LoraConfig, get_peft_model

    head = model.get_output_embeddings()
    layers = {name: m for name, m in model.named_modules() if isinstance(m, (nn.Linear, Conv1D)) and m is not head}
    linear = {name.rpartition(".")[2] for name in layers}
    if not linear:
        raise UserError(f"{recipe.model} has no linear layers that can take adapters; pass --lora-rank 0")
    if unknown := set(recipe.lora_targets) - linear:
        raise UserError(
            f"lora_targets: {recipe.model} cannot take adapters on {', '.join(sorted(unknown))}; "
            f"choose from {', '.join(sorted(linear))}"
        )
    config = LoraConfig(
        target_modules=recipe.lora_targets or sorted(linear),
        r=recipe.lora_rank,
        lora_alpha=recipe.lora_alpha,
        task_type="CAUSAL_LM",
        fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in layers.values()),  # GPT-2's weights are transposed
    )
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(recipe.seed)
        get_peft_model(model, config)
    _use_compute_dtype(model)
    return _as_json(config)


def _load_adapters(model: Any, name: str, *, merge: bool) -> dict[str, Any] | None:
    """Saved ones, to be trained further; or merged, and then everything is trained and there is no config."""
    from peft import PeftModel

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*missing adapter keys")
            wrapped = PeftModel.from_pretrained(model, name, is_trainable=not merge, torch_device="cpu")
        if merge:
            wrapped.merge_and_unload().requires_grad_(True)
            return None
    except (OSError, ValueError, RuntimeError, AttributeError, UserWarning) as error:
        cause = " ".join(str(error).split())[:300]
        raise UserError(f"the adapter {name} does not fit its base ({cause}); check its adapter_config.json") from None
    _use_compute_dtype(model)
    return _as_json(wrapped.peft_config["default"])


def merged_weights(model: nn.Module, whole: Callable[[Tensor], Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Under the base model's own names. `whole` gathers one parameter."""
    for name, parameter in model.named_parameters():
        if ".lora_" in name:
            continue
        tensor, (owner, _, kind) = whole(parameter), name.partition(".base_layer.")
        if kind == "weight":
            layer: Any = model.get_submodule(owner)
            up, down = (whole(part["default"].weight) for part in (layer.lora_B, layer.lora_A))
            if layer.fan_in_fan_out:
                up, down = down.T, up.T
            tensor = tensor.addmm(up, down, alpha=layer.scaling["default"])
        yield name.replace(".base_layer.", "."), tensor
