"""`lambertloss train` itself: some steps, a stop, a resume and the export."""

import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from lambertloss.tools.plan import make_plan
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output.metrics import read_metrics

MIB = 2**20
SETTINGS = {
    **{"reward": "trl:benchmarks.full_size.models:reward", "instruction": "", "compute_dtype": "bfloat16"},
    **{"steps": 4, "lag": 2, "prompts_per_step": 1, "max_prompt_tokens": 12, "max_new_tokens": 4},
    **{"lora_rank": 32, "activation_checkpointing": True, "learning_rate": 1e-5, "sampler_batch": 8},
}
# The plan's phases, and the trainer's that each covers.
PHASES = {
    "sampling": ["sample"],
    "sync": ["sync"],
    "scoring": ["score"],
    "training": ["forward", "backward", "optimizer"],
}


def _train(recipe_file: Path, *, stop_when: Path | None) -> str:
    """Returns its log. It gets SIGTERM once `stop_when` has a line."""
    command = [sys.executable, "-m", "lambertloss", "train", str(recipe_file), "--resume"]
    log = recipe_file.with_suffix(".log")
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        while stop_when and process.poll() is None and not read_metrics(stop_when):
            time.sleep(0.01)
        if stop_when:
            process.send_signal(signal.SIGTERM)
    if process.returncode:
        raise RuntimeError(f"the run ended with {process.returncode}:\n{log.read_text()[-3000:]}")
    return log.read_text()


def _recipe(model: Path, run: Path, changes: dict[str, Any]) -> Recipe:
    paths = {"model": str(model), "data": str(model / "problems.jsonl"), "output_dir": str(run)}
    return Recipe.model_validate(SETTINGS | paths | changes)


def _peaks(recipe: Recipe, *, with_stop: bool) -> tuple[dict[str, float], list[dict[str, Any]]]:
    """Each phase's largest resident size, and the run's metrics."""
    run, file = Path(recipe.output_dir), Path(recipe.output_dir + ".toml")
    shutil.rmtree(run, ignore_errors=True)
    file.write_text(recipe.to_toml())
    if with_stop and "and stopped" not in _train(file, stop_when=run / "metrics.jsonl"):
        raise RuntimeError("the run finished before it could be stopped")
    log, lines = _train(file, stop_when=None), read_metrics(run / "metrics.jsonl")
    if [line["step"] for line in lines if line["grad_norm"] and not line["skipped"]] != list(
        range(1, recipe.steps + 1)
    ):
        raise RuntimeError(f"not every step trained; see {run}")
    peaks = {
        phase: MIB * max(line.get(f"peak_memory_mib_{part}", 0) for line in lines for part in parts)
        for phase, parts in PHASES.items()
    }
    peaks["export"] = MIB * int(re.findall(r"with a peak of (\d+) MiB", log)[-1])
    shutil.rmtree(run)
    return peaks, lines


def compare(model: Path, tiny: Path, folder: Path, **changes: Any) -> dict[str, tuple[float, float]]:
    """Each phase's planned and measured bytes. What the same run of a tiny model holds is taken off."""
    recipe = _recipe(model, folder / "run", changes)
    planned = make_plan(recipe, gpus=1, gpu_bytes=0, device="cpu").phases
    libraries, _ = _peaks(_recipe(tiny, folder / "run", changes), with_stop=False)
    measured, lines = _peaks(recipe, with_stop=True)
    seconds, mismatch = sum(line["time_step"] for line in lines), max(line["mismatch"] for line in lines)
    print(f"{len(lines)} steps took {seconds:.0f} s, with a mismatch of at most {mismatch:.2g}", file=sys.stderr)
    return {phase: (planned[phase], measured[phase] - libraries[phase]) for phase in measured}
