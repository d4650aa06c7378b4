"""Sequences side by side in one row, with no padding, and with each prompt once."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss.trainer.model.attention import PACKED_SDPA, Layout, Segment

__all__ = ["PACKED_SDPA", "Pair", "pack", "split_by_budget"]

# Each completion gathers its prompt's keys and values. They take up to this share of a token's activations.
_GATHERED_SHARE = 1 / 8


class Pair(NamedTuple):
    prompt: list[int]
    completion: list[int]

    @property
    def length(self) -> int:
        return len(self.prompt) + len(self.completion) - 1  # the last token is only a target


def _by_prompt(pairs: Sequence[Pair], share_prompts: bool = True) -> list[list[int]]:
    groups = defaultdict(list)
    for index, pair in enumerate(pairs):
        groups[tuple(pair.prompt) if share_prompts else index].append(index)
    return list(groups.values())


def _first_fit(sizes: dict[int, int], budget: int) -> list[list[int]]:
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


def split_by_budget(pairs: Sequence[Pair], budget: int, *, share_prompts: bool = False) -> list[list[int]]:
    """Indices for each micro-batch. A sequence is never cut, and a prompt's completions part only if they must."""
    pieces: list[list[int]] = []
    sizes: dict[int, int] = {}
    for group in _by_prompt(pairs, share_prompts):
        shared = len(pairs[group[0]].prompt) - 1
        gathered = int(shared * _GATHERED_SHARE)
        own = {index: len(pairs[index].completion) + gathered for index in group}
        once = shared - gathered  # so that a sequence alone counts as its length
        for piece in _first_fit(own, budget - once):
            sizes[len(pieces)] = once + sum(own[index] for index in piece)
            pieces.append(piece)
    return [[index for number in numbers for index in pieces[number]] for numbers in _first_fit(sizes, budget)]


class _Part(NamedTuple):
    """Tokens that stand together in the row."""

    tokens: list[int]
    first_position: int
    pair: int | None  # whose completion its last tokens predict; None for a shared prompt
    prompt: int | None = None  # the number of the shared part that it goes on from


def _parts(pairs: Sequence[Pair], share_prompts: bool) -> tuple[list[_Part], list[_Part]]:
    """The shared prompts, and the rest. Each is sorted by shape, so that attention can take like ones together.

    A prompt's last token begins each of its completions, and so no place in the row has two targets.
    """
    prompts: list[_Part] = []
    rest: list[_Part] = []
    for group in sorted(_by_prompt(pairs, share_prompts), key=lambda group: len(pairs[group[0]].prompt)):
        prompt = pairs[group[0]].prompt
        shared, number = 0, None
        if len(group) > 1 and len(prompt) > 1:
            shared, number = len(prompt) - 1, len(prompts)
            prompts.append(_Part(prompt[:shared], 0, None))
        rest += (_Part(prompt[shared:] + pairs[index].completion[:-1], shared, index, number) for index in group)
    if share_prompts:
        rest.sort(key=lambda part: (part.first_position, len(part.tokens)))
    else:
        rest.sort(key=lambda part: part.pair or 0)
    return prompts, rest


def pack(pairs: Sequence[Pair], device: torch.device, *, share_prompts: bool = False) -> tuple[dict[str, Any], Tensor]:
    """A fused model's inputs, of which only completion positions reach the head, and the completions' cu_seqlens.

    `share_prompts` needs one of the trainer's own attention functions.
    """

    def joined(lists: Iterable[Iterable[int]]) -> Tensor:
        return torch.tensor(list(itertools.chain.from_iterable(lists)), device=device)

    prompts, rest = _parts(pairs, share_prompts)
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
        "logits_to_keep": joined(place_of[index][-len(pair.completion) :] for index, pair in enumerate(pairs)),
        "targets": joined(pair.completion for pair in pairs)[None],
        "packed_layout": Layout(segments, device),
    }
    if not share_prompts:  # for transformers' own flash attention
        boundaries, longest = joined([ends]).int(), max(map(len, places))
        inputs |= {"cu_seq_lens_q": boundaries, "cu_seq_lens_k": boundaries}
        inputs |= {"max_length_q": longest, "max_length_k": longest, "packed_lengths": list(map(len, places))}
    return inputs, joined([itertools.accumulate((len(pair.completion) for pair in pairs), initial=0)])
