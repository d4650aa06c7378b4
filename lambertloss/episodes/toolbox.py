"""The user's tools and environment: finding them, describing them to the model, and calling them."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import logging
import os
import queue
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from transformers.utils import get_json_schema

from lambertloss.arguments import read_fields
from lambertloss.episodes.seat import CallError, Seat
from lambertloss.errors import UserError, WarnOnce
from lambertloss.problems.loading import Problem
from lambertloss.rewards.functions import finite_number
from lambertloss.rewards.importing import import_function
from lambertloss.sampling import SamplerError

log = logging.getLogger(__name__)
_NEEDS_MAIN_THREAD = re.compile("signal only works in main thread|objects created in a thread can only be used")


@dataclass(frozen=True)
class ToolOptions:
    """The recipe keys that make a toolbox."""

    tools: Sequence[str]
    environment: str
    tool_seconds: float


class Result(NamedTuple):
    text: str | None  # None where `step` ends the episode
    has_failed: bool = False


def failed(cause: str) -> Result:
    return Result(encodable(str({"error": cause})), has_failed=True)


def encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _as_text(value: Any) -> str:
    """A list of typed parts is the content of a message."""
    is_parts = isinstance(value, list) and value and all(isinstance(part, dict) for part in value)
    kinds = {str(part.get("type")) for part in value} if is_parts else set()
    if media := kinds & {"image", "video", "audio"}:
        raise SamplerError(f"a tool or the environment returned {media.pop()} content; the trainer takes only text")
    return encodable("".join(str(part.get("text", "")) for part in value) if kinds == {"text"} else str(value))


def _load(kind: str, spec: str) -> Callable[..., Any]:
    module, _, name = spec.rpartition(":")
    if not module or not name.isidentifier():
        raise UserError(f"each {kind} must be MODULE:name, where MODULE may be a .py file; got {spec!r}")
    with contextlib.chdir(os.curdir):
        found = import_function(spec, module, name, kind)
    if not callable(found):
        raise UserError(f"{kind} {spec} is a {type(found).__name__}; name one function or class")
    return found


def _schema_of(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        return get_json_schema(function)
    except Exception as error:  # it reads the user's annotations
        raise UserError(
            f"the tool {getattr(function, '__name__', function)} cannot be described to the model ({error}). Give it "
            "type hints and a docstring with Args; a method that is no tool needs a leading underscore"
        ) from None


def _has_schema(function: Callable[..., Any]) -> bool:
    with contextlib.suppress(UserError):
        return bool(_schema_of(function))
    return False


class Toolbox:
    """`can_call`: the model's chat template shows tools."""

    def __init__(self, recipe: object, *, can_call: bool) -> None:
        self.options = options = read_fields(ToolOptions, recipe)
        self._factory = _load("environment", options.environment) if options.environment else None
        self._idle: queue.SimpleQueue[Seat] = queue.SimpleQueue()
        self._seats: set[Seat] = set()
        self._warn_once = WarnOnce(log)
        self.has_step = False  # the environment reads each turn's text
        self.reward_name = ""  # if it has a reward

        functions = [_load("tool", spec) for spec in options.tools]
        methods = self._inspect_environment(can_call) if self._factory else {}
        self.schemas = [_schema_of(tool) for tool in (*functions, *methods.values())]
        for schema, name in zip(self.schemas[len(functions) :], methods, strict=True):
            schema["function"]["name"] = name  # a decorator may have given it another
        self._names = [schema["function"]["name"] for schema in self.schemas]
        self._functions = dict(zip(self._names, functions, strict=False))
        if twice := [name for name in self._names if self._names.count(name) > 1]:
            raise UserError(f"two tools are named {twice[0]}; rename one")
        if self.schemas and not can_call:
            raise UserError(
                f"the model cannot be told of {self._names[0]}: no chat template with tools is in use. Choose another "
                "model, or an environment with step(text)"
            )

    def _inspect_environment(self, can_call: bool) -> dict[str, Callable[..., Any]]:
        """Returns the methods that are tools."""
        seat = self.take_seat()
        self.give_back(seat)
        kind = type(seat.environment)
        names = [name for name, _ in inspect.getmembers(kind, inspect.isfunction) if not name.startswith("_")]
        methods = {name: getattr(seat.environment, name) for name in names}
        if "reset" not in methods:
            raise UserError(f"environment {self.options.environment} has no reset; add reset(self, **row)")
        self._reset_parameters = list(inspect.signature(methods.pop("reset")).parameters.values())
        self.reward_name = kind.__name__ if methods.pop("get_reward", None) else ""
        if not (step := methods.get("step")):
            return methods
        if can_call and _has_schema(step) and list(inspect.signature(step).parameters) != ["text"]:
            return methods  # a tool that happens to have this name
        tools = {name: own for name, own in methods.items() if name != "step" and can_call and _has_schema(own)}
        self.has_step = not tools
        if unused := sorted(methods.keys() - (tools or {"step"})):
            used = ", ".join(tools or ["step"])
            log.info("the model talks to %s by %s, and not by %s", kind.__name__, used, ", ".join(unused))
        return tools

    def with_schemas(self, problem: Problem) -> Problem:
        """Ours, after any that its row has."""
        if not self.schemas:
            return problem
        options = problem.options or {}
        listed = [own for own in options.get("tools", ()) if _name_in(own) not in self._names]
        return dataclasses.replace(problem, options=options | {"tools": listed + self.schemas})

    def _must_succeed(self, seat: Seat, action: Callable[[], Any], what: str) -> Any:
        try:
            return seat.run(action)
        except CallError as error:
            self._refuse_if_bound_to_a_thread(seat, error, self.options.environment)
            raise SamplerError(
                f"{what} of environment {self.options.environment} failed with {error.__cause__!r}; mend it"
            ) from error

    def _refuse_if_bound_to_a_thread(self, seat: Seat, error: CallError, name: str) -> None:
        if _NEEDS_MAIN_THREAD.search(str(error)) and not (seat.is_inline or seat.has_timed_out):
            raise SamplerError(
                f"{name} cannot run on a thread of its own ({error}); --tool-seconds 0 runs it on the trainer's"
            ) from error

    def take_seat(self) -> Seat:
        """Environments are made once and reset often."""
        with contextlib.suppress(queue.Empty):
            return self._idle.get_nowait()
        self._seats.add(seat := Seat(is_inline=not self.options.tool_seconds))
        if self._factory:
            seat.environment = self._must_succeed(seat, self._factory, "the constructor")
        return seat

    def give_back(self, seat: Seat) -> None:
        if seat.has_timed_out:
            self._seats.discard(seat)
            seat.close()
        else:
            self._idle.put(seat)

    def reset_arguments(self, problem: Problem) -> dict[str, Any]:
        columns = problem.row.columns if problem.row else {}
        named = [p for p in self._reset_parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if missing := [p.name for p in named if p.default is p.empty and p.name not in columns]:
            raise SamplerError(
                f"reset of environment {self.options.environment} has the parameter {missing[0]}, and {problem.place} "
                "has no such column; add it, or rename the parameter"
            )
        takes_all = any(p.kind is p.VAR_KEYWORD for p in self._reset_parameters)
        return copy.deepcopy({k: v for k, v in columns.items() if takes_all or k in (p.name for p in named)})

    def reset(self, seat: Seat, problem: Problem) -> str:
        """The first observation."""
        action = functools.partial(seat.environment.reset, **self.reset_arguments(problem))
        observation = self._must_succeed(seat, action, f"{problem.place}: reset")
        return "" if observation is None else _as_text(observation)

    def reward(self, seat: Seat, problem: Problem) -> float | None:
        if (value := self._must_succeed(seat, seat.environment.get_reward, f"{problem.place}: get_reward")) is None:
            return None
        if (number := finite_number(value)) is not None:
            return number
        raise SamplerError(f"{problem.place}: get_reward returned {value!r:.80}; it must return a finite number")

    def _attempt(self, seat: Seat, name: str, action: Callable[[], Any], *, may_end: bool = False) -> Result:
        try:
            value = seat.run(action, self.options.tool_seconds)
        except CallError as error:
            self._refuse_if_bound_to_a_thread(seat, error, name)
            message = f"{name} failed (%.200s). The model reads that as its result, and tool_errors counts such calls"
            self._warn_once(message, error)
            return failed(str(error))
        return Result(None if value is None and may_end else _as_text(value))

    def step(self, seat: Seat, text: str) -> Result:
        return self._attempt(seat, "step", lambda: seat.environment.step(text), may_end=True)

    def call(self, seat: Seat, name: str, arguments: Any) -> Result:
        """The model chooses among the listed tools, and gives them data. It reaches nothing else."""
        if name not in self._names:
            return failed(f"there is no tool {name}; the tools are {', '.join(self._names)}")
        if not isinstance(arguments, dict):
            return failed("the arguments must be an object")
        tool = self._functions.get(name) or getattr(seat.environment, name)
        result = self._attempt(seat, name, lambda: tool(**copy.deepcopy(arguments)))
        if seat.environment is None:
            seat.close()  # nothing is bound to its thread, and a draw may have thousands of episodes
        return result

    def close(self) -> None:
        for seat in list(self._seats):
            seat.close()


def _name_in(schema: Any) -> Any:
    return schema.get("function", schema).get("name") if isinstance(schema, dict) else None
