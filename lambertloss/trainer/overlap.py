"""Drawing and grading in the background, on servers, while the trainer steps.

Only the first rank talks to the servers and grades, and only its main thread talks to the other ranks.
"""

import functools
import itertools
from collections.abc import Sequence
from concurrent.futures import Future

from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.grader import Grader
from lambertloss.sampling import Completion, Request, ServerSampler
from lambertloss.sampling.background import Worker
from lambertloss.trainer.metrics import Metrics
from lambertloss.trainer.policy import Policy
from lambertloss.trainer.rollouts import Actor, Attempt, Group


class OverlappedActor(Actor):
    overlapped = True
    sampler: ServerSampler

    def __init__(self, policy: Policy, grader: Grader) -> None:
        super().__init__(policy, grader)
        self.grading = Worker()
        self.versions: dict[int, int] = {}  # of each step that is on its way
        self._prompts: dict[int, list[Prompt]] = {}  # likewise: this rank's
        self.graded: dict[int, Future[list[Attempt]]] = {}

    def draw(self, data: Sequence[Prompt], steps: range, version: int) -> list[Group]:
        """Only begins the draw: `collect` returns the groups."""
        policy, recipe = self.policy, self.policy.recipe
        with self.watch("wait"):
            self.sampler.make_room()
        with self.watch("sync"):
            self.sampler.load_weights(policy.trained_weights(policy.dtype))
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
            size = len(requests) // len(steps)
            for index, step in enumerate(steps):
                some = slice(index * size, (index + 1) * size)
                self.graded[step] = self.grading.submit(
                    functools.partial(self._grade_later, prompts[some], drawing[some])
                )
        return []

    def _grade_later(self, prompts: list[Prompt], drawing: list[Future[Completion]]) -> list[Attempt]:
        return self._grade(prompts, [completion.result() for completion in drawing])

    def _take(self, steps: list[int], wait: bool) -> list[list[Attempt]]:
        batches = (self.graded[step] for step in steps)
        arrived = itertools.takewhile(lambda batch: batch.done() and not batch.exception(), batches)
        return [batch.result() for batch in (batches if wait else arrived)]

    def collect(self, last_step: float, wait: bool = True) -> list[Group]:
        """Without `wait`, those that have arrived, up to the first that has not."""
        world, size, groups = self.policy.world, self.policy.recipe.group_size, []
        steps = [step for step in self.versions if step <= last_step]
        with self.watch("wait"):
            batches = world.on_first(lambda: self._take(steps, wait)) if steps else []
        for step, batch in zip(steps, batches, strict=False):
            places = self._own_places([step])
            attempts = [attempt for _, slot in places for attempt in batch[slot * size : (slot + 1) * size]]
            groups += self._groups(places, self._prompts.pop(step), attempts, self.versions.pop(step))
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
