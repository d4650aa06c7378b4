"""The user's reward functions, called in our way, TRL's or verl's."""

import asyncio
import contextlib
import copy
import inspect
import logging
import math
import os
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from lambertloss.arguments import as_json
from lambertloss.errors import UserError, WarnOnce
from lambertloss.rewards import event_loop
from lambertloss.rewards.importing import import_function

log = logging.getLogger(__name__)
Score = dict[str, float | None]  # "" is the reward, or None where it does not apply; other keys are only logged
MOST_COLUMNS = 1000  # that rows are filled out to
USERS_FAULTS = (Exception, SystemExit, asyncio.CancelledError, BaseExceptionGroup)  # all but Ctrl-C


class Needs(NamedTuple):
    """What a run's rewards ask of the file. The defaults are the maths reward's."""

    answers: Literal["always", "if any", "never"] = "always"  # when a row with no answer is left out
    rows: bool = False  # the columns are kept
    number_lists: bool = True  # a flat list of numbers may be one answer
    joined: bool = True  # a body and choices become part of the problem


class RowData(NamedTuple):
    """A row as its file has it."""

    columns: dict[str, Any]
    answer: Any
    messages: list[dict[str, str]]  # if the problem is a chat


class Conversation(NamedTuple):
    """Of an episode with tools or an environment."""

    prompt: list[dict[str, Any]]  # with the environment's first observation
    messages: list[dict[str, Any]]  # all that followed it
    last_turn: str
    environment: Any = None
    reward: float | None = None  # the environment's own


class Sample(NamedTuple):
    completion: str
    problem: Any  # a `Problem`
    tokens: list[int]
    conversation: Conversation | None
    extras: dict[str, Any]  # that its rewards leave to be saved with it


class Moment(NamedTuple):
    """Steps that are complete, and that the run has in all."""

    step: int = 0
    steps: int = 0


def finite_number(value: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError, OverflowError, RuntimeError):
        if math.isfinite(number := float(value)):
            return number
    return None


def _row_of(problem: Any) -> RowData:
    """A copy, so that a function that changes what it gets cannot change a later reward."""
    return copy.deepcopy(getattr(problem, "row", None)) or RowData({}, problem.answer, [])


class Function:
    """`keywords` are the parameters that can be passed by name, and `required` those that have no default."""

    needs = Needs(answers="never", rows=True, number_lists=False, joined=False)

    def __init__(self, spec: str, name: str, function: Callable[..., Any]) -> None:
        self.spec, self.name, self.function = spec, name, function
        if not callable(function) or inspect.isclass(function):
            raise self.refusal("it is not a function")
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except ValueError:  # a compiled function may not tell
            parameters = [inspect.Parameter("arguments", inspect.Parameter.VAR_POSITIONAL)]
        kinds = {p.kind for p in parameters}
        self.positional = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.keywords = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.required = [p.name for p in parameters if p.default is p.empty and p.name in self.keywords]
        self.takes_any_keyword = inspect.Parameter.VAR_KEYWORD in kinds
        self.takes_any_number = inspect.Parameter.VAR_POSITIONAL in kinds
        self.folder = ""  # that it has changed to
        self.has_turns = self.has_environment = False  # of the run, which then offers it more
        self.warn_once = WarnOnce(log)

    @contextlib.contextmanager
    def own_folder(self) -> Iterator[None]:
        """Its `os.chdir` holds for its own calls, and moves nothing of the run's."""
        with contextlib.chdir(self.folder or os.curdir):
            start = os.getcwd()
            yield
            with contextlib.suppress(FileNotFoundError):  # it may have left for a folder that is gone
                self.folder = os.getcwd() if os.getcwd() != start else self.folder

    def refusal(self, reason: str) -> UserError:
        return UserError(f"reward {self.spec} cannot be used: {reason}")

    def require(self, given: set[str], place: str) -> None:
        if missing := [name for name in self.required if name not in given]:
            raise self.refusal(
                f"it has the parameter {missing[0]}, but {place} gives only {', '.join(sorted(given))}. "
                "Add that column, or rename the parameter"
            )

    def accepted(self, offered: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in offered.items() if self.takes_any_keyword or name in self.keywords}

    @contextlib.contextmanager
    def blamed(self, place: str) -> Iterator[None]:
        try:
            yield
        except USERS_FAULTS as error:
            raise UserError(f"{place}: reward {self.spec} failed with {error!r}; mend the function") from error

    def wait(self, results: list[Any], places: list[str]) -> list[Any]:
        """An async function's calls run side by side."""

        async def finish(result: Any, place: str) -> Any:
            with self.blamed(place):
                return await result if inspect.isawaitable(result) else result

        async def finish_all() -> list[Any]:
            tasks = list(map(asyncio.ensure_future, map(finish, results, places)))
            try:
                return await asyncio.gather(*tasks)
            finally:
                for task in tasks:  # the loop outlives the run
                    task.cancel()

        return event_loop.run(finish_all()) if any(map(inspect.isawaitable, results)) else results

    def number(self, value: Any, place: str) -> float:
        if (number := finite_number(value)) is not None:
            return number
        raise UserError(f"{place}: reward {self.spec} returned {value!r:.80}; it must return a finite number")

    def check(self, problem: Any) -> None:
        """Refuses a signature that the problem's file cannot serve."""
        raise NotImplementedError

    def call(self, sample: Sample) -> Any:
        raise NotImplementedError

    def score(self, result: Any, place: str) -> Score:
        return {"": self.number(result, place)}

    def __call__(self, samples: Sequence[Sample], moment: Moment) -> list[Score]:
        results, places = [], [sample.problem.place for sample in samples]
        for sample in samples:
            with self.blamed(sample.problem.place):
                results.append(self.call(sample))
        return list(map(self.score, self.wait(results, places), places))


