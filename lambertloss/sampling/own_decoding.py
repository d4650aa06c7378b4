"""Decoding through a model's own attention and cache. The prompts have one length, so nothing is padded."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, LogitsProcessorList, StoppingCriteriaList

from lambertloss.sampling.draws import Draws


def rope_switch(config: Any) -> tuple[str, int] | None:
    """Of rotary embeddings that all change once the input passes some length: their kind, and that length."""
    text = config.get_text_config()
    rope = getattr(text, "rope_parameters", None) or {}
    for own in (rope, *(value for value in rope.values() if isinstance(value, dict))):  # or one for each kind of layer
        if own.get("rope_type") == "longrope":
            return "longrope", own.get("original_max_position_embeddings") or text.max_position_embeddings
        if own.get("rope_type") == "dynamic":
            return "dynamic", text.max_position_embeddings
    return None


def _cache_lasts(config: Any, length: int) -> float:
    """For how many tokens, after an input of this length."""
    kind, switch = rope_switch(config) or ("", 0)
    if length <= switch:
        return switch - length + 1
    return 1 if kind == "dynamic" else math.inf


def _generate(model: Any, ids: Tensor, draws: Draws, active: list[int], count: int) -> None:
    """`generate` knows each model's cache. It is greedy here, and is shown only the tokens that we drew."""

    def force(ids: Tensor, logits: Tensor) -> Tensor:
        going = [row for row, index in enumerate(active) if draws.goes_on[index]]
        tokens = ids[:, -1:].clone()  # any will do for those that have ended
        tokens[going] = draws.take([active[row] for row in going], logits[going])
        return torch.zeros_like(logits).scatter_(1, tokens, 1)

    def is_done(ids: Tensor, scores: Any, **_: Any) -> Tensor:
        return torch.full((len(ids),), not any(draws.goes_on), device=ids.device)

    own, model.generation_config = model.generation_config, GenerationConfig()  # without its penalties and bans
    try:
        model.generate(
            input_ids=ids,
            attention_mask=torch.ones_like(ids),
            generation_config=GenerationConfig(max_new_tokens=count, do_sample=False, use_cache=True),
            logits_processor=LogitsProcessorList([force]),
            stopping_criteria=StoppingCriteriaList([is_done]),
        )
    finally:
        model.generation_config = own


def decode_unpadded(model: Any, draws: Draws, device: torch.device, *, with_cache: bool) -> None:
    last_only = {"logits_to_keep": 1} if "logits_to_keep" in inspect.signature(model.forward).parameters else {}
    while active := [index for index, goes_on in enumerate(draws.goes_on) if goes_on]:
        ids = torch.tensor([draws.prompts[index] + draws.completions[index].tokens for index in active], device=device)
        left = max(draws.rooms[index] for index in active) - len(draws.completions[active[0]].tokens)
        if with_cache and (count := min(left, _cache_lasts(model.config, ids.shape[1]))) > 1:
            _generate(model, ids, draws, active, int(count))
        else:
            draws.take(active, model(input_ids=ids, use_cache=False, **last_only).logits[:, -1])
