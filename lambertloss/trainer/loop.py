"""The training loop."""

import contextlib
import importlib.util
import logging
import math
import pkgutil
import threading
import time
from collections.abc import Callable
from pathlib import Path

import torch

from lambertloss.errors import UserError, WarnOnce
from lambertloss.kernels.auto_rule import gradient_counts, logits_counts
from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.evaluation import as_metrics, benchmark_prompts, evaluate, load_benchmarks
from lambertloss.trainer.model.starting_model import add_starting_model
from lambertloss.trainer.model.teacher import load_policy
from lambertloss.trainer.output import run_folder
from lambertloss.trainer.output.checkpoints import (
    Progress,
    complete_checkpoints,
    digest_of,
    load_checkpoint,
    save_checkpoint,
)
from lambertloss.trainer.output.export import check_export, check_room, export_model
from lambertloss.trainer.output.metrics import PHASES, Metrics, MetricsLog, read_metrics
from lambertloss.trainer.output.saved_rollouts import chosen_rollouts
from lambertloss.trainer.output.status import Status
from lambertloss.trainer.overlap import make_actor
from lambertloss.trainer.rollouts import Interrupted
from lambertloss.trainer.schedule import derive_seed, last_batch_due, rate_factor
from lambertloss.trainer.signals import stop_requests
from lambertloss.trainer.step import counts_since, make_optimizer, moments_in_host_memory, passes_since, train_step
from lambertloss.trainer.task import check_task, load_toolbox, read_problems, with_tools
from lambertloss.trainer.thinner import Thinner
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)
_MOST_TIED_STEPS = 8
_SHOWN = ("loss", "reward", "entropy", "turns")
_IS_EARLIER_READING = "lambertloss.released.data_digest:is_earlier_reading"  # by name: released/ is above the trainer


