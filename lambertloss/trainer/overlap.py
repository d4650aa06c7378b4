"""Drawing on servers, and grading maths, in the background while the trainer steps.

Only the first rank talks to the servers and grades, and only its main thread talks to the other ranks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from lambertloss.episodes.episode import Episode
from lambertloss.episodes.toolbox import Toolbox
from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.grader import Grader
from lambertloss.sampling import SamplerError, ServerSampler
from lambertloss.sampling.background import Worker
from lambertloss.sampling.servers.client import Version
from lambertloss.sampling.truncation import WHOLE_VOCABULARY, Truncation
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Metrics
from lambertloss.trainer.rollouts import Actor, Attempt, Group


class _Drawn(NamedTuple):
    """One step's batch, over all ranks."""

    episodes: list[Episode]
    attempts: list[Attempt] | None  # None until it is graded
    probe_gap: float | None


class OverlappedActor(Actor):
    overlapped = True
    sampler: ServerSampler

    def __init__(self, policy: Policy, grader: Grader, toolbox: Toolbox | None = None) -> None:
        super().__init__(policy, grader, toolbox)
        self.grading = Worker()
        self.versions: dict[int, int] = {}  # of each step that is on its way
        self._prompts: dict[int, list[Prompt]] = {}  # likewise: this rank's
        self.graded: dict[int, Future[_Drawn]] = {}
        self._failed: set[int] = set()  # not graded again on the way out, since a reward may hang
        self._sent_step: int | None = None

    def _send_weights(self) -> None:
        """An evaluation and the draw after it have the same weights, which are written once."""
        if self.weights_step is None or self.weights_step != self._sent_step:
            with self.watch("wait"):
                self.sampler.make_room()
            super()._send_weights()
            self._sent_step = self.weights_step

    def _begin(self, episodes: list[Episode], temperature: float) -> list[Future[None]]:
        openings = [(episode.prompt.problem.place, *episode.prompt.tokens) for episode in episodes]
        limit = self.policy.recipe.max_new_tokens
        return self.sampler.begin(episodes, openings, max_new_tokens=limit, temperature=temperature)

    def attempt(
        self,
        prompts: Sequence[Prompt],
        seeds: Sequence[int],
        temperature: float,
        truncation: Truncation = WHOLE_VOCABULARY,
    ) -> list[Attempt]:
        world = self.policy.world
        self._send_weights()
        by_rank = world.gather(list(zip(prompts, seeds, strict=True)))
        episodes = [Episode(self.rules, prompt, seed, truncation) for some in by_rank for prompt, seed in some]
        with self.watch("sample"):
            playing = self._begin(episodes, temperature) if world.rank == 0 else []
            self.sampler.wait_for(lambda: playing)
            world.on_first(lambda: [future.result() for future in playing])
        with self.watch("grade"):
            start = sum(map(len, by_rank[: world.rank]))
            return world.on_first(lambda: self.judge(episodes))[start : start + len(prompts)]

    def draw(self, data: Sequence[Prompt], steps: range, version: int) -> list[Group]:
        """Only begins the draw: `collect` returns the groups."""
        policy, recipe = self.policy, self.policy.recipe
        self.weights_step = version
        self._send_weights()
        self.versions |= dict.fromkeys(steps, version)
        self._prompts |= {step: self.orders(data, self.own_places([step]))[0] for step in steps}
        if policy.world.rank == 0:
            prompts, seeds = self.orders(
                data, [(step, slot) for step in steps for slot in range(recipe.prompts_per_step)]
            )
            episodes = self.episodes(prompts, seeds, self.truncation)
            playing = self._begin(episodes, recipe.temperature)
            size, weights = len(episodes) // len(steps), self.sampler.versions[-1][0]
            for index, step in enumerate(steps):
                some = slice(index * size, (index + 1) * size)
                self.graded[step] = self.grading.submit(
                    functools.partial(self._receive, episodes[some], playing[some], weights)
                )
        return []

    def _receive(self, episodes: list[Episode], playing: list[Future[None]], weights: Version) -> _Drawn:
        """In the background. A user's function is left to the main thread: it may need signals, or share a model."""
        for future in playing:
            future.result()
        attempts = None if self.grader.function else self.judge(episodes)
        return _Drawn(episodes, attempts, self.sampler.probe_gap(weights))

    def _take(self, steps: list[int], wait: bool) -> list[tuple[list[Attempt], float | None]]:
        batches = []
        for step in steps:
            if not self.graded[step].done() or (not wait and step in self._failed):
                break
            try:
                drawn = self.graded[step].result()
                with self.watch("grade"):
                    attempts = drawn.attempts or self.judge(drawn.episodes)
                self.check_rewards([episode.prompt for episode in drawn.episodes], attempts)
                batches.append((attempts, drawn.probe_gap))
            except SamplerError:
                self._failed.add(step)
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
                self.sampler.wait_for(lambda: [self.graded[step] for step in steps])
        for step, (batch, gap) in zip(steps, world.on_first(lambda: self._take(steps, wait)), strict=False):
            places = self.own_places([step])
            attempts = [attempt for _, slot in places for attempt in batch[slot * size : (slot + 1) * size]]
            for group in self.make_groups(places, self._prompts.pop(step), attempts, self.versions.pop(step)):
                groups.append(dataclasses.replace(group, probe_gap=gap))
            self.graded.pop(step, None)
        return groups

    def waits(self, seconds: float) -> Metrics:
        idle = max(0.0, seconds - self.sampler.busy_seconds())
        return {"time_trainer_waited": self.watch.seconds["wait"], "time_sampler_waited": idle}

    def close(self) -> None:
        super().close()
        self.grading.close()


def make_actor(policy: Policy, grader: Grader, toolbox: Toolbox | None = None) -> Actor:
    return (OverlappedActor if policy.recipe.sampler == "vllm-server" else Actor)(policy, grader, toolbox)
