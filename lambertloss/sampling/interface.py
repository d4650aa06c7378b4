"""What a sampler does, and what it may ask of the model that is being trained."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from lambertloss.arguments import read_fields
from lambertloss.errors import UserError
from lambertloss.sampling.truncation import WHOLE_VOCABULARY, Truncation

T = TypeVar("T")


class SamplerError(UserError):
    """The sampler or a reward is out of action, and the trainer's own state is whole."""


@dataclass(frozen=True)
class SamplerOptions:
    """The recipe keys that the samplers read."""

    model: str
    seed: int
    sampler: str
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
    stop: Sequence[str] = ()
    quantize: str = "none"
    top_k: int = 0
    top_p: float = 1.0
    eval_top_k: int = 0
    eval_temperature: float = 1.0
    eval_data: Sequence[str] = ()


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
    def recipe(self) -> object:
        """With the attributes of `SamplerOptions`."""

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


def options_of(policy: SampledPolicy) -> SamplerOptions:
    return read_fields(SamplerOptions, policy.recipe)


class _Request(NamedTuple):
    prompt: list[int]
    seed: int


class Request(_Request):
    """It unpacks as a pair, as it was released, so its other fields are keywords."""

    room: int | None = None  # for tokens, where that is less than max_new_tokens
    truncation: Truncation = WHOLE_VOCABULARY

    def __new__(
        cls, prompt: list[int], seed: int, *, room: int | None = None, truncation: Truncation = WHOLE_VOCABULARY
    ) -> Self:
        request = super().__new__(cls, prompt, seed)
        request.room, request.truncation = room, truncation
        return request


class _Completion(NamedTuple):
    tokens: list[int]  # with the stop token, if one was drawn
    logprobs: list[float]  # of the distribution that drew them: at its temperature, and after any truncation


class Completion(_Completion):
    """It unpacks as a pair too."""

    support: bytes = b""  # if the truncation is replayed

    def __new__(cls, tokens: list[int], logprobs: list[float], *, support: bytes = b"") -> Self:
        completion = super().__new__(cls, tokens, logprobs)
        completion.support = support
        return completion


class Dialogue(Protocol):
    """Requests, each of which follows from the replies before it."""

    def next_request(self) -> Request | None:
        """None at the end. It may take long; asked again before `add`, it gives the same at once."""

    def add(self, turn: Completion) -> None: ...


class Sampler(Protocol):
    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        """Wake up with these weights, or adapters. A trained parameter that does not get one is an error."""

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        """One completion a request. Temperature 0 is greedy."""

    def sleep(self) -> None:
        """Give the device's memory back. The weights may be lost."""

    def close(self) -> None:
        """The run is over."""


def refuse_missing(sampler: str, missing: set[str]) -> None:
    if missing:
        names = ", ".join(sorted(missing)[:3])
        raise UserError(f"{sampler} got no weights for {len(missing)} parameters ({names}); try another --sampler")
