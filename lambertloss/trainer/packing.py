"""Sequences side by side in one row, with no padding."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AttentionInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward

PACKED_SDPA = "lambertloss_packed"


class Pair(NamedTuple):
    prompt: list[int]
    completion: list[int]

    @property
    def length(self) -> int:
        return len(self.prompt) + len(self.completion) - 1  # the last token is only a target


def split_by_budget(pairs: Sequence[Pair], budget: int) -> list[list[int]]:
    """Indices for each micro-batch, first fit by decreasing length. A sequence is never cut."""
    batches: list[list[int]] = []
    room: list[int] = []
    for index in sorted(range(len(pairs)), key=lambda index: -pairs[index].length):
        slot = next((slot for slot, left in enumerate(room) if left >= pairs[index].length), len(room))
        if slot == len(room):
            batches.append([])
            room.append(budget)
        batches[slot].append(index)
        room[slot] -= pairs[index].length
    return batches


def pack(pairs: Sequence[Pair], device: torch.device) -> tuple[dict[str, Any], Tensor]:
    """A fused model's inputs, of which only completion positions reach the head, and the completions' cu_seqlens."""
    ends = list(itertools.accumulate((pair.length for pair in pairs), initial=0))

    def tensor(parts: Any) -> Tensor:
        return torch.tensor(list(itertools.chain.from_iterable(parts)), device=device)

    boundaries, longest = tensor([ends]).int(), max(pair.length for pair in pairs)
    inputs = {
        "input_ids": tensor(pair.prompt + pair.completion[:-1] for pair in pairs)[None],
        "position_ids": tensor(range(pair.length) for pair in pairs)[None],
        "logits_to_keep": tensor(
            range(end - len(pair.completion), end) for pair, end in zip(pairs, ends[1:], strict=True)
        ),
        "targets": tensor(pair.completion for pair in pairs)[None],
        # For flash-attn, and for the attention below.
        **{"cu_seq_lens_q": boundaries, "cu_seq_lens_k": boundaries, "max_length_q": longest, "max_length_k": longest},
        "packed_lengths": [pair.length for pair in pairs],
    }
    return inputs, tensor([itertools.accumulate((len(pair.completion) for pair in pairs), initial=0)])


def _window_mask(length: int, window: int | None, device: torch.device) -> Tensor | None:
    if window is None or window >= length:
        return None
    return torch.ones(1, 1, length, length, dtype=torch.bool, device=device).tril_().triu_(1 - window)


def _packed_attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, mask: None, packed_lengths: list[int], **kwargs: Any
) -> tuple[Tensor, None]:
    """Causal SDPA on each run of equally long sequences: a mask over the whole row would cost its length squared."""
    runs = [(len(list(run)), length) for length, run in itertools.groupby(packed_lengths)]
    sizes, outputs = [count * length for count, length in runs], []
    for run, *parts in zip(runs, *(tensor.squeeze(0).split(sizes, 1) for tensor in (query, key, value)), strict=True):
        batches = (part.unflatten(1, run).transpose(0, 1) for part in parts)  # [sequences, heads, length, size]
        window = _window_mask(run[1], kwargs.get("sliding_window"), query.device)
        outputs.append(sdpa_attention_forward(module, *batches, window, **kwargs)[0].flatten(0, 1))
    return torch.cat(outputs)[None], None


AttentionInterface.register(PACKED_SDPA, _packed_attention)
