"""One run of the comparison of objectives, and what is kept of it. A sweep would keep a gigabyte a run."""

import functools
import itertools
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import load_recipe
from lambertloss.trainer.loop import Trainer
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.schedule import derive_seed
from lambertloss.trainer.task import read_problems
from lambertloss.trainer.world import World

RECIPE = Path("train/cheerful.toml")
SHARED = {"max_new_tokens": 16, "old_logprobs": "sampler", "eval_data": [], "sampler_batch": 256}
STEPS = 64
ALONE = World(0, 1, torch.device("cpu"))


class Setting(NamedTuple):
    objective: str
    lag: int
    knob: float  # beta, or GRPO's clip
    rate: float
    seed: int
    exact: bool = False  # logits and gradients
    steps: int = STEPS


@functools.cache
def _starting_model() -> Policy:
    return Policy(load_recipe(RECIPE, {"logits": "exact"}), ALONE, trainable=False)


def _held_out_figures(trainer: Trainer) -> dict[str, Any]:
    policy, recipe = trainer.policy, load_recipe(RECIPE, {})
    (source,) = recipe.eval_data
    prompts = policy.prompts_of(source, read_problems(source, recipe, trainer.actor.grader)) * recipe.eval_samples
    seeds = [derive_seed(policy.recipe.seed, "eval", number) for number in range(len(prompts))]
    attempts = trainer.actor.attempt(prompts, seeds, temperature=1.0)
    pairs = [attempt.pair for attempt in attempts]
    logprobs_at_start = torch.cat([stats.logprobs for stats in _starting_model().score(pairs)])
    log_ratio = sum(sum(attempt.logprobs) for attempt in attempts) - logprobs_at_start.sum().item()
    token_pairs = [two for pair in pairs for two in itertools.pairwise(pair.completion)]
    return {
        "reward": statistics.fmean(attempt.grade.reward for attempt in attempts),
        "distance": log_ratio / len(attempts),  # the KL divergence, in nats a completion
        "entropy": torch.cat([stats.entropy for stats in policy.score(pairs, logits="exact")]).mean().item(),
        "distinct_texts": len({attempt.text for attempt in attempts}) / len(attempts),
        "distinct_token_pairs": len(set(token_pairs)) / max(len(token_pairs), 1),
        "length": len(logprobs_at_start) / len(attempts),
        "example": prompts[0].problem.text + attempts[0].text,
    }


def run(setting: Setting) -> dict[str, Any]:
    torch.set_num_threads(1)
    began, mode = time.process_time(), "exact" if setting.exact else "auto"
    flags = SHARED | {"objective": setting.objective, "lag": setting.lag, "learning_rate": setting.rate}
    flags |= {"clip" if setting.objective == "grpo" else "beta": setting.knob, "seed": setting.seed}
    recipe = load_recipe(RECIPE, flags | {"steps": STEPS, "gradient": mode, "logits": mode})
    trainer = Trainer(recipe, ALONE, Grader.for_recipe(recipe))
    lines = [trainer.step() for _ in range(setting.steps)]
    shares = {key: sum(line[key] for line in lines) / STEPS for key in ("sampled_share", "screened_share", "skipped")}
    return setting._asdict() | _held_out_figures(trainer) | shares | {"seconds": round(time.process_time() - began)}
