"""What releases asked of an object that stands in for a recipe. Such objects are still accepted."""

from typing import Any, Protocol


class PromptSettings(Protocol):
    instruction: str
    thinking: bool
    max_prompt_tokens: int


class GraderSettings(Protocol):
    reward: str
    grader_workers: int
    grader_seconds: float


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
