"""A frozen base in 4 or 8 bits, through bitsandbytes; and folders that are quantised already."""

import importlib.util
import logging
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import BitsAndBytesConfig, FineGrainedFP8Config, Mxfp4Config
from transformers.pytorch_utils import Conv1D

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.architectures import has_experts

log = logging.getLogger(__name__)
# On import, it asks for an optional package whose kernel has no backward pass.
logging.getLogger("bitsandbytes.backends.cpu.ops").setLevel(logging.ERROR)

# Of a stored weight, with its scales.
BYTES_A_WEIGHT = {"nf4": 0.5 + 1 / 64 + 4 / (64 * 256), "fp4": 0.5 + 1 / 64 + 4 / (64 * 256), "int8": 1.0}
# No gradient passes through their kernels, but transformers can unpack them while it loads.
_UNPACKED = {"fp8": FineGrainedFP8Config, "mxfp4": Mxfp4Config}


def stored_format(config: Any) -> str:
    """Of a model's folder: "none", one of BYTES_A_WEIGHT, or the name of another method."""
    stored = getattr(config, "quantization_config", None) or {}
    stored = stored if isinstance(stored, dict) else stored.to_dict()
    if stored.get("load_in_4bit"):
        return stored.get("bnb_4bit_quant_type", "fp4")
    return "int8" if stored.get("load_in_8bit") else stored.get("quant_method", "none")


def held_format(recipe: Recipe, config: Any) -> str:
    """Of the base in the trainer: "none" or one of BYTES_A_WEIGHT."""
    return stored if (stored := stored_format(config)) in BYTES_A_WEIGHT else recipe.quantize


def _check_vllm(recipe: Recipe, config: Any) -> None:
    """It must hold the weights that the trainer scores with."""
    stored, remedy = stored_format(config), "or pass --sampler transformers"
    if stored in _UNPACKED and not recipe.lora_rank:
        raise UserError(
            f"vLLM holds {recipe.model} in {stored}, and cannot take new weights; set --lora-rank, {remedy}"
        )
    if stored == "none" and recipe.quantize == "int8":
        raise UserError(
            f"vLLM cannot quantise to int8 while it loads, so it would sample from other weights; choose nf4, give "
            f"a folder that was saved in 8 bits, {remedy}"
        )
    if stored == "none" and recipe.quantize != "none" and has_experts(config):
        raise UserError(
            f"vLLM would quantise the experts of {recipe.model}, and the trainer would not; "
            f"pass --quantize none, {remedy}"
        )


def check_quantization(recipe: Recipe, config: Any, *, trainable: bool) -> None:
    """Before anything loads."""
    stored, held = stored_format(config), held_format(recipe, config)
    if stored not in ("none", *BYTES_A_WEIGHT, *_UNPACKED):
        raise UserError(
            f"{recipe.model} is quantised with {stored}, which the trainer cannot read; give the unquantised model, "
            "with --quantize nf4 if memory is short"
        )
    if stored != "none" and recipe.quantize not in ("none", stored):
        raise UserError(f"{recipe.model} is quantised already, in {stored}; leave out --quantize {recipe.quantize}")
    if recipe.sampler != "transformers":
        _check_vllm(recipe, config)
    if held == "none":
        return
    if trainable and not recipe.lora_rank:
        raise UserError(f"a base in {held} is frozen, so it needs adapters; set --lora-rank, or train it unquantised")
    if recipe.cpu_offload:
        raise UserError(f"a base in {held} is not sharded, so it cannot be offloaded; pass --cpu-offload false")
    if importlib.util.find_spec("bitsandbytes") is None:
        raise UserError(f"a base in {held} needs bitsandbytes: pip install bitsandbytes")


def loading_options(recipe: Recipe, config: Any, device: torch.device) -> dict[str, Any]:
    """For `from_pretrained`. Both rounds of NF4 are those that vLLM makes of the same files."""
    if (stored := stored_format(config)) in _UNPACKED:
        log.info("%s is stored in %s, and is unpacked for training", recipe.model, stored)
        return {"quantization_config": _UNPACKED[stored](dequantize=True)}
    if held_format(recipe, config) == "none":
        return {}
    if has_experts(config):
        log.warning("%s: only linear layers are quantised, and so its experts are not", recipe.model)
    options: dict[str, Any] = {"device_map": {"": device}, "dtype": "auto"}
    if stored == "none" and recipe.quantize == "nf4":
        four_bits = {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
        options["quantization_config"] = BitsAndBytesConfig(**four_bits)
    elif stored == "none":
        options["quantization_config"] = BitsAndBytesConfig(load_in_8bit=True)
    return options


def is_packed(parameter: Tensor) -> bool:
    return type(parameter).__name__ in ("Params4bit", "Int8Params")


def unpacked(parameter: Any, dtype: torch.dtype) -> Tensor:
    """The [outputs, inputs] matrix that a packed parameter stands for."""
    if parameter.dtype == torch.int8:
        return (parameter.data * (parameter.SCB.to(parameter.device)[:, None] / 127)).to(dtype)
    from bitsandbytes.functional import dequantize_4bit

    return dequantize_4bit(parameter.data, parameter.quant_state).to(dtype)


class _Int8Product(torch.autograd.Function):
    """bitsandbytes' own also rounds the inputs, and holds on to them in spite of activation checkpointing."""

    @staticmethod
    def forward(ctx: Any, input: Tensor, layer: Any) -> Tensor:
        ctx.layer = layer
        return F.linear(input, unpacked(layer.weight, input.dtype), layer.bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient @ unpacked(ctx.layer.weight, gradient.dtype), None


def prepare_packed_layers(model: nn.Module, dtype: torch.dtype) -> None:
    """So that each computes in `dtype` with the matrix of `unpacked`, with or without a gradient."""
    layers: list[Any] = [layer for layer in model.modules() if any(map(is_packed, layer.parameters(recurse=False)))]
    for layer in layers:
        if layer.weight.dtype == torch.int8:
            layer.forward = lambda input, layer=layer: _Int8Product.apply(input, layer)
        else:
            layer.compute_dtype = layer.weight.quant_state.dtype = dtype
            layer.support_avx512bf16_for_cpu = False  # it would repack the weight for a kernel with no backward pass
    for parameter in model.parameters() if layers else ():
        if parameter.is_cpu and not is_packed(parameter):
            parameter.data = parameter.data.clone()  # or the unquantised files would stay mapped


def transposed_weights(model: nn.Module) -> set[str]:
    """The packed layers that GPT-2 and its kin store as [inputs, outputs]."""
    names = (name for name, layer in model.named_modules() if getattr(layer, "source_cls", None) is Conv1D)
    return {f"{name.removesuffix('.base_layer')}.weight" for name in names}