class Trainer:
    def __init__(self, recipe: Recipe, world: World, grader: Grader) -> None:
        self.recipe, self.world, self.folder = recipe, world, Path(recipe.output_dir)
        recipe.check_objective()
        toolbox = load_toolbox(recipe, grader)
        if grader.is_empty and not recipe.teacher:
            remedy = "name one with --reward" + ", or give the environment a get_reward" * bool(recipe.environment)
            raise UserError(f"{recipe.objective} learns from rewards, and there is none; {remedy}")
        problems = with_tools(read_problems(recipe.data, recipe, grader), toolbox)
        benchmarks = load_benchmarks(recipe, grader)
        check_task(recipe, grader, problems, *benchmarks.values())
        if (idle := world.size - recipe.prompts_per_step) > 0:
            log.warning(
                "%d of %d ranks will get no prompts; raise --prompts-per-step to %d", idle, world.size, world.size
            )
        self.policy = load_policy(recipe, world)
        check_export(self.policy)
        if recipe.kl_weight:
            add_starting_model(self.policy, recipe)
        self.data = self.policy.prompts_of(recipe.data, problems)
        self.benchmarks = benchmark_prompts(benchmarks, self.policy, toolbox)
        self.actor, self.optimizer = make_actor(self.policy, grader, toolbox), make_optimizer(self.policy)
        self.progress = Progress(digest_of(self.data))
        self._warn_once = WarnOnce(log)
        self.unlogged: Metrics | None = None
        self._unlogged_rollouts: list[Metrics] = []
        self._tied_steps = 0
        self._is_whole = True  # not from the optimiser's step until it is counted, nor while a checkpoint is written
        self.optimizer.register_step_pre_hook(lambda *_: setattr(self, "_is_whole", False))

    def _room_to_sample(self) -> contextlib.AbstractContextManager[None]:
        is_in_the_way = self.recipe.offload_optimizer and not (self.recipe.cpu_offload or self.actor.overlapped)
        return moments_in_host_memory(self.optimizer) if is_in_the_way else contextlib.nullcontext()

    def _is_evaluated_at(self, step: int) -> bool:
        every = self.recipe.eval_every
        return bool(self.benchmarks and (step == self.recipe.steps or (every and step % every == 0)))

    def step(self) -> Metrics:
        recipe, progress, watch = self.recipe, self.progress, self.actor.watch
        step, start = progress.step + 1, time.perf_counter()
        watch.clear()
        self.actor.weights_step = progress.step
        if recipe.thin_sequences and not recipe.teacher:
            self.actor.thinner = Thinner(recipe, self.world, progress.advantages, progress.log_ratios)

        if (due := last_batch_due(step, recipe.lag, recipe.lag_schedule, self.actor.overlapped)) > progress.drawn:
            with self._room_to_sample():
                progress.queue += self.actor.draw(self.data, range(progress.drawn + 1, due + 1), version=progress.step)
            progress.drawn = due
        progress.queue += self.actor.collect(step)
        batch = [group for group in progress.queue if group.step == step]
        if self.actor.thinner:
            self.actor.thinner.choose(batch)  # those that needed no scoring; a checkpoint may have collected them early
        rate = recipe.learning_rate * rate_factor(step, recipe.steps, recipe.warmup_steps, recipe.decay)
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        torch.manual_seed(derive_seed(recipe.seed, "step", step, self.world.rank))
        metrics = {"step": step, **train_step(self.policy, self.optimizer, batch, watch), "learning_rate": rate}
        self._is_whole = False
        progress.step, self.unlogged = step, metrics
        progress.queue = [group for group in progress.queue if group.step > step]
        progress.log_ratios.add(metrics["log_ratio_rms"])
        self._unlogged_rollouts = chosen_rollouts(self.world, batch, recipe.saved_completions)
        progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if metrics["skipped"] else 0
        self._is_whole = True

        seconds = time.perf_counter() - start
        metrics |= {"tokens_per_second": metrics["tokens"] / seconds, "time_step": seconds}
        metrics |= {f"time_{phase}": watch.seconds[phase] for phase in PHASES} | self.actor.waits(seconds)
        metrics |= self._peaks()
        if self._is_evaluated_at(step):
            metrics |= self.evaluate()
        return metrics

    def _peaks(self) -> Metrics:
        """The largest over ranks, of the step and of each phase that it had."""
        self.actor.watch.note_peak()
        by_rank = self.world.gather(dict(self.actor.watch.peaks))
        peaks = {phase: max(own.get(phase, 0) for own in by_rank) / 2**20 for phase in (*PHASES, "wait", "between")}
        by_phase = {f"peak_memory_mib_{phase}": peaks[phase] for phase in PHASES if peaks[phase]}
        return {"peak_memory_mib": max(peaks.values()), **by_phase}

    def evaluate(self) -> Metrics:
        start = time.perf_counter()
        self.actor.weights_step = self.progress.step
        file = self.folder / "eval" / f"step-{self.progress.step:06d}.jsonl"
        with self._room_to_sample():
            results = evaluate(self.actor, self.benchmarks, file)
        return as_metrics(results) | {"time_eval": time.perf_counter() - start}

    def check(self, metrics: Metrics) -> None:
        if metrics["regime"] in ("unstable", "no-solution"):
            self._warn_once(
                "objective %s at beta=%g and G=%d is unstable for these success rates (regime: %s), which tends to "
                "collapse reward or entropy. Use --objective lambert, or oapl-decoupled with a larger --advantage-beta",
                *(self.recipe.objective, self.recipe.beta, self.recipe.group_size, metrics["regime"]),
            )
        in_float32 = 1e-3 if self.recipe.logits == "exact" else 1e-2
        # vLLM multiplies quantised weights in bfloat16.
        is_narrow = self.policy.dtype != torch.float32 or (
            self.policy.is_quantized and self.recipe.sampler != "transformers"
        )
        if metrics["mismatch"] > (0.2 if is_narrow else in_float32):
            self._warn_once(
                "the sampler's logprobs are %.2g a token from the trainer's, more than rounding explains: it may hold "
                "other weights. Compare with --sampler transformers",
                metrics["mismatch"],
            )
        self._tied_steps = self._tied_steps + 1 if not self.recipe.teacher and metrics["tied_groups"] == 1 else 0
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
                f"{metrics['step']}; check the rewards' scale, or remove the newest checkpoint and lower "
                "--learning-rate"
            )

    def resume(self) -> None:
        if not (checkpoints := complete_checkpoints(self.folder)):
            log.info("%s has no checkpoint yet, so the run starts from its beginning", self.folder)
            return
        saved = load_checkpoint(checkpoints[-1], self.policy, self.optimizer)
        if saved.data_digest != self.progress.data_digest:
            is_earlier_reading = pkgutil.resolve_name(_IS_EARLIER_READING)
            if self.recipe.has_turns or not is_earlier_reading(saved.data_digest, self.recipe, self.policy.tokenizer):
                cause = f"{self.recipe.data} holds other problems than when the run began"
                raise UserError(f"{cause}; restore it, or start anew")
            log.warning(
                "%s: from here on, it is read with its bodies, choices, chats, whole answers and lists, as "
                "`lambertloss data` shows; when the run began it was read differently",
                self.recipe.data,
            )
            saved.data_digest = self.progress.data_digest
        if saved.step > self.recipe.steps:
            raise UserError(f"{self.folder} is already at step {saved.step}; raise --steps")
        self.progress = saved
        log.info("resuming after step %d", saved.step)

    def _log(self, metrics_log: MetricsLog | None) -> None:
        metrics, rollouts = self.unlogged, self._unlogged_rollouts
        self.unlogged, self._unlogged_rollouts = None, []  # first, so that an error in on_step repeats no line
        if metrics_log and metrics:
            metrics_log.write_rollouts(rollouts)
            metrics_log.write(metrics)

    def _save(self, metrics_log: MetricsLog | None, wait: bool = True, prune: bool = True) -> None:
        """With every rollout that was begun, so that a resumed run needs no older weights."""
        self.progress.queue += self.actor.collect(math.inf, wait)
        if metrics_log:
            metrics_log.make_durable()
        self._is_whole = False
        save_checkpoint(self.folder, self.policy, self.optimizer, self.progress, prune=prune)
        self._is_whole = True

    def _repeat_failed_evaluation(self, metrics_log: MetricsLog | None) -> None:
        """A step is saved even if the evaluation after it fails."""
        last = self.world.on_first(lambda: read_metrics(self.folder / "metrics.jsonl")[-1:])
        if last and last[0]["step"] == self.progress.step and "eval_entropy" not in last[0]:
            log.info("step %d has no evaluation yet, so that comes first", self.progress.step)
            figures = self.evaluate()
            if metrics_log:
                metrics_log.add_to_last(figures)

    def _take_steps(self, metrics_log: MetricsLog | None, stop: threading.Event) -> None:
        recipe, progress, saved_at = self.recipe, self.progress, time.monotonic()
        if self.benchmarks and progress.step == 0:
            self.unlogged = {"step": 0, **self.evaluate()}
            self._log(metrics_log)
        elif self._is_evaluated_at(progress.step):
            self._repeat_failed_evaluation(metrics_log)
        stopping = False
        with contextlib.closing(Status(done=progress.step, total=recipe.steps)) as status:
            while progress.step < recipe.steps and not stopping:
                metrics = self.step()
                self._log(metrics_log)
                status.advance(**{key: metrics[key] for key in _SHOWN if key in metrics})
                self.check(metrics)
                late = 0 < 60 * recipe.checkpoint_minutes < time.monotonic() - saved_at
                stopping, late = map(any, zip(*self.world.gather((stop.is_set(), late)), strict=True))
                by_step = (
                    progress.step == recipe.steps or progress.step % (recipe.checkpoint_every or recipe.steps) == 0
                )
                if stopping or late or by_step:
                    self._save(metrics_log)
                    saved_at = time.monotonic()

    def can_save(self) -> bool:
        """If it were interrupted now. Of several ranks, the others hear of that only while they grade."""
        return self._is_whole and (self.world.size == 1 or self.actor.is_grading)

    def _rescue(self, error: BaseException, metrics_log: MetricsLog | None) -> bool:
        """Saves the finished steps, if there are any and all ranks are here."""
        if not (self.progress.step and self._is_whole and (self.world.size == 1 or isinstance(error, UserError))):
            return False
        self._log(metrics_log)
        # The older checkpoints stay, since the weights may be what went wrong.
        self._save(metrics_log, wait=False, prune=False)
        return True

    def run(self, metrics_log: MetricsLog | None, stop: threading.Event) -> bool:
        recipe, progress = self.recipe, self.progress
        gradients_before = gradient_counts()
        logits_before = logits_counts()
        try:
            self._take_steps(metrics_log, stop)
        except BaseException as error:
            if not self._rescue(error, metrics_log):
                raise
            saved = f"Step {progress.step} is saved: pass --resume to go on"
            if isinstance(error, UserError) and not isinstance(error, Interrupted):
                raise UserError(f"{error}. {saved}") from None
            log.warning(saved)
            raise
        if progress.step < recipe.steps:
            log.info("saved step %d and stopped; pass --resume to go on", progress.step)
            return False
        if recipe.gradient == "auto":
            passes = passes_since(gradients_before, self.world)
            log.info("auto made %d backward passes sampled, and %d exact", passes["sampled"], passes["exact"])
        if recipe.logits == "auto":
            passes = counts_since(logits_before, logits_counts(), self.world)
            log.info("auto made %d forward passes screened, and %d exact", passes["screened"], passes["exact"])
        export_model(self.folder, self.policy, progress.step)
        return True


