"""Reward on benchmarks with the current weights. It has its own seeds, and touches no training state."""

import json
import math
import statistics
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem
from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.grader import Grader, _parts_of
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Metrics, _mean_parts
from lambertloss.trainer.rollouts import Actor
from lambertloss.trainer.schedule import derive_seed
from lambertloss.trainer.task import read_problems

Z_95 = 1.96
_Records = list[dict[str, Any]]


def load_benchmarks(recipe: Recipe, _grader: Grader | None = None, **options: str) -> dict[str, list[Problem]]:
    stems = [Path(source).stem for source in recipe.eval_data]
    if len(set(recipe.eval_data)) < len(stems):
        raise UserError("eval_data names a benchmark twice; remove one")
    names = stems if len(set(stems)) == len(stems) and "mixture" not in stems else recipe.eval_data
    settings: dict[str, Any] = options | {"or_usual": not options}  # the recipe's are the training data's
    sources = zip(names, recipe.eval_data, strict=True)
    return {name: read_problems(source, recipe, _grader, **settings) for name, source in sources}


def benchmark_prompts(benchmarks: dict[str, list[Problem]], policy: Policy) -> dict[str, list[Prompt]]:
    return {name: policy._prompts(name, problems) for name, problems in benchmarks.items()}


def pass_at(k: int, samples: int, right: int) -> float:
    """The chance that k of the samples, taken without replacement, hold a right one."""
    return 1 - math.comb(samples - right, k) / math.comb(samples, k)


def wilson_interval(mean: float, count: float) -> tuple[float, float]:
    spread = Z_95 * math.sqrt(mean * (1 - mean) / count + (Z_95 / count) ** 2 / 4)
    centre, scale = mean + Z_95**2 / count / 2, 1 + Z_95**2 / count
    return max(0.0, (centre - spread) / scale), min(1.0, (centre + spread) / scale)


def _by_problem(records: _Records, samples: int) -> list[_Records]:
    return [records[start : start + samples] for start in range(0, len(records), samples)]


def distinct_right(benchmarks: list[_Records], samples: int) -> float:
    """How many different right completions a problem's samples hold, on average."""
    return statistics.fmean(
        statistics.fmean(len({r["completion"] for r in p if r["reward"] >= 1}) for p in _by_problem(records, samples))
        for records in benchmarks
    )


def summarize(benchmarks: list[_Records], samples: int) -> Metrics:
    """Each benchmark weighs the same. Samples of one problem are not independent, so intervals count problems."""
    rewards = [[[r["reward"] for r in problem] for problem in _by_problem(records, samples)] for records in benchmarks]

    def mean(values: Any) -> float:
        return statistics.fmean(statistics.fmean(some) for some in values)

    means = [[statistics.fmean(problem) for problem in problems] for problems in rewards]
    accuracy, count = mean(means), len(means) ** 2 / sum(1 / len(some) for some in means)
    if all(0 <= value <= 1 for some in means for value in some):
        low, high = wilson_interval(accuracy, count)
    else:
        margin = Z_95 * math.sqrt(sum(statistics.pvariance(some) / len(some) for some in means)) / len(means)
        low, high = accuracy - margin, accuracy + margin
    ks = sorted({samples, *(2**power for power in range(samples.bit_length()))})
    return {
        "problems": sum(map(len, means)),
        "reward": accuracy,
        "reward_low": low,
        "reward_high": high,
        "pass_or_fail": all(record["reward"] in (0, 1) for records in benchmarks for record in records),
        **_mean_parts(record.get("rewards", {}) for records in benchmarks for record in records),
        **{
            f"pass@{k}": mean([pass_at(k, samples, sum(r >= 1 for r in p)) for p in some] for some in rewards)
            for k in ks
        },
        "entropy": mean(
            [sum(r["entropy"] * r["tokens"] for r in some) / sum(r["tokens"] for r in some)] for some in benchmarks
        ),
        "cut_off": mean([r["cut_off"] for r in some] for some in benchmarks),
        "grader_timeouts": sum(r["timed_out"] for some in benchmarks for r in some),
    }


