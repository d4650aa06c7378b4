"""Models that only run forward beside the one in training: a teacher, and the starting model of `kl_weight`."""

from typing import NamedTuple

import torch

from lambertloss.tools.plan.activations import traced_peak
from lambertloss.tools.plan.sizes import QWEN3_SIZES, config_of, count, empty_model
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.attention import PACKED_SDPA
from lambertloss.trainer.model.model_files import locate
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.quantization import BYTES_A_WEIGHT, held_format
from lambertloss.trainer.model.teacher import frozen_recipe


class SecondModel(NamedTuple):
    """In bytes."""

    packed: int  # its quantised weights, which every rank holds whole
    plain: int  # the others, which are sharded
    activations: int  # of a forward pass
    gathered: int  # FSDP's buffers in that pass
    head: int
    hidden_a_token: int


def measure(recipe: Recipe, name: str, dtype: torch.dtype, pairs: list[Pair]) -> SecondModel:
    config = config_of(name if name in QWEN3_SIZES else locate(name).base)
    recipe, size = frozen_recipe(recipe, model=name), dtype.itemsize
    model = empty_model(recipe, config, dtype)
    is_packed = model.config._attn_implementation == PACKED_SDPA
    activations = traced_peak(model, recipe, pairs if is_packed else pairs[:1], backward=False)
    counts, held = count(model.requires_grad_(False)), held_format(recipe, config)
    packed = 0 if held == "none" else counts.linear
    head = model.get_output_embeddings().weight
    return SecondModel(
        packed=int(packed * BYTES_A_WEIGHT.get(held, 0)),
        plain=size * (counts.total - packed),
        activations=activations,
        gathered=size * (counts.root + 3 * counts.layer),
        head=size * head.numel(),
        hidden_a_token=size * head.shape[1],
    )
