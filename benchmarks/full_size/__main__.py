"""Sets each phase's measured peak memory beside the plan's. It needs 24 GiB of memory and 65 GB of disk."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.full_size import long_step, whole_run
from benchmarks.full_size.models import SMALL, TINY, write_model
from lambertloss.tools.plan import GIB

CASES = ("lora", "nf4", "vllm", "long")
TOLERANCE = 0.1
VLLM_LAYERS = 16  # on a CPU the trainer and vLLM each keep their base


def _comparisons(case: str, folder: Path, is_small: bool) -> Iterator[tuple[str, dict[str, tuple[float, float]]]]:
    def model(name: str, **changes: object) -> Path:
        return write_model(folder / "small", **SMALL) if is_small else write_model(folder / name, **changes)

    tiny = write_model(folder / "tiny", **TINY)
    if case == "lora":
        yield "LoRA", whole_run.compare(model("whole"), tiny, folder)
    elif case == "nf4":
        yield "LoRA on NF4", whole_run.compare(model("whole"), tiny, folder, quantize="nf4", export="base")
    elif case == "vllm":
        fewer = model("fewer", num_hidden_layers=VLLM_LAYERS)
        yield "LoRA with vLLM", whole_run.compare(fewer, tiny, folder, sampler="vllm", export="adapter")
    else:
        two = model("two", num_hidden_layers=2, tie_word_embeddings=True)
        tokens = 320 if is_small else 5120
        for lora_rank, ranks in [(32, 2)] if is_small else [(32, 1), (32, 2), (0, 1), (0, 2)]:
            name = f"{tokens:,} tokens, {'LoRA' if lora_rank else 'all weights'}, {ranks} rank{'s' * (ranks > 1)}"
            yield name, long_step.compare(two, tiny, ranks=ranks, tokens=tokens, lora_rank=lora_rank)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.full_size", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, help="vllm needs vLLM installed")
    parser.add_argument("--folder", type=Path, default=Path("runs/full-size"), help="for the models, which are kept")
    parser.add_argument("--small", action="store_true", help="a model of 0.3B parameters and short lengths")
    options = parser.parse_args()
    # Freed tensors go straight back to the system, so that resident memory counts what a GPU's allocator would.
    os.environ |= {
        "MALLOC_MMAP_THRESHOLD_": str(1 << 16),
        "CUDA_VISIBLE_DEVICES": "",
        "HF_HUB_DISABLE_PROGRESS_BARS": "1",
    }
    worst = 0.0
    print("| run | phase | planned GiB | measured GiB | the plan's error |\n|---|---|---|---|---|")
    for case in options.cases:
        for name, phases in _comparisons(case, options.folder, options.small):
            for phase, (planned, measured) in phases.items():
                worst = max(worst, abs(error := planned / measured - 1))
                print(f"| {name} | {phase} | {planned / GIB:.2f} | {measured / GIB:.2f} | {error:+.0%} |", flush=True)
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
