"""Reward on benchmarks with the current weights. It has its own seeds, and touches no training state."""

import functools
import json
import math
import statistics
from pathlib import Path
from typing import Any

from lambertloss.episodes.toolbox import Toolbox
from lambertloss.errors import UserError, printable
from lambertloss.problems.loading import Problem
from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.grader import Grader, parts_of
from lambertloss.sampling.truncation import Truncation
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.model.teacher import taught_forward
from lambertloss.trainer.output.metrics import Metrics, mean_parts
from lambertloss.trainer.rollouts import Actor
from lambertloss.trainer.schedule import derive_seed
from lambertloss.trainer.task import read_problems, with_tools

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


def benchmark_prompts(
    benchmarks: dict[str, list[Problem]], policy: Policy, toolbox: Toolbox | None = None
) -> dict[str, list[Prompt]]:
    return {name: policy.prompts_of(name, with_tools(problems, toolbox)) for name, problems in benchmarks.items()}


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


def _token_mean(benchmarks: list[_Records], key: str) -> float:
    """Of a figure that each record gives as a mean over its own tokens."""
    return statistics.fmean(
        statistics.fmean([r[key] for r in some], [r["tokens"] for r in some]) for some in benchmarks
    )


def summarize(benchmarks: list[_Records], samples: int) -> Metrics:
    """Each benchmark weighs the same."""
    first = benchmarks[0][0]
    return {
        "problems": sum(map(len, benchmarks)) // samples,
        **({} if first["reward"] is None else _summarize_rewards(benchmarks, samples)),
        **({"divergence": _token_mean(benchmarks, "divergence")} if "divergence" in first else {}),
        "entropy": _token_mean(benchmarks, "entropy"),
        **{
            key: statistics.fmean(statistics.fmean(r[key] for r in some) for some in benchmarks)
            for key in ("cut_off", "turns", "tool_calls", "tool_errors")
            if key in first
        },
        "grader_timeouts": sum(r["timed_out"] for some in benchmarks for r in some),
    }


def _summarize_rewards(benchmarks: list[_Records], samples: int) -> Metrics:
    """Samples of one problem are not independent, so intervals count problems."""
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
        "reward": accuracy,
        "reward_low": low,
        "reward_high": high,
        "pass_or_fail": all(record["reward"] in (0, 1) for records in benchmarks for record in records),
        **mean_parts(record.get("rewards", {}) for records in benchmarks for record in records),
        **{
            f"pass@{k}": mean([pass_at(k, samples, sum(r >= 1 for r in p)) for p in some] for some in rewards)
            for k in ks
        },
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
    seeds = [derive_seed(recipe.seed, "eval", *job) for job in mine]
    attempts = actor.attempt(prompts, seeds, recipe.eval_temperature, Truncation(recipe.eval_top_k, recipe.eval_top_p))
    policy, pairs, temperature = actor.policy, [attempt.pair for attempt in attempts], recipe.eval_temperature or 1.0
    forward = functools.partial(taught_forward, policy) if policy.teacher else policy.forward
    scores = policy.score_with(functools.partial(forward, temperature=temperature), pairs)
    local: _Records = [
        {
            "benchmark": name,
            "row": row,
            "sample": sample,
            "problem": prompt.problem.text,
            "prompt": actor.policy.tokenizer.decode(attempt.pair.prompt),
            "answer": prompt.problem.answer,
            "completion": attempt.text,
            "reward": None if actor.grader.is_empty else attempt.grade.reward,
            **({"rewards": parts_of(attempt.grade)} if parts_of(attempt.grade) else {}),
            "timed_out": attempt.grade.timed_out,
            "tokens": attempt.pair.own_length,
            "cut_off": attempt.cut_off,
            "entropy": stats.entropy.mean().item(),
            **({"divergence": stats.divergence.mean().item()} if policy.teacher else {}),
            **attempt.counts,
            **attempt.notes,
        }
        for (name, row, sample), prompt, attempt, stats in zip(mine, prompts, attempts, scores, strict=True)
    ]
    by_name: dict[str, _Records] = {name: [] for name in benchmarks}
    for record in sorted(world.gather_lists(local), key=lambda record: (record["row"], record["sample"])):
        by_name[record["benchmark"]].append(record)

    def save() -> None:
        completions_file.parent.mkdir(parents=True, exist_ok=True)
        lines = (json.dumps(record, ensure_ascii=False) + "\n" for records in by_name.values() for record in records)
        completions_file.write_text("".join(lines), encoding="utf-8", errors="backslashreplace")

    world.on_first(save)
    sets = {name: [records] for name, records in by_name.items()} | {"mixture": list(by_name.values())}
    results = {name: summarize(some, recipe.eval_samples) for name, some in sets.items()}
    if not actor.grader.is_empty:
        for name, some in sets.items():
            results[name]["distinct_right"] = distinct_right(some, recipe.eval_samples)
    return results


def as_metrics(results: dict[str, Metrics]) -> Metrics:
    prefixes = {name: "eval_" if name == "mixture" else f"eval/{name}/" for name in results}
    return {prefixes[name] + key: value for name, figures in results.items() for key, value in figures.items()}


def _reward_cells(figures: Metrics, mixture: Metrics) -> dict[str, str]:
    """A mean reward is called accuracy only where every reward was 0 or 1."""
    is_accuracy = mixture.get("pass_or_fail", True)
    title, layout = ("accuracy", ".1%") if is_accuracy else ("mean reward", ".3f")
    passes = [key for key in mixture if key.startswith("pass@") and key != "pass@1" and is_accuracy]
    parts = [key for key in mixture if key.startswith("reward/")]
    return {
        title: f"{figures['reward']:{layout}}",
        "95% interval": f"{figures['reward_low']:{layout}} to {figures['reward_high']:{layout}}",
        **{key: f"{figures[key]:.1%}" for key in passes},
        **{key: "" if figures.get(key) is None else f"{figures[key]:.3f}" for key in parts if len(parts) > 1},
    }


def as_table(results: dict[str, Metrics]) -> str:
    rows = [
        {
            "benchmark": name,
            "problems": str(figures["problems"]),
            **(_reward_cells(figures, results["mixture"]) if "reward" in figures else {}),
            **({"divergence": f"{figures['divergence']:.4f}"} if "divergence" in figures else {}),
            "entropy": f"{figures['entropy']:.2f}",
            **({"turns": f"{figures['turns']:.1f}"} if "turns" in figures else {}),
            "cut off": f"{figures['cut_off']:.0%}",
            "time-outs": str(figures["grader_timeouts"]),
        }
        for name, figures in results.items()
    ]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return printable("\n".join("| " + " | ".join(line) + " |" for line in lines))
