"""What draws completions: one small interface, and its implementations."""

from collections.abc import Callable

from lambertloss.sampling.interface import (
    Completion,
    Request,
    SampledPolicy,
    Sampler,
    SamplerError,
    options_of,
    refuse_missing,
)
from lambertloss.sampling.servers.sampler import ServerSampler
from lambertloss.sampling.transformers_sampler import TransformersSampler
from lambertloss.sampling.vllm_sampler import VllmSampler

__all__ = [
    "Completion",
    "Request",
    "Sampler",
    "SamplerError",
    "ServerSampler",
    "TransformersSampler",
    "VllmSampler",
    "make_sampler",
    "refuse_missing",
]

SAMPLERS: dict[str, Callable[[SampledPolicy], Sampler]] = {
    "transformers": TransformersSampler,
    "vllm": VllmSampler,
    "vllm-server": ServerSampler,
}


def make_sampler(policy: SampledPolicy) -> Sampler:
    return SAMPLERS[options_of(policy).sampler](policy)
