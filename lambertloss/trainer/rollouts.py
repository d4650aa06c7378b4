"""Drawing and grading completions with the current weights."""

import contextlib
import functools
import statistics
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lambertloss.arguments import as_json
from lambertloss.episodes.episode import Episode, Rules
from lambertloss.episodes.rounds import play
from lambertloss.episodes.toolbox import Toolbox
from lambertloss.errors import UserError
from lambertloss.problems.prompts import Prompt
from lambertloss.rewards.functions import Moment
from lambertloss.rewards.grader import Grade, Grader, applies, extras_of, parts_of
from lambertloss.sampling import Completion, Request, SamplerError, make_sampler
from lambertloss.sampling.truncation import WHOLE_VOCABULARY, Truncation, for_training
from lambertloss.trainer.groups import Group, is_fresh, stored_pairs
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.objectives import batch_advantages
from lambertloss.trainer.output.metrics import Metrics, Stopwatch
from lambertloss.trainer.schedule import derive_seed, row_at
from lambertloss.trainer.thinner import Thinner

Place = tuple[int, int]  # a step, and a slot of its batch


class Interrupted(SamplerError):
    """Ctrl-C in a reward, in a form that reaches all ranks."""


class _Attempt(NamedTuple):
    pair: Pair
    logprobs: list[float]
    text: str
    cut_off: bool
    grade: Grade


class Attempt(_Attempt):
    """A graded episode. It unpacks as five values, as it was released."""

    counts: Mapping[str, int] = {}  # of turns, tool calls and their errors, if it could have any
    notes: Mapping[str, Any] = {}  # further fields to save with it


def _attempt_of(episode: Episode, text: str, grade: Grade) -> Attempt:
    support = b"".join(turn.support for turn in episode.turns)
    pair = Pair(episode.prompt.tokens, episode.tokens, observed=episode.observed, support=support)
    attempt = Attempt(pair, [value for turn in episode.turns for value in turn.logprobs], text, episode.cut_off, grade)
    notes = {"messages": as_json(episode.messages), "extras": extras_of(grade)}
    attempt.notes = {name: value for name, value in notes.items() if value}
    if episode.rules.toolbox:
        attempt.counts = {
            "turns": len(episode.turns),
            "tool_calls": episode.tool_calls,
            "tool_errors": episode.tool_errors,
        }
    return attempt


def _rewards_of(grades: list[Grade]) -> list[float]:
    """A completion that no reward applies to gets the mean of the others, and so is neither favoured nor shunned."""
    mean = statistics.fmean([grade.reward for grade in grades if applies(grade)] or [0.0])
    return [grade.reward if applies(grade) else mean for grade in grades]


