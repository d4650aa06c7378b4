"""LoRA through PEFT: adapters inside the model itself, and the weights that they stand for."""

import copy
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.layers import text_modules

log = logging.getLogger(__name__)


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


def _is_linear(layer: nn.Module) -> bool:
    """Some routers and grouped layers only borrow the class."""
    is_known = type(layer).__name__ in ("FalconLinear", "Linear4bit", "Linear8bitLt")
    return is_known or type(layer).forward in (nn.Linear.forward, Conv1D.forward)


def _linear_layers(model: Any) -> dict[str, nn.Module]:
    """Of the text's body. Mamba's kernels read the weights of a mixer's out_proj themselves, past any adapter."""
    text, modules = text_modules(model) - {model.get_output_embeddings()}, dict(model.named_modules())
    unseen = {f"{name}.out_proj" for name, m in modules.items() if "Mixer" in type(m).__name__ and hasattr(m, "A_log")}
    return {name: m for name, m in modules.items() if _is_linear(m) and m in text and name not in unseen}


def _expert_weights(model: Any) -> set[str]:
    """transformers stacks a layer's experts in one parameter. These are the ends of their names."""
    text = text_modules(model)
    return {
        f"{owner.rpartition('.')[2]}.{name}"
        for owner, module in model.named_modules()
        if module in text and "Experts" in type(module).__name__
        for name, parameter in module.named_parameters(recurse=False)
        if parameter.dim() == 3
    }


def add_adapters(model: Any, recipe: Recipe) -> dict[str, Any]:
    """Freezes the model and adds float32 adapters, the same on every rank. Returns their `adapter_config.json`."""
    from peft import LoraConfig, get_peft_model

    layers, experts = _linear_layers(model), _expert_weights(model)
    linear = {name.rpartition(".")[2] for name in layers}
    if not linear:
        raise UserError(f"{recipe.model} has no linear layers that can take adapters; pass --lora-rank 0")
    choices = linear | {name.rpartition(".")[2] for name in experts}
    if unknown := set(recipe.lora_targets) - choices:
        raise UserError(
            f"lora_targets: {recipe.model} cannot take adapters on {', '.join(sorted(unknown))}; "
            f"choose from {', '.join(sorted(choices))}"
        )
    chosen = set(recipe.lora_targets) or choices
    if {"gate_proj", "up_proj"} <= chosen:
        chosen |= {"gate_up_proj"}  # as experts hold the two
    targets = {name for name in layers if name.rpartition(".")[2] in chosen}
    parameters = sorted(name for name in experts if name.rpartition(".")[2] in chosen)
    if parameters and recipe.sampler != "transformers":
        if not targets:
            raise UserError("lora_targets names only experts, whose adapters vLLM is not sent; add a linear layer")
        log.warning("%s: vLLM is sent no adapters of experts, so only the other layers get them", recipe.model)
        parameters = []
    # PEFT would extend a short name to experts, and to any other module that has it.
    is_plain = not experts and targets == {
        name for name, _ in model.named_modules() if name.rpartition(".")[2] in chosen
    }
    # Two matrices that are held as one get two adapters' worth, as PEFT gives them.
    doubled = [rf".*\.{re.escape(name)}" for name in parameters if name.endswith("gate_up_proj")]
    config = LoraConfig(
        target_modules=sorted(chosen & linear if is_plain else targets),
        target_parameters=parameters or None,
        rank_pattern=dict.fromkeys(doubled, 2 * recipe.lora_rank),
        alpha_pattern=dict.fromkeys(doubled, 2 * recipe.lora_alpha),
        r=recipe.lora_rank,
        lora_alpha=recipe.lora_alpha,
        task_type="CAUSAL_LM",
        fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in layers.values()),  # GPT-2's weights are transposed
    )
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(recipe.seed)
        try:
            get_peft_model(model, config)
        except ValueError as error:
            raise UserError(
                f"PEFT refuses these adapters ({str(error).splitlines()[0][:300]}); name others in --lora-targets"
            ) from None
    _use_compute_dtype(model)
    return _as_json(config)


def load_adapters(model: Any, name: str, *, merge: bool) -> dict[str, Any] | None:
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


def base_name(name: str) -> str:
    """Of a parameter or a buffer, as it was before PEFT wrapped its layer."""
    return name.replace(".base_layer", "")


def base_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    return {base_name(name): parameter for name, parameter in model.named_parameters() if ".lora_" not in name}


def _change_of(layer: Any, whole: Callable[[Tensor], Tensor]) -> Tensor:
    """What a layer's adapter adds to its weight, by PEFT's own formula, which needs the factors unsharded."""
    gathered = copy.copy(layer)
    for factor in ("lora_A", "lora_B"):
        vars(gathered)[factor] = {
            "default": SimpleNamespace(weight=whole(getattr(layer, factor)["default"].weight).float())
        }
    return gathered.get_delta_weight("default")


def merged_weights(model: nn.Module, whole: Callable[[Tensor], Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Those of `base_parameters`, in its order. `whole` gathers one parameter."""
    layers: list[Any] = [layer for layer in model.modules() if hasattr(layer, "lora_A")]
    # A layer of experts has one wrapper for each of its parameters.
    adapters = {
        id(getattr(layer.get_base_layer(), getattr(layer, "parameter_name", "weight"))): layer for layer in layers
    }

    def merged(parameter: Tensor) -> Tensor:
        tensor = whole(parameter)
        if layer := adapters.get(id(parameter)):
            return _change_of(layer, whole).to(tensor.device, torch.float32).add_(tensor).to(tensor.dtype)
        return tensor

    for name, parameter in base_parameters(model).items():
        yield name, merged(parameter)
