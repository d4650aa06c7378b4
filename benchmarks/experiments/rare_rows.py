"""What Adam does to rarely sampled rows of the head, from the runs of train/sweeps/gradient-modes.toml.

python -m benchmarks.experiments.rare_rows runs/gradient-modes
"""

import sys
from collections import defaultdict
from pathlib import Path

import torch
from safetensors.torch import load_file

from lambertloss.trainer.output.metrics import read_metrics
from lambertloss.trainer.output.run_folder import saved_recipe

BANDS = {"100 commonest rows": slice(4, 104), "next 900": slice(104, 1004), "rarest 7,200": slice(1004, None)}


def head(folder: Path) -> torch.Tensor:
    return load_file(folder / "model" / "model.safetensors")["lm_head.weight"]


def main(sweep: Path) -> None:
    start = head(sweep / "task")
    seeds: dict[str, list[list[float]]] = defaultdict(list)
    for run in sorted(sweep.glob("seed=*")):
        last, distances = read_metrics(run / "metrics.jsonl")[-1], (head(run) - start).norm(dim=1)
        moved = [distances[rows].mean().item() for rows in BANDS.values()]
        seeds[saved_recipe(run).gradient].append([last["eval_reward"], last["eval_entropy"], *moved])

    titles = ("gradient", "reward", "entropy", *BANDS)
    print(f"| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")
    exact, sampled = torch.tensor(seeds["exact"]), torch.tensor(seeds["sampled"])
    for name, figures in (("exact", exact), ("sampled", sampled), ("difference", sampled - exact)):
        cells = (f"{column.mean():.4f} ({column.std() / len(column) ** 0.5:.4f})" for column in figures.T)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
