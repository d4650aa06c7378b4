"""Trains on a CPU, and reports the share of a step that the head's kernels took.

python -m benchmarks.released.head_share RECIPE.toml OUTPUT_FOLDER [FLAG...]
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lambertloss import cli
from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.kernels.forward_pass import ForwardPass
from lambertloss.trainer import loop
from lambertloss.trainer.output.metrics import read_metrics


def main(recipe: str, folder: Path, flags: list[str]) -> None:
    seconds = {"head": 0.0, "head in steps": 0.0}

    def timed(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.perf_counter(), kernel(*arguments)
            seconds["head"] += time.perf_counter() - start
            return result

        return call

    def step(*arguments: Any, real: Callable[..., Any] = loop.train_step) -> Any:
        before, metrics = seconds["head"], real(*arguments)
        seconds["head in steps"] += seconds["head"] - before
        return metrics

    ForwardPass.run = timed(ForwardPass.run)  # type: ignore[method-assign]
    BackwardPass.run = timed(BackwardPass.run)  # type: ignore[method-assign]
    loop.train_step = step  # type: ignore[assignment]
    if cli.main(["train", recipe, "--output-dir", str(folder), *flags]) == 0:
        first, *lines = read_metrics(folder / "metrics.jsonl")
        total, last = sum(line["time_step"] for line in lines), lines[-1]
        print(f"held-out reward {first['eval_reward']:.1%} to {last['eval_reward']:.1%}", end=" ")
        print(f"({last['eval_reward_low']:.0%} to {last['eval_reward_high']:.0%})")
        print(f"{total / len(lines):.2f} s a step, {seconds['head in steps'] / total:.1%} of it in the head")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
