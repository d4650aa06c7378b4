"""Drawing on servers, and grading maths, in the background while the trainer steps.

Only the first rank talks to the servers and grades, and only its main thread talks to the other ranks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.grader import Grader
from lambertloss.sampling import Completion, Request, SamplerError, ServerSampler
from lambertloss.sampling.background import Worker
from lambertloss.sampling.servers.client import Version
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Metrics
from lambertloss.trainer.rollouts import Actor, Attempt, Group


class _Drawn(NamedTuple):
    """One step's batch, over all ranks."""

    prompts: list[Prompt]
    completions: list[Completion]
    attempts: list[Attempt] | None  # None until it is graded
    probe_gap: float | None


class OverlappedActor(Actor):
    overlapped = True
    sampler: ServerSampler

    def __init__(self, policy: Policy, grader: Grader) -> None:
        super().__init__(policy, grader)
        self.grading = Worker()
        self.versions: dict[int, int] = {}  # of each step that is on its way
        self._prompts: dict[int, list[Prompt]] = {}  # likewise: this rank's
        self.graded: dict[int, Future[_Drawn]] = {}
        self._sent_step: int | None = None

    def _send_weights(self) -> None:
        """An evaluation and the draw after it have the same weights, which are written once."""
        if self._step is None or self._step != self._sent_step:
            with self.watch("wait"):
                self.sampler.make_room()
            super()._send_weights()
            self._sent_step = self._step

    def draw(self, data: Sequence[Prompt], steps: range, version: int) -> list[Group]:
        """Only begins the draw: `collect` returns the groups."""
        policy, recipe = self.policy, self.policy.recipe
        self._step = version
        self._send_weights()
        self.versions |= dict.fromkeys(steps, version)
        self._prompts |= {step: self._orders(data, self._own_places([step]))[0] for step in steps}
        if policy.world.rank == 0:
            prompts, seeds = self._orders(
                data, [(step, slot) for step in steps for slot in range(recipe.prompts_per_step)]
            )
            requests = [Request(prompt.tokens, seed) for prompt, seed in zip(prompts, seeds, strict=True)]
            drawing = self.sampler.submit(
                requests, max_new_tokens=recipe.max_new_tokens, temperature=recipe.temperature
            )
            size, weights = len(requests) // len(steps), self.sampler.versions[-1][0]
            for index, step in enumerate(steps):
                some = slice(index * size, (index + 1) * size)
                self.graded[step] = self.grading.submit(
                    functools.partial(self._receive, prompts[some], drawing[some], weights)
                )
        return []

    def _receive(self, prompts: list[Prompt], drawing: list[Future[Completion]], weights: Version) -> _Drawn:
        """In the background. A user's function is left to the main thread: it may need signals, or share a model."""
        completions = [completion.result() for completion in drawing]
        attempts = None if self.grader.function else self._grade(prompts, completions)
        return _Drawn(prompts, completions, attempts, self.sampler._probe_gap(weights))

    def _take(self, steps: list[int], wait: bool) -> list[tuple[list[Attempt], float | None]]:
        batches = []
        for step in steps:
            if not self.graded[step].done():
                break
            try:
                drawn = self.graded[step].result()
                with self.watch("grade"):
                    batches.append((drawn.attempts or self._grade(drawn.prompts, drawn.completions), drawn.probe_gap))
            except SamplerError:
                if wait:
                    raise
                break
        return batches

    def collect(self, last_step: float, wait: bool = True) -> list[Group]:
        """Without `wait`, those that have arrived, up to the first that has not."""
        world, size, groups = self.policy.world, self.policy.recipe.group_size, []
        if not (steps := [step for step in self.versions if step <= last_step]):
            return []
        if wait:
            with self.watch("wait"):
                self.sampler._wait_for(lambda: [self.graded[step] for step in steps])
        for step, (batch, gap) in zip(steps, world.on_first(lambda: self._take(steps, wait)), strict=False):
            places = self._own_places([step])
            attempts = [attempt for _, slot in places for attempt in batch[slot * size : (slot + 1) * size]]
            for group in self._groups(places, self._prompts.pop(step), attempts, self.versions.pop(step)):
                groups.append(dataclasses.replace(group, probe_gap=gap))
            self.graded.pop(step, None)
        return groups

    def waits(self, seconds: float) -> Metrics:
        idle = max(0.0, seconds - self.sampler.busy_seconds())
        return {"time_trainer_waited": self.watch.seconds["wait"], "time_sampler_waited": idle}

    def close(self) -> None:
        super().close()
        self.grading.close()


def make_actor(policy: Policy, grader: Grader) -> Actor:
    return (OverlappedActor if policy.recipe.sampler == "vllm-server" else Actor)(policy, grader)