def train(
    recipe: Recipe,
    world: World,
    *,
    resume: bool = False,
    overwrite: bool = False,
    on_step: Callable[[Metrics], object] | None = None,
) -> bool:
    """True if the run reached its last step, False if it was asked to stop."""
    recipe.require_task()
    if recipe.export == "adapter" and not recipe.lora_rank:
        raise UserError("--export adapter needs adapters; set --lora-rank, or choose float32 or base")
    for package in recipe.loggers:
        if importlib.util.find_spec(package) is None:
            raise UserError(f"loggers names {package}, which is not installed: pip install {package}")
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            stack.enter_context(run_folder.lock(Path(recipe.output_dir)))
            run_folder.recover(Path(recipe.output_dir))
            run_folder.check_usable(recipe, resume=resume, overwrite=overwrite)
            if resume:
                run_folder.check_resumable(Path(recipe.output_dir))

        world.on_first(claim)
        grader = Grader.for_recipe(recipe)
        trainer = Trainer(recipe, world, stack.enter_context(contextlib.closing(grader)))
        stack.callback(trainer.actor.close)
        if resume:
            trainer.resume()
        world.on_first(lambda: check_room(trainer.policy, trainer.progress.step, overwrite=overwrite))
        stop = stack.enter_context(stop_requests(trainer.can_save))
        world.on_first(lambda: run_folder.begin(recipe, overwrite=overwrite))
        metrics_log = None
        if world.rank == 0:
            first_step = trainer.progress.step + 1 if trainer.progress.step else 0
            metrics_log = MetricsLog(trainer.folder, recipe, first_step, on_step)
            stack.callback(metrics_log.close)
        try:
            return trainer.run(metrics_log, stop)
        except Interrupted:
            raise KeyboardInterrupt from None
