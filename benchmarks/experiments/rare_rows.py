"""What Adam does to rarely sampled rows of the head, from the runs of train/sweeps/gradient-modes.toml.

python -m benchmarks.experiments.rare_rows runs/gradient-modes
"""

import math
import sys
from collections import defaultdict
from pathlib import Path

import torch
from safetensors.torch import load_file

from lambertloss.trainer.metrics import read_metrics
from lambertloss.trainer.run_folder import saved_recipe

BANDS = {"100 commonest rows": slice(4, 104), "next 900": slice(104, 1004), "rarest 7,200": slice(1004, None)}


def head(folder: Path) -> torch.Tensor:
    return load_file(folder / "model" / "model.safetensors")["lm_head.weight"]


def main(sweep: Path) -> None:
    start = head(sweep / "task")
    seeds: dict[tuple[float, str], list[list[float]]] = defaultdict(list)
    for run in sorted(sweep.glob("seed=*")):
        recipe, last = saved_recipe(run), read_metrics(run / "metrics.jsonl")[-1]
        mode = "exact" if recipe.gradient == "exact" else f"sampled, eps 2^{math.log2(recipe.eps):g}"
        distances = (head(run) - start).norm(dim=1)
        moved = [distances[rows].mean().item() for rows in BANDS.values()]
        seeds[recipe.head_adam_eps or recipe.adam_eps, mode].append([last["eval_reward"], last["eval_entropy"], *moved])

    titles = ("head's Adam epsilon", "gradient", "reward", "entropy", "less exact's", *BANDS)
    print(f"| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")
    for (adam_eps, mode), rows in sorted(seeds.items()):
        figures = torch.tensor(rows)
        gaps = (figures - torch.tensor(seeds[adam_eps, "exact"]))[:, 1]  # seed by seed
        cells = [f"{column.mean():.3f} ± {column.std():.3f}" for column in figures.T[:2]]
        cells.append(f"{gaps.mean():+.3f} ({gaps.std() / len(gaps) ** 0.5:.3f})" if mode != "exact" else "")
        cells += [f"{column.mean():.4f}" for column in figures.T[2:]]
        print(f"| {adam_eps:g} | {mode} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
