"""What `model` names: a whole model, a PEFT adapter with its base elsewhere, or a folder that holds both."""

import contextlib
import hashlib
import json
import logging
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe, read_toml

log = logging.getLogger(__name__)
ADAPTER_CONFIG = "adapter_config.json"


class ModelFiles(NamedTuple):
    base: str  # loads as a plain model, in transformers and in vLLM
    origin: str  # the base's lasting name, which adapters record
    tokenizer: str
    adapter: str = ""
    adapter_rank: int = 0  # if it is plain LoRA on the body, and so can be trained further as it is


def _find(name: str, file: str) -> str | None:
    from transformers.utils import cached_file

    if Path(name).exists():
        return str(Path(name, file)) if Path(name, file).is_file() else None
    try:
        return cached_file(name, file)
    except (OSError, ValueError):  # loading the model says what is wrong with the name
        return None


def _without_adapter(name: str) -> str:
    """transformers and vLLM both take up any adapter files that lie beside the weights, so they get links instead."""
    if not Path(name, ADAPTER_CONFIG).exists():
        return name
    folder = Path(name).resolve()
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("adapter_"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lambertloss", "bases")
    view = cache / hashlib.sha256(repr(files).encode()).hexdigest()[:16] / folder.name
    view.mkdir(parents=True, exist_ok=True)
    for file in files:
        with contextlib.suppress(FileExistsError):
            (view / file.name).symlink_to(file)
    return str(view)


def _lasting(name: str) -> str:
    return str(Path(name).resolve()) if Path(name).exists() else name


def _plain_rank(name: str, config: dict[str, Any]) -> int:
    from peft.utils import load_peft_weights

    keys = load_peft_weights(name, device="cpu")
    is_plain = all(re.search(r"(?<!lm_head)\.lora_[AB]\.weight$", key) for key in keys)
    if not is_plain or config.get("alora_invocation_tokens") or config.get("target_parameters"):
        return 0
    return max([config["r"], *(config.get("rank_pattern") or {}).values()])


def newest_export(run: Path) -> Path:
    """A run's merged model, or its adapter if that is all it exports. Neither is there until it has finished."""
    with contextlib.suppress(UserError, OSError):
        if read_toml(run / "recipe.toml").get("export") == "adapter":
            return run / "adapter"
    return run / "model"


def locate(name: str) -> ModelFiles:
    if not (config_file := _find(name, ADAPTER_CONFIG)):
        return ModelFiles(base=name, origin=_lasting(name), tokenizer=name)
    try:
        config = json.loads(Path(config_file).read_text(encoding="utf-8-sig"))
        rank = _plain_rank(name, config)
    except Exception as error:  # PEFT and safetensors raise many kinds
        raise UserError(f"the adapter in {name} could not be read ({error}); restore or remove its files") from None
    base = name if Path(name, "config.json").exists() else config.get("base_model_name_or_path")
    if not base or not _find(base, "config.json"):
        raise UserError(
            f"{name} is an adapter whose base model, {base}, was not found; "
            f"set base_model_name_or_path in {config_file}"
        )
    tokenizer = name if _find(name, "tokenizer_config.json") else base
    return ModelFiles(_without_adapter(base), _lasting(base), tokenizer, adapter=name, adapter_rank=rank)


def resolve(recipe: Recipe, *, trainable: bool = True) -> tuple[Recipe, ModelFiles]:
    """The recipe with the base as its model, and with the rank of an adapter that is kept apart from it."""
    files, rank = locate(recipe.model), recipe.lora_rank
    if not files.adapter:
        return recipe, files
    if rank and not files.adapter_rank:
        raise UserError(
            f"{recipe.model} holds more than plain LoRA on the body's linear layers, so it cannot be trained further "
            "as an adapter; pass --lora-rank 0 to merge it and train everything"
        )
    if rank or not trainable:
        rank = files.adapter_rank
    action = f"keeps its own rank, {rank}, alpha and layers" if rank else "is merged into it"
    log.warning("%s: an adapter on the base %s. It %s", recipe.model, files.origin, action)
    return recipe.model_copy(update={"model": files.base, "lora_rank": rank}), files
