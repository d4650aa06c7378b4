"""What `thin_sequences` saves and costs, for distilgpt2 with a pass-or-fail reward.

python -m benchmarks.experiments.thinning speed
python -m benchmarks.experiments.thinning reward [SEED...]
"""

import copy
import functools
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch
from scipy import stats

from lambertloss.rewards.grader import Grader
from lambertloss.rewards.importing import import_function
from lambertloss.trainer.config import load_recipe
from lambertloss.trainer.groups import Group
from lambertloss.trainer.loop import Trainer
from lambertloss.trainer.step import train_step
from lambertloss.trainer.task import read_problems
from lambertloss.trainer.thinner import RecentRms, Thinner
from lambertloss.trainer.world import World

ALONE = World(0, 1, torch.device("cpu"))
SETTINGS = {"reward": "trl:benchmarks.experiments.thinning:is_cheerful", "sampler_batch": 256, "lora_rank": 16}
SETTINGS |= {"learning_rate": 6e-4, "steps": 24, "lag": 8, "max_new_tokens": 10}


@functools.cache
def _cheerful() -> Any:
    return import_function("cheerful", "train/cheerful.py", "cheerful")


def is_cheerful(prompts: list[str], completions: list[str], **columns: object) -> list[float]:
    return [float(chance > 0.5) for chance in _cheerful()(prompts, completions)]


def _trainer(**changes: Any) -> Trainer:
    recipe = load_recipe(Path("train/cheerful.toml"), SETTINGS | changes)
    return Trainer(recipe, ALONE, Grader.for_recipe(recipe))


def _half_tied_batches(trainer: Trainer, count: int) -> list[list[Group]]:
    drawn = trainer.actor.draw(trainer.data, range(1, 2 * count + 1), version=0)
    tied, mixed = ([group for group in drawn if (len(set(group.rewards)) == 1) == kind] for kind in (True, False))
    half = trainer.recipe.prompts_per_step // 2
    batches = [tied[n * half : (n + 1) * half] + mixed[n * half : (n + 1) * half] for n in range(count)]
    batches = [batch for batch in batches if len(batch) == 2 * half]
    for step, batch in enumerate(batches, 2):
        for slot, group in enumerate(batch):
            group.step, group.slot = step, slot
    return batches


def speed() -> None:
    """Scoring and training on the same batches, whole and thinned by turns."""
    trainer = _trainer(old_logprobs="sampler", learning_rate=1e-9, max_new_tokens=32, prompts_per_step=8)
    batches, actor = _half_tied_batches(trainer, count=4), trainer.actor
    thinner = Thinner(trainer.recipe, ALONE, RecentRms(), RecentRms())
    seconds, shares = {False: 0.0, True: 0.0}, []
    train_step(trainer.policy, trainer.optimizer, batches[0][:1], actor.watch)  # warms up
    for batch in batches:
        for is_thinned in (False, True):
            groups, start = copy.deepcopy(batch), time.perf_counter()
            if is_thinned:
                thinner.choose(groups)
            actor.rescore(groups)
            share = train_step(trainer.policy, trainer.optimizer, groups, actor.watch)["trained_share"]
            seconds[is_thinned] += time.perf_counter() - start
        shares.append(share)
    whole, thinned = (seconds[is_thinned] / len(batches) for is_thinned in (False, True))
    print(f"{len(batches)} batches: whole {whole:.2f} s, thinned {thinned:.2f} s, {whole / thinned:.2f} times as fast")
    print(f"{statistics.fmean(shares):.0%} of the sequences were kept")


def _held_out_reward(seed: int, is_thinned: bool) -> float:
    trainer = _trainer(seed=seed, thin_sequences=is_thinned, eval_data=[], old_logprobs="sampler")
    lines = [trainer.step() for _ in range(trainer.recipe.steps)]
    held_out = load_recipe(Path("train/cheerful.toml"), {}).eval_data[0]
    prompts = trainer.policy.prompts_of(held_out, read_problems(held_out, trainer.recipe, trainer.actor.grader)) * 4
    attempts = trainer.actor.attempt(prompts, range(len(prompts)), temperature=1.0)
    reward = statistics.fmean(attempt.grade.reward for attempt in attempts)
    tied, kept = (statistics.fmean(line[key] for line in lines) for key in ("tied_groups", "trained_share"))
    first = statistics.fmean(line["reward"] for line in lines[: trainer.recipe.lag])
    print(
        f"seed {seed}: {tied:.0%} tied, {kept:.0%} kept, reward {first:.2f} at first, {reward:.3f} held out", flush=True
    )
    return reward


def _interval(values: list[float]) -> str:
    return f"{statistics.fmean(values):.2f} +- {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2f}"


def reward(seeds: list[int]) -> None:
    pairs = [(_held_out_reward(seed, False), _held_out_reward(seed, True)) for seed in seeds]
    print(f"whole {_interval([whole for whole, _ in pairs])}, thinned {_interval([thinned for _, thinned in pairs])}")
    print(f"thinned less whole, seed by seed: {_interval([thinned - whole for whole, thinned in pairs])}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["speed"]:
        speed()
    else:
        reward([int(seed) for seed in sys.argv[2:]] or list(range(5)))
