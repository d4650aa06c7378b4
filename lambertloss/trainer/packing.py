"""Sequences side by side in one row, with no padding."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AttentionInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward

PACKED_SDPA = "lambertloss_packed"
_ONE_MASK_TOKENS = 1024  # up to here one masked call is cheaper than a call for each sequence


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


def _mask(lengths: list[int], window: int | None, device: torch.device) -> Tensor | None:
    if len(lengths) == 1 and (window is None or window >= lengths[0]):
        return None
    reach = torch.tensor([min(p, (window or p + 1) - 1) for length in lengths for p in range(length)], device=device)
    positions = torch.arange(len(reach), device=device)
    return ((positions <= positions[:, None]) & (positions >= (positions - reach)[:, None]))[None, None]


def _packed_attention(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: None,
    packed_lengths: list[int],
    **kwargs: Any,
) -> tuple[Tensor, None]:
    """Causal SDPA on each sequence: a mask over the whole row would cost the square of the row's length."""
    runs = [packed_lengths] if query.shape[2] <= _ONE_MASK_TOKENS else [[length] for length in packed_lengths]
    parts = zip(runs, *(tensor.split([sum(run) for run in runs], 2) for tensor in (query, key, value)), strict=True)
    window = kwargs.get("sliding_window")
    outputs = [
        sdpa_attention_forward(module, *qkv, _mask(run, window, query.device), **kwargs)[0] for run, *qkv in parts
    ]
    return torch.cat(outputs, 1), None


AttentionInterface.register(PACKED_SDPA, _packed_attention)
