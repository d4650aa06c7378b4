"""What each command does. Heavy libraries are imported by the commands that need them."""

import contextlib
import itertools
import json
import logging
import os
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from lambertloss.cli.idle_flags import warn_of_idle_flags
from lambertloss.errors import UserError
from lambertloss.problems.completion_files import read_completions
from lambertloss.problems.text_files import read_text
from lambertloss.rewards.grader import Grader, parts_of
from lambertloss.trainer.config import Recipe, is_saved_recipe, load_recipe, make_recipe, overridden
from lambertloss.trainer.model.model_files import newest_export
from lambertloss.trainer.output import run_folder
from lambertloss.trainer.output.metrics import read_metrics
from lambertloss.trainer.task import check_task, load_toolbox, read_problems
from lambertloss.trainer.world import join_world

log = logging.getLogger(__name__)


def _flags(options: Namespace) -> dict[str, Any]:
    return {key: value for key, value in vars(options).items() if key in Recipe.model_fields}


def output_folder(flags: dict[str, Any], kind: str) -> Path:
    """The user's, or a new one."""
    numbered = (Path("runs", f"{kind}-{number}") for number in itertools.count(1))
    return Path(flags.get("output_dir") or next(path for path in numbered if not path.exists()))


def recipe_to_train(file: Path | None, flags: dict[str, Any], *, resume: bool) -> Recipe:
    recipe = load_recipe(file, flags)
    saved = Path(recipe.output_dir, "recipe.toml")
    if resume and file is None and saved.exists():
        recipe = load_recipe(saved, flags | {"output_dir": recipe.output_dir})
    elif resume and file is None and not recipe.model:
        raise UserError(
            f"{recipe.output_dir} holds no run to resume; check --output-dir, or give a recipe to start one"
        )
    recipe.require_task()
    warn_of_idle_flags("train", flags, recipe)
    return recipe


def train(options: Namespace) -> None:
    recipe = recipe_to_train(options.recipe, _flags(options), resume=options.resume)
    from lambertloss.trainer import loop
    from lambertloss.trainer.output.saved_rollouts import before_and_after

    with join_world(recipe.timeout_minutes) as world:
        is_finished = loop.train(recipe, world, resume=options.resume, overwrite=options.overwrite)
        if is_finished and world.rank == 0 and (comparison := before_and_after(Path(recipe.output_dir))):
            print(comparison)


def demo(options: Namespace) -> None:
    from lambertloss.tools import plots, toy
    from lambertloss.trainer import loop

    flags = _flags(options)
    folder = output_folder(flags, "demo")
    chosen = make_recipe(flags | {"output_dir": str(folder)}, "flags", strict=False)
    run_folder.check_usable(chosen, resume=False, overwrite=options.overwrite)
    with join_world() as world:
        log.info("warming up a tiny Qwen3 on addition")
        task = world.on_first(lambda: toy.prepare_task(folder / f"task-{chosen.seed}", chosen.seed))
        recipe = make_recipe(overridden(task, chosen.model_dump(exclude_unset=True)), "flags")
        warn_of_idle_flags("demo", flags, recipe)
        if loop.train(recipe, world, overwrite=options.overwrite) and world.rank == 0:
            before, *_, after = read_metrics(folder / "metrics.jsonl")
            plots.plot_runs([folder], folder / "demo.png")
            print(f"held-out accuracy: {before['eval_reward']:.1%} before, {after['eval_reward']:.1%} after")
            print(f"plot: {folder / 'demo.png'}")


def evaluate(options: Namespace) -> None:
    flags = _flags(options)
    if "data" in flags:
        flags["eval_data"] = [*flags.pop("data"), *flags.get("eval_data", ())]
    for key in ("temperature", "top_k", "top_p"):
        if key in flags and f"eval_{key}" not in flags:
            flags[f"eval_{key}"] = flags.pop(key)
    file = options.recipe / "recipe.toml" if options.recipe and options.recipe.is_dir() else options.recipe
    if file and is_saved_recipe(file) and "model" not in flags:
        if not (export := newest_export(file.parent)).exists():
            raise UserError(f"{file.parent} has no trained model yet; finish it with --resume, or name another --model")
        flags["model"] = str(export)
    folder = output_folder(flags, "eval")
    no_training = {"lora_rank": 0, "top_k": 0, "top_p": 1.0}
    recipe = load_recipe(file, flags).model_copy(update={"output_dir": str(folder), **no_training})
    recipe.require("model", "eval_data")
    if "quantize" not in flags and all(
        Path(recipe.model, name).exists() for name in (run_folder.EXPORT_NOTE, "config.json")
    ):
        recipe = recipe.model_copy(update={"quantize": "none"})  # a second rounding would undo the merged adapters
    warn_of_idle_flags("eval", flags, recipe)
    if cause := run_folder.why_outdated(Path(recipe.model)):
        log.warning(
            "%s is an older model, not the run's latest weights: %s. Finish the run with --resume; with --steps at its "
            "last checkpoint, that only exports the model",
            *(recipe.model, cause),
        )
    from lambertloss.trainer import evaluation
    from lambertloss.trainer.model.teacher import load_policy
    from lambertloss.trainer.overlap import make_actor

    grader = Grader.for_recipe(recipe)
    with contextlib.closing(grader), join_world(recipe.timeout_minutes) as world:
        folder = world.gather(folder)[0]
        if (folder / "completions.jsonl").exists() and not options.overwrite:
            raise UserError(f"{folder} already holds an evaluation; pass --overwrite, or choose another --output-dir")
        toolbox = load_toolbox(recipe, grader)
        columns = {key: flags[key] for key in ("problem_column", "answer_column", "encoding") if key in flags}
        benchmarks = evaluation.load_benchmarks(recipe, grader, **columns)
        check_task(recipe, grader, *benchmarks.values())
        policy = load_policy(recipe, world, trainable=False)
        prompts = evaluation.benchmark_prompts(benchmarks, policy, toolbox)
        with contextlib.closing(make_actor(policy, grader, toolbox)) as actor:
            results = evaluation.evaluate(actor, prompts, folder / "completions.jsonl")
        if world.rank == 0:
            content = {
                "format": run_folder.FORMAT,
                "model": recipe.model,
                "results": results,
                "recipe": recipe.model_dump(),
            }
            run_folder.write_atomically(folder / "eval.json", json.dumps(content, indent=1) + "\n")
            print(f"{recipe.model}, at temperature {recipe.eval_temperature:g}\n\n{evaluation.as_table(results)}")
            log.info("completions and figures are in %s", folder)