def evaluate(actor: Actor, benchmarks: dict[str, list[Prompt]], completions_file: Path) -> dict[str, Metrics]:
    """Figures for each benchmark and for "mixture". All ranks call this together."""
    recipe, world = actor.policy.recipe, actor.policy.world
    jobs = [
        (name, row, sample)
        for name, some in benchmarks.items()
        for row in range(len(some))
        for sample in range(recipe.eval_samples)
    ]
    mine = jobs[world.rank :: world.size]
    prompts = [benchmarks[name][row] for name, row, _ in mine]
    attempts = actor.attempt(prompts, [derive_seed(recipe.seed, "eval", *job) for job in mine], recipe.eval_temperature)
    scores = actor.policy.score([attempt.pair for attempt in attempts], temperature=recipe.eval_temperature or 1.0)
    local: _Records = [
        {
            "benchmark": name,
            "row": row,
            "sample": sample,
            "problem": prompt.problem.text,
            "answer": prompt.problem.answer,
            "completion": attempt.text,
            "reward": attempt.grade.reward,
            **({"rewards": _parts_of(attempt.grade)} if _parts_of(attempt.grade) else {}),
            "timed_out": attempt.grade.timed_out,
            "tokens": len(attempt.pair.completion),
            "cut_off": attempt.cut_off,
            "entropy": stats.entropy.mean().item(),
        }
        for (name, row, sample), prompt, attempt, stats in zip(mine, prompts, attempts, scores, strict=True)
    ]
    by_name: dict[str, _Records] = {name: [] for name in benchmarks}
    for record in sorted(world.gather_lists(local), key=lambda record: (record["row"], record["sample"])):
        by_name[record["benchmark"]].append(record)

    def save() -> None:
        completions_file.parent.mkdir(parents=True, exist_ok=True)
        lines = (json.dumps(record, ensure_ascii=False) + "\n" for records in by_name.values() for record in records)
        completions_file.write_text("".join(lines), encoding="utf-8")

    world.on_first(save)
    sets = {name: [records] for name, records in by_name.items()} | {"mixture": list(by_name.values())}
    return {
        name: summarize(some, recipe.eval_samples) | {"distinct_right": distinct_right(some, recipe.eval_samples)}
        for name, some in sets.items()
    }


def as_metrics(results: dict[str, Metrics]) -> Metrics:
    prefixes = {name: "eval_" if name == "mixture" else f"eval/{name}/" for name in results}
    return {prefixes[name] + key: value for name, figures in results.items() for key, value in figures.items()}


def as_table(results: dict[str, Metrics]) -> str:
    """A mean reward is called accuracy only where every reward was 0 or 1."""
    mixture = results["mixture"]
    is_accuracy = mixture.get("pass_or_fail", True)
    title, layout = ("accuracy", ".1%") if is_accuracy else ("mean reward", ".3f")
    passes = [key for key in mixture if key.startswith("pass@") and key != "pass@1" and is_accuracy]
    parts = [key for key in mixture if key.startswith("reward/")]
    parts = parts if len(parts) > 1 else []
    lines = [["benchmark", "problems", title, "95% interval", *passes, *parts, "entropy", "cut off", "time-outs"]]
    lines.append(["---"] * len(lines[0]))
    for name, r in results.items():
        interval = f"{r['reward_low']:{layout}} to {r['reward_high']:{layout}}"
        rest = [
            *(f"{r[key]:.1%}" for key in passes),
            *("" if r.get(key) is None else f"{r[key]:.3f}" for key in parts),
            f"{r['entropy']:.2f}",
            f"{r['cut_off']:.0%}",
            str(r["grader_timeouts"]),
        ]
        lines.append([name, str(r["problems"]), f"{r['reward']:{layout}}", interval, *rest])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
