"""Reward and entropy of runs: a column for each beta and lag, a colour for each other setting, a band over seeds."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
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


def _curves(seeds: list[list[Metrics]], key: str) -> tuple[list[int], np.ndarray]:
    """Held-out values where all seeds have them, and smoothed training values otherwise."""
    held_out = all(any(f"eval_{key}" in line for line in lines) for lines in seeds)
    key = f"eval_{key}" if held_out else key
    series = [{line["step"]: line[key] for line in lines if line.get(key) is not None} for lines in seeds]
    steps = sorted(set.intersection(*map(set, series)))
    values = np.array([[one[step] for step in steps] for one in series])
    if held_out or len(steps) < 50:
        return steps, values
    width = len(steps) // 25
    return steps[width - 1 :], np.lib.stride_tricks.sliding_window_view(values, width, 1).mean(-1)


@matplotlib.rc_context({"text.parse_math": False})  # labels hold the user's text
def plot_runs(paths: list[Path], file: Path) -> None:
    if file.suffix[1:].lower() not in FORMATS:
        raise UserError(f"{file}: a plot's name must end in {', '.join('.' + name for name in FORMATS)}")
    grouped = _group(paths)
    labels = sorted({label for runs in grouped.values() for label in runs})
    width = max(7, 2.9 * len(grouped))
    legend_columns = max(1, int(width / (0.8 + 0.08 * max(map(len, labels)))))  # inches for a line and its letters
    figure = Figure(figsize=(width, 5.2 + 0.22 * math.ceil(len(labels) / legend_columns)), layout="constrained")
    grid = figure.subplots(2, len(grouped), sharex=True, sharey="row", squeeze=False)
    handles = {}
    for column, ((lag, beta), runs) in zip(grid.T, grouped.items(), strict=True):
        for axes, key in zip(column, ("reward", "entropy"), strict=True):
            for label, seeds in runs.items():
                (steps, values), colour = _curves(seeds, key), f"C{labels.index(label)}"
                (handles[label],) = axes.plot(steps, values.mean(0), color=colour, marker="o" if len(steps) < 4 else "")
                axes.fill_between(steps, values.min(0), values.max(0), color=colour, alpha=0.2, linewidth=0)
            axes.set_ylabel(key)
            axes.grid(alpha=0.3)
            axes.label_outer()
        column[0].set_title(f"beta={beta:g}, L={lag}" if beta else "")
        column[1].set_xlabel("step")
    lines = [handles[label] for label in labels]
    figure.legend(lines, labels, loc="outside lower center", ncols=legend_columns, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def summarize_runs(paths: list[Path]) -> str:
    """Final values: the mean over seeds, and their sample standard deviation."""
    lines = ["| beta | L | run | seeds | reward | entropy |", "|---|---|---|---|---|---|"]
    for (lag, beta), runs in _group(paths).items():
        for label, seeds in sorted(runs.items()):
            finals = (_curves(seeds, key)[1][:, -1:].flatten() for key in ("reward", "entropy"))
            cells = [f"{v.mean():.3f}" + (f" ± {v.std(ddof=1):.3f}" if len(v) > 1 else "") for v in finals]
            lines.append(f"| {beta:g} | {lag} | {label} | {len(seeds)} | {' | '.join(cells)} |")
    return "\n".join(lines)
