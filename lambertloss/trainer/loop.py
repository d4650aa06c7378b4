"""The training loop."""

import contextlib
import importlib.util
import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

from lambertloss.errors import UserError
from lambertloss.kernels.auto_rule import gradient_counts, logits_counts
from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.rewards.grader import Grader
from lambertloss.sampling import SamplerError
from lambertloss.trainer.checkpoints import (
    Progress,
    complete_checkpoints,
    export_model,
    load_checkpoint,
    save_checkpoint,
)
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.data_digest import _is_earlier_reading, digest_of
from lambertloss.trainer.evaluation import as_metrics, benchmark_prompts, evaluate, load_benchmarks
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output import run_folder
from lambertloss.trainer.output.metrics import PHASES, Metrics, MetricsLog, read_metrics
from lambertloss.trainer.overlap import make_actor
from lambertloss.trainer.saved_rollouts import chosen_rollouts
from lambertloss.trainer.schedule import derive_seed, last_batch_due, rate_factor
from lambertloss.trainer.step import _increase, _moments_in_host_memory, make_optimizer, passes_since, train_step
from lambertloss.trainer.task import check_task, read_problems
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)
_MOST_TIED_STEPS = 8


class Trainer:
    def __init__(self, recipe: Recipe, world: World, grader: Grader) -> None:
        self.recipe, self.world, self.folder = recipe, world, Path(recipe.output_dir)
        problems, benchmarks = read_problems(recipe.data, recipe, grader), load_benchmarks(recipe, grader)
        check_task(recipe, grader, problems, *benchmarks.values())
        if (idle := world.size - recipe.prompts_per_step) > 0:
            log.warning(
                "%d of %d ranks will get no prompts; raise --prompts-per-step to %d", idle, world.size, world.size
            )
        self.policy = Policy(recipe, world)
        self.data = self.policy._prompts(recipe.data, problems)
        self.benchmarks = benchmark_prompts(benchmarks, self.policy)
        self.actor, self.optimizer = make_actor(self.policy, grader), make_optimizer(self.policy)
        self.progress, self.warned = Progress(digest_of(self.data)), set[str]()
        self.unlogged: Metrics | None = None
        self._unlogged_rollouts: list[Metrics] = []
        self._tied_steps = 0

    def _room_to_sample(self) -> contextlib.AbstractContextManager[None]:
        is_in_the_way = self.recipe.offload_optimizer and not (self.recipe.cpu_offload or self.actor.overlapped)
        return _moments_in_host_memory(self.optimizer) if is_in_the_way else contextlib.nullcontext()

    def _is_evaluated_at(self, step: int) -> bool:
        every = self.recipe.eval_every
        return bool(self.benchmarks and (step == self.recipe.steps or (every and step % every == 0)))

    def step(self) -> Metrics:
        recipe, progress, watch = self.recipe, self.progress, self.actor.watch
        step, start = progress.step + 1, time.perf_counter()
        watch.seconds.clear()
        self.actor._step = progress.step
        reset_peak_memory(self.world.device, trim=False)

        if (due := last_batch_due(step, recipe.lag, recipe.lag_schedule, self.actor.overlapped)) > progress.drawn:
            with self._room_to_sample():
                progress.queue += self.actor.draw(self.data, range(progress.drawn + 1, due + 1), version=progress.step)
            progress.drawn = due
        progress.queue += self.actor.collect(step)
        batch = [group for group in progress.queue if group.step == step]
        progress.queue = [group for group in progress.queue if group.step > step]
        rate = recipe.learning_rate * rate_factor(step, recipe.steps, recipe.warmup_steps, recipe.decay)
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        torch.manual_seed(derive_seed(recipe.seed, "step", step, self.world.rank))
        metrics = {"step": step, **train_step(self.policy, self.optimizer, batch, watch), "learning_rate": rate}
        progress.step, self.unlogged = step, metrics
        self._unlogged_rollouts = chosen_rollouts(self.world, batch, recipe.saved_completions)
        progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if metrics["skipped"] else 0

        seconds = time.perf_counter() - start
        metrics |= {"tokens_per_second": metrics["tokens"] / seconds, "time_step": seconds}
        metrics |= {f"time_{phase}": watch.seconds[phase] for phase in PHASES} | self.actor.waits(seconds)
        metrics["peak_memory_mib"] = max(self.world.gather(peak_memory(self.world.device))) / 2**20
        if self._is_evaluated_at(step):
            metrics |= self.evaluate()
        return metrics

    def evaluate(self) -> Metrics:
        start = time.perf_counter()
        self.actor._step = self.progress.step
        file = self.folder / "eval" / f"step-{self.progress.step:06d}.jsonl"
        with self._room_to_sample():
            results = evaluate(self.actor, self.benchmarks, file)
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
        in_float32 = 1e-3 if self.recipe.logits == "exact" else 1e-2
        if metrics["mismatch"] > (in_float32 if self.policy.dtype == torch.float32 else 0.2):
            self._warn_once(
                "the sampler's logprobs are %.2g a token from the trainer's, more than rounding explains: it may hold "
                "other weights. Compare with --sampler transformers",
                metrics["mismatch"],
            )
        self._tied_steps = self._tied_steps + 1 if metrics["tied_groups"] == 1 else 0
        if self._tied_steps >= _MOST_TIED_STEPS:
            self._warn_once(
                "for %d steps, all completions of each prompt have had the same reward (now %.3g on average), so there "
                "is nothing to learn from. Read some with `lambertloss completions %s`, and check the reward, the "
                "prompt and max_new_tokens",
                *(self._tied_steps, metrics["reward"], self.folder),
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
            if not _is_earlier_reading(saved.data_digest, self.recipe, self.policy.tokenizer):
                cause = f"{self.recipe.data} holds other problems than when the run began"
                raise UserError(f"{cause}; restore it, or start anew")
            log.warning(
                "%s: from here on, it is read with its bodies, choices, whole answers and lists, as `lambertloss data` "
                "shows; when the run began it was read differently",
                self.recipe.data,
            )
            saved.data_digest = self.progress.data_digest
        if saved.step > self.recipe.steps:
            raise UserError(f"{self.folder} is already at step {saved.step}; raise --steps")
        self.progress = saved
        log.info("resuming after step %d", saved.step)

    def _log(self, metrics_log: MetricsLog | None) -> None:
        if metrics_log and self.unlogged:
            metrics_log._write_rollouts(self._unlogged_rollouts)
            metrics_log.write(self.unlogged)
        self.unlogged, self._unlogged_rollouts = None, []

    def _save(self, metrics_log: MetricsLog | None, wait: bool = True) -> None:
        """With every rollout that was begun, so that a resumed run needs no older weights."""
        self.progress.queue += self.actor.collect(math.inf, wait)
        if metrics_log:
            metrics_log.make_durable()
        save_checkpoint(self.folder, self.policy, self.optimizer, self.progress)

    def _repeat_failed_evaluation(self, metrics_log: MetricsLog | None) -> None:
        """A step is saved even if the evaluation after it fails."""
        last = self.world.on_first(lambda: read_metrics(self.folder / "metrics.jsonl")[-1:])
        if last and last[0]["step"] == self.progress.step and "eval_reward" not in last[0]:
            log.info("step %d has no evaluation yet, so that comes first", self.progress.step)
            figures = self.evaluate()
            if metrics_log:
                metrics_log._add_to_last(figures)

    def _take_steps(self, metrics_log: MetricsLog | None, stop: threading.Event) -> None:
        recipe, progress, saved_at = self.recipe, self.progress, time.monotonic()
        if self.benchmarks and progress.step == 0:
            self.unlogged = {"step": 0, **self.evaluate()}
            self._log(metrics_log)
        elif self._is_evaluated_at(progress.step):
            self._repeat_failed_evaluation(metrics_log)
        quiet, stopping = not log.isEnabledFor(logging.INFO), False
        with tqdm(initial=progress.step, total=recipe.steps, unit="step", disable=quiet, mininterval=1) as bar:
            while progress.step < recipe.steps and not stopping:
                metrics = self.step()
                self._log(metrics_log)
                bar.set_postfix({key: metrics[key] for key in ("loss", "reward", "entropy")}, refresh=False)
                bar.update()
                self.check(metrics)
                late = 0 < 60 * recipe.checkpoint_minutes < time.monotonic() - saved_at
                stopping, late = map(any, zip(*self.world.gather((stop.is_set(), late)), strict=True))
                by_step = (
                    progress.step == recipe.steps or progress.step % (recipe.checkpoint_every or recipe.steps) == 0
                )
                if stopping or late or by_step:
                    self._save(metrics_log)
                    saved_at = time.monotonic()

    def run(self, metrics_log: MetricsLog | None, stop: threading.Event) -> bool:
        recipe, progress = self.recipe, self.progress
        gradients_before = gradient_counts()
        logits_before = logits_counts()
        try:
            self._take_steps(metrics_log, stop)
        except SamplerError as error:
            if progress.step == 0:
                raise
            self._log(metrics_log)
            self._save(metrics_log, wait=False)
            raise UserError(f"{error}. Step {progress.step} is saved: pass --resume to go on") from None
        if progress.step < recipe.steps:
            log.info("saved step %d and stopped; pass --resume to go on", progress.step)
            return False
        if recipe.gradient == "auto":
            passes = passes_since(gradients_before, self.world)
            log.info("auto made %d backward passes sampled, and %d exact", passes["sampled"], passes["exact"])
        if recipe.logits == "auto":
            passes = _increase(logits_before, logits_counts(), self.world)
            log.info("auto made %d forward passes screened, and %d exact", passes["screened"], passes["exact"])
        export_model(self.folder, self.policy, progress.step)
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
        stack.callback(trainer.actor.close)
        if resume:
            trainer.resume()
        stop = stack.enter_context(_stop_requests())
        world.on_first(lambda: run_folder.begin(recipe, overwrite=overwrite))
        metrics_log = None
        if world.rank == 0:
            first_step = trainer.progress.step + 1 if trainer.progress.step else 0
            metrics_log = stack.enter_context(contextlib.closing(MetricsLog(trainer.folder, recipe, first_step)))
        return trainer.run(metrics_log, stop)
