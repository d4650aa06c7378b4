"""Drawing and grading completions with the current weights."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from lambertloss.errors import UserError
from lambertloss.problems.prompts import Prompt, completion_text
from lambertloss.rewards.functions import Moment
from lambertloss.rewards.grader import Grade, Grader, _parts_of
from lambertloss.sampling import Completion, Request, SamplerError, make_sampler
from lambertloss.sampling.endings import Endings
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Metrics, Stopwatch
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
    row: str = ""  # its place in the data
    problem: str = ""
    texts: list[str] = field(default_factory=list)  # as they were graded
    parts: list[dict[str, float | None]] = field(default_factory=list)  # each completion's rewards, by name
    probe_gap: float | None = None  # of the servers that drew it


def _is_fresh(group: Group) -> bool:
    """The weights that drew it will train on it, so that forward pass gives its old logprobs too."""
    return group.step == group.version + 1


def _rewards_of(grades: list[Grade]) -> list[float]:
    """A completion that no reward applies to gets the mean of the others, and so is neither favoured nor shunned."""
    applies = [any(value is not None for value in _parts_of(g).values()) or not _parts_of(g) for g in grades]
    mean = statistics.fmean([grade.reward for grade, known in zip(grades, applies, strict=True) if known] or [0.0])
    return [grade.reward if known else mean for grade, known in zip(grades, applies, strict=True)]


class Actor:
    """Takes turns with the trainer."""

    overlapped = False

    def __init__(self, policy: Policy, grader: Grader) -> None:
        self.policy, self.grader, self.sampler, self.watch = policy, grader, make_sampler(policy), Stopwatch()
        self._endings = Endings(policy)
        self._step: int | None = None  # that the weights are from, where the trainer says so

    def _send_weights(self) -> None:
        with self.watch("sync"):
            self.sampler.load_weights(self.policy.trained_weights(self.policy.dtype))

    def attempt(self, prompts: Sequence[Prompt], seeds: Sequence[int], temperature: float) -> list[Attempt]:
        """All ranks call this together, each with its own prompts."""
        self._send_weights()
        with self.watch("sample"):
            requests = [Request(prompt.tokens, seed) for prompt, seed in zip(prompts, seeds, strict=True)]
            drawn = self.sampler.generate(
                requests, max_new_tokens=self.policy.recipe.max_new_tokens, temperature=temperature
            )
            self.sampler.sleep()
        with self.watch("grade"):
            return self.policy.world._on_all(lambda: self._grade(prompts, drawn))

    def _grade(self, prompts: Sequence[Prompt], drawn: Sequence[Completion]) -> list[Attempt]:
        tokenizer, stop_ids = self.policy.tokenizer, self.policy.stop_ids
        texts = [completion_text(p, c.tokens, tokenizer, stop_ids) for p, c in zip(prompts, drawn, strict=True)]
        texts = list(map(self._endings.cut, texts))
        try:
            grades = self.grader(
                texts,
                [prompt.problem for prompt in prompts],
                tokens=[completion.tokens for completion in drawn],
                moment=Moment(self._step or 0, self.policy.recipe.steps),
            )
        except UserError as error:
            raise SamplerError(str(error)) from error  # so that the steps so far are saved
        return [
            Attempt(
                Pair(prompt.tokens, tokens), logprobs, text, not self._endings.has_ended(prompt.tokens, tokens), grade
            )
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
        prompts, seeds = self._orders(data, places)
        return self._groups(places, prompts, self.attempt(prompts, seeds, self.policy.recipe.temperature), version)

    def collect(self, last_step: float, wait: bool = True) -> list[Group]:
        """The groups up to a step that `draw` began and has not returned."""
        return []

    def waits(self, seconds: float) -> Metrics:
        """How long each side waited for the other, in a step of `seconds`."""
        sampling = sum(self.watch.seconds[phase] for phase in ("sync", "sample", "grade"))
        return {"time_trainer_waited": sampling, "time_sampler_waited": seconds - sampling}

    def close(self) -> None:
        self.sampler.close()

    def _groups(self, places: list[Place], prompts: list[Prompt], attempts: list[Attempt], version: int) -> list[Group]:
        """`prompts` and `attempts` have an entry for each completion."""
        size, groups = self.policy.recipe.group_size, []
        for index, (step, slot) in enumerate(places):
            prompt, members = prompts[index * size], attempts[index * size : (index + 1) * size]
            groups.append(
                Group(
                    step=step,
                    slot=slot,
                    version=version,
                    prompt=prompt.tokens,
                    completions=[member.pair.completion for member in members],
                    old_logprobs=[member.logprobs for member in members],
                    rewards=_rewards_of([member.grade for member in members]),
                    cut_off=sum(member.cut_off for member in members),
                    timeouts=sum(member.grade.timed_out for member in members),
                    mismatch=None,
                    row=prompt.problem.place,
                    problem=prompt.problem.text,
                    texts=[member.text for member in members],
                    parts=[_parts_of(member.grade) for member in members],
                )
            )
        if self.policy.recipe.old_logprobs == "recompute":
            with self.watch("score"):
                self._rescore([group for group in groups if not _is_fresh(group)])
        return groups

    def _rescore(self, groups: list[Group]) -> None:
        pairs = [Pair(group.prompt, completion) for group in groups for completion in group.completions]
        scores = iter(self.policy.score(pairs))
        for group in groups:
            drawn = itertools.chain(*group.old_logprobs)
            group.old_logprobs = [next(scores).logprobs.tolist() for _ in group.completions]
            group.mismatch = sum(abs(a - b) for a, b in zip(drawn, itertools.chain(*group.old_logprobs), strict=True))