class _Plain(Function):
    """`function(completion, answer, ...)`. The first two may have any names; the rest are matched by name."""

    def __init__(self, spec: str, name: str, function: Callable[..., Any]) -> None:
        super().__init__(spec, name, function)
        if "completions" in self.keywords and (self.takes_any_keyword or "prompts" in self.keywords):
            raise self.refusal(f"its parameters are those of a TRL reward; name it trl:{spec}")
        if self.positional[:1] == ["data_source"]:
            raise self.refusal(f"its parameters are those of a verl reward; name it verl:{spec}")
        if not (self.positional or self.takes_any_number):
            raise self.refusal("it must take the completion first, as in function(completion, answer)")
        second = "".join(self.positional[1:2])
        self.takes_answer = second != "prompt" and bool(second or self.takes_any_number)
        further = [name for name in self.keywords if name not in self.positional[: 1 + self.takes_answer]]
        self.two_suffice = self.takes_answer and not set(further) & set(self.required)
        reads_rows = bool(further) or self.takes_any_keyword or not self.takes_answer
        self.needs = Needs(number_lists=False)
        if reads_rows:
            self.needs = Needs("if any" if self.two_suffice else "never", rows=True, number_lists=False)

    def _leading(self, columns: dict[str, Any]) -> int:
        """How many parameters are filled by position. In `function(completion, nums, target)` one is."""
        second = "".join(self.positional[1:2])
        is_column = not self.two_suffice and second != "answer" and second in columns
        return 2 if self.takes_answer and not is_column else 1

    def _of_episode(self, conversation: Conversation | None) -> dict[str, Any]:
        whole = conversation or Conversation([], [], "")
        offered = {"conversation": copy.deepcopy(whole.prompt + whole.messages)} if self.has_turns else {}
        return offered | ({"environment": whole.environment} if self.has_environment else {})

    def check(self, problem: Any) -> None:
        columns = _row_of(problem).columns | self._of_episode(None)
        self.require({*self.positional[: self._leading(columns)], *columns, "prompt", "answer"}, problem.place)

    def call(self, sample: Sample) -> Any:
        row, problem = _row_of(sample.problem), sample.problem
        columns = row.columns | self._of_episode(sample.conversation)
        leading = self._leading(columns)
        offered = columns | {"prompt": getattr(problem, "text", ""), "answer": row.answer}
        for name in (*self.positional[:leading], *("completion", "answer")[:leading]):
            offered.pop(name, None)
        keywords = self.accepted(offered)
        is_structured = isinstance(row.answer, (list, dict)) and (keywords or not problem.answers)
        as_text = self.two_suffice and problem.answers and not is_structured
        arguments = (sample.completion, problem.answer if as_text else row.answer)
        return self.function(*arguments[:leading], **keywords)


