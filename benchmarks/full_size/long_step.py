"""Scoring and one step at the long lengths, with no sampler. This file is also what each rank runs."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import psutil
import torch

from lambertloss.memory import reset_peak_memory
from lambertloss.tools.plan.phases import Footprint, Machine
from lambertloss.tools.plan.sizes import config_of
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.groups import Group
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Stopwatch
from lambertloss.trainer.step import make_optimizer, train_step
from lambertloss.trainer.world import World, join_world

SETTINGS = {"compute_dtype": "bfloat16", "activation_checkpointing": True, "gradient": "auto", "logits": "auto"}
SETTINGS |= {"sampler": "vllm-server", "group_size": 2}


def _group(world: World, vocab: int, prompt: int, completion: int) -> Group:
    first, *completions = (torch.randint(vocab, (length,)).tolist() for length in (prompt, completion, completion))
    old_logprobs = [[-9.0] * completion] * 2
    return Group(2, world.rank, 0, first, completions, old_logprobs, rewards=[1, 0], cut_off=0, timeouts=0, mismatch=0)


def _peaks(recipe: Recipe, world: World, *, with_moments: bool) -> dict[str, int]:
    policy, watch = Policy(recipe, world), Stopwatch(world.device)
    optimizer = make_optimizer(policy) if with_moments else torch.optim.SGD(policy.model.parameters(), lr=0)
    vocab = policy.model.config.vocab_size
    train_step(policy, optimizer, [_group(world, vocab, 2, 2)], watch)  # after it, the optimiser has its state
    group = _group(world, vocab, recipe.max_prompt_tokens, recipe.max_new_tokens)
    reset_peak_memory(world.device)
    watch.clear()
    with watch("score"):
        policy.score([Pair(group.prompt, group.completions[0])])
    if train_step(policy, optimizer, [group], watch)["skipped"]:
        raise RuntimeError("the step's loss or gradient is not finite")
    training = max(watch.peaks[phase] for phase in ("forward", "backward", "optimizer"))
    return {"scoring": watch.peaks["score"], "training": training}


def _run_rank(job: dict[str, Any]) -> None:
    recipe = Recipe(**job["recipe"])
    with join_world() as world:
        torch.manual_seed(world.rank)
        tiny = recipe.model_copy(update={"model": job["tiny"], "max_prompt_tokens": 8, "max_new_tokens": 8})
        _peaks(tiny, world, with_moments=True)  # loads the libraries
        libraries = reset_peak_memory(world.device)
        peaks = _peaks(recipe, world, with_moments=job["with_moments"])
        largest = {phase: max(world.gather(peak - libraries)) for phase, peak in peaks.items()}
        if world.rank == 0:
            print(json.dumps(largest))


def compare(model: Path, tiny: Path, *, ranks: int, tokens: int, lora_rank: int) -> dict[str, tuple[float, float]]:
    """Each phase's planned and measured bytes a rank."""
    lengths = {"max_prompt_tokens": tokens // 5, "max_new_tokens": tokens - tokens // 5, "micro_batch_tokens": tokens}
    values = SETTINGS | lengths | {"model": str(model), "prompts_per_step": ranks, "lora_rank": lora_rank}
    footprint = Footprint(Recipe.model_validate(values), config_of(str(model)), Machine(ranks, 0, "cpu"))
    planned = footprint.phases()
    with_moments = ranks * planned["training"] < 0.8 * psutil.virtual_memory().available
    left_out = 0 if with_moments else 2 * footprint.shard
    if left_out:
        print("AdamW's moments do not fit this machine, and are left out of both figures", file=sys.stderr)
    job = json.dumps({"recipe": values, "tiny": str(tiny), "with_moments": with_moments})
    launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--standalone", "--local-addr=127.0.0.1"]
    output = subprocess.check_output([sys.executable, *(launcher if ranks > 1 else []), "-m", __name__, job], text=True)
    measured = json.loads(output.splitlines()[-1])
    return {phase: (planned[phase] - left_out, measured[phase]) for phase in measured}


if __name__ == "__main__":
    _run_rank(json.loads(sys.argv[1]))
