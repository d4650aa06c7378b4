"""The models and the task. Their values mean nothing, and their sizes are what is measured."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, Qwen3Config

from lambertloss.sampling.weight_files import write_weights
from lambertloss.tools.plan.sizes import config_of
from lambertloss.tools.toy import tiny_model

LOGIT_SPREAD = 5.0  # a softmax about as peaked as a trained model's, so that the speed options act
# What a process holds with this one is its libraries.
TINY = {
    "hidden_size": 128,
    "intermediate_size": 128,
    "num_attention_heads": 8,
    "num_hidden_layers": 1,
    "vocab_size": 512,
}
SMALL = {
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_attention_heads": 8,
    "num_hidden_layers": 8,
    "tie_word_embeddings": True,
}


def _random_weights(config: Any) -> Iterator[tuple[str, Tensor]]:
    with torch.device("meta"):
        skeleton = AutoModelForCausalLM.from_config(config)
    generator = torch.Generator().manual_seed(0)
    for name, parameter in skeleton.named_parameters():
        weight = torch.ones(parameter.shape, dtype=torch.bfloat16)
        if weight.dim() == 2:
            weight.normal_(std=weight.shape[1] ** -0.5, generator=generator)
        yield name, weight * LOGIT_SPREAD if name == "model.norm.weight" else weight


def write_model(folder: Path, **changes: Any) -> Path:
    """Qwen3-8B with these changes to its config, a file at a time. A folder that is already whole is kept."""
    if not (folder / "config.json").exists():
        values = config_of("Qwen/Qwen3-8B").to_dict() | {"layer_types": None, "architectures": ["Qwen3ForCausalLM"]}
        config = Qwen3Config(**values | changes)
        write_weights(folder, _random_weights(config), adapter_config=None)
        tiny_model()[1].save_pretrained(folder)
        rows = ({"problem": f"{number} + {number} =", "answer": str(2 * number)} for number in range(1, 5))
        (folder / "problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        config.save_pretrained(folder)
    return folder


def reward(completion_ids: list[list[int]], **columns: object) -> list[float]:
    return [float(sum(tokens) % 5) for tokens in completion_ids]
