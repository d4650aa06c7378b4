"""Curves of runs: a column for each beta and lag, a colour for each other setting, a band over seeds."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lambertloss.errors import UserError
from lambertloss.trainer.output.metrics import Metrics, read_metrics
from lambertloss.trainer.output.run_folder import saved_recipe

FORMATS = ("png", "pdf", "svg", "svgz", "jpg", "jpeg", "webp", "tif", "tiff", "eps", "ps")
_PANEL_KEYS = ("lag", "beta")
_Runs = dict[tuple[Any, ...], dict[str, list[list[Metrics]]]]  # panel -> label -> each seed's lines


def _find_runs(paths: list[Path]) -> list[Path]:
    runs = []
    for path in paths:
        files = [path] if path.is_file() else sorted(path.glob("metrics.jsonl")) or sorted(path.glob("*/metrics.jsonl"))
        if not files:
            raise UserError(f"{path} holds no metrics.jsonl; give a run's folder, or a folder of runs")
        runs += [file.parent for file in files]
    return runs


def _setting(key: str, value: object) -> str:
    return f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"


def _group(paths: list[Path]) -> _Runs:
    folders = _find_runs(paths)
    recipes = [saved_recipe(f).model_dump() if (f / "recipe.toml").exists() else {"objective": f.name} for f in folders]
    ignored = {"seed", "output_dir", "objective", "steps", "checkpoint_every", "checkpoint_minutes", *_PANEL_KEYS}
    grouped: _Runs = defaultdict(lambda: defaultdict(list))
    for folder, recipe in zip(folders, recipes, strict=True):
        peers = [other for other in recipes if other["objective"] == recipe["objective"]]
        varied = [key for key in recipe if key not in ignored and any(other.get(key) != recipe[key] for other in peers)]
        label = ", ".join([recipe["objective"], *(_setting(key, recipe[key]) for key in varied)])
        if not (lines := read_metrics(folder / "metrics.jsonl")):
            continue
        panels = [recipe]
        if recipe["objective"] == "grpo":  # it has no beta, so it joins the others' panels of its lag
            panels = [o for o in recipes if o["objective"] != "grpo" and o.get("lag") == recipe.get("lag")] or panels
        for panel in {tuple(other.get(key, 0) for key in _PANEL_KEYS) for other in panels}:
            grouped[panel][label].append(lines)
    if not grouped:
        raise UserError("these runs have not logged a step yet")
    return dict(sorted(grouped.items(), key=lambda item: (item[0][0], -item[0][1])))


def _chosen_metrics(grouped: _Runs, wanted: Sequence[str]) -> list[str]:
    lines = [line for runs in grouped.values() for seeds in runs.values() for own in seeds for line in own]
    logged = {key for line in lines for key, value in line.items() if isinstance(value, (int, float))} - {"step"}
    known = logged | {key.removeprefix("eval_") for key in logged}
    if unknown := [key for key in wanted if key not in known]:
        raise UserError(f"these runs have no metric {unknown[0]}; choose from {', '.join(sorted(logged))}")
    if wanted:
        return list(dict.fromkeys(wanted))
    return [*([key for key in ("reward", "divergence") if key in known] or ["reward"]), "entropy"]


def _values(seeds: list[list[Metrics]], key: str) -> tuple[list[int], np.ndarray]:
    """At the steps where all seeds have it."""
    series = [{line["step"]: line[key] for line in lines if line.get(key) is not None} for lines in seeds]
    steps = sorted(set.intersection(*map(set, series)))
    return steps, np.array([[one[step] for step in steps] for one in series], dtype=float)


def _smoothed(seeds: list[list[Metrics]], key: str) -> tuple[list[int], np.ndarray]:
    steps, values = _values(seeds, key)
    if len(steps) < 50:
        return steps, values
    width = len(steps) // 25
    return steps[width - 1 :], np.lib.stride_tricks.sliding_window_view(values, width, 1).mean(-1)


def _draw(axes: Axes, seeds: list[list[Metrics]], key: str, colour: str) -> Any:
    """The training curve, and each evaluation as a dot on top. Returns the curve."""
    steps, values = _smoothed(seeds, key)
    (curve,) = axes.plot(steps, values.mean(0), color=colour, linewidth=1.2, marker="." if len(steps) < 4 else "")
    axes.fill_between(steps, values.min(0), values.max(0), color=colour, alpha=0.2, linewidth=0)
    steps, values = _values(seeds, f"eval_{key}")
    axes.vlines(steps, values.min(0), values.max(0), color=colour, linewidth=0.8)
    axes.plot(steps, values.mean(0), "o", color=colour, markeredgecolor="black", markersize=5, zorder=3)
    return curve


@matplotlib.rc_context({"text.parse_math": False})  # labels hold the user's text
def plot_runs(paths: list[Path], file: Path, metrics: Sequence[str] = ()) -> None:
    if file.suffix[1:].lower() not in FORMATS:
        raise UserError(f"{file}: a plot's name must end in {', '.join('.' + name for name in FORMATS)}")
    grouped = _group(paths)
    keys = _chosen_metrics(grouped, metrics)
    labels = sorted({label for runs in grouped.values() for label in runs})
    width = max(7, 2.9 * len(grouped))
    legend_columns = max(1, int(width / (0.8 + 0.08 * max(map(len, labels)))))  # inches for a line and its letters
    height = 0.6 + 2.3 * len(keys) + 0.22 * math.ceil(len(labels) / legend_columns)
    figure = Figure(figsize=(width, height), layout="constrained")
    grid = figure.subplots(len(keys), len(grouped), sharex=True, sharey="row", squeeze=False)
    handles = {}
    for column, ((lag, beta), runs) in zip(grid.T, grouped.items(), strict=True):
        for axes, key in zip(column, keys, strict=True):
            for label, seeds in runs.items():
                handles[label] = _draw(axes, seeds, key, f"C{labels.index(label)}")
            axes.set_ylabel(key)
            axes.grid(alpha=0.3)
            axes.label_outer()
        column[0].set_title(f"beta={beta:g}, L={lag}" if beta else "")
        column[-1].set_xlabel("step (lines: training; dots: held out)" if len(grouped) == 1 else "step")
    lines = [handles[label] for label in labels]
    figure.legend(lines, labels, loc="outside lower center", ncols=legend_columns, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def _final(seeds: list[list[Metrics]], key: str) -> str:
    """Held out where all seeds have that, and smoothed from training otherwise."""
    steps, values = _values(seeds, f"eval_{key}")
    if not steps:
        steps, values = _smoothed(seeds, key)
    if not steps:
        return ""
    return f"{values[:, -1].mean():.3f}" + (f" ± {values[:, -1].std(ddof=1):.3f}" if len(seeds) > 1 else "")


def summarize_runs(paths: list[Path], metrics: Sequence[str] = ()) -> str:
    """Final values: the mean over seeds, and their sample standard deviation."""
    grouped = _group(paths)
    keys = _chosen_metrics(grouped, metrics)
    lines = [f"| beta | L | run | seeds | {' | '.join(keys)} |", "|---" * (4 + len(keys)) + "|"]
    for (lag, beta), runs in grouped.items():
        for label, seeds in sorted(runs.items()):
            cells = [_final(seeds, key) for key in keys]
            lines.append(f"| {beta:g} | {lag} | {label} | {len(seeds)} | {' | '.join(cells)} |")
    return "\n".join(lines)
