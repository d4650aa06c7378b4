"""TensorBoard and Weights & Biases, which get a run's numbers and its saved completions."""

import json
import os
import textwrap
from pathlib import Path
from typing import Any

from lambertloss.errors import printable
from lambertloss.trainer.config import Recipe


def _cells(record: dict[str, Any]) -> dict[str, str]:
    """A saved completion, with a column for each reward and for each thing that one gave to `log_extra`."""
    cells = {key: record[key] for key in ("step", "row", "prompt", "completion", "reward")}
    cells |= {f"reward/{name}": value for name, value in record.get("rewards", {}).items()}
    cells |= {f"extra/{name}" if name in cells else name: value for name, value in record.get("extras", {}).items()}
    return {key: printable(value) if isinstance(value, str) else json.dumps(value) for key, value in cells.items()}


class TensorBoard:
    def __init__(self, folder: Path, first_step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)

    def send(self, step: int, numbers: dict[str, float], completions: list[dict[str, Any]]) -> None:
        for key, value in numbers.items():
            self.writer.add_scalar(key, value, step)
        if completions:
            blocks = ("\n".join(f"{key}: {cell}" for key, cell in _cells(own).items()) for own in completions)
            # Indented, so that a model's text is not read as Markdown.
            text = "\n\n---\n\n".join(textwrap.indent(block, "    ") for block in blocks)
            self.writer.add_text("completions", text, step)

    def close(self) -> None:
        self.writer.close()


class WeightsAndBiases:
    def __init__(self, folder: Path, recipe: Recipe) -> None:
        import wandb

        earlier = sorted(folder.glob("wandb/*run-*/run-*.wandb"), key=os.path.getmtime)
        resumed: dict[str, Any] = {"id": earlier[-1].stem.removeprefix("run-"), "resume": "allow"} if earlier else {}
        project = os.environ.get("WANDB_PROJECT", "lambertloss")
        self.table = wandb.Table
        self.run = wandb.init(project=project, group=folder.name, dir=folder, **resumed)
        self.run.config.update(recipe.model_dump(), allow_val_change=True)
        # Not W&B's own step, which cannot go back to a checkpoint.
        self.run.define_metric("*", step_metric="step")

    def send(self, step: int, numbers: dict[str, float], completions: list[dict[str, Any]]) -> None:
        line: dict[str, Any] = {"step": step, **numbers}
        if rows := list(map(_cells, completions)):
            columns = list(dict.fromkeys(key for row in rows for key in row))
            line["completions"] = self.table(columns, [[row.get(key, "") for key in columns] for row in rows])
        self.run.log(line, step=max(step, self.run.step), commit=True)

    def close(self) -> None:
        self.run.finish()
