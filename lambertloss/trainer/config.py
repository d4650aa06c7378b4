"""Recipes: typed, flat, and checked before anything loads."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from lambertloss.errors import UserError
from lambertloss.head.logprobs import DEFAULT_EPS, SMALLEST_EPS
from lambertloss.problems.escapes import lost_backslash
from lambertloss.problems.golds import ListRule
from lambertloss.problems.prompts import INSTRUCTION
from lambertloss.problems.text_files import read_text

Objective = Literal["lambert", "oapl", "oapl-decoupled", "centered", "regularized-likelihood", "weighted-ml", "grpo"]
NEAR = 0.7  # how alike two names must be for one to be suggested
# What other trainers call our keys.
_OTHER_NAMES = {
    "lr": "learning_rate",
    r"\w*epochs?|max_steps|iterations": "steps",
    r"\w*batch_size": "prompts_per_step",
    "num_generations|n": "group_size",
    "max_tokens|max_completion_length": "max_new_tokens",
    "dataset|train_files?": "data",
    "reward_funcs": "rewards",
    "stop_strings|stop_sequences": "stop",
}


class Recipe(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    model: str = Field("", description="a Hugging Face causal LM: a folder or a Hub id")
    data: str = Field("", description="training problems: a file, a Hub id or a short name")
    output_dir: str = Field("runs/train", description="the run's folder")
    steps: int = Field(100, ge=1, description="optimiser steps")
    seed: int = Field(0, ge=0, description="fixes the data order, the samples and the sampled gradient")

    objective: Objective = Field("lambert", description="the loss and its advantage")
    beta: float = Field(0.01, gt=0, description="the strength of the pull towards the sampling policy")
    advantage_beta: float = Field(
        1.0, gt=0, description="the advantage's temperature in oapl-decoupled and weighted-ml"
    )
    clip: float = Field(0.2, gt=0, description="GRPO's clip range")
    gradient: Literal["exact", "sampled", "auto"] = Field("exact", description="the head's gradient")
    logits: Literal["exact", "screened", "auto"] = Field(
        "exact", description="screened: all in 8 bits, and those that matter again in full"
    )
    eps: float = Field(DEFAULT_EPS, ge=SMALLEST_EPS, le=1, description="the sampled gradient's threshold")
    backend: Literal["auto", "triton", "native", "torch"] = Field("auto", description="the head's kernels")

    lag: int = Field(4, ge=0, description="L, in optimiser steps; 0 is on-policy")
    lag_schedule: Literal["window", "constant"] = Field(
        "window", description="draw L batches every L steps, or one a step"
    )
    old_logprobs: Literal["recompute", "sampler"] = Field(
        "recompute", description="who scores a rollout when it is drawn"
    )
    prompts_per_step: int = Field(4, ge=1, description="over all ranks")
    group_size: int = Field(4, ge=2, description="G, completions a prompt")
    max_new_tokens: int = Field(512, ge=1, description="the longest completion")
    stop: list[str] = Field([], description="a completion ends with the first of these texts")
    max_prompt_tokens: int = Field(1024, ge=1, description="longer prompts are left out, and counted")
    temperature: float = Field(1.0, ge=0.01, description="for sampling and for scoring")
    sampler: Literal["transformers", "vllm", "vllm-server"] = Field(
        "transformers", description="what draws the rollouts"
    )
    sampler_urls: list[str] = Field([], description="of the vLLM servers")
    sampler_folder: str = Field(
        "", description="for weights, which the servers must see; by default in the run's folder"
    )
    sampler_seconds: float = Field(1200.0, gt=0, description="the time limit for one request to a server")
    sampler_retries: int = Field(6, ge=0, description="after a server's fault, with pauses that double from 2 s to 60")
    sampler_batch: int = Field(64, ge=1, description="sequences that the sampler decodes at once")
    vllm_memory: float = Field(0.5, gt=0, lt=1, description="the share of a GPU that vLLM takes while awake")

    problem_column: str = Field("", description="if the data's is not a usual name")
    answer_column: str = Field("", description="likewise; dots reach into nested fields")
    encoding: str = Field("", description="of the data, if it is not Unicode or Windows-1252")
    list_answers: ListRule = Field(
        "auto", description="auto: a list of texts is alternatives; one of different numbers, or a nested one, is whole"
    )
    prompt_template: str = Field("", description="the whole prompt, with a column's cell for each {column}")
    instruction: str = Field(INSTRUCTION, description="follows each problem; this default follows no prompt_template")
    chat: bool = Field(True, description="put the prompt in the model's chat template, if it has one")
    thinking: bool = Field(True, description="Qwen3's thinking switch")
    reward: str = Field(
        "math",
        description="math, MODULE:function, trl:MODULE:function or verl:MODULE:function; MODULE may be a .py file",
    )
    rewards: list[str] = Field([], description="several, in place of reward")
    reward_weights: list[float] = Field([], description="one for each of rewards; by default all 1")
    grader_workers: int = Field(2, ge=1, description="processes a rank")
    grader_seconds: float = Field(5.0, gt=0, description="the time limit for one answer")

    learning_rate: float = Field(1e-6, gt=0, description="AdamW's")
    warmup_steps: int = Field(0, ge=0, description="over which the learning rate rises from 0")
    decay: Literal["none", "linear", "cosine"] = Field(
        "none", description="of the learning rate, to 0 after the last step"
    )
    adam_betas: list[float] = Field([0.9, 0.999], min_length=2, max_length=2, description="AdamW's")
    adam_eps: float = Field(1e-8, gt=0, description="AdamW's")
    head_adam_eps: float = Field(0.0, ge=0, description="for the head's weight, tied or not; 0: the same as adam_eps")
    weight_decay: float = Field(0.0, ge=0, description="AdamW's")
    max_grad_norm: float = Field(1.0, ge=0, description="gradient clipping; 0 turns it off")
    max_skipped_steps: int = Field(5, ge=1, description="this many non-finite steps in a row stop the run")

    lora_rank: int = Field(
        0, ge=0, le=512, description="train LoRA adapters of this rank on a frozen base; 0: train everything"
    )
    lora_alpha: float = Field(32.0, gt=0, description="the adapters are scaled by lora_alpha / lora_rank")
    lora_targets: list[str] = Field(
        [], description="names of linear layers, such as q_proj; by default all but the head"
    )

    compute_dtype: Literal["auto", "bfloat16", "float32"] = Field(
        "auto", description="auto: bfloat16 on GPUs that have it"
    )
    micro_batch_tokens: int = Field(
        4096, ge=1, description="the token budget of a forward pass; one sequence may exceed it"
    )
    activation_checkpointing: bool = Field(False, description="recompute each layer in the backward pass")
    cpu_offload: bool = Field(False, description="keep master weights and optimiser state in host memory")
    offload_optimizer: bool = Field(
        False, description="keep the optimiser's state in host memory while sampling, which leaves room for a cache"
    )
    timeout_minutes: float = Field(120.0, gt=0, description="the longest that one rank waits for another")

    eval_data: list[str] = Field([], description="benchmarks: files, Hub ids or short names")
    eval_every: int = Field(0, ge=0, description="steps between evaluations; 0: only at the start and the end")
    eval_samples: int = Field(1, ge=1, description="completions a problem")
    eval_temperature: float = Field(1.0, ge=0, description="0 is greedy")
    checkpoint_every: int = Field(0, ge=0, description="steps between checkpoints, beside those by the clock")
    checkpoint_minutes: float = Field(30.0, ge=0, description="the longest time between checkpoints; 0: no limit")
    keep_checkpoints: int = Field(2, ge=1, description="older ones are removed")
    saved_completions: int = Field(4, ge=0, description="of each step, from its best to its worst")
    loggers: list[Literal["tensorboard", "wandb"]] = Field([], description="beside metrics.jsonl")

    @model_validator(mode="before")
    @classmethod
    def _trust_a_server(cls, values: Any) -> Any:
        on_server = isinstance(values, dict) and values.get("sampler") == "vllm-server"
        return {"old_logprobs": "sampler"} | values if on_server else values

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if not all(0 <= beta < 1 for beta in self.adam_betas):
            raise ValueError("adam_betas must lie in [0, 1)")
        if 0 < self.eval_temperature < 0.01:
            raise ValueError("eval_temperature must be 0 or at least 0.01")
        if self.sampler == "vllm-server" and self.old_logprobs == "recompute" and self.lag:
            raise ValueError(
                "with vllm-server the weights have moved by the time a rollout arrives, so old_logprobs cannot be "
                "recomputed; set old_logprobs to sampler, or lag to 0"
            )
        if wrong := [url for url in self.sampler_urls if not re.fullmatch(r"https?://[^\s/?#]+(/[^\s?#]*)?", url)]:
            raise ValueError(f"sampler_urls must look like http://HOST:PORT; got {wrong[0]}")
        if len({url.rstrip("/") for url in self.sampler_urls}) < len(self.sampler_urls):
            raise ValueError("sampler_urls names a server twice")
        return self

    @model_validator(mode="after")
    def _check_task(self) -> Self:
        if self.rewards and self.reward != "math":
            raise ValueError("reward and rewards are both set; list them all in rewards")
        if len(set(self.rewards)) < len(self.rewards):
            raise ValueError("rewards names one twice; give it a weight instead")
        if len(self.reward_weights) not in (0, len(self._rewards)):
            raise ValueError(f"reward_weights needs one weight for each of the {len(self._rewards)} rewards")
        if "" in self.stop:
            raise ValueError("stop holds an empty text, which would end every completion at once; remove it")
        return self

    @property
    def _rewards(self) -> list[str]:
        return self.rewards or [self.reward]

    def require(self, *keys: str) -> None:
        for key in keys:
            if not getattr(self, key):
                raise UserError(f"{key} is not set; give it in the recipe or with {flag(key)}")

    def to_toml(self) -> str:
        return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in self.model_dump().items())


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def nearest_key(key: str, keys: Iterable[str] = (), cutoff: float = 0) -> str:
    """Among `keys`, or a recipe's; "" if none is near enough."""
    key = key.lower().replace("-", "_")
    key = next((ours for pattern, ours in _OTHER_NAMES.items() if re.fullmatch(pattern, key)), key)
    return "".join(difflib.get_close_matches(key, list(keys or Recipe.model_fields), n=1, cutoff=cutoff))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    for key, value in values.items() if not is_saved_recipe(path) else ():
        if match := lost_backslash(json.dumps(value, default=str)):
            raise UserError(f"{path}: {match.group()} in {key} begins with a control character; use 'single quotes'")
    return values


