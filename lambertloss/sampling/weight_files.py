"""Weights as files that vLLM reads: a model's safetensors, or a PEFT adapter's folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

FILE_BYTES = 2 << 30  # and so the most that waits in host memory


def save_tensors(tensors: dict[str, Tensor], file: Path) -> None:
    try:
        save_file(tensors, file, metadata={"format": "pt"})
    except SafetensorError as error:
        raise OSError(f"{file} could not be written ({error})") from None
    file.chmod(file.parent.stat().st_mode & 0o666)  # safetensors hides it from a server that runs as another user


def write_weights(folder: Path, weights: Iterable[tuple[str, Tensor]], adapter_config: dict[str, Any] | None) -> None:
    folder.mkdir(parents=True)
    if adapter_config:
        named = {f"base_model.model.{name.replace('.default.', '.')}": tensor.cpu() for name, tensor in weights}
        save_tensors(named, folder / "adapter_model.safetensors")
        (folder / "adapter_config.json").write_text(json.dumps(adapter_config, indent=1) + "\n")
        return
    waiting: dict[str, Tensor] = {}
    files: dict[str, str] = {}

    def save(file: str) -> None:
        save_tensors(waiting, folder / file)
        files.update(dict.fromkeys(waiting, file))
        waiting.clear()

    for number, (name, tensor) in enumerate(weights):
        if sum(other.nbytes for other in waiting.values()) > FILE_BYTES:
            save(f"model-{number:05d}.safetensors")
        waiting[name] = tensor.cpu().contiguous()
    save("model-last.safetensors" if files else "model.safetensors")
    # With an index, vLLM refuses a folder of which it sees only some files.
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))
