"""Drawing and grading completions with the current weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lambertloss.problems.prompts import Prompt, completion_text
from lambertloss.rewards.grader import Grade, Grader
from lambertloss.sampling import Completion, Request, make_sampler
from lambertloss.trainer.metrics import Metrics, Stopwatch
from lambertloss.trainer.packing import Pair
from lambertloss.trainer.policy import Policy
from lambertloss.trainer.schedule import derive_seed, row_at

Place = tuple[int, int]  # a step, and a slot of its batch


class Attempt(NamedTuple):
    pair: Pair
    logprobs: list[float]
    text: str
    cut_off: bool
    grade: Grade


@dataclass
class Group:
    """One prompt's rollouts, waiting in the queue. A checkpoint stores these fields."""

    step: int  # that will train on it
    slot: int  # within that step's batch, over all ranks
    version: int  # steps that were complete when it was drawn
    prompt: list[int]
    completions: list[list[int]]
    old_logprobs: list[list[float]]
    rewards: list[float]
    cut_off: int
    timeouts: int
    mismatch: float | None  # sum over tokens of |sampler's logprob - trainer's|, where both are known


class Actor:
    """Takes turns with the trainer."""

    overlapped = False

    def __init__(self, policy: Policy, grader: Grader) -> None:
        self.policy, self.grader, self.sampler, self.watch = policy, grader, make_sampler(policy), Stopwatch()

    def attempt(self, prompts: Sequence[Prompt], seeds: Sequence[int], temperature: float) -> list[Attempt]:
        """All ranks call this together, each with its own prompts."""
        with self.watch("sync"):
            self.sampler.load_weights(self.policy.trained_weights(self.policy.dtype))
        with self.watch("sample"):
            requests = [Request(prompt.tokens, seed) for prompt, seed in zip(prompts, seeds, strict=True)]
            drawn = self.sampler.generate(
                requests, max_new_tokens=self.policy.recipe.max_new_tokens, temperature=temperature
            )
            self.sampler.sleep()
        with self.watch("grade"):
            return self._grade(prompts, drawn)

    def _grade(self, prompts: Sequence[Prompt], drawn: Sequence[Completion]) -> list[Attempt]:
        tokenizer, stop_ids = self.policy.tokenizer, self.policy.stop_ids
        texts = [completion_text(p, c.tokens, tokenizer, stop_ids) for p, c in zip(prompts, drawn, strict=True)]
        grades = self.grader(texts, [prompt.problem for prompt in prompts])
        return [
            Attempt(Pair(prompt.tokens, tokens), logprobs, text, tokens[-1] not in stop_ids, grade)
            for prompt, (tokens, logprobs), text, grade in zip(prompts, drawn, texts, grades, strict=True)
        ]

    def _own_places(self, steps: Sequence[int]) -> list[Place]:
        world = self.policy.world
        return [
            (step, slot)
            for step in steps
            for slot in range(world.rank, self.policy.recipe.prompts_per_step, world.size)
        ]

    def _orders(self, data: Sequence[Prompt], places: list[Place]) -> tuple[list[Prompt], list[int]]:
        """A prompt and a seed for each completion."""
        recipe, size = self.policy.recipe, self.policy.recipe.group_size
        rows = [row_at((step - 1) * recipe.prompts_per_step + slot, len(data), recipe.seed) for step, slot in places]
        seeds = [derive_seed(recipe.seed, "rollout", *place, sample) for place in places for sample in range(size)]
        return [data[row] for row in rows for _ in range(size)], seeds

    def draw(self, data: Sequence[Prompt], steps: range, version: int) -> list[Group]:
        """This rank's groups for some steps."""
        places = self._own_places(steps)
        return self._groups(places, self.attempt(*self._orders(data, places), self.policy.recipe.temperature), version)

    def collect(self, last_step: float, wait: bool = True) -> list[Group]:
        """The groups up to a step that `draw` began and has not returned."""
        return []

    def waits(self, seconds: float) -> Metrics:
        """How long each side waited for the other, in a step of `seconds`."""
        sampling = sum(self.watch.seconds[phase] for phase in ("sync", "sample", "grade"))
        return {"time_trainer_waited": sampling, "time_sampler_waited": seconds - sampling}

    def close(self) -> None:
        self.sampler.close()

    def _groups(self, places: list[Place], attempts: list[Attempt], version: int) -> list[Group]:
        recipe, size = self.policy.recipe, self.policy.recipe.group_size
        old = [attempt.logprobs for attempt in attempts]
        if recompute := recipe.old_logprobs == "recompute":
            with self.watch("score"):
                old = [stats.logprobs.tolist() for stats in self.policy.score([attempt.pair for attempt in attempts])]
        groups = []
        for index, place in enumerate(places):
            members, scores = attempts[index * size : (index + 1) * size], old[index * size : (index + 1) * size]
            gaps = (
                abs(a - b) for m, row in zip(members, scores, strict=True) for a, b in zip(m.logprobs, row, strict=True)
            )
            groups.append(
                Group(
                    *place,
                    version=version,
                    prompt=members[0].pair.prompt,
                    completions=[member.pair.completion for member in members],
                    old_logprobs=scores,
                    rewards=[member.grade.reward for member in members],
                    cut_off=sum(member.cut_off for member in members),
                    timeouts=sum(member.grade.timed_out for member in members),
                    mismatch=sum(gaps) if recompute else None,
                )
            )
        return groups
