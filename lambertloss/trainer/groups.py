"""What the queue between the sampler and the trainer holds."""

import base64
from dataclasses import dataclass, field
from typing import Any

from lambertloss.trainer.model.packing import Pair


@dataclass
class Group:
    """One prompt's rollouts, waiting in the queue. A checkpoint stores these fields."""

    step: int  # that will train on it
    slot: int  # within that step's batch, over all ranks
    version: int  # steps that were complete when it was drawn
    prompt: list[int]
    completions: list[list[int]]
    old_logprobs: list[list[float]]  # of the model's own tokens
    rewards: list[float]
    cut_off: int
    timeouts: int
    mismatch: float | None  # weighted sum over tokens of |sampler's logprob - trainer's|, if known
    row: str = ""  # its place in the data
    problem: str = ""  # the whole prompt, as the model got it
    texts: list[str] = field(default_factory=list)  # as they were graded
    parts: list[dict[str, float | None]] = field(default_factory=list)  # each completion's rewards, by name
    probe_gap: float | None = None  # of the servers that drew it
    weights: list[float] = field(default_factory=list)  # of each completion's loss, if it was thinned; 0 is dropped
    is_rewarded: bool = True  # otherwise its rewards are all 0
    # Each of these four has an entry for each completion, or none at all.
    prompts: list[list[int]] = field(default_factory=list)  # where an environment made them differ
    observed: list[list[list[int]]] = field(default_factory=list)  # as in a Pair
    supports: list[str] = field(default_factory=list)  # likewise, in base64
    notes: list[dict[str, Any]] = field(default_factory=list)  # further fields of a saved completion
    counts: dict[str, int] = field(default_factory=dict)  # of turns, tool calls and their errors, over its episodes

    def pair(self, number: int, *, with_support: bool = True) -> Pair:
        return Pair(
            self.prompts[number] if self.prompts else self.prompt,
            self.completions[number],
            observed=self.observed[number] if self.observed else (),
            support=base64.b64decode(self.supports[number]) if self.supports and with_support else b"",
        )

    def kept(self) -> dict[int, float]:
        """The weight of each completion that is trained on, by its number."""
        weights = self.weights or [1.0] * len(self.rewards)
        return {number: weight for number, weight in enumerate(weights) if weight}


def is_fresh(group: Group) -> bool:
    """The weights that drew it will train on it, so that forward pass gives its old logprobs too."""
    return group.step == group.version + 1


def stored_pairs(pairs: list[Pair]) -> dict[str, Any]:
    """The fields of a group from which `Group.pair` gives these back."""
    prompts = [pair.prompt for pair in pairs]
    fields: dict[str, Any] = {"prompt": prompts[0], "completions": [pair.completion for pair in pairs]}
    if any(prompt != prompts[0] for prompt in prompts):
        fields["prompts"] = prompts
    if any(pair.observed for pair in pairs):
        fields["observed"] = [list(map(list, pair.observed)) for pair in pairs]
    if pairs[0].support:
        fields["supports"] = [base64.b64encode(pair.support).decode() for pair in pairs]
    return fields
