"""Rewards: the maths grader's pool of workers, or the user's own function."""

import contextlib
import importlib
import json
import math
import os
import queue
import re
import selectors
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from lambertloss.errors import UserError
from lambertloss.rewards.answers import final_answer

WORKER_MEMORY = 2 << 30
WORKER_START_SECONDS = 300
_START_WORKER = """
import sys, types
sys.modules["lambertloss"] = types.ModuleType("lambertloss")
sys.modules["lambertloss"].__path__ = sys.argv[1:2]
from lambertloss.rewards.math_worker import serve
serve(float(sys.argv[2]), int(sys.argv[3]))
"""
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")


class GraderSettings(Protocol):
    reward: str
    grader_workers: int
    grader_seconds: float


class Gold(Protocol):
    """What the grader needs of a problem."""

    @property
    def place(self) -> str: ...
    @property
    def answers(self) -> tuple[str, ...]: ...
    @property
    def answer(self) -> str | list[str]: ...


class Grade(NamedTuple):
    reward: float
    timed_out: bool = False


class _Worker:
    """Starts when first needed, and again after it was killed."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.process: Any = None

    def _reply(self, seconds: float) -> str:
        with selectors.DefaultSelector() as selector:
            selector.register(self.process.stdout, selectors.EVENT_READ)
            return self.process.stdout.readline().strip() if selector.select(seconds) else ""

    def _start(self) -> None:
        self.stop()
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-c",
                _START_WORKER,
                str(Path(__file__).parents[1]),
                str(self.seconds),
                str(WORKER_MEMORY),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the trainer, which still has a step to finish
        )
        if self._reply(WORKER_START_SECONDS) != "ready":
            self.stop()
            raise UserError("the maths grader did not start (its error is above); install lambertloss's train extra")

    def grade(self, answer: str, golds: Sequence[str]) -> Grade:
        if self.process is None or self.process.poll() is not None:
            self._start()
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps([answer, golds]), file=self.process.stdin, flush=True)
        if reply := self._reply(self.seconds):
            return Grade(float(reply))
        self.stop()
        return Grade(0.0, timed_out=True)

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None


def _import_function(name: str) -> Callable[..., Any]:
    module, _, function = name.partition(":")
    if not module or not function:
        raise UserError(f"reward must be 'math' or 'module:function'; got {name!r}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        raise UserError(f"reward {name}: {error}; the module must be installed or in the current folder") from None


class Grader:
    """`reward` is "math", or "module:function" for `function(completion, answer) -> float`. Any thread may call it."""

    def __init__(self, reward: str = "math", *, workers: int = 2, seconds: float = 5.0) -> None:
        self.name = reward
        self.function = None if reward == "math" else _import_function(reward)
        self.workers = [_Worker(seconds) for _ in range(workers)]
        self.idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self.workers:
            self.idle.put(worker)

    @classmethod
    def for_recipe(cls, recipe: GraderSettings) -> Self:
        return cls(recipe.reward, workers=recipe.grader_workers, seconds=recipe.grader_seconds)

    def __call__(self, completions: Sequence[str], problems: Sequence[Gold]) -> list[Grade]:
        if self.function is not None:
            return [self._custom(self.function, *pair) for pair in zip(completions, problems, strict=True)]
        pairs = [(final_answer(text), problem.answers) for text, problem in zip(completions, problems, strict=True)]
        distinct = list(dict.fromkeys(pairs))
        with ThreadPoolExecutor(len(self.workers)) as threads:
            grades = dict(zip(distinct, threads.map(lambda pair: self._math(*pair), distinct), strict=True))
        return [grades[pair] for pair in pairs]

    def _math(self, answer: str | None, golds: Sequence[str]) -> Grade:
        if not answer or answer in golds or all(_INTEGER.fullmatch(text) for text in (answer, *golds)):
            return Grade(float(answer in golds))
        worker = self.idle.get()
        try:
            return worker.grade(answer, golds)
        finally:
            self.idle.put(worker)

    def _custom(self, function: Callable[..., Any], completion: str, problem: Gold) -> Grade:
        try:
            reward = float(function(completion, problem.answer))
        except Exception as error:
            raise UserError(f"{problem.place}: reward {self.name} failed with {error!r}; mend the function") from error
        if not math.isfinite(reward):
            raise UserError(f"{problem.place}: reward {self.name} returned {reward}; it must return a finite number")
        return Grade(reward)

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()
