"""What draws completions: one small interface, and its implementations."""

from collections.abc import Callable

from lambertloss.sampling.interface import Completion, Request, SampledPolicy, Sampler, refuse_missing
from lambertloss.sampling.transformers_sampler import TransformersSampler
from lambertloss.sampling.vllm_sampler import VllmSampler

__all__ = ["Completion", "Request", "Sampler", "TransformersSampler", "VllmSampler", "make_sampler", "refuse_missing"]

SAMPLERS: dict[str, Callable[[SampledPolicy], Sampler]] = {"transformers": TransformersSampler, "vllm": VllmSampler}


def make_sampler(policy: SampledPolicy) -> Sampler:
    return SAMPLERS[policy.recipe.sampler](policy)
