"""Sampling while training, beside taking turns, with one core for each side.

python -m benchmarks.experiments.overlap RECIPE.toml OUTPUT_FOLDER [FLAG...]
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from lambertloss.trainer.output.metrics import read_metrics

URL = "http://127.0.0.1:8000"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


def on_core(core: int, *arguments: object) -> list[str]:
    number = sorted(os.sched_getaffinity(0))[core]
    return ["taskset", "--cpu-list", str(number), sys.executable, "-m", "lambertloss", *map(str, arguments)]


def main(recipe: str, folder: Path, flags: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)

    def train(name: str, *more: str) -> None:
        command = on_core(0, "train", recipe, *flags, "--output-dir", folder / name, "--resume", *more)
        subprocess.run(command, env=ENVIRONMENT, check=True)

    serve, log = on_core(1, "serve", recipe, *flags, "--sampler-urls", URL), folder / "server.log"
    with log.open("w") as file, subprocess.Popen(serve, env=ENVIRONMENT, stdout=file, stderr=file) as server:
        try:
            train("turns", "--sampler", "vllm")  # its sampler has the core to itself whenever it runs
            while "startup complete" not in log.read_text() and server.poll() is None:
                time.sleep(1)
            train("overlapped", "--sampler", "vllm-server", "--sampler-urls", URL)
        finally:
            server.terminate()

    print("| | step, s | trainer's side | sampler's side | step / slower side | held-out reward |\n" + "|---" * 6 + "|")
    for name in ("turns", "overlapped"):
        first, *lines = read_metrics(folder / name / "metrics.jsonl")
        steady = lines[len(lines) // 4 :]  # the first windows have nothing to overlap with
        keys = ("time_step", "time_trainer_waited", "time_sampler_waited")
        step, *waits = (statistics.fmean(line[key] for line in steady) for key in keys)
        cells = [f"{value:.2f}" for value in (step, step - waits[0], step - waits[1], step / (step - min(waits)))]
        print(f"| {name} | {' | '.join(cells)} | {first['eval_reward']:.1%} to {lines[-1]['eval_reward']:.1%} |")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
