"""Whole DPO and SFT steps of distilgpt2, beside stock TRL's: `python -m benchmarks.trl_steps`.

Each contender has a process of its own. The time is the median step after the first, and the memory the process's peak.
"""

import itertools
import json
import statistics
import subprocess
import sys
import tempfile
from typing import Any

import torch
import trl
from datasets import Dataset
from transformers import AutoTokenizer, TrainerCallback

from benchmarks.inputs import DEVICE
from benchmarks.measure import now
from benchmarks.support.smollm2 import text_windows
from lambertloss.integrations.trl import use_fused_kernels
from lambertloss.memory import peak_memory, reset_peak_memory

MODEL, STEPS, SEQUENCES, PROMPT, LENGTH = "distilbert/distilgpt2", 4, 8, 32, 256
CONTENDERS: dict[str, dict[str, str] | None] = {
    "TRL": None,
    "exact": {},
    "both-auto": {"gradient": "auto", "logits": "auto"},
}


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.ends.append(now())


def measure(kind: str, name: str, bf16: bool) -> dict[str, float]:
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    windows = text_windows(tokenizer, LENGTH - 2)[: STEPS * SEQUENCES]
    prompts, completions = (tokenizer.batch_decode(part) for part in (windows[:, :PROMPT], windows[:, PROMPT:]))
    if kind == "DPO":
        data = {"prompt": prompts[::2], "chosen": completions[::2], "rejected": completions[1::2]}
    else:
        data = {"text": tokenizer.batch_decode(windows)}
    clock = Clock()
    with tempfile.TemporaryDirectory() as folder:
        config = getattr(trl, f"{kind}Config")(
            folder,
            per_device_train_batch_size=SEQUENCES // (2 if kind == "DPO" else 1),
            max_steps=STEPS,
            bf16=bf16,
            gradient_checkpointing=False,
            use_cpu=DEVICE == "cpu",
            report_to=[],
            save_strategy="no",
        )
        trainer = getattr(trl, f"{kind}Trainer")(
            MODEL, args=config, train_dataset=Dataset.from_dict(data), callbacks=[clock]
        )
        if (options := CONTENDERS[name]) is not None:
            use_fused_kernels(trainer, **options)
        reset_peak_memory(torch.device(DEVICE))
        loss = trainer.train().training_loss
    seconds = statistics.median(end - start for start, end in itertools.pairwise(clock.ends))
    return {"seconds": seconds, "mib": peak_memory(torch.device(DEVICE)) / 2**20, "loss": loss}


def main() -> None:
    """In bfloat16 autocast where the hardware has it, which is then TRL's best setting."""
    from benchmarks.__main__ import float32_is_faster

    dtype = "float32" if float32_is_faster() else "bfloat16"
    print(f"| {dtype} | seconds a step | peak MiB | mean loss |\n|---|---|---|---|")
    for kind, name in itertools.product(("DPO", "SFT"), CONTENDERS):
        command = [sys.executable, "-m", "benchmarks.trl_steps", kind, name, dtype]
        result = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
        print(f"| {kind}, {name} | {result['seconds']:.2f} | {result['mib']:,.0f} | {result['loss']:.4f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print("\n" + json.dumps(measure(kind=sys.argv[1], name=sys.argv[2], bf16=sys.argv[3] == "bfloat16")))
    else:
        main()