def sweep(options: Namespace) -> None:
    from lambertloss.tools.sweep import expand, run_sweep

    flags = _flags(options)
    folder = Path(flags.pop("output_dir", Path("runs", options.file.stem)))
    with join_world() as world:
        recipes = expand(options.file, folder, flags, world)
        warn_of_idle_flags("sweep", flags, *recipes)
        if run_sweep(recipes, world) and world.rank == 0:
            plot(Namespace(runs=[folder], output=folder / "sweep.png"))


def plot(options: Namespace) -> None:
    from lambertloss.tools.plots import plot_runs, summarize_runs

    first = options.runs[0]
    file = options.output or (first if first.is_dir() else first.parent) / "plot.png"
    metrics = [key for word in vars(options).get("metrics") or () for key in word.split(",")]
    plot_runs(options.runs, file, metrics)
    print(summarize_runs(options.runs, metrics))
    log.info("plot: %s", file)


def plan(options: Namespace) -> None:
    recipe = load_recipe(options.recipe, _flags(options))
    recipe.require("model")
    if options.gpus < 1 or not 0 < options.gpu_memory < 1e9:
        raise UserError("--gpus and --gpu-memory must be positive and finite")
    warn_of_idle_flags("plan", _flags(options), recipe)
    from lambertloss.tools.plan import GIB, describe, make_plan

    machine = options.gpus, int(options.gpu_memory * GIB)
    print(describe(make_plan(recipe, *machine), *machine))


def serve(options: Namespace) -> None:
    recipe = load_recipe(options.recipe, _flags(options))
    recipe.require("model")
    warn_of_idle_flags("serve", _flags(options), recipe.model_copy(update={"sampler": "vllm-server"}))
    from lambertloss.tools.serve import server_command, without_keys

    command, environment = server_command(recipe, options.host, options.port, options.passed_on)
    log.info("%s", shlex.join([*(f"{key}={value}" for key, value in environment.items()), *without_keys(command)]))
    os.execve(command[0], command, os.environ | environment)


def completions(options: Namespace) -> None:
    from lambertloss.trainer.output.saved_rollouts import best_and_worst

    if options.count < 1:
        raise UserError("--count must be 1 or more")
    print(best_and_worst(options.run, options.count, options.from_step))


def data(options: Namespace) -> None:
    recipe = make_recipe(overridden({}, _flags(options)), "flags", strict=False)
    with contextlib.closing(Grader.for_recipe(recipe)) as grader:
        problems = read_problems(options.file, recipe, grader)
        grader.check_problems(problems)
    for problem in problems:
        answer = problem.answer if problem.answers or not problem.row else problem.row.answer
        chat: dict[str, Any] = {"earlier_messages": problem.earlier} if problem.earlier else {}
        chat |= {"later_messages": problem.later} if problem.later else {}
        chat |= {"chat_template_kwargs": problem.options} if problem.options else {}
        print(json.dumps({"problem": problem.text, "answer": answer, **chat}, default=str))


def grade(options: Namespace) -> None:
    settings = make_recipe(overridden({}, _flags(options)), "flags", strict=False)
    warn_of_idle_flags("grade", _flags(options).keys() - {"problem_column"}, settings)
    text = read_text(options.file, options.encoding)
    with contextlib.closing(Grader.for_recipe(settings)) as grader:
        lines = read_completions(options.file, text, settings.answer_column, settings.list_answers, grader.needs)
        if known := [line for line in lines if line]:
            grader.check_problems([problem for _, problem in known])
        grades = grader([completion for completion, _ in known], [problem for _, problem in known])
    results = iter(grades)
    written = filter(None, (line.strip().lstrip("\ufeff") for line in text.split("\n")))
    for source, line in zip(written, lines, strict=True):
        result = next(results) if line else None
        parts = {"rewards": parts_of(result)} if result and len(parts_of(result)) > 1 else {}
        print(json.dumps(json.loads(source) | {"reward": result and result.reward} | parts))
    mean, timeouts = sum(g.reward for g in grades) / max(len(grades), 1), sum(g.timed_out for g in grades)
    log.info("%d completions, mean reward %.4f, %d time-outs", len(grades), mean, timeouts)
