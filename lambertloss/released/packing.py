"""Packing as it was released: by default each sequence has a copy of its prompt."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lambertloss.trainer.model import packing
from lambertloss.trainer.model.attention import PACKED_SDPA, Layout, Segment
from lambertloss.trainer.model.packing import Pair

__all__ = ["PACKED_SDPA", "Pair", "pack", "split_by_budget"]


def split_by_budget(pairs: Sequence[Pair], budget: int, *, share_prompts: bool = False) -> list[list[int]]:
    if share_prompts:
        return packing.split_by_budget(pairs, budget)
    return packing.first_fit({index: pair.length for index, pair in enumerate(pairs)}, budget)


def pack(pairs: Sequence[Pair], device: torch.device, *, share_prompts: bool = False) -> tuple[dict[str, Any], Tensor]:
    inputs, cu_seqlens = packing.pack(pairs, device)
    if share_prompts:
        return inputs, cu_seqlens
    lengths = [pair.length for pair in pairs]
    ends = list(itertools.accumulate(lengths, initial=0))
    places = list(itertools.starmap(range, itertools.pairwise(ends)))
    kept = [place for pair, own in zip(pairs, places, strict=True) for place in own[-len(pair.completion) :]]
    boundaries = torch.tensor(ends, dtype=torch.int32, device=device)
    inputs |= {
        "input_ids": torch.tensor([[t for pair in pairs for t in pair.prompt + pair.completion[:-1]]], device=device),
        "position_ids": torch.tensor([[position for length in lengths for position in range(length)]], device=device),
        "logits_to_keep": torch.tensor(kept, device=device),
        "packed_layout": Layout([Segment(earlier=range(0), own=own) for own in places], device),
        # For transformers' own flash attention.
        "cu_seq_lens_q": boundaries,
        "cu_seq_lens_k": boundaries,
        "max_length_q": max(lengths),
        "max_length_k": max(lengths),
        "packed_lengths": lengths,
    }
    return inputs, cu_seqlens
