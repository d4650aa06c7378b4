"""The trainer as a function. What it needs beyond torch is imported when it is called."""

import contextlib
import gc
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError
from lambertloss.given import giving


@dataclass(frozen=True)
class Run:
    metrics: list[dict[str, Any]] = field(repr=False)  # each line of metrics.jsonl
    folder: Path
    is_finished: bool  # and not stopped by a signal


@contextlib.contextmanager
def _logging() -> Iterator[None]:
    """As the command's, unless the program has set up its own. Libraries' bars would fill a file or a notebook."""
    from transformers.utils import logging as transformers_logging

    from lambertloss.cli import logging_to_stderr
    from lambertloss.trainer.output.status import is_terminal

    log = logging.getLogger("lambertloss")
    with contextlib.ExitStack() as stack:
        if not log.hasHandlers():
            stack.callback(log.setLevel, level := log.level)
            stack.enter_context(logging_to_stderr())
            log.setLevel(level or log.level)
        if not is_terminal() and transformers_logging.is_progress_bar_enabled():
            transformers_logging.disable_progress_bar()
            stack.callback(transformers_logging.enable_progress_bar)
        yield


def train(
    recipe: str | os.PathLike[str] | None = None,
    *,
    on_step: Callable[[dict[str, Any]], object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **keys: Any,
) -> Run:
    """Trains a model, as `lambertloss train` does. It needs the train extra.

    Args:
        recipe: a TOML file, whose keys `keys` override.
        on_step: gets each line of metrics, on the first rank.
        resume, overwrite: what to do with a folder that holds a run.
        keys: any recipe keys. `data` and `eval_data` may also be lists of rows or `datasets.Dataset`s; `reward`,
            `rewards` and `tools` may be functions; and `environment` may be a class. Without an `output_dir`, each
            call gets a new folder in `runs/`.
    """
    from lambertloss.cli import require_train_extra

    require_train_extra("lambertloss.train")
    from lambertloss.api.naming import named_keys
    from lambertloss.cli.commands import output_folder, recipe_to_train
    from lambertloss.trainer import loop
    from lambertloss.trainer.output.metrics import read_metrics
    from lambertloss.trainer.world import join_world

    if resume and overwrite:
        raise UserError("resume and overwrite are both set; choose one")
    if not (on_step is None or callable(on_step)):
        raise UserError(f"on_step must be a function that takes a line of metrics; got {on_step!r:.80}")
    flags, objects = named_keys(keys)
    gc.collect()  # an earlier call's model may still hold the GPU
    with _logging(), giving(objects):
        settings = recipe_to_train(Path(recipe) if recipe else None, flags, resume=resume)
        with join_world(settings.timeout_minutes, is_lasting=True) as world:
            if "output_dir" not in settings.model_fields_set:
                if resume:
                    raise UserError("resume needs the run's folder; pass it as output_dir")
                new = world.gather(output_folder({}, "train"))[0]
                settings = settings.model_copy(update={"output_dir": str(new)})
            folder = Path(settings.output_dir).absolute()
            is_finished = loop.train(settings, world, resume=resume, overwrite=overwrite, on_step=on_step)
            metrics = world.on_first(lambda: read_metrics(folder / "metrics.jsonl"))
    return Run(metrics, folder, is_finished)
