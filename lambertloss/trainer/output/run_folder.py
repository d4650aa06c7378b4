"""A run's folder: claimed by one process, versioned, and never overwritten unasked."""

import contextlib
import fcntl
import importlib
import json
import os
import shutil
import weakref
from pathlib import Path
from typing import IO, Any

from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe, flag, load_recipe
from lambertloss.trainer.keys import facts_of
from lambertloss.trainer.model.model_files import locate
from lambertloss.trainer.output.metrics import read_metrics

# Of the folder, its metrics and its checkpoints. Each format only adds files, recipe keys and fields
# to the one before, so earlier ones are read as they are, with defaults for what they lack.
FORMAT = 4
ENTRIES = (
    *("checkpoints", "model", "adapter", "sampler-weights", "eval", "tensorboard", "wandb"),
    *("metrics.jsonl", "rollouts.jsonl", "recipe.toml", "run.json"),
)
EXPORT_NOTE = "lambertloss.json"  # in model/ and adapter/: the step that they are from
MAY_CHANGE_ON_RESUME = {key for key, field in Recipe.model_fields.items() if facts_of(field).may_change}


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(text, encoding="utf-8")
    flush_to_disk(partial)
    partial.replace(path)


def remove(path: Path) -> None:
    """A folder loses its name first, so that a kill cannot leave half of it looking whole."""
    if path.is_dir():
        doomed = path.with_name(path.name.removesuffix(".removed") + ".removed")
        if doomed != path:
            shutil.rmtree(doomed, ignore_errors=True)
        shutil.rmtree(path.rename(doomed))
    else:
        path.unlink(missing_ok=True)


def publish(partial: Path, final: Path) -> None:
    """Gives a whole folder its name. One that had the name is kept until then, and `recover` brings it back."""
    for path in (*partial.iterdir(), partial):
        flush_to_disk(path)
    previous = final.with_name(final.name + ".previous")
    if final.exists():
        remove(previous)
        final.rename(previous)
    partial.rename(final)
    flush_to_disk(final.parent)
    remove(previous)


def recover(run: Path) -> None:
    """After a kill inside `publish`."""
    for pattern in ("model.previous", "adapter.previous", "checkpoints/step-*.previous"):
        for previous in run.glob(pattern) if (run / "run.json").exists() else ():
            if previous.with_suffix("").exists():
                remove(previous)
            else:
                previous.rename(previous.with_suffix(""))


def read_versioned(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged; restore it, or remove its folder") from None
    if version not in range(1, FORMAT + 1):
        raise UserError(f"{path} has format {version}, and this lambertloss reads formats up to {FORMAT}; upgrade it")
    return content


def saved_recipe(folder: Path) -> Recipe:
    if (folder / "run.json").exists():
        read_versioned(folder / "run.json")
    return load_recipe(folder / "recipe.toml", {})


def has_begun(folder: Path) -> bool:
    """A run that failed before its first step has nothing to lose."""
    if (folder / "model").exists() or any(folder.glob("checkpoints/step-*")):
        return True
    return any(line["step"] > 0 for line in read_metrics(folder / "metrics.jsonl"))


def check_usable(recipe: Recipe, *, resume: bool, overwrite: bool) -> None:
    """Writes nothing, so a run that fails to start leaves the folder as it was."""
    folder = Path(recipe.output_dir)
    found = [name for name in ENTRIES if (folder / name).exists()]
    if found and not (folder / "run.json").exists():
        raise UserError(f"{folder} is not a run's folder but holds {found[0]}; choose another --output-dir")
    begun = bool(found) and (overwrite or has_begun(folder))
    if begun and not (resume or overwrite):
        raise UserError(f"{folder} already holds a run; pass --resume or --overwrite, or choose another --output-dir")
    for model in (recipe.model, locate(recipe.model).origin) if overwrite and found else ():
        if any(Path(model).resolve().is_relative_to((folder / name).resolve()) for name in ENTRIES):
            raise UserError(f"--overwrite would remove the model {model}; choose another --output-dir")
    if resume and begun and (folder / "recipe.toml").exists():
        now = _fixed_settings(recipe)
        for key, was in _fixed_settings(saved_recipe(folder)).items():
            if now[key] != was:
                shown = " ".join(map(str, was)) if isinstance(was, list) and was else was
                raise UserError(f"{folder} was started with {flag(key)} {shown}; keep that, or start a new run")


def check_resumable(folder: Path) -> None:
    exports = [folder / name for name in ("model", "adapter") if (folder / name).exists()]
    if exports and not any(folder.glob("checkpoints/step-*")):
        raise UserError(
            f"{folder} has no checkpoint to resume from, and starting over would replace {exports[0]}; train on with "
            f"--model {exports[0]} and another --output-dir, or pass --overwrite"
        )


def _identity_of(reward: str) -> str:
    """One of our own is the same under each name that its module has had."""
    module, _, function = reward.partition(":")
    with contextlib.suppress(ImportError):
        if module.startswith(("lambertloss.", "benchmarks.")):
            return f"{importlib.import_module(module).__name__}:{function}"
    return reward


def _fixed_settings(recipe: Recipe) -> dict[str, Any]:
    settings = recipe.model_dump(exclude=MAY_CHANGE_ON_RESUME | {"reward"})
    return settings | {"rewards": list(map(_identity_of, recipe.reward_specs))}


def why_outdated(export: Path) -> str:
    """Of a run's model/ or adapter/, which are written only when it finishes; "" if it is the newest, or no export."""
    run = export.resolve().parent
    if export.name not in ("model", "adapter") or not (run / "run.json").exists() or not export.exists():
        return ""
    reached = max((line["step"] for line in read_metrics(run / "metrics.jsonl")), default=0)
    if (export / EXPORT_NOTE).exists():
        step = read_versioned(export / EXPORT_NOTE)["step"]
        return f"it is from step {step}, and the run has since gone on to step {reached}" if step < reached else ""
    if reached < (steps := saved_recipe(run).steps):
        return f"it is from an earlier finish, and the run has since been extended and stopped at {reached} of {steps}"
    return ""


def _close_locks() -> None:
    for file in _locks:
        file.close()


_locks: weakref.WeakSet[IO[str]] = weakref.WeakSet()
os.register_at_fork(after_in_child=_close_locks)  # or a reward's child would hold the folder after the run


def lock(folder: Path) -> IO[str]:
    """Held until the file is closed or the process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    file = (folder / ".lock").open("a")
    _locks.add(file)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise UserError(f"another run is writing to {folder}; stop it, or choose another --output-dir") from None
    except OSError:
        pass  # some cluster file systems have no locks
    return file


def begin(recipe: Recipe, *, overwrite: bool) -> None:
    folder = Path(recipe.output_dir)
    for name in ENTRIES if overwrite or ((folder / "run.json").exists() and not has_begun(folder)) else ():
        remove(folder / name)
    write_atomically(folder / "run.json", json.dumps({"format": FORMAT}) + "\n")
    write_atomically(folder / "recipe.toml", recipe.to_toml())
