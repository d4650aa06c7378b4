"""What Adam does to rarely sampled rows of the head, from the runs of train/sweeps/gradient-modes.toml.

python -m benchmarks.rare_rows runs/gradient-modes
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

BANDS = {"the 100 commonest": slice(4, 104), "the next 900": slice(104, 1004), "the rarest 7,200": slice(1004, None)}


def head(folder: Path) -> torch.Tensor:
    return load_file(folder / "model" / "model.safetensors")["lm_head.weight"]


def main(sweep: Path) -> None:
    start = head(sweep / "task")
    runs = [sorted(sweep.glob(f"*gradient={mode}")) for mode in ("exact", "sampled")]
    distances = [torch.stack([(head(run) - start).norm(dim=1) for run in some]) for some in runs]
    print("| rows | mean distance moved, exact | sampled |\n|---|---|---|")
    for name, rows in BANDS.items():
        print(f"| {name} | " + " | ".join(f"{moved[:, rows].mean():.4f}" for moved in distances) + " |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
