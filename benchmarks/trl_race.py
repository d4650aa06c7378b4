"""Whole GRPO steps of distilgpt2, sampling included, beside TRL's GRPOTrainer: `python -m benchmarks.trl_race`.

A step has 2 prompts with 8 completions each, and a draw serves two steps. Each contender has a process of its own. The
time is the mean step after the first draw's two, and the memory is the process's peak in any step.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoTokenizer

from benchmarks.inputs import DEVICE
from benchmarks.support.smollm2 import text_windows
from lambertloss.memory import peak_memory

_MODEL, _PROMPTS, _GROUP, _LAG, _RATE = "distilbert/distilgpt2", 2, 8, 2, 1e-6
_RACES = {"long-prompts": (100, 32), "long-completions": (8, 128)}  # tokens of a prompt, and of a completion
# TRL's settings are each tried, since its fastest is not its leanest. The number is of sequences in a forward pass.
_CONTENDERS = {"lambertloss": 0, "TRL-16": 16, "TRL-4": 4}


class _Steps(NamedTuple):
    seconds: list[float]
    completion_length: float
    mib: float


def _vowels(completion: str, answer: str) -> float:
    return sum(map(completion.count, "aeiou")) / 100


def _ours(folder: Path, prompts: list[str], length: int, steps: int, dtype: str) -> _Steps:
    from lambertloss.trainer.config import Recipe
    from lambertloss.trainer.loop import train
    from lambertloss.trainer.output.metrics import PHASES, read_metrics
    from lambertloss.trainer.world import join_world

    (folder / "data.jsonl").write_text("".join(json.dumps({"text": text, "answer": 0}) + "\n" for text in prompts))
    settings = {"model": _MODEL, "data": str(folder / "data.jsonl"), "output_dir": str(folder / "run"), "steps": steps}
    settings |= {"prompt_template": "{text}", "reward": "benchmarks.trl_race:_vowels", "max_new_tokens": length}
    settings |= {"objective": "grpo", "prompts_per_step": _PROMPTS, "group_size": _GROUP, "lag": _LAG}
    settings |= {"learning_rate": _RATE, "gradient": "auto", "logits": "auto", "compute_dtype": dtype}
    with join_world() as world:
        train(Recipe.model_validate(settings), world)
    lines = read_metrics(folder / "run/metrics.jsonl")
    phases = {phase: statistics.fmean(line[f"time_{phase}"] for line in lines[_LAG:]) for phase in PHASES}
    print("our seconds:", ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in phases.items()), file=sys.stderr)
    return _Steps(
        seconds=[line["time_step"] for line in lines],
        completion_length=statistics.fmean(line["completion_length"] for line in lines),
        mib=max(line["peak_memory_mib"] for line in lines),
    )


def _trl(folder: Path, prompts: list[str], length: int, steps: int, dtype: str, sequences: int) -> _Steps:
    import trl
    from datasets import Dataset

    from benchmarks.trl_steps import Clock

    passes = _PROMPTS * _GROUP // sequences
    config = trl.GRPOConfig(
        str(folder),
        per_device_train_batch_size=sequences,
        gradient_accumulation_steps=passes,
        steps_per_generation=_LAG * passes,
        num_generations=_GROUP,
        max_completion_length=length,
        max_steps=steps,
        learning_rate=_RATE,
        bf16=dtype == "bfloat16",
        gradient_checkpointing=False,
        disable_dropout=True,
        use_cpu=DEVICE == "cpu",
        report_to=[],
        save_strategy="no",
        logging_steps=1,
    )

    def reward(completions: list[str], **_: Any) -> list[float]:
        return [_vowels(text, "") for text in completions]

    clock, data = Clock(), Dataset.from_dict({"prompt": prompts})
    trainer = trl.GRPOTrainer(_MODEL, reward, args=config, train_dataset=data, callbacks=[clock])
    trainer.train()
    lengths = [
        line["completions/mean_length"] for line in trainer.state.log_history if "completions/mean_length" in line
    ]
    return _Steps(
        seconds=[0.0, *(end - start for start, end in itertools.pairwise(clock.ends))],
        completion_length=statistics.fmean(lengths),
        mib=peak_memory(torch.device(DEVICE)) / 2**20,
    )


def _measure(race: str, name: str, draws: int, dtype: str) -> dict[str, float]:
    (prompt_length, length), steps = _RACES[race], _LAG * (draws + 1)
    tokenizer = AutoTokenizer.from_pretrained(_MODEL)
    prompts = tokenizer.batch_decode(text_windows(tokenizer, prompt_length)[: steps * _PROMPTS, :prompt_length])
    with tempfile.TemporaryDirectory() as folder:
        if sequences := _CONTENDERS[name]:
            result = _trl(Path(folder), prompts, length, steps, dtype, sequences)
        else:
            result = _ours(Path(folder), prompts, length, steps, dtype)
    return {"seconds": statistics.fmean(result.seconds[_LAG:]), "mib": result.mib, "length": result.completion_length}


def _main() -> None:
    from benchmarks.__main__ import float32_is_faster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--races", nargs="+", choices=_RACES, default=list(_RACES))
    parser.add_argument("--contenders", nargs="+", choices=_CONTENDERS, default=list(_CONTENDERS))
    parser.add_argument("--draws", type=int, default=1, help="that are timed")
    parser.add_argument("--child", metavar="DTYPE", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print("\n" + json.dumps(_measure(options.races[0], options.contenders[0], options.draws, options.child)))
        return
    dtype = "float32" if float32_is_faster() else "bfloat16"
    print(f"| {dtype} | seconds a step | peak MiB | tokens a completion |\n|---|---|---|---|")
    for race, name in itertools.product(options.races, options.contenders):
        flags = ["--races", race, "--contenders", name, "--draws", str(options.draws), "--child", dtype]
        output = subprocess.check_output([sys.executable, "-m", "benchmarks.trl_race", *flags], text=True)
        result = json.loads(output.splitlines()[-1])
        print(
            f"| {race}, {name} | {result['seconds']:.2f} | {result['mib']:,.0f} | {result['length']:.0f} |", flush=True
        )


if __name__ == "__main__":
    _main()