class Actor:
    """Takes turns with the trainer."""

    overlapped = False

    def __init__(self, policy: Policy, grader: Grader, toolbox: Toolbox | None = None) -> None:
        self.policy, self.grader, self.watch = policy, grader, Stopwatch(policy.world.device)
        self.rules = Rules(policy, toolbox)
        self.truncation = for_training(policy.recipe.top_k, policy.recipe.top_p)
        with policy.making_room():
            self.sampler = make_sampler(policy)
        self.thinner: Thinner | None = None  # spares the scoring of what it drops
        self.is_grading = False
        self.weights_step: int | None = None  # that the weights are from, where the trainer says so

    def _send_weights(self) -> None:
        with self.watch("sync"):
            policy = self.policy
            is_whole_model = policy.recipe.sampler != "transformers" and not policy.adapter_config
            self.sampler.load_weights(
                (policy.stored_weights if is_whole_model else policy.trained_weights)(policy.dtype)
            )

    def _products(self) -> contextlib.AbstractContextManager[Any]:
        """vLLM has kernels of its own."""
        return self.policy.fast_products() if self.policy.recipe.sampler == "transformers" else contextlib.nullcontext()

    def _generate(self, requests: list[Request], **settings: Any) -> list[Completion]:
        with self._products():
            return self.sampler.generate(requests, **settings)

    def episodes(self, prompts: Sequence[Prompt], seeds: Sequence[int], truncation: Truncation) -> list[Episode]:
        return [Episode(self.rules, prompt, seed, truncation) for prompt, seed in zip(prompts, seeds, strict=True)]

    def attempt(
        self,
        prompts: Sequence[Prompt],
        seeds: Sequence[int],
        temperature: float,
        truncation: Truncation = WHOLE_VOCABULARY,
    ) -> list[Attempt]:
        """All ranks call this together, each with its own prompts."""
        episodes, limit = self.episodes(prompts, seeds, truncation), self.policy.recipe.max_new_tokens
        generate = functools.partial(self._generate, max_new_tokens=limit, temperature=temperature)
        with contextlib.ExitStack() as room:
            with self.watch("sync"):
                room.enter_context(self.policy.making_room())
                room.callback(self.sampler.sleep)  # after an error too, or the trainer could not come back to save
            self._send_weights()
            with self.watch("sample"):
                self.policy.world.on_all(lambda: play(episodes, generate))
            with self.watch("sync"):
                room.close()
        with self.watch("grade"):
            return self.policy.world.on_all(lambda: self.judge(episodes))

    def grade(self, prompts: Sequence[Prompt], drawn: Sequence[Completion]) -> list[Attempt]:
        """Of single turns that were drawn elsewhere."""
        episodes = self.episodes(prompts, range(len(prompts)), WHOLE_VOCABULARY)
        for episode, completion in zip(episodes, drawn, strict=True):
            episode.add(completion)
        return self.judge(episodes)

    def judge(self, episodes: Sequence[Episode]) -> list[Attempt]:
        texts = [episode.text() for episode in episodes]
        try:
            self.is_grading = threading.current_thread() is threading.main_thread()
            grades = self.grader(
                texts,
                [episode.prompt.problem for episode in episodes],
                tokens=[episode.tokens for episode in episodes],
                conversations=[episode.conversation() for episode in episodes],
                moment=Moment(self.weights_step or 0, self.policy.recipe.steps),
            )
        except UserError as error:
            raise SamplerError(str(error)) from error
        except KeyboardInterrupt:
            raise Interrupted("a reward was interrupted") from None
        finally:
            self.is_grading = False
        for episode in episodes:
            episode.release()
        return list(map(_attempt_of, episodes, texts, grades))

    def own_places(self, steps: Sequence[int]) -> list[Place]:
        world = self.policy.world
        return [
            (step, slot)
            for step in steps
            for slot in range(world.rank, self.policy.recipe.prompts_per_step, world.size)
        ]

    def orders(self, data: Sequence[Prompt], places: list[Place]) -> tuple[list[Prompt], list[int]]:
        """A prompt and a seed for each completion."""
        recipe, size = self.policy.recipe, self.policy.recipe.group_size
        rows = [row_at((step - 1) * recipe.prompts_per_step + slot, len(data), recipe.seed) for step, slot in places]
        seeds = [derive_seed(recipe.seed, "rollout", *place, sample) for place in places for sample in range(size)]
        return [data[row] for row in rows for _ in range(size)], seeds

    def draw(self, data: Sequence[Prompt], steps: range, version: int) -> list[Group]:
        """This rank's groups for some steps."""
        places = self.own_places(steps)
        prompts, seeds = self.orders(data, places)
        attempts = self.attempt(prompts, seeds, self.policy.recipe.temperature, self.truncation)
        self.policy.world.on_all(lambda: self.check_rewards(prompts, attempts))
        return self.make_groups(places, prompts, attempts, version)

    def check_rewards(self, prompts: list[Prompt], attempts: list[Attempt]) -> None:
        """Before they are queued, where they would stop every resume too."""
        recipe = self.policy.recipe
        for start in range(0, len(attempts), recipe.group_size):
            grades = [attempt.grade for attempt in attempts[start : start + recipe.group_size]]
            with contextlib.suppress(ValueError, OverflowError):
                if batch_advantages(recipe, [_rewards_of(grades)]).float().isfinite().all():
                    continue
            rewards = [grade.reward for grade in grades]
            raise SamplerError(
                f"{prompts[start].problem.place}: rewards from {min(rewards):g} to {max(rewards):g} give "
                f"{recipe.objective} an advantage beyond float32; scale them down in the reward function"
            )

    def collect(self, last_step: float, wait: bool = True) -> list[Group]:
        """The groups up to a step that `draw` began and has not returned."""
        return []

    def waits(self, seconds: float) -> Metrics:
        """How long each side waited for the other, in a step of `seconds`."""
        sampling = sum(self.watch.seconds[phase] for phase in ("sync", "sample", "grade"))
        return {"time_trainer_waited": sampling, "time_sampler_waited": seconds - sampling}

    def close(self) -> None:
        self.sampler.close()
        if self.rules.toolbox:
            self.rules.toolbox.close()

    def make_groups(
        self, places: list[Place], prompts: list[Prompt], attempts: list[Attempt], version: int
    ) -> list[Group]:
        """`prompts` and `attempts` have an entry for each completion."""
        size, groups = self.policy.recipe.group_size, []
        for index, (step, slot) in enumerate(places):
            prompt, members = prompts[index * size], attempts[index * size : (index + 1) * size]
            groups.append(
                Group(
                    step=step,
                    slot=slot,
                    version=version,
                    **stored_pairs([member.pair for member in members]),
                    old_logprobs=[member.logprobs for member in members],
                    rewards=_rewards_of([member.grade for member in members]),
                    cut_off=sum(member.cut_off for member in members),
                    timeouts=sum(member.grade.timed_out for member in members),
                    mismatch=None,
                    row=prompt.problem.place,
                    problem=self.policy.tokenizer.decode(members[0].pair.prompt),
                    texts=[member.text for member in members],
                    parts=[parts_of(member.grade) for member in members],
                    is_rewarded=not self.grader.is_empty,
                    notes=self._notes_of(members),
                    counts={name: sum(member.counts[name] for member in members) for name in members[0].counts},
                )
            )
        if self.policy.recipe.old_logprobs == "recompute":
            if self.thinner:
                self.thinner.choose(groups)
            with self.watch("score"):
                self.rescore(list(filter(self._needs_scoring, groups)))
        return groups

    def _notes_of(self, members: list[Attempt]) -> list[dict[str, Any]]:
        notes = [dict(member.notes) for member in members]
        for own, member in zip(notes, members, strict=True):
            if member.pair.prompt != members[0].pair.prompt:
                own["prompt"] = self.policy.tokenizer.decode(member.pair.prompt)
        return notes if any(notes) else []

    def _needs_scoring(self, group: Group) -> bool:
        if self.policy.teacher:  # its loss takes no old logprobs, and one group a step shows the sampler's mismatch
            return group.slot == 0
        return not is_fresh(group)

    def rescore(self, groups: list[Group]) -> None:
        pairs = [group.pair(number) for group in groups for number in group.kept()]
        scores = iter(self.policy.score(pairs))
        for group in groups:
            group.mismatch = 0.0
            for number, weight in group.kept().items():
                drawn, scored = group.old_logprobs[number], next(scores).logprobs.tolist()
                group.mismatch += weight * sum(abs(a - b) for a, b in zip(drawn, scored, strict=True))
                group.old_logprobs[number] = scored
