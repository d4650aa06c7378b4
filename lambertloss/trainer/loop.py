"""The training loop."""

import contextlib
import hashlib
import importlib.util
import logging
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

from lambertloss.errors import UserError
from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.problems.loading import load_problems
from lambertloss.problems.prompts import make_prompts
from lambertloss.rewards.grader import Grader
from lambertloss.trainer import run_folder
from lambertloss.trainer.checkpoints import (
    Progress,
    complete_checkpoints,
    export_model,
    load_checkpoint,
    save_checkpoint,
)
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.evaluation import as_metrics, benchmark_prompts, evaluate, load_benchmarks
from lambertloss.trainer.metrics import PHASES, Metrics, MetricsLog, read_metrics
from lambertloss.trainer.policy import Policy
from lambertloss.trainer.rollouts import Actor
from lambertloss.trainer.schedule import batches_to_draw, derive_seed
from lambertloss.trainer.step import make_optimizer, train_step
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)


class Trainer:
    def __init__(self, recipe: Recipe, world: World, grader: Grader) -> None:
        self.recipe, self.world, self.folder = recipe, world, Path(recipe.output_dir)
        columns = {"problem_column": recipe.problem_column, "answer_column": recipe.answer_column}
        problems, benchmarks = load_problems(recipe.data, encoding=recipe.encoding, **columns), load_benchmarks(recipe)
        self.policy = Policy(recipe, world)
        self.data = make_prompts(recipe.data, problems, self.policy.tokenizer, recipe)
        self.benchmarks = benchmark_prompts(benchmarks, self.policy)
        self.actor, self.optimizer = Actor(self.policy, grader), make_optimizer(self.policy)
        digest = hashlib.sha256(repr([(prompt.problem.text, prompt.problem.answers) for prompt in self.data]).encode())
        self.progress, self.warned = Progress(digest.hexdigest()), set[str]()

    def step(self) -> Metrics:
        recipe, progress, watch = self.recipe, self.progress, self.actor.watch
        step, start = progress.step + 1, time.perf_counter()
        watch.seconds.clear()
        reset_peak_memory(self.world.device, trim=False)

        if due := batches_to_draw(step, recipe.lag, recipe.lag_schedule):
            progress.queue += self.actor.draw(self.data, due, version=progress.step)
        batch = [group for group in progress.queue if group.step == step]
        progress.queue = [group for group in progress.queue if group.step > step]
        torch.manual_seed(derive_seed(recipe.seed, "step", step, self.world.rank))
        metrics = {"step": step, **train_step(self.policy, self.optimizer, batch, watch)}
        progress.step = step
        progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if metrics["skipped"] else 0

        seconds = time.perf_counter() - start
        metrics |= {"tokens_per_second": metrics["tokens"] / seconds, "time_step": seconds}
        metrics |= {f"time_{phase}": watch.seconds[phase] for phase in PHASES}
        metrics["peak_memory_mib"] = max(self.world.gather(peak_memory(self.world.device))) / 2**20
        if self.benchmarks and (step == recipe.steps or (recipe.eval_every and step % recipe.eval_every == 0)):
            metrics |= self.evaluate()
        return metrics

    def evaluate(self) -> Metrics:
        start = time.perf_counter()
        results = evaluate(self.actor, self.benchmarks, self.folder / "eval" / f"step-{self.progress.step:06d}.jsonl")
        return as_metrics(results) | {"time_eval": time.perf_counter() - start}

    def _warn_once(self, message: str, *values: object) -> None:
        if message not in self.warned:
            self.warned.add(message)
            log.warning(message, *values)

    def check(self, metrics: Metrics) -> None:
        if metrics["regime"] in ("unstable", "no-solution"):
            self._warn_once(
                "objective %s at beta=%g and G=%d is unstable for these success rates (regime: %s), which tends to "
                "collapse reward or entropy. Use --objective lambert, or oapl-decoupled with a larger --advantage-beta",
                *(self.recipe.objective, self.recipe.beta, self.recipe.group_size, metrics["regime"]),
            )
        if metrics["mismatch"] > (1e-3 if self.policy.dtype == torch.float32 else 0.2):
            self._warn_once(
                "the sampler's logprobs are %.2g a token from the trainer's, more than rounding explains: it may hold "
                "other weights. Compare with --sampler transformers",
                metrics["mismatch"],
            )
        if metrics["skipped"]:
            log.warning("step %d was skipped: its loss or gradient is not finite", metrics["step"])
        if self.progress.skipped_in_a_row >= self.recipe.max_skipped_steps:
            raise UserError(
                f"the loss or gradient was not finite for {self.progress.skipped_in_a_row} steps in a row, up to step "
                f"{metrics['step']}; check the rewards' scale, or resume with a lower --learning-rate"
            )

    def resume(self) -> None:
        if not (checkpoints := complete_checkpoints(self.folder)):
            log.info("%s has no checkpoint yet, so the run starts from its beginning", self.folder)
            return
        saved = load_checkpoint(checkpoints[-1], self.policy, self.optimizer)
        if saved.data_digest != self.progress.data_digest:
            raise UserError(
                f"{self.recipe.data} holds other problems than when the run began; restore it, or start anew"
            )
        if saved.step > self.recipe.steps:
            raise UserError(f"{self.folder} is already at step {saved.step}; raise --steps")
        self.progress = saved
        log.info("resuming after step %d", saved.step)

    def run(self, metrics_log: MetricsLog | None, stop: threading.Event) -> bool:
        recipe, progress = self.recipe, self.progress
        if self.benchmarks and progress.step == 0:
            starting = {"step": 0, **self.evaluate()}
            if metrics_log:
                metrics_log.write(starting)
        quiet = not log.isEnabledFor(logging.INFO)
        with tqdm(initial=progress.step, total=recipe.steps, unit="step", disable=quiet, mininterval=1) as bar:
            while progress.step < recipe.steps:
                metrics = self.step()
                if metrics_log:
                    metrics_log.write(metrics)
                bar.set_postfix({key: metrics[key] for key in ("loss", "reward", "entropy")}, refresh=False)
                bar.update()
                self.check(metrics)
                stopping = any(self.world.gather(stop.is_set())) and progress.step < recipe.steps
                if (
                    stopping
                    or progress.step % (recipe.checkpoint_every or recipe.steps) == 0
                    or progress.step == recipe.steps
                ):
                    if metrics_log:
                        metrics_log.make_durable()
                    save_checkpoint(self.folder, self.policy, self.optimizer, progress)
                if stopping:
                    log.info("saved step %d and stopped; pass --resume to go on", progress.step)
                    return False
        if recipe.gradient == "auto" and metrics_log:
            lines = read_metrics(self.folder / "metrics.jsonl")
            passes = (sum(line.get(f"{mode}_passes", 0) for line in lines) for mode in ("sampled", "exact"))
            log.info("auto chose the sampled gradient for %d backward passes, and the exact one for %d", *passes)
        export_model(self.folder, self.policy)
        log.info("the trained model is in %s", self.folder / "model")
        return True


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """SIGTERM or Ctrl-C asks for a stop after this step. A later Ctrl-C aborts."""
    stop, first = threading.Event(), 0.0

    def request(number: int, frame: object) -> None:
        nonlocal first
        if not stop.is_set():
            first = time.monotonic()
            stop.set()
            log.info("stopping after this step; press Ctrl-C again to abort")
        elif number == signal.SIGINT and time.monotonic() - first > 1:  # a launcher passes the first one on as well
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def train(recipe: Recipe, world: World, *, resume: bool = False, overwrite: bool = False) -> bool:
    """True if the run reached its last step, False if it was asked to stop."""
    recipe.require("model", "data")
    for package in recipe.loggers:
        if importlib.util.find_spec(package) is None:
            raise UserError(f"loggers names {package}, which is not installed: pip install {package}")
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            stack.enter_context(run_folder.lock(Path(recipe.output_dir)))
            run_folder.check_usable(recipe, resume=resume, overwrite=overwrite)

        world.on_first(claim)
        grader = Grader.for_recipe(recipe)
        trainer = Trainer(recipe, world, stack.enter_context(contextlib.closing(grader)))
        if resume:
            trainer.resume()
        stop = stack.enter_context(_stop_requests())
        world.on_first(lambda: run_folder.begin(recipe, overwrite=overwrite))
        metrics_log = None
        if world.rank == 0:
            first_step = trainer.progress.step + 1 if trainer.progress.step else 0
            metrics_log = stack.enter_context(contextlib.closing(MetricsLog(trainer.folder, recipe, first_step)))
        return trainer.run(metrics_log, stop)
