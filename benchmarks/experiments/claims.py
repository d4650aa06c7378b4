"""A sweep's last evaluations with 95% intervals over seeds, and how far Lambert is from each other objective.

python -m benchmarks.experiments.claims runs/expressions [REWARD]

With REWARD, it adds each run's entropy and distinct right answers at the moment its held-out reward first got there.
It also draws where each run ended, in the sweep's `endings.png`.
"""

import itertools
import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from scipy import stats

from lambertloss.trainer.output.metrics import Metrics, read_metrics
from lambertloss.trainer.output.run_folder import saved_recipe


class Setting(NamedTuple):
    lag: int
    beta: float | None  # GRPO has none
    objective: str
    learning_rate: float


Runs = dict[Setting, dict[int, list[Metrics]]]  # each seed's evaluations


def finished_runs(sweep: Path) -> Runs:
    runs: Runs = defaultdict(dict)
    for model in sorted(sweep.glob("seed=*/model")):
        recipe, lines = saved_recipe(model.parent), read_metrics(model.parent / "metrics.jsonl")
        beta = None if recipe.objective == "grpo" else recipe.beta
        runs[Setting(recipe.lag, beta, recipe.objective, recipe.learning_rate)][recipe.seed] = [
            {key.removeprefix("eval_"): value for key, value in line.items() if key.startswith("eval_")}
            for line in lines
            if "eval_reward" in line
        ]
    return dict(sorted(runs.items(), key=lambda item: (item[0].lag, -(item[0].beta or 0), *item[0][2:])))


def at_reward(evaluations: list[Metrics], reward: float, key: str) -> float:
    """Interpolated between the two evaluations where the reward first rose through it. NaN if it never did."""
    for before, after in itertools.pairwise(evaluations):
        if before["reward"] < reward <= after["reward"]:
            share = (reward - before["reward"]) / (after["reward"] - before["reward"])
            return before[key] + share * (after[key] - before[key])
    return math.nan


def interval(values: Iterable[float]) -> tuple[float, float]:
    """The mean, and half of Student's 95% interval."""
    known = list(values)
    return statistics.fmean(known), stats.t.ppf(0.975, len(known) - 1) * stats.sem(known)


def _figures(evaluations: list[Metrics], reward: float | None) -> dict[str, float]:
    last = evaluations[-1]
    most_samples = [key for key in last if key.startswith("pass@")][-1]
    figures = {key: last[key] for key in ("reward", "entropy", most_samples, "distinct_right")}
    on_the_way = ("entropy", "distinct_right") if reward else ()
    return figures | {f"{key} at {reward}": at_reward(evaluations, reward or 0, key) for key in on_the_way}


def _cell(values: list[float], sign: str) -> str:
    known = [value for value in values if not math.isnan(value)]
    count = f" ({len(known)} of {len(values)})" if len(known) < len(values) else ""
    return ("{:{sign}.3f} ± {:.3f}".format(*interval(known), sign=sign) if len(known) > 1 else "none") + count


def _print_table(title: str, rows: dict[str, list[dict[str, float]]], sign: str = "") -> None:
    keys = list(next(iter(rows.values()))[0])
    print(f"\n| {title} | seeds | {' | '.join(keys)} |\n" + "|---" * (len(keys) + 2) + "|")
    for name, seeds in rows.items():
        print(f"| {name} | {len(seeds)} | {' | '.join(_cell([seed[key] for seed in seeds], sign) for key in keys)} |")


def _name(setting: Setting) -> str:
    beta = f", beta {setting.beta:g}" if setting.beta else ""
    return f"L={setting.lag}{beta}, {setting.objective} at {setting.learning_rate:g}"


def draw_endings(runs: Runs, file: Path) -> None:
    """A point for each run: a mean would hide the seeds that collapse."""
    lags = sorted({setting.lag for setting in runs})
    objectives, rates = sorted({s.objective for s in runs}), sorted({s.learning_rate for s in runs})
    figure = Figure(figsize=(4.5 * len(lags), 3.9), layout="constrained")
    panels = dict(zip(lags, figure.subplots(1, len(lags), sharex=True, sharey=True, squeeze=False)[0], strict=True))
    handles = {}
    for setting, seeds in runs.items():
        axes, number = panels[setting.lag], objectives.index(setting.objective)
        starts, ends = ([[e[i][key] for e in seeds.values()] for key in ("reward", "entropy")] for i in (0, -1))
        (handles["start"],) = axes.plot(*starts, "k+")
        (points,) = axes.plot(*ends, f"C{number}{'os^v'[number % 4]}", markersize=10 - number, alpha=0.7)
        points.set_fillstyle("full" if setting.learning_rate == rates[-1] else "none")
        handles[f"{setting.objective} at {setting.learning_rate:g}"] = points
    for lag, axes in panels.items():
        axes.set(title=f"L={lag}", xlabel="held-out reward", ylabel="entropy")
        axes.grid(alpha=0.3)
        axes.label_outer()
    labels = sorted(handles)
    figure.legend([handles[label] for label in labels], labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file, dpi=100)


def main(sweep: Path, reward: float | None = None) -> None:
    runs = finished_runs(sweep)
    figures = {setting: {seed: _figures(e, reward) for seed, e in seeds.items()} for setting, seeds in runs.items()}
    start = [_figures(evaluations[:1], reward) for evaluations in next(iter(runs.values())).values()]
    _print_table("run", {"start": start} | {_name(setting): list(seeds.values()) for setting, seeds in figures.items()})

    gaps = {}
    for (ours, a), (theirs, b) in itertools.permutations(figures.items(), 2):
        comparable = ours.lag == theirs.lag and theirs.beta in (ours.beta, None)
        if ours.objective == "lambert" != theirs.objective and comparable:
            # A seed fixes the data order and the random numbers, so runs pair up by it.
            pairs = [(a[seed], b[seed]) for seed in a.keys() & b.keys()]
            name = f"{_name(theirs._replace(beta=ours.beta))} (Lambert at {ours.learning_rate:g})"
            gaps[name] = [{key: one[key] - other[key] for key in one} for one, other in pairs]
    _print_table("Lambert less", gaps, sign="+")
    draw_endings(runs, sweep / "endings.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(float, sys.argv[2:]))
