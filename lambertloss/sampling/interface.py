"""What a sampler does, and what it may ask of the model that is being trained."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from lambertloss.errors import UserError


class SamplingSettings(Protocol):
    model: str
    seed: int
    sampler: Any
    sampler_batch: int
    vllm_memory: float
    max_prompt_tokens: int
    max_new_tokens: int


class Ranks(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def device(self) -> torch.device: ...


class SampledPolicy(Protocol):
    model: Any
    dtype: torch.dtype
    sharded: bool

    @property
    def recipe(self) -> SamplingSettings: ...
    @property
    def world(self) -> Ranks: ...
    @property
    def stop_ids(self) -> list[int]: ...

    def load_copy(self) -> Any:
        """A whole model of the same kind, in the compute dtype."""

    def restore_training_mode(self) -> None:
        """After a sampler has borrowed the model."""


class Request(NamedTuple):
    prompt: list[int]
    seed: int


class Completion(NamedTuple):
    tokens: list[int]  # with the stop token, if one was drawn
    logprobs: list[float]  # over the whole vocabulary, at the sampling temperature


class Sampler(Protocol):
    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        """Wake up with these weights. A parameter that does not get one is an error."""

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        """One completion a request, with no top-k or top-p. Temperature 0 is greedy."""

    def sleep(self) -> None:
        """Give the device's memory back. The weights may be lost."""


def refuse_missing(sampler: str, missing: set[str]) -> None:
    if missing:
        names = ", ".join(sorted(missing)[:3])
        raise UserError(f"{sampler} got no weights for {len(missing)} parameters ({names}); try another --sampler")
