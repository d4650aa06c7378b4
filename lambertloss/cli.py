"""The `lambertloss` command: its arguments, its log and its errors."""

import argparse
import importlib.util
import logging
import os
import sys
import typing
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError

TRAIN_EXTRA = ("transformers", "pydantic", "math_verify", "matplotlib", "scipy", "pyarrow", "tqdm")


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
        elif kind is typing.Literal:
            options["metavar"] = "|".join(typing.get_args(field.annotation))
        default = f" (default: {field.default})" if field.default not in ("", []) else ""
        group.add_argument(flag(key), default=argparse.SUPPRESS, help=f"{field.description}{default}", **options)


def _parser() -> argparse.ArgumentParser:
    from lambertloss import commands

    parser = argparse.ArgumentParser(
        prog="lambertloss", description="Off-policy RL for language models on a fused loss."
    )
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, text: str, *, recipe: bool = False) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(action=action)
        if recipe:
            sub.add_argument("recipe", nargs="?", type=Path, metavar="RECIPE.toml")
        return sub

    demo = command("demo", commands.demo, "train a tiny model on arithmetic, with no download")
    train = command("train", commands.train, "train a Hugging Face causal LM", recipe=True)
    start = train.add_mutually_exclusive_group()
    start.add_argument("--resume", action="store_true", help="go on from the folder's last checkpoint")
    evaluate = command("eval", commands.evaluate, "measure accuracy on the benchmarks in --data", recipe=True)
    for sub in (demo, start, evaluate):
        sub.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in the folder")
    sweep = command("sweep", commands.sweep, "run, or go on with, a grid of recipes")
    sweep.add_argument("file", type=Path, metavar="SWEEP.toml")
    plan = command("plan", commands.plan, "model a recipe's memory a GPU", recipe=True)
    plan.add_argument("--gpus", type=int, default=1)
    plan.add_argument("--gpu-memory", type=float, default=80, metavar="GIB")
    for sub in (demo, train, evaluate, sweep, plan):
        _add_recipe_flags(sub, many="data" if sub is evaluate else "")

    plot = command("plot", commands.plot, "draw reward and entropy")
    plot.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's folder, or a folder of runs")
    plot.add_argument("--output", "-o", type=Path, help="default: plot.png in the first folder")
    data = command("data", commands.data, "print the problems of a file as they were understood")
    data.add_argument("file", metavar="FILE", help="or a Hub id or short name")
    _add_recipe_flags(data, ("problem_column", "answer_column", "encoding"))
    grade = command("grade", commands.grade, "add a reward to JSON lines that have a completion and an answer")
    grade.add_argument("file", type=Path, metavar="FILE")
    _add_recipe_flags(grade, ("answer_column", "encoding", "reward", "grader_workers", "grader_seconds"))
    for sub in (data, grade):
        sub.set_defaults(problem_column="", answer_column="", encoding="")
    return parser


def _run(arguments: Sequence[str] | None) -> None:
    if missing := [name for name in TRAIN_EXTRA if importlib.util.find_spec(name) is None]:
        raise UserError(
            f"the commands need the train extra ({missing[0]} is missing): pip install '.[train]' in a clone"
        )
    from lambertloss.trainer.config import flag, nearest_key

    options, unknown = _parser().parse_known_args(arguments)
    if unknown:
        name = unknown[0].partition("=")[0]
        nearest = flag(nearest_key(name.lstrip("-")))
        hint = f"did you mean {nearest}?" if name.startswith("--") and nearest != name else "see --help"
        raise UserError(f"unknown argument {name}; {hint}")
    options.action(options)


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    log, handler = logging.getLogger("lambertloss"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    try:
        _run(arguments)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (UserError, ImportError, OSError) as error:
        log.error("lambertloss: error: %s", error)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 0