class _Verl(Function):
    """`compute_score(data_source, solution_str, ground_truth, extra_info)`, or some of these."""

    def __init__(self, spec: str, name: str, function: Callable[..., Any]) -> None:
        super().__init__(spec, name, function)
        # Some of verl's own call the completion by another name, and take it first.
        self.is_renamed = "solution_str" not in self.keywords and self.positional[1:2] == ["ground_truth"]
        given = {"data_source", "solution_str", "ground_truth", "extra_info", *self.positional[: self.is_renamed]}
        if set(self.required) - given or not (self.is_renamed or self.accepted({"solution_str": ""})):
            raise self.refusal("a verl reward takes data_source, solution_str, ground_truth and extra_info")

    def check(self, problem: Any) -> None:
        pass

    def call(self, sample: Sample) -> Any:
        row, problem = _row_of(sample.problem), sample.problem
        unchanged = "reward_model" in row.columns or isinstance(row.answer, (list, dict)) or not problem.answers
        offered = {
            "data_source": row.columns.get("data_source") or "",
            "ground_truth": row.answer if unchanged else problem.answer,
            "extra_info": row.columns.get("extra_info") or {},
        }
        if self.is_renamed:
            return self.function(sample.completion, **self.accepted(offered))
        return self.function(**self.accepted(offered | {"solution_str": sample.completion}))

    def score(self, result: Any, place: str) -> Score:
        if isinstance(result, (tuple, list)) and result:
            result = result[0]
        if not (isinstance(result, dict) and "score" in result):
            return super().score(result, place)
        numbers = {key: value for key, value in result.items() if isinstance(value, (int, float))}
        # JSON has no NaN.
        extras: Score = {
            key: float(value) if abs(value) <= sys.float_info.max else None for key, value in numbers.items()
        }
        extras.pop("score", None)
        return extras | super().score(result["score"], place)


class _Logbook:
    """What a TRL function logs of one batch. A slip in that does not stop the run."""

    def __init__(self, function: Function, samples: Sequence[Sample]) -> None:
        self.function, self.samples = function, samples
        self.metrics: dict[str, list[float]] = {}

    def log_metric(self, name: Any = "", value: Any = None) -> None:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            message = "reward %s gave log_metric %.80r, which is no number and is not logged"
            self.function.warn_once(message, self.function.spec, value)
        else:
            self.metrics.setdefault(str(name) or "metric", []).extend([number] if math.isfinite(number) else [])

    def log_extra(self, column: Any = "", values: Any = None) -> None:
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(values, (list, tuple)) and len(values) == len(self.samples):
            for sample, value in zip(self.samples, values, strict=True):
                sample.extras[str(column)] = as_json(value)
        else:
            message = "reward %s gave log_extra no list with a value for each completion, so %s is not saved"
            self.function.warn_once(message, self.function.spec, column)

    def means(self) -> Score:
        return {name: statistics.fmean(values) if values else None for name, values in self.metrics.items()}


