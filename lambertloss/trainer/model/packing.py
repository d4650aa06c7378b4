"""Sequences side by side in one pack, with no padding, and with each prompt once."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lambertloss.sampling.truncation import PADDING, support_table
from lambertloss.trainer.model.attention import Layout, Segment

# Each completion gathers its prompt's keys and values. They take up to this share of a token's activations.
_GATHERED_SHARE = 1 / 8


class _Pair(NamedTuple):
    prompt: list[int]
    completion: list[int]


class Pair(_Pair):
    """It unpacks as a pair, as it was released, so its other fields are keywords."""

    observed: Sequence[Sequence[int]] = ()  # the start and end of each part of the completion that the model only read
    support: bytes = b""  # the sets within which its own tokens are scored, if any

    def __new__(
        cls, prompt: list[int], completion: list[int], *, observed: Sequence[Sequence[int]] = (), support: bytes = b""
    ) -> Self:
        pair = super().__new__(cls, prompt, completion)
        pair.observed, pair.support = observed, support
        return pair

    def own(self, values: Sequence[int]) -> list[int]:
        """Of a value for each token of the completion, those at the model's own tokens."""
        edges = [0, *itertools.chain.from_iterable(self.observed), len(self.completion)]
        return [value for start, end in zip(edges[::2], edges[1::2], strict=True) for value in values[start:end]]

    @property
    def own_length(self) -> int:
        return len(self.completion) - sum(end - start for start, end in self.observed)

    @property
    def length(self) -> int:
        return len(self.prompt) + len(self.completion) - 1  # the last token is only a target


def group_by_prompt(pairs: Sequence[Pair]) -> list[list[int]]:
    groups = defaultdict(list)
    for index, pair in enumerate(pairs):
        groups[tuple(pair.prompt)].append(index)
    return list(groups.values())


def first_fit(sizes: dict[int, int], budget: int) -> list[list[int]]:
    """By decreasing size. What is over the budget gets a bin of its own."""
    bins: list[list[int]] = []
    room: list[int] = []
    for item in sorted(sizes, key=lambda item: -sizes[item]):
        slot = next((slot for slot, left in enumerate(room) if left >= sizes[item]), len(room))
        if slot == len(room):
            bins.append([])
            room.append(budget)
        bins[slot].append(item)
        room[slot] -= sizes[item]
    return bins


def split_by_budget(pairs: Sequence[Pair], budget: int) -> list[list[int]]:
    """Indices for each micro-batch. A sequence is never cut, and a prompt's completions part only if they must."""
    pieces: list[list[int]] = []
    sizes: dict[int, int] = {}
    for group in group_by_prompt(pairs):
        shared = len(pairs[group[0]].prompt) - 1
        gathered = int(shared * _GATHERED_SHARE)
        own = {index: len(pairs[index].completion) + gathered for index in group}
        once = shared - gathered  # so that a sequence alone counts as its length
        for piece in first_fit(own, budget - once):
            sizes[len(pieces)] = once + sum(own[index] for index in piece)
            pieces.append(piece)
    return [[index for number in numbers for index in pieces[number]] for numbers in first_fit(sizes, budget)]


class _Part(NamedTuple):
    """Tokens that stand together in the pack."""

    tokens: list[int]
    first_position: int
    pair: int | None  # whose completion its last tokens predict; None for a shared prompt
    prompt: int | None = None  # the number of the shared part that it goes on from


def _parts(pairs: Sequence[Pair]) -> tuple[list[_Part], list[_Part]]:
    """The shared prompts, and the rest. Each is sorted by shape, so that attention can take like ones together.

    A prompt's last token begins each of its completions, and so no place in the pack has two targets.
    """
    prompts: list[_Part] = []
    rest: list[_Part] = []
    for group in sorted(group_by_prompt(pairs), key=lambda group: len(pairs[group[0]].prompt)):
        prompt = pairs[group[0]].prompt
        shared, number = 0, None
        if len(group) > 1 and len(prompt) > 1:
            shared, number = len(prompt) - 1, len(prompts)
            prompts.append(_Part(prompt[:shared], 0, None))
        rest += (_Part(prompt[shared:] + pairs[index].completion[:-1], shared, index, number) for index in group)
    rest.sort(key=lambda part: (part.first_position, len(part.tokens)))
    return prompts, rest


def pack(pairs: Sequence[Pair], device: torch.device) -> tuple[dict[str, Any], Tensor]:
    """A fused model's inputs, of which only the completions' own tokens reach the head, and their cu_seqlens.

    They need one of the trainer's own attention functions.
    """

    def joined(lists: Iterable[Iterable[int]]) -> Tensor:
        return torch.tensor(list(itertools.chain.from_iterable(lists)), device=device)

    prompts, rest = _parts(pairs)
    parts = prompts + rest
    ends = list(itertools.accumulate((len(part.tokens) for part in parts), initial=0))
    places = list(itertools.starmap(range, itertools.pairwise(ends)))
    segments = [
        Segment(earlier=range(0) if part.prompt is None else places[part.prompt], own=own)
        for part, own in zip(parts, places, strict=True)
    ]
    place_of = {part.pair: own for part, own in zip(parts, places, strict=True)}
    inputs = {
        "input_ids": joined(part.tokens for part in parts)[None],
        "position_ids": joined(range(p.first_position, p.first_position + len(p.tokens)) for p in parts)[None],
        "logits_to_keep": joined(
            pair.own(place_of[index][-len(pair.completion) :]) for index, pair in enumerate(pairs)
        ),
        "targets": joined(pair.own(pair.completion) for pair in pairs)[None],
        "packed_layout": Layout(segments, device),
    }
    if pairs[0].support:
        inputs["support"] = support_table(b"".join(pair.support for pair in pairs), device)[None]
    return inputs, boundaries(pairs, device)


def alone(pair: Pair, device: torch.device) -> tuple[dict[str, Any], Tensor]:
    """A fused model's inputs for one sequence under any attention, and the positions that count."""
    ids = torch.tensor([pair.prompt + pair.completion], device=device)
    places = torch.tensor(pair.own(range(len(pair.prompt) - 1, pair.length)), device=device)
    mask = torch.zeros_like(ids[:, 1:], dtype=torch.bool).index_fill_(1, places, True)
    inputs = {"input_ids": ids[:, :-1], "targets": ids[:, 1:], "mask": mask}
    if pair.support:
        sets = support_table(pair.support, device)
        inputs["support"] = sets.new_full((1, pair.length, sets.shape[1]), PADDING).index_copy_(1, places, sets[None])
    return inputs, places


def boundaries(pairs: Sequence[Pair], device: torch.device) -> Tensor:
    """The cu_seqlens of the completions' own tokens."""
    return torch.tensor([0, *itertools.accumulate(pair.own_length for pair in pairs)], device=device)
