"""What a sampler does, and what it may ask of the model that is being trained."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from lambertloss.errors import UserError

T = TypeVar("T")


class SamplerError(UserError):
    """The sampler or a reward is out of action, and the trainer's own state is whole."""


class SamplingSettings(Protocol):
    model: str
    seed: int
    sampler: Any
    sampler_batch: int
    sampler_urls: list[str]
    sampler_folder: str
    sampler_seconds: float
    sampler_retries: int
    timeout_minutes: float
    output_dir: str
    vllm_memory: float
    lora_rank: int
    max_prompt_tokens: int
    max_new_tokens: int


class Ranks(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def rank(self) -> int: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def at_exit(self) -> list[Callable[[], None]]: ...

    def gather(self, value: T) -> list[T]: ...
    def on_first(self, action: Callable[[], T]) -> T: ...


class SampledPolicy(Protocol):
    model: Any
    dtype: torch.dtype
    sharded: bool
    tokenizer: Any
    adapter_config: dict[str, Any] | None

    @property
    def recipe(self) -> SamplingSettings: ...
    @property
    def world(self) -> Ranks: ...
    @property
    def stop_ids(self) -> list[int]: ...

    def load_copy(self) -> Any:
        """A whole model of the same kind, in the compute dtype."""

    def logprobs_of(self, tokens: list[int]) -> list[float]:
        """Of each but the first, at temperature 1. All ranks call this together."""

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
        """Wake up with these weights, or adapters. A trained parameter that does not get one is an error."""

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        """One completion a request, with no top-k or top-p. Temperature 0 is greedy."""

    def sleep(self) -> None:
        """Give the device's memory back. The weights may be lost."""

    def close(self) -> None:
        """The run is over."""


def refuse_missing(sampler: str, missing: set[str]) -> None:
    if missing:
        names = ", ".join(sorted(missing)[:3])
        raise UserError(f"{sampler} got no weights for {len(missing)} parameters ({names}); try another --sampler")
