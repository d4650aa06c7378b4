"""Top-k and top-p in vLLM, and getting back the sets that they kept.

`return_sampling_mask` gives the sets, but only with the model runner that needs Triton, and an engine that has it
refuses any request that is greedy or has no top_k. On a CPU, the sets are the top logprobs that are finite.
"""

from typing import Any

from lambertloss.errors import UserError
from lambertloss.sampling.interface import SamplerOptions
from lambertloss.sampling.truncation import Truncation, for_training

_TIES = 16  # vLLM keeps all tokens that tie with the k-th


def top_logprobs(truncation: Truncation, vocabulary: int) -> int:
    """How many show the whole of a kept set."""
    return min(truncation.top_k + _TIES, vocabulary) if truncation.is_replayed else 0


def replay_options(keys: SamplerOptions, config: Any, on_gpu: bool) -> dict[str, Any]:
    """For the engine."""
    if not (truncation := for_training(keys.top_k, keys.top_p)).is_replayed:
        return {}
    if not on_gpu:
        return {"max_logprobs": top_logprobs(truncation, config.get_text_config().vocab_size)}
    if obstacle := mask_obstacle(keys):
        raise UserError(f"vLLM must return the sets that top_k and top_p keep, and {obstacle}")
    return {"return_sampling_mask": True}


def mask_obstacle(keys: SamplerOptions) -> str:
    if keys.eval_data and keys.eval_temperature and not keys.eval_top_k:
        return "it then takes no request without a top_k, so set --eval-top-k too"
    return ""


def sampling_settings(truncation: Truncation, temperature: float, vocabulary: int, has_mask: bool) -> dict[str, Any]:
    """For a request."""
    if has_mask and not temperature:
        return {"temperature": 1.0, "top_k": 1, "logprobs": 0}
    top_k = min(truncation.top_k or vocabulary * has_mask, vocabulary)
    logprobs = 0 if has_mask else top_logprobs(truncation, vocabulary)
    return {"temperature": temperature, "top_k": top_k, "top_p": truncation.top_p, "logprobs": logprobs}
