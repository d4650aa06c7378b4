"""Rewards: the maths grader's pool of workers, the user's own functions, and their weighted sum."""

import contextlib
import json
import logging
import os
import queue
import re
import selectors
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from lambertloss.arguments import read_fields
from lambertloss.errors import UserError, WarnOnce
from lambertloss.rewards.answers import final_answer
from lambertloss.rewards.functions import Conversation, Moment, Needs, Sample, load_function

log = logging.getLogger(__name__)
WORKER_MEMORY = 2 << 30
WORKER_START_SECONDS = 300
_START_WORKER = """
import sys, types
sys.modules["lambertloss"] = types.ModuleType("lambertloss")
sys.modules["lambertloss"].__path__ = sys.argv[1:2]
from lambertloss.rewards.maths.worker import serve
serve(float(sys.argv[2]), int(sys.argv[3]))
"""
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")


@dataclass(frozen=True)
class RewardOptions:
    """The recipe keys that make a grader."""

    reward: str
    grader_workers: int
    grader_seconds: float
    rewards: Sequence[str] = ()
    reward_weights: Sequence[float] = ()
    has_turns: bool = False
    environment: str = ""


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


class _Itemised(Grade):
    """It still unpacks as a pair."""

    parts: dict[str, float | None]
    applies: bool
    extras: dict[str, Any]


def applies(grade: Grade) -> bool:
    """Whether any reward did."""
    return getattr(grade, "applies", True)


def extras_of(grade: Grade) -> dict[str, Any]:
    """What its rewards gave to `log_extra`."""
    return getattr(grade, "extras", {})


def parts_of(grade: Grade) -> dict[str, float | None]:
    """Each reward by name, before its weight; None where it does not apply. The maths reward alone has no parts."""
    return getattr(grade, "parts", {})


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


class Grader:
    """The weighted sum of some rewards. Each is "math", or a function: see docs/rewards.md.

    The maths reward works on any thread. A user's function runs on the thread that calls the grader.
    """

    def __init__(
        self,
        reward: str | Sequence[str] = "math",
        *,
        weights: Sequence[float] = (),
        workers: int = 2,
        seconds: float = 5.0,
        has_turns: bool = False,
        has_environment: bool = False,
    ) -> None:
        specs = [reward] if isinstance(reward, str) else list(reward)
        if specs == ["none"]:
            specs, weights = [], []
        functions = [None if spec == "math" else load_function(spec) for spec in specs]
        names = [function.name if function else "math" for function in functions]
        names = [name if names.count(name) == 1 else spec for name, spec in zip(names, specs, strict=True)]
        self._weights = dict(zip(names, weights or [1.0] * len(specs), strict=True))
        self._functions = {name: function for name, function in zip(names, functions, strict=True) if function}
        for own in self._functions.values():
            own.has_turns, own.has_environment = has_turns, has_environment
        self._has_environment, self._environment_reward = has_environment, ""
        self.has_math = "math" in specs
        self._warn_once = WarnOnce(log)
        self.name = " ".join(specs)
        self.function = next((function.function for function in self._functions.values()), None)
        self.workers = [_Worker(seconds) for _ in range(workers)]
        self.idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self.workers:
            self.idle.put(worker)

    @classmethod
    def for_recipe(cls, recipe: object) -> Self:
        options = read_fields(RewardOptions, recipe)
        return cls(
            options.rewards or options.reward,
            weights=options.reward_weights,
            workers=options.grader_workers,
            seconds=options.grader_seconds,
            has_turns=options.has_turns,
            has_environment=bool(options.environment),
        )

    def add_environment_reward(self, name: str) -> None:
        """With the weight 1. Its values come with the conversations."""
        self._environment_reward = f"{name}.get_reward" if name in self._weights else name
        self._weights[self._environment_reward] = 1.0

    @property
    def is_empty(self) -> bool:
        """Then every reward is 0."""
        return not self._weights

    @property
    def needs(self) -> Needs:
        each = [function.needs for function in self._functions.values()] + [Needs()] * self.has_math
        joined = any(needs.joined for needs in each) or not each
        return Needs(
            answers=min((needs.answers for needs in each), key=("always", "if any", "never").index, default="never"),
            rows=any(needs.rows for needs in each) or self._has_environment,
            number_lists=self.has_math,
            joined=self.has_math if self._has_environment else joined,  # its columns may be secrets
        )

    def check_problems(self, problems: Sequence[Gold]) -> None:
        """Of one file: that each function's parameters can be filled, and that each gold answer can be won."""
        for function in self._functions.values():
            function.check(problems[0])
        if not self.has_math:
            return
        boxed = [rf"\boxed{{{problem.answers[0]}}}" for problem in problems]
        doubtful = [(text, p) for text, p in zip(boxed, problems, strict=True) if final_answer(text) not in p.answers]
        if lost := [p for text, p in doubtful if not self._math(final_answer(text), p.answers).reward]:
            log.warning(
                "%s: the gold answer %s scores 0 in its own box, so no completion is likely to win it (%d such rows); "
                "check its braces",
                *(lost[0].place, lost[0].answers[0], len(lost)),
            )

    def __call__(
        self,
        completions: Sequence[str],
        problems: Sequence[Gold],
        *,
        tokens: Sequence[list[int]] = (),
        moment: Moment = Moment(),  # noqa: B008
        conversations: Sequence[Conversation | None] = (),
    ) -> list[Grade]:
        """`tokens` and `moment` are for TRL's functions."""
        ids, conversations = tokens or [[]] * len(completions), conversations or [None] * len(completions)
        each = zip(completions, problems, ids, conversations, strict=True)
        samples = [Sample(text, problem, own_ids, whole, extras={}) for text, problem, own_ids, whole in each]
        grades = self._maths(samples) if self.has_math else [Grade(0.0)] * len(samples)
        if not samples or self.is_empty or self._weights == {"math": 1}:
            return grades
        parts: list[dict[str, float | None]] = [{"math": grade.reward} if self.has_math else {} for grade in grades]
        for name, function in self._functions.items():
            with function.own_folder():
                scores = function(samples, moment)
            for own, score in zip(parts, scores, strict=True):
                own.update({f"{name}/{key}" if key else name: value for key, value in score.items()})
        if self._environment_reward:
            for own, conversation in zip(parts, conversations, strict=True):
                own[self._environment_reward] = conversation.reward if conversation else None
        return list(map(self._weighted, samples, grades, parts))

    def _weighted(self, sample: Sample, maths: Grade, parts: dict[str, float | None]) -> Grade:
        terms = [weight * value for name, weight in self._weights.items() if (value := parts[name]) is not None]
        if not terms:
            self._warn_once(
                "%s: every reward returned None. Such a completion gets its group's mean reward in training, and 0 "
                "elsewhere",
                sample.problem.place,
            )
        grade = _Itemised(sum(terms, 0.0), maths.timed_out)
        grade.parts, grade.applies, grade.extras = parts, bool(terms), sample.extras
        return grade

    def _maths(self, samples: list[Sample]) -> list[Grade]:
        # Of an episode, only the last turn: a box in a tool's result is not the model's answer.
        texts = (sample.conversation.last_turn if sample.conversation else sample.completion for sample in samples)
        pairs = [(final_answer(text), sample.problem.answers) for text, sample in zip(texts, samples, strict=True)]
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

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()
