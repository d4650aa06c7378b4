"""Recipes: typed, flat, and checked before anything loads."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from lambertloss.errors import UserError
from lambertloss.head.divergence import LEAST_SHARE
from lambertloss.head.logprobs import DEFAULT_EPS, SMALLEST_EPS
from lambertloss.kernels import BACKENDS
from lambertloss.problems.escapes import lost_backslash
from lambertloss.problems.golds import ListRule
from lambertloss.problems.prompts import INSTRUCTION
from lambertloss.problems.rows import MAX_NESTING, check_limits
from lambertloss.problems.text_files import read_text
from lambertloss.sampling.truncation import MOST_KEPT
from lambertloss.trainer import conditions as when
from lambertloss.trainer.keys import recipe_key

Objective = Literal[
    "lambert", "oapl", "oapl-decoupled", "centered", "regularized-likelihood", "weighted-ml", "grpo", "distill"
]
Backend = Literal[BACKENDS]  # type: ignore[valid-type]
NEAR = 0.7  # how alike two names must be for one to be suggested
_DEEP_KEY = re.compile(rf"""(?m)^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""")
# What other trainers call our keys.
_OTHER_NAMES = {
    "lr": "learning_rate",
    r"\w*epochs?|max_steps|iterations": "steps",
    r"\w*batch_size": "prompts_per_step",
    "num_generations|n": "group_size",
    "max_tokens|max_completion_length": "max_new_tokens",
    "dataset|train_files?": "data",
    "reward_funcs": "rewards",
    "environment_factory|env": "environment",
    "max_tool_calling_iterations": "max_turns",
    "train_dataset": "data",
    "eval_dataset": "eval_data",
    "epsilon_high": "clip_high",
    r"kl_\w*coef\w*|kl": "kl_weight",
    r"teacher_model\w*": "teacher",
    "stop_strings|stop_sequences": "stop",
}


class Recipe(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    model: str = recipe_key("", "a Hugging Face causal LM: a folder or a Hub id", also="eval plan serve")
    data: str = recipe_key("", "training problems: a file, a Hub id or a short name", also="eval", may_change=True)
    output_dir: str = recipe_key("runs/train", "the run's folder", also="eval", may_change=True)
    steps: int = recipe_key(100, "optimiser steps", ge=1, may_change=True)
    seed: int = recipe_key(0, "fixes the data order, the samples and the sampled gradient", ge=0, also="eval")

    objective: Objective = recipe_key("lambert", "the loss and its advantage", also="plan")
    beta: float = recipe_key(0.01, "the strength of the pull towards the sampling policy", gt=0, acts=when.REGRESSION)
    advantage_beta: float = recipe_key(
        1.0, "the advantage's temperature in oapl-decoupled and weighted-ml", gt=0, acts=when.OWN_TEMPERATURE
    )
    clip: float = recipe_key(0.2, "GRPO's clip range", gt=0, acts=when.GRPO)
    clip_high: float = recipe_key(0.0, "its upper side; 0: the same as clip", ge=0, acts=when.GRPO)
    token_mean: bool = recipe_key(
        False, "GRPO's loss is one mean over a step's tokens, not a mean of its sequences' means", acts=when.GRPO
    )
    kl_weight: float = recipe_key(0.0, "of a penalty on the distance from the starting model", ge=0, also="plan")
    teacher: str = recipe_key("", "the model that distill learns from", acts=when.DISTILL, also="eval plan")
    divergence: Literal["reverse_kl", "forward_kl", "jsd"] = recipe_key(
        "reverse_kl", "between the model and its teacher", acts=when.DISTILL, also="eval"
    )
    teacher_share: float = recipe_key(
        0.5, "of the JSD's mixture", ge=LEAST_SHARE, le=1 - LEAST_SHARE, acts=when.JSD, also="eval"
    )
    thin_sequences: bool = recipe_key(
        False,
        "train on few of the sequences that teach little, and weigh those up",
        acts=when.REWARDED,
        may_change=True,
    )
    gradient: Literal["exact", "sampled", "auto"] = recipe_key(
        "exact", "the head's gradient", also="plan", may_change=True
    )
    logits: Literal["exact", "screened", "auto"] = recipe_key(
        "exact", "screened: all in 8 bits, and those that matter again in full", also="eval plan", may_change=True
    )
    eps: float = recipe_key(
        DEFAULT_EPS,
        "the sampled gradient's threshold",
        ge=SMALLEST_EPS,
        le=1,
        acts=when.SAMPLED_GRADIENT,
        also="plan",
        may_change=True,
    )
    hold_mib: float = recipe_key(
        0.0,
        "memory in which an exact gradient keeps logits, which saves a matmul",
        ge=0,
        acts=when.EXACT_HEAD,
        also="plan",
        may_change=True,
    )
    backend: Backend = recipe_key("auto", "the head's kernels", also="eval", may_change=True)

    lag: int = recipe_key(4, "L, in optimiser steps; 0 is on-policy", ge=0, also="plan")
    lag_schedule: Literal["window", "constant"] = recipe_key(
        "window", "draw L batches every L steps, or one a step", acts=when.LAGGED, also="plan"
    )
    old_logprobs: Literal["recompute", "sampler"] = recipe_key(
        "recompute", "who scores a rollout when it is drawn", may_change=True
    )
    prompts_per_step: int = recipe_key(4, "over all ranks", ge=1, also="plan")
    group_size: int = recipe_key(4, "G, completions a prompt; only distill can do with 1", ge=1, also="plan")
    max_new_tokens: int = recipe_key(512, "the most that follow a prompt, over all turns", ge=1, also="eval plan serve")
    stop: list[str] = recipe_key([], "a completion ends with the first of these texts", also="eval")
    max_prompt_tokens: int = recipe_key(1024, "longer prompts are left out, and counted", ge=1, also="eval plan serve")
    temperature: float = recipe_key(1.0, "for sampling and for scoring", ge=0.01)
    top_k: int = recipe_key(
        0, "sample from this many of the likeliest tokens, and score within them; 0: all", ge=0, also="serve"
    )
    top_p: float = recipe_key(
        1.0, f"likewise, from this share of the probability; alone, within {MOST_KEPT} tokens", gt=0, le=1, also="serve"
    )
    sampler: Literal["transformers", "vllm", "vllm-server"] = recipe_key(
        "transformers", "what draws the rollouts", also="eval plan serve", may_change=True
    )
    sampler_urls: list[str] = recipe_key(
        [], "of the vLLM servers", acts=when.SERVERS, also="eval serve", may_change=True
    )
    sampler_folder: str = recipe_key(
        "",
        "for weights, which the servers must see; by default in the run's folder",
        acts=when.SERVERS,
        also="eval",
        may_change=True,
    )
    sampler_seconds: float = recipe_key(
        1200.0, "the time limit for one request to a server", gt=0, acts=when.SERVERS, also="eval", may_change=True
    )
    sampler_retries: int = recipe_key(
        6,
        "after a server's fault, with pauses that double from 2 s to 60",
        ge=0,
        acts=when.SERVERS,
        also="eval",
        may_change=True,
    )
    sampler_batch: int = recipe_key(
        64, "sequences that the sampler decodes at once", ge=1, also="eval plan serve", may_change=True
    )
    vllm_memory: float = recipe_key(
        0.5,
        "the share of a GPU that vLLM takes while awake",
        gt=0,
        lt=1,
        acts=when.VLLM,
        also="eval plan",
        may_change=True,
    )

    problem_column: str = recipe_key("", "if the data's is not a usual name", also="eval")
    answer_column: str = recipe_key("", "likewise; dots reach into nested fields", also="eval")
    encoding: str = recipe_key("", "of the data, if it is not Unicode or Windows-1252", also="eval", may_change=True)
    list_answers: ListRule = recipe_key(
        "auto",
        "auto: a list of texts is alternatives; one of different numbers, or a nested one, is whole",
        also="eval",
    )
    prompt_template: str = recipe_key("", "the whole prompt, with a column's cell for each {column}", also="eval")
    instruction: str = recipe_key(
        INSTRUCTION, "follows each problem; this default follows no prompt_template", also="eval"
    )
    chat: bool = recipe_key(True, "put the prompt in the model's chat template, if it has one", also="eval")
    thinking: bool = recipe_key(True, "Qwen3's thinking switch", also="eval")
    reward: str = recipe_key(
        "math",
        "math, MODULE:function, trl:MODULE:function or verl:MODULE:function, where MODULE may be a .py file; or none, "
        "which is the default with a teacher or an environment",
        also="eval",
    )
    rewards: list[str] = recipe_key([], "several, in place of reward", also="eval")
    reward_weights: list[float] = recipe_key([], "one for each of rewards; by default all 1", also="eval")
    grader_workers: int = recipe_key(2, "processes a rank", ge=1, acts=when.MATHS, also="eval", may_change=True)
    grader_seconds: float = recipe_key(
        5.0, "the time limit for one answer", gt=0, acts=when.MATHS, also="eval", may_change=True
    )

    tools: list[str] = recipe_key([], "functions that the model may call, each as MODULE:function", also="eval")
    environment: str = recipe_key("", "MODULE:Class, with reset, and with tools or step(text)", also="eval")
    max_turns: int = recipe_key(0, "of the model in an episode; 0: no limit", ge=0, acts=when.TURNS, also="eval")
    tool_seconds: float = recipe_key(
        60.0,
        "the time limit for one call; 0: none, and calls run one by one on the trainer's thread",
        ge=0,
        le=1e6,
        acts=when.TURNS,
        also="eval",
        may_change=True,
    )

    learning_rate: float = recipe_key(1e-6, "AdamW's", gt=0, may_change=True)
    warmup_steps: int = recipe_key(0, "over which the learning rate rises from 0", ge=0, may_change=True)
    decay: Literal["none", "linear", "cosine"] = recipe_key(
        "none", "of the learning rate, to 0 after the last step", may_change=True
    )
    adam_betas: list[float] = recipe_key([0.9, 0.999], "AdamW's", min_length=2, max_length=2)
    adam_eps: float = recipe_key(1e-8, "AdamW's", gt=0)
    head_adam_eps: float = recipe_key(
        0.0, "for the head's weight, tied or not; 0: the same as adam_eps", ge=0, acts=when.TRAINED_HEAD
    )
    weight_decay: float = recipe_key(0.0, "AdamW's", ge=0)
    max_grad_norm: float = recipe_key(1.0, "gradient clipping; 0 turns it off", ge=0, may_change=True)
    max_skipped_steps: int = recipe_key(5, "this many non-finite steps in a row stop the run", ge=1, may_change=True)

    lora_rank: int = recipe_key(
        0, "train LoRA adapters of this rank on a frozen base; 0: train everything", ge=0, le=512, also="plan serve"
    )
    lora_alpha: float = recipe_key(32.0, "the adapters are scaled by lora_alpha / lora_rank", gt=0, acts=when.LORA)
    lora_targets: list[str] = recipe_key(
        [],
        "names of linear layers, such as q_proj; by default all but the head, and experts too",
        acts=when.LORA,
        also="plan",
    )
    quantize: Literal["none", "nf4", "int8"] = recipe_key(
        "none", "hold the frozen base's linear layers in 4 or 8 bits", also="eval plan serve"
    )

    compute_dtype: Literal["auto", "bfloat16", "float32"] = recipe_key(
        "auto", "auto: bfloat16 on GPUs that have it", also="eval plan serve", may_change=True
    )
    micro_batch_tokens: int = recipe_key(
        4096, "the token budget of a forward pass; one sequence may exceed it", ge=1, also="eval plan", may_change=True
    )
    activation_checkpointing: bool = recipe_key(
        False, "recompute each layer in the backward pass", also="plan", may_change=True
    )
    cpu_offload: bool = recipe_key(
        False, "keep master weights and optimiser state in host memory", also="eval plan", may_change=True
    )
    offload_optimizer: bool = recipe_key(
        False,
        "keep the optimiser's state in host memory while sampling, which leaves room for a cache",
        acts=when.SHARED_GPU,
        also="plan",
        may_change=True,
    )
    offload_weights: bool = recipe_key(
        False,
        "keep the trainer's frozen base in host memory while vLLM samples, so that the GPU holds only one",
        acts=when.TWO_BASES,
        also="plan",
        may_change=True,
    )
    timeout_minutes: float = recipe_key(
        120.0, "the longest that one rank waits for another", gt=0, also="eval", may_change=True
    )

    eval_data: list[str] = recipe_key([], "benchmarks: files, Hub ids or short names", also="eval", may_change=True)
    eval_every: int = recipe_key(
        0, "steps between evaluations; 0: only at the start and the end", ge=0, acts=when.BENCHMARKS, may_change=True
    )
    eval_samples: int = recipe_key(1, "completions a problem", ge=1, acts=when.BENCHMARKS, also="eval", may_change=True)
    eval_temperature: float = recipe_key(1.0, "0 is greedy", ge=0, acts=when.BENCHMARKS, also="eval", may_change=True)
    eval_top_k: int = recipe_key(0, "0: all tokens", ge=0, acts=when.BENCHMARKS, also="eval serve", may_change=True)
    eval_top_p: float = recipe_key(1.0, "1: all tokens", gt=0, le=1, acts=when.BENCHMARKS, also="eval", may_change=True)
    checkpoint_every: int = recipe_key(0, "steps between checkpoints, beside those by the clock", ge=0, may_change=True)
    checkpoint_minutes: float = recipe_key(
        30.0, "the longest time between checkpoints; 0: no limit", ge=0, may_change=True
    )
    keep_checkpoints: int = recipe_key(2, "older ones are removed", ge=1, may_change=True)
    export: Literal["float32", "base", "adapter"] = recipe_key(
        "float32",
        "the final model: in float32, in its files' dtype, or the adapter alone",
        also="plan",
        may_change=True,
    )
    saved_completions: int = recipe_key(4, "of each step, from its best to its worst", ge=0, may_change=True)
    loggers: list[Literal["tensorboard", "wandb"]] = recipe_key([], "beside metrics.jsonl", may_change=True)

    @model_validator(mode="before")
    @classmethod
    def _trust_a_server(cls, values: Any) -> Any:
        on_server = isinstance(values, dict) and values.get("sampler") == "vllm-server"
        return {"old_logprobs": "sampler"} | values if on_server else values

    @model_validator(mode="before")
    @classmethod
    def _need_no_reward(cls, values: Any) -> Any:
        needs_none = isinstance(values, dict) and (values.get("teacher") or values.get("environment"))
        return {"reward": "none"} | values if needs_none and not values.get("rewards") else values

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
        if "none" in self.rewards:
            raise ValueError("rewards lists none; leave it out")
        if len(set(self.rewards)) < len(self.rewards):
            raise ValueError("rewards names one twice; give it a weight instead")
        if len(self.reward_weights) not in (0, len(self.reward_specs)):
            raise ValueError(f"reward_weights needs one weight for each of the {len(self.reward_specs)} rewards")
        if "" in self.stop:
            raise ValueError("stop holds an empty text, which would end every completion at once; remove it")
        if self.has_turns and self.sampler == "vllm-server" and not self.tool_seconds:
            raise ValueError("with vllm-server, tools run beside the trainer's thread, so tool_seconds cannot be 0")
        return self

    @property
    def has_turns(self) -> bool:
        return bool(self.tools or self.environment)

    @property
    def reward_specs(self) -> list[str]:
        return self.rewards or [self.reward]

    @property
    def has_no_box(self) -> bool:
        """Then the default instruction, which asks for one, is left out."""
        return bool(self.teacher or self.has_turns) and "math" not in self.reward_specs

    def check_objective(self) -> None:
        """Apart from the other checks, since a flag may give what a recipe's file lacks."""
        if self.objective == "distill":
            self.require("teacher")
        elif self.teacher:
            raise UserError(f"only --objective distill learns from a teacher, and the objective is {self.objective}")
        elif self.group_size < 2:
            raise UserError(f"{self.objective} compares a prompt's completions, so group_size must be 2 or more")

    def require_task(self) -> None:
        """An environment may make its own problems."""
        self.require("model", *([] if self.environment else ["data"]))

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
    if _DEEP_KEY.search(text := read_text(path)):  # tomllib takes the square of its length
        raise UserError(f"{path}: a key is nested more than {MAX_NESTING} levels deep; recipes have plain keys")
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    check_limits(str(path), values)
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


def overridden(values: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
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
    return make_recipe(overridden(values, flags), "flags", strict=False)
