"""Weights under the names, and in the shapes, that an architecture's files have. Experts, for one, are apart there."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor
from transformers.core_model_loading import revert_weight_conversion

from lambertloss.errors import UserError


def layer_of(name: str) -> str:
    """Outside the layers, each weight is one of its own."""
    return re.sub(r"(\.\d+)\..*", r"\1", name)


def as_stored(skeleton: Any, weights: Iterable[tuple[str, Tensor]]) -> Iterator[tuple[str, Tensor]]:
    """A layer at a time, since a file may hold several of its weights as one. Each is checked against `skeleton`."""
    shapes = {name: tensor.shape for name, tensor in skeleton.state_dict().items()}
    for _, layer in itertools.groupby(weights, key=lambda pair: layer_of(pair[0])):
        tensors = dict(layer)
        if wrong := [name for name, tensor in tensors.items() if tensor.shape != shapes.get(name)]:
            raise UserError(
                f"{type(skeleton).__name__} has no weight with the name and shape of {wrong[0]}; train with "
                "--lora-rank and --export adapter"
            )
        yield from revert_weight_conversion(skeleton, tensors).items()
