"""The final model and its adapter. The model is gathered, merged and written a file at a time."""

import itertools
import json
import logging
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.sampling import weight_files
from lambertloss.trainer.model.lora import base_name, base_parameters
from lambertloss.trainer.model.model_files import newest_export
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.model.stored_weights import as_stored, layer_of
from lambertloss.trainer.output.checkpoints import complete_checkpoints
from lambertloss.trainer.output.run_folder import ENTRIES, EXPORT_NOTE, FORMAT, publish, remove, write_atomically

log = logging.getLogger(__name__)


def _dtype(policy: Policy, skeleton: Any) -> torch.dtype:
    return skeleton.dtype if policy.recipe.export == "base" else torch.float32


def _stored_buffers(policy: Policy, skeleton: Any) -> dict[str, Tensor]:
    """Those that a folder stores."""
    stored = skeleton.state_dict()
    return {base_name(name): buffer for name, buffer in policy.model.named_buffers() if base_name(name) in stored}


def check_export(policy: Policy) -> None:
    """Before step 1: a weight under a wrong name would reload as a random one."""
    skeleton, ours = policy.skeleton(), base_parameters(policy.model).keys()
    strays = (ours - skeleton.state_dict().keys()) | (dict(skeleton.named_parameters()).keys() - ours)
    if strays and policy.recipe.export != "adapter":
        raise UserError(
            f"{policy.recipe.model} could not be exported as {type(skeleton).__name__}, whose weights have other "
            f"names ({min(strays)}); set --lora-rank and pass --export adapter"
        )


def _bytes_under(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def check_room(policy: Policy, step: int, *, overwrite: bool) -> None:
    """Refuses a run that cannot finish on this disk, and warns of one that may not."""
    recipe, run, skeleton = policy.recipe, Path(policy.recipe.output_dir), policy.skeleton()
    trained = sum(parameter.numel() for parameter in policy.model.parameters() if parameter.requires_grad)
    checkpoint = 12 * trained if step < recipe.steps else 0  # weights and two moments
    exports = 4 * trained if policy.adapter_config else 0
    if recipe.export != "adapter":
        exports += _dtype(policy, skeleton).itemsize * sum(parameter.numel() for parameter in skeleton.parameters())
    free = shutil.disk_usage(run).free + sum(_bytes_under(run / name) for name in ENTRIES if overwrite)
    vacant = recipe.keep_checkpoints - (0 if overwrite else len(complete_checkpoints(run)))
    # A checkpoint is written before the oldest is removed.
    least, most = (
        checkpoint * max(count, 0) + max(exports, checkpoint * (count >= vacant)) for count in (min(vacant, 1), vacant)
    )
    sizes = (
        f"{run} has {free / 1e9:.3g} GB free; a checkpoint takes {checkpoint / 1e9:.3g} GB, and the export "
        f"{exports / 1e9:.3g} GB. Make room, choose another --output-dir, or export less with --export base or adapter"
    )
    if free < least:
        raise UserError(sizes)
    if free < most:
        log.warning("the disk may fill with --keep-checkpoints %d: %s", recipe.keep_checkpoints, sizes)


def _counts_by_file(sizes: dict[str, int]) -> list[int]:
    """A layer stays in one file, since transformers may store several of its weights as one."""
    counts, room = [], 0
    for _, layer in itertools.groupby(sizes, key=layer_of):
        own = [sizes[name] for name in layer]
        if sum(own) > room:
            counts.append(0)
            room = weight_files.FILE_BYTES
        counts[-1] += len(own)
        room -= sum(own)
    return counts


def _write_model(folder: Path, policy: Policy) -> None:
    """All ranks gather, and the first writes."""
    world, skeleton = policy.world, policy.skeleton()
    dtype, expected = _dtype(policy, skeleton), skeleton.state_dict()
    sizes = {name: expected[name].numel() * dtype.itemsize for name in base_parameters(policy.model)}
    weights, counts = policy.full_weights(dtype), _counts_by_file(sizes)
    files: dict[str, str] = {}

    def write_file(name: str, some: Iterator[tuple[str, Tensor]]) -> None:
        tensors = {key: tensor.cpu() for key, tensor in some if world.rank == 0}

        def save() -> None:
            stored = {key: tensor.contiguous() for key, tensor in as_stored(skeleton, tensors.items())}
            weight_files.save_tensors(stored, folder / name)
            files.update(dict.fromkeys(stored, name))

        world.on_first(save)

    def describe() -> None:
        if len(counts) > 1:
            index = {"metadata": {"total_size": sum(sizes.values())}, "weight_map": files}
            (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=1) + "\n")
        skeleton.config.dtype, skeleton.config.architectures = dtype, [type(skeleton).__name__]
        skeleton.config.save_pretrained(folder)
        # Its own save refuses some that transformers loads, such as a temperature with no sampling.
        policy.model.generation_config.to_json_file(folder / "generation_config.json")

    world.on_first(folder.mkdir)
    for number, count in enumerate(counts, 1):
        name = f"model-{number:05d}-of-{len(counts):05d}.safetensors" if len(counts) > 1 else "model.safetensors"
        buffers = _stored_buffers(policy, skeleton) if number == 1 else {}
        write_file(name, itertools.chain(itertools.islice(weights, count), buffers.items()))
    world.on_first(describe)


def _write_adapter(folder: Path, policy: Policy) -> None:
    adapters = list(policy.trained_weights(torch.float32))
    policy.world.on_first(lambda: weight_files.write_weights(folder, adapters, policy.adapter_config))


def export_model(run: Path, policy: Policy, step: int | None = None) -> None:
    """A Hugging Face folder with any adapters merged, and with LoRA a folder for PEFT. All ranks call this together."""
    world, start = policy.world, time.perf_counter()

    def export(name: str, write: Callable[[Path, Policy], None]) -> None:
        partial = run / f"{name}.partial"

        def finish() -> None:
            policy.tokenizer.save_pretrained(partial)
            if step is not None:
                write_atomically(partial / EXPORT_NOTE, json.dumps({"format": FORMAT, "step": step}) + "\n")
            publish(partial, run / name)

        try:
            world.on_first(lambda: remove(partial))
            write(partial, policy)
            world.on_first(finish)
        except OSError as error:
            world.on_first(lambda: remove(partial))
            raise UserError(
                f"the {name} could not be written ({error}); make room in {run}, then pass --resume"
            ) from None

    reset_peak_memory(world.device)
    if policy.adapter_config:
        export("adapter", _write_adapter)
    if policy.recipe.export != "adapter":
        export("model", _write_model)
    seconds, peak = time.perf_counter() - start, max(world.gather(peak_memory(world.device))) >> 20
    log.info("the trained model is in %s (written in %.0f s, with a peak of %d MiB)", newest_export(run), seconds, peak)
