"""A search for the mildest settings with which a recipe fits."""

import math
from collections.abc import Iterator
from typing import Any

from lambertloss.errors import UserError
from lambertloss.tools.plan.phases import Footprint, reserve_of

Changes = dict[str, Any]
_LORA_RANK = 32
_SHORTEST = 64  # completions are not cut below this


def _changed(start: Footprint, changes: Changes) -> Footprint:
    return Footprint(start.recipe.model_copy(update=changes), start.config, start.machine)


def _fitting(start: Footprint, changes: Changes) -> Changes | None:
    """These, with as much for vLLM as there is room for, if the recipe then fits."""
    gpu_bytes = start.machine.gpu_bytes
    room = gpu_bytes - reserve_of(gpu_bytes)
    try:
        footprint = _changed(start, changes)
    except UserError:  # they cannot go together
        return None
    if start.recipe.sampler == "vllm" and (footprint.sampling() > room or not footprint.has_cache_for_one):
        changes = changes | {"vllm_memory": math.floor(100 * (room - footprint.beside_sampler) / gpu_bytes) / 100}
        footprint = _changed(start, changes)
    # Those that need no trace come first.
    phases = (footprint.export, footprint.sync, footprint.sampling, footprint.training, footprint.scoring)
    return changes if footprint.has_cache_for_one and all(phase() <= room for phase in phases) else None


def _halves(key: str, value: int, least: int) -> Iterator[Changes]:
    while value > least:
        value = max(value // 2, least)
        yield {key: value}


def _remedies(start: Footprint) -> Iterator[Changes]:
    """First those that cost only time, and then those that change what is learned."""
    recipe = start.recipe
    yield {}
    yield {"hold_mib": 0}
    yield {"offload_optimizer": True}
    yield {"offload_weights": True}
    yield {"activation_checkpointing": True}
    yield from _halves(
        "micro_batch_tokens", min(recipe.micro_batch_tokens, start.pass_tokens), start.longest.length + 1
    )
    yield from _halves(
        "sampler_batch",
        recipe.sampler_batch,
        recipe.group_size if recipe.sampler == "transformers" else recipe.sampler_batch,
    )
    yield {"export": "base" if recipe.export == "float32" else recipe.export}
    if not recipe.lora_rank:
        yield {"cpu_offload": True}
        yield {"cpu_offload": False, "lora_rank": _LORA_RANK}
    if start.unpacking == 0 or recipe.quantize == "int8":
        yield {"cpu_offload": False, "quantize": "nf4"}
    for shorter in _halves("max_new_tokens", recipe.max_new_tokens, _SHORTEST):
        yield shorter | {"micro_batch_tokens": shorter["max_new_tokens"] + len(start.longest.prompt)}


def find_settings(start: Footprint) -> Changes | None:
    """None if nothing helps. Each change that is returned is needed."""
    changes: Changes = {}
    for remedy in _remedies(start):
        changes = {key: value for key, value in (changes | remedy).items() if getattr(start.recipe, key) != value}
        if (found := _fitting(start, changes)) is not None:
            break
    else:
        return None
    for key in list(changes):
        fewer = {other: value for other, value in changes.items() if other != key}
        if (also := _fitting(start, fewer)) is not None:
            changes, found = fewer, also
    return found
