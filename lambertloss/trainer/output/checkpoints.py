"""Checkpoints and the final model. Each is written under another name and renamed when it is whole."""

import hashlib
import json
import logging
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.api import CheckpointException

from lambertloss.errors import UserError
from lambertloss.problems.prompts import Prompt
from lambertloss.trainer.groups import Group
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.run_folder import (
    FORMAT,
    publish,
    read_versioned,
    remove,
    write_atomically,
)
from lambertloss.trainer.thinner import RecentRms

log = logging.getLogger(__name__)
warnings.filterwarnings("ignore", "torch.distributed is disabled, unavailable or uninitialized")
_FORECASTS = ("advantages", "log_ratios")


@dataclass
class Progress:
    """With the seed, `step` is also the data position and the random state: both are derived from it."""

    data_digest: str
    step: int = 0
    skipped_in_a_row: int = 0
    queue: list[Group] = field(default_factory=list)  # this rank's
    drawn: int = 0  # the last step whose batch has been begun; a checkpoint's queue implies it
    advantages: RecentRms = field(default_factory=RecentRms)  # these two forecast residuals, for thinning
    log_ratios: RecentRms = field(default_factory=RecentRms)


def digest_of(prompts: list[Prompt]) -> str:
    """How a checkpoint knows its problems again. One with no question is known by its row."""
    problems = [(prompt.problem.text or prompt.problem.row, prompt.problem.answers) for prompt in prompts]
    return hashlib.sha256(repr(problems).encode()).hexdigest()


def _tensors(policy: Policy, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    tensors = {}
    for name, parameter in policy.trained.items():
        state = optimizer.state[parameter]
        if not state:  # as AdamW would start it, so that there is something to load into
            state["step"] = torch.zeros((), device=parameter.device)
            state.update(exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
        tensors[f"model.{name}"] = parameter.detach()
        tensors.update({f"optimizer.{name}.{key}": value for key, value in state.items()})
    return tensors


def complete_checkpoints(run: Path) -> list[Path]:
    found = [path for path in (run / "checkpoints").glob("step-*") if path.name[5:].isdigit()]
    return sorted(found, key=lambda path: int(path.name[5:]))


def save_checkpoint(
    run: Path, policy: Policy, optimizer: torch.optim.Optimizer, progress: Progress, *, prune: bool = True
) -> None:
    world, partial = policy.world, run / "checkpoints" / "partial"
    queue = sorted(world.gather_lists([vars(group) for group in progress.queue]), key=lambda g: (g["step"], g["slot"]))

    def finish() -> None:
        counters = {key: getattr(progress, key) for key in ("data_digest", "step", "skipped_in_a_row")}
        counters |= {key: vars(getattr(progress, key)) for key in _FORECASTS}
        write_atomically(partial / "progress.json", json.dumps({"format": FORMAT, **counters, "queue": queue}))
        publish(partial, partial.with_name(f"step-{progress.step:06d}"))
        outdated = complete_checkpoints(run)[: -policy.recipe.keep_checkpoints] if prune else []
        for old in (*outdated, *partial.parent.glob("*.removed")):
            remove(old)

    try:
        world.on_first(lambda: remove(partial))
        dcp.save(_tensors(policy, optimizer), checkpoint_id=partial, no_dist=world.size == 1)
        world.on_first(finish)
    except (CheckpointException, OSError) as error:
        world.on_first(lambda: remove(partial))
        raise UserError(
            f"the checkpoint of step {progress.step} could not be written ({_cause(error)}). "
            f"Earlier ones are whole: make room in {run}, then pass --resume"
        ) from None


def _cause(error: BaseException) -> str:
    if isinstance(error, CheckpointException):
        error = next(iter(error.failures.values()))[0]
    return str(error.__context__ or error)


def _stored_of(tensors: dict[str, Tensor], path: Path) -> dict[str, Tensor]:
    """Adapters that a checkpoint lacks add nothing until they are trained, so they can join a run."""
    stored = dcp.FileSystemReader(path).read_metadata().state_dict_metadata.keys()
    if unused := [name for name in stored - tensors.keys() if ".lora_" in name]:
        raise UserError(
            f"{path} has adapters that this set-up has not ({min(unused)}); on experts they need --sampler transformers"
        )
    if new := {name for name in tensors.keys() - stored if ".lora_" in name}:
        log.warning("%s lacks some adapters (%s), so those start from nothing", path, min(new))
    return {name: tensor for name, tensor in tensors.items() if name not in new}


def load_checkpoint(path: Path, policy: Policy, optimizer: torch.optim.Optimizer) -> Progress:
    """On any number of ranks."""
    world, saved = policy.world, read_versioned(path / "progress.json")
    try:
        dcp.load(_stored_of(_tensors(policy, optimizer), path), checkpoint_id=path, no_dist=world.size == 1)
    except (CheckpointException, OSError) as error:
        raise UserError(
            f"{path} could not be read ({_cause(error)}); remove it to resume from the one before"
        ) from None
    queue = [Group(**group) for group in saved["queue"] if group["slot"] % world.size == world.rank]
    drawn = max((group["step"] for group in saved["queue"]), default=saved["step"])
    forecasts = {key: RecentRms(**saved.get(key, {})) for key in _FORECASTS}
    return Progress(saved["data_digest"], saved["step"], saved["skipped_in_a_row"], queue, drawn, **forecasts)
