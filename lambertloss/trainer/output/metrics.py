"""What a step reports, and where it goes."""

import contextlib
import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import torch

from lambertloss.errors import UserError
from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output.loggers import TensorBoard, WeightsAndBiases

Metrics = dict[str, Any]
PHASES = ("sync", "sample", "grade", "score", "forward", "backward", "optimizer")


class Stopwatch:
    """Each phase's seconds, and with a device its peak memory too."""

    def __init__(self, device: torch.device | None = None) -> None:
        self.device = device
        self.seconds: dict[str, float] = defaultdict(float)
        self.peaks: dict[str, int] = defaultdict(int)

    def note_peak(self, phase: str = "between") -> None:
        """The peak since the last note belongs to this phase."""
        if self.device:
            self.peaks[phase] = max(self.peaks[phase], peak_memory(self.device))
            reset_peak_memory(self.device, trim=False)

    def clear(self) -> None:
        self.note_peak()
        self.seconds.clear()
        self.peaks.clear()

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self.note_peak()
        start = time.perf_counter()
        yield
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        self.seconds[phase] += time.perf_counter() - start
        self.note_peak(phase)


def read_metrics(path: Path) -> list[Metrics]:
    """Every whole line: a kill can leave the last one unfinished."""
    lines = []
    for number, line in enumerate(path.read_text().split("\n")[:-1] if path.exists() else [], 1):
        try:
            lines.append(json.loads(line))
        except ValueError:
            raise UserError(f"{path}:{number}: not valid JSON; remove the line") from None
    return lines


def _finite(values: Metrics) -> Metrics:
    """JSON has no NaN."""
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in values.items()}


def _open_at(path: Path, first_step: int) -> IO[bytes]:
    """To append to. Lines from `first_step` on are dropped: those steps are about to be taken again."""
    kept = sum(line["step"] < first_step for line in read_metrics(path))
    file = path.open("a+b")
    file.seek(0)
    file.truncate(sum(len(file.readline()) for _ in range(kept)))
    return file


def _append(file: IO[bytes], lines: Iterable[Metrics]) -> None:
    file.write("".join(json.dumps(_finite(line)) + "\n" for line in lines).encode())
    file.flush()


def mean_parts(parts: Iterable[dict[str, float | None]]) -> Metrics:
    """Each reward's mean, over the completions that it applies to."""
    values: dict[str, list[float]] = {}
    for own in parts:
        for name, value in own.items():
            values.setdefault(name, []).extend([] if value is None else [value])
    return {f"reward/{name}": sum(some) / len(some) if some else None for name, some in values.items()}


class MetricsLog:
    def __init__(
        self, folder: Path, recipe: Recipe, first_step: int, on_step: Callable[[Metrics], object] | None = None
    ) -> None:
        self._on_step = on_step
        self._path = folder / "metrics.jsonl"
        self.file = _open_at(self._path, first_step)
        self._rollouts = _open_at(folder / "rollouts.jsonl", first_step)
        self._unsent_rollouts: list[Metrics] = []
        self._loggers: list[TensorBoard | WeightsAndBiases] = []
        self.board = self.wandb = None  # the libraries' own objects, for a program that logs more
        if "tensorboard" in recipe.loggers:
            self._loggers.append(tensorboard := TensorBoard(folder, first_step))
            self.board = tensorboard.writer
        if "wandb" in recipe.loggers:
            self._loggers.append(wandb := WeightsAndBiases(folder, recipe))
            self.wandb = wandb.run

    def write(self, metrics: Metrics) -> None:
        _append(self.file, [metrics])
        self._send(metrics)

    def add_to_last(self, figures: Metrics) -> None:
        path = self._path
        *earlier, last = read_metrics(path)
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            _append(file, [*earlier, last | figures])
        self.file.close()
        self.file = partial.replace(path).open("a+b")
        self._send(last | figures, only=figures)

    def write_rollouts(self, records: list[Metrics]) -> None:
        _append(self._rollouts, records)
        self._unsent_rollouts = records

    def _send(self, metrics: Metrics, only: Metrics | None = None) -> None:
        """`only`: the part of the line that is new."""
        new, rollouts, self._unsent_rollouts = _finite(only or metrics), self._unsent_rollouts, []
        numbers = {key: value for key, value in new.items() if isinstance(value, (int, float)) and key != "step"}
        for logger in self._loggers:
            logger.send(metrics["step"], numbers, rollouts)
        if self._on_step:
            self._on_step(_finite(metrics))

    def make_durable(self) -> None:
        os.fsync(self.file.fileno())

    def close(self) -> None:
        self.file.close()
        self._rollouts.close()
        for logger in self._loggers:
            logger.close()
