"""The `lambertloss` command: its arguments, its log and its errors."""

import argparse
import contextlib
import importlib.util
import logging
import os
import sys
import typing
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lambertloss.cli.streams import lasting_output, silence
from lambertloss.errors import UserError, printable

TRAIN_EXTRA = ("transformers", "pydantic", "math_verify", "matplotlib", "scipy", "pyarrow", "psutil", "tqdm")


class _OneReward(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        if hasattr(namespace, "reward"):
            logging.getLogger(__name__).warning(
                "--reward %s replaces --reward %s; to use both, pass --rewards %s %s",
                *(value, namespace.reward, namespace.reward, value),
            )
        namespace.reward = value


def _add_recipe_flags(parser: argparse.ArgumentParser, keys: Iterable[str] | None = None, many: str = "") -> None:
    from lambertloss.trainer.config import Recipe, flag

    group = parser.add_argument_group("recipe keys")
    for key in keys or Recipe.model_fields:
        field, options = Recipe.model_fields[key], dict[str, Any]()
        kind = typing.get_origin(field.annotation)
        if field.annotation is bool:
            options |= {"nargs": "?", "const": True, "metavar": "true|false"}
        elif kind is list or key == many:
            options |= {"nargs": "*", "action": "extend"}
        elif key == "reward":
            options["action"] = _OneReward
        elif kind is typing.Literal:
            options["metavar"] = "|".join(typing.get_args(field.annotation))
        default = f" (default: {field.default})" if field.default not in ("", []) else ""
        group.add_argument(flag(key), default=argparse.SUPPRESS, help=f"{field.description}{default}", **options)


def _parser(with_trainer: bool = True) -> argparse.ArgumentParser:
    from lambertloss.tools.device_check import check

    parser = argparse.ArgumentParser(
        prog="lambertloss", description="Off-policy RL for language models on a fused loss."
    )
    parser.add_argument("--version", action="version", version=f"lambertloss {check.version_of('lambertloss')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, text: str, *, recipe: bool = False) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(action=action, parser=sub)
        if recipe:
            sub.add_argument("recipe", nargs="?", type=Path, metavar="RECIPE.toml")
        return sub

    verify = command("check", check.main, "compare the kernels with float64 on this device, and time them")
    verify.add_argument("--json", type=Path, metavar="FILE", help="also save the report")
    verify.add_argument("--quick", action="store_true", help="only the back end in use, beside eager PyTorch")
    verify.add_argument("--tune", action="store_true", help="first find and save this GPU's best launch configurations")
    if not with_trainer:
        parser.epilog = "The other commands need the train extra: pip install '.[train]' in a clone."
        return parser
    from lambertloss.cli import commands

    demo = command("demo", commands.demo, "train a tiny model on arithmetic, with no download")
    train = command("train", commands.train, "train a Hugging Face causal LM", recipe=True)
    start = train.add_mutually_exclusive_group()
    start.add_argument("--resume", action="store_true", help="go on from the folder's last checkpoint")
    evaluate = command("eval", commands.evaluate, "measure the reward on the benchmarks in --data", recipe=True)
    for sub in (demo, start, evaluate):
        sub.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in the folder")
    sweep = command("sweep", commands.sweep, "run, or go on with, a grid of recipes")
    sweep.add_argument("file", type=Path, metavar="SWEEP.toml")
    plan = command("plan", commands.plan, "model a recipe's memory a GPU", recipe=True)
    plan.add_argument("--gpus", type=int, default=1)
    plan.add_argument("--gpu-memory", type=float, default=80, metavar="GIB")
    serve = command(
        "serve", commands.serve, "start a vLLM server for a recipe; arguments after -- go to vLLM", recipe=True
    )
    serve.add_argument("--host", default="127.0.0.1", help="any other lets its network replace the weights")
    serve.add_argument("--port", type=int, help="default: that of the first of sampler_urls, or 8000")
    for sub in (demo, train, evaluate, sweep, plan, serve):
        _add_recipe_flags(sub, many="data" if sub is evaluate else "")

    plot = command("plot", commands.plot, "draw training curves, with evaluations on top")
    plot.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's folder, or a folder of runs")
    plot.add_argument("--output", "-o", type=Path, help="default: plot.png in the first folder")
    plot.add_argument("--metrics", nargs="+", metavar="NAME", help="of metrics.jsonl (default: reward and entropy)")
    saved = command("completions", commands.completions, "show the best and the worst completions that a run saved")
    saved.add_argument("run", type=Path, metavar="RUN", help="a run's folder")
    saved.add_argument("--count", "-n", type=int, default=5, help="of each (default: 5)")
    saved.add_argument("--from-step", type=int, default=1, metavar="STEP", help="leave out earlier steps")
    reading = ("answer_column", "encoding", "list_answers", "reward", "rewards")
    data = command("data", commands.data, "print the problems of a file as they were understood")
    data.add_argument("file", metavar="FILE", help="or a Hub id or short name")
    _add_recipe_flags(data, ("problem_column", "prompt_template", *reading))
    grade = command("grade", commands.grade, "add a reward to JSON lines that have a completion and an answer")
    grade.add_argument("file", type=Path, metavar="FILE")
    _add_recipe_flags(grade, (*reading, "reward_weights", "grader_workers", "grader_seconds"))
    for sub in (data, grade):
        sub.set_defaults(problem_column="", answer_column="", encoding="")
    return parser


def _unknown_argument(name: str, parser: argparse.ArgumentParser, with_trainer: bool) -> UserError:
    hint = "see --help"
    if with_trainer and name.startswith("--"):
        from lambertloss.trainer.config import NEAR, flag, nearest_key

        own = (option[2:].replace("-", "_") for option in parser._option_string_actions if option.startswith("--"))
        hint = f"did you mean {flag(near)}?" if (near := nearest_key(name[2:], own, NEAR)) else hint
    return UserError(f"unknown argument {name}; {hint}")


def missing_packages() -> list[str]:
    return [name for name in TRAIN_EXTRA if importlib.util.find_spec(name) is None]


def require_train_extra(user: str) -> None:
    if missing := missing_packages():
        raise UserError(f"{user} needs the train extra ({missing[0]} is missing): pip install '.[train]' in a clone")


def _run(arguments: list[str]) -> None:
    wants_help = arguments[:1] in ([], ["-h"], ["--help"])
    core = arguments[:1] in (["check"], ["--version"]) or bool(wants_help and missing_packages())
    if not core:
        require_train_extra("this command")
    end = arguments.index("--") if arguments[:1] == ["serve"] and "--" in arguments else len(arguments)
    options, unknown = _parser(with_trainer=not core).parse_known_args(arguments[:end])
    if unknown:
        raise _unknown_argument(unknown[0].partition("=")[0], options.parser, not core)
    options.passed_on = arguments[end + 1 :]
    options.action(options)


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[logging.Logger]:
    log, handler = logging.getLogger("lambertloss"), logging.StreamHandler()
    handler.setFormatter(_Printable())
    log.addHandler(handler)
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    try:
        yield log
    finally:
        log.removeHandler(handler)


def _report(arguments: list[str], is_long: bool) -> int:
    with logging_to_stderr() as log:
        try:
            _run(arguments)
        except (UserError, ImportError, OSError) as error:
            if isinstance(error, BrokenPipeError) and not is_long:  # the reader, such as `head`, has seen enough
                silence(sys.stdout)
                return 0
            log.error("lambertloss: error: %s", error)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    is_long = arguments[:1] in (["train"], ["demo"], ["sweep"], ["eval"])
    with lasting_output() if is_long else contextlib.nullcontext():
        return _report(arguments, is_long)
