"""Checkpoints and the final model. Each is written under another name and renamed when it is whole."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from safetensors import SafetensorError
from torch import Tensor
from torch.distributed.checkpoint.api import CheckpointException
from transformers import GenerationConfig

from lambertloss.errors import UserError
from lambertloss.sampling.weight_files import write_weights
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.run_folder import (
    _EXPORT_NOTE,
    FORMAT,
    flush_to_disk,
    read_versioned,
    remove,
    write_atomically,
)
from lambertloss.trainer.rollouts import Group

warnings.filterwarnings("ignore", "torch.distributed is disabled, unavailable or uninitialized")


@dataclass
class Progress:
    """With the seed, `step` is also the data position and the random state: both are derived from it."""

    data_digest: str
    step: int = 0
    skipped_in_a_row: int = 0
    queue: list[Group] = field(default_factory=list)  # this rank's
    drawn: int = 0  # the last step whose batch has been begun; a checkpoint's queue implies it


def _tensors(policy: Policy, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    tensors = {}
    for name, parameter in policy.model.named_parameters():
        if not parameter.requires_grad:
            continue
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


def _publish(partial: Path, final: Path) -> None:
    for path in (*partial.iterdir(), partial):
        flush_to_disk(path)
    remove(final)
    partial.rename(final)
    flush_to_disk(final.parent)


def save_checkpoint(run: Path, policy: Policy, optimizer: torch.optim.Optimizer, progress: Progress) -> None:
    world, partial = policy.world, run / "checkpoints" / "partial"
    queue = sorted(world.gather_lists([vars(group) for group in progress.queue]), key=lambda g: (g["step"], g["slot"]))

    def finish() -> None:
        counters = {key: getattr(progress, key) for key in ("data_digest", "step", "skipped_in_a_row")}
        write_atomically(partial / "progress.json", json.dumps({"format": FORMAT, **counters, "queue": queue}))
        _publish(partial, partial.with_name(f"step-{progress.step:06d}"))
        for old in (*complete_checkpoints(run)[: -policy.recipe.keep_checkpoints], *partial.parent.glob("*.removed")):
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


def load_checkpoint(path: Path, policy: Policy, optimizer: torch.optim.Optimizer) -> Progress:
    """On any number of ranks."""
    world, saved = policy.world, read_versioned(path / "progress.json")
    try:
        dcp.load(_tensors(policy, optimizer), checkpoint_id=path, no_dist=world.size == 1)
    except (CheckpointException, OSError) as error:
        raise UserError(
            f"{path} could not be read ({_cause(error)}); remove it to resume from the one before"
        ) from None
    queue = [Group(**group) for group in saved["queue"] if group["slot"] % world.size == world.rank]
    drawn = max((group["step"] for group in saved["queue"]), default=saved["step"])
    return Progress(saved["data_digest"], saved["step"], saved["skipped_in_a_row"], queue, drawn)


def _save_model(model: Any, folder: Path, tensors: dict[str, Tensor]) -> None:
    """transformers loads generation configs that it refuses to save, such as a temperature with no sampling."""
    own, model.generation_config = model.generation_config, GenerationConfig()
    try:
        model.save_pretrained(folder, state_dict=tensors)
    finally:
        model.generation_config = own
    own.to_json_file(folder / "generation_config.json")


def export_model(run: Path, policy: Policy, step: int | None = None) -> None:
    """A Hugging Face folder with the float32 master weights. With LoRA they are merged, and PEFT gets a folder too."""

    def export(name: str, write: Callable[[Path], None]) -> None:
        partial = run / f"{name}.partial"
        remove(partial)
        try:
            write(partial)
        except SafetensorError as error:
            raise UserError(
                f"the model could not be written ({error}); make room in {run}, then pass --resume"
            ) from None
        policy.tokenizer.save_pretrained(partial)
        if step is not None:
            write_atomically(partial / _EXPORT_NOTE, json.dumps({"format": FORMAT, "step": step}) + "\n")
        _publish(partial, run / name)

    if config := policy.adapter_config:
        adapters = list(policy.trained_weights(torch.float32))
        policy.world.on_first(lambda: export("adapter", lambda folder: write_weights(folder, adapters, config)))
    weights = {name: tensor.cpu() for name, tensor in policy.full_weights(torch.float32) if policy.world.rank == 0}
    parameters = dict(policy.model.named_parameters(remove_duplicate=False))
    weights |= {name: tensor.cpu() for name, tensor in policy.model.state_dict().items() if name not in parameters}
    policy.world.on_first(lambda: export("model", lambda folder: _save_model(policy.model, folder, weights)))