class _Trl(Function):
    """`function(prompts, completions, completion_ids, **columns)`, on a whole batch."""

    OWN = ("prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric")
    reads_messages = False  # even where the file's prompts are text

    def check(self, problem: Any) -> None:
        given = {*self.OWN, *["environments"] * self.has_environment, *_row_of(problem).columns}
        self.require(given - {"prompt", "completion"}, problem.place)
        if not self.accepted({"completions": [], "completion_ids": [], "environments": []}):
            raise self.refusal("a TRL reward takes completions, as in function(completions, **kwargs)")

    def _call_batch(self, samples: Sequence[Sample], moment: Moment, as_messages: bool) -> tuple[Any, Score]:
        """What it returned, and what it logged."""
        from transformers import TrainerState

        rows = [_row_of(sample.problem) for sample in samples]
        names = {name for row in rows for name in row.columns} - {"prompt", "completion"}
        if len(names) > MOST_COLUMNS:
            raise self.refusal(f"these rows have {len(names):,} different columns, and the limit is {MOST_COLUMNS:,}")
        offered: dict[str, Any] = {name: [row.columns.get(name) for row in rows] for name in names}
        offered |= {"prompts": [], "completions": [], "completion_ids": [list(sample.tokens) for sample in samples]}
        for sample, row in zip(samples, rows, strict=True):
            prompt, completion = sample.problem.text, sample.completion
            if sample.conversation:
                offered["prompts"].append(copy.deepcopy(sample.conversation.prompt))
                offered["completions"].append(copy.deepcopy(sample.conversation.messages))
            elif as_messages or row.messages:
                offered["prompts"].append(row.messages or [{"role": "user", "content": prompt}])
                offered["completions"].append([{"role": "assistant", "content": completion}])
            else:
                offered["prompts"].append(prompt)
                offered["completions"].append(completion)
        offered["trainer_state"] = TrainerState(global_step=moment.step, max_steps=moment.steps)
        if self.has_environment:
            offered["environments"] = [sample.conversation and sample.conversation.environment for sample in samples]
        logbook = _Logbook(self, samples)
        offered |= {"log_extra": logbook.log_extra, "log_metric": logbook.log_metric}
        place = f"the batch that starts with {samples[0].problem.place}"
        with self.blamed(place):
            result = self.function(**self.accepted(offered))
        return self.wait([result], [place])[0], logbook.means()

    def __call__(self, samples: Sequence[Sample], moment: Moment) -> list[Score]:
        try:
            results, logged = self._call_batch(samples, moment, self.reads_messages)
        except UserError as error:
            # What `completion[0]["content"]` or `.get("content")` raises on text.
            got_messages = self.reads_messages or self.has_turns
            if got_messages or not isinstance(error.__cause__, (TypeError, IndexError, AttributeError)):
                raise
            try:
                results, logged = self._call_batch(samples, moment, as_messages=True)
            except UserError:
                raise error from error.__cause__
            self.reads_messages = True
            log.info("reward %s does not take text, so it gets each prompt and completion as chat messages", self.spec)
        results = results.tolist() if hasattr(results, "tolist") else results
        if not isinstance(results, (list, tuple)) or len(results) != len(samples):
            raise self.refusal(f"it must return a list of {len(samples)} rewards, and returned {results!r:.80}")
        places = (sample.problem.place for sample in samples)
        return [logged | score for score in map(self.score, results, places)]

    def score(self, result: Any, place: str) -> Score:
        return {"": None} if result is None else super().score(result, place)


def form_of(function: Callable[..., Any]) -> str:
    """The prefix that its parameters suggest: "trl:", "verl:" or ""."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return ""
    first = next(iter(parameters), "")
    has_more = "prompts" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if first in (*_Trl.OWN, "environments") or (has_more and ("completions" in parameters or len(parameters) == 1)):
        return "trl:"
    return "verl:" if first == "data_source" or "solution_str" in parameters else ""


def load_function(spec: str) -> Function:
    prefix, _, rest = spec.partition(":")
    if prefix == "verl" and rest.endswith(".py"):
        rest += ":compute_score"
    kind: type[Function] = _Plain
    if prefix in ("trl", "verl") and ":" in rest:
        kind = _Trl if prefix == "trl" else _Verl
    module, _, name = (spec if kind is _Plain else rest).rpartition(":")
    if not module or not name.isidentifier() or ":" in module:
        forms = "math, MODULE:function, trl:MODULE:function or verl:MODULE:function, where MODULE may be a .py file"
        raise UserError(f"a reward must be {forms}; got {spec!r}")
    with contextlib.chdir(start := os.getcwd()):
        function = kind(spec, name, import_function(spec, module, name))
        function.folder = os.getcwd() if os.getcwd() != start else ""
    return function