def is_saved_recipe(path: Path) -> bool:
    return path.name == "recipe.toml" and path.with_name("run.json").exists()


def make_recipe(values: dict[str, Any], origin: str, *, strict: bool = True) -> Recipe:
    """`strict` is for values that have types already; a flag's text is converted."""
    for key, value in values.items():
        if key not in Recipe.model_fields:
            hint = (
                f"did you mean {near}?" if (near := nearest_key(key, cutoff=NEAR)) else "see lambertloss train --help"
            )
            hint = "recipes have no tables" if isinstance(value, dict) else hint
            raise UserError(f"{origin}: unknown key {key}; {hint}")
        if isinstance(value, str) and any(character in value for character in "\b\f"):
            raise UserError(f"{origin}: a backslash in {key} became a control character; use 'single quotes'")
    try:
        return Recipe.model_validate(values, strict=strict)
    except ValidationError as error:
        faults = (f"{e['loc'][0]} = {e['input']!r}: {e['msg']}" if e["loc"] else e["msg"] for e in error.errors())
        raise UserError(f"{origin}: {'; '.join(faults)}") from None


def _overridden(values: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """`--reward` and `--rewards` each replace the recipe's rewards, and their weights if they are other rewards."""
    if "reward" in flags and flags.get("rewards"):
        raise UserError("--reward and --rewards are both given; list them all after --rewards")
    chosen = [flags["reward"]] if "reward" in flags else flags.get("rewards")
    if chosen and chosen != (values.get("rewards") or [values.get("reward", "math")]):
        values = {key: value for key, value in values.items() if key != "reward_weights"}
    if chosen:
        values = {key: value for key, value in values.items() if key not in ("reward", "rewards")}
    return values | flags


def load_recipe(path: Path | None, flags: dict[str, Any]) -> Recipe:
    values = make_recipe(read_toml(path), str(path)).model_dump(exclude_unset=True) if path else {}
    return make_recipe(_overridden(values, flags), "flags", strict=False)
