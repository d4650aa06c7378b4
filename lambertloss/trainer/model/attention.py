"""Causal attention over a pack, in which a completion also sees a prompt that stands elsewhere in the pack."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward

PACKED_SDPA = "lambertloss_packed"
PACKED_VARLEN = "lambertloss_varlen"  # by flash-attn; transformers would claim a name with "flash" in it


class Segment(NamedTuple):
    """Places in the pack. The queries of `own` attend to all of `earlier`, and causally to each other."""

    earlier: range
    own: range

    @property
    def shape(self) -> tuple[int, int]:
        """Its queries and keys."""
        return len(self.own), len(self.earlier) + len(self.own)


class Layout:
    """Segments that follow each other and fill the pack. One layout serves all layers."""

    def __init__(self, segments: Sequence[Segment], device: torch.device) -> None:
        self.shapes, self.device = [segment.shape for segment in segments], device
        self.key_places: Tensor | None = None
        if any(segment.earlier for segment in segments):
            spans = (torch.arange(span.start, span.stop) for segment in segments for span in segment)
            self.key_places = torch.cat(list(spans)).to(device)
        self.lower_right = {shape: causal_lower_right(*shape) for shape in set(self.shapes) if shape[0] < shape[1]}

    def gather(self, states: Tensor) -> Tensor:
        """From a pack's keys or values, [1, heads, tokens, size], to each segment's in turn, [keys, heads, size]."""
        by_token = states.squeeze(0).transpose(0, 1)
        return by_token if self.key_places is None else by_token.index_select(0, self.key_places)

    @functools.cached_property
    def boundaries(self) -> Tensor:
        """Of the queries, and of the gathered keys."""
        ends = [list(itertools.accumulate(lengths, initial=0)) for lengths in zip(*self.shapes, strict=True)]
        return torch.tensor(ends, dtype=torch.int32, device=self.device)

    def mask(self, queries: int, keys: int, window: int | None) -> Tensor | None:
        if window is None or window >= keys:
            return self.lower_right.get((queries, keys))
        everything = torch.ones(1, 1, queries, keys, dtype=torch.bool, device=self.device)
        return everything.tril_(keys - queries).triu_(keys - queries + 1 - window)


def _by_sdpa(
    module: Any, query: Tensor, key: Tensor, value: Tensor, mask: None, packed_layout: Layout, **kwargs: Any
) -> tuple[Tensor, None]:
    """One call for each run of segments of one shape: a mask over the whole pack would cost its length squared."""
    runs = [(len(list(run)), *shape) for shape, run in itertools.groupby(packed_layout.shapes)]
    key_counts = [count * keys for count, _, keys in runs]
    pieces = zip(
        query.squeeze(0).transpose(0, 1).split([count * queries for count, queries, _ in runs]),
        packed_layout.gather(key).split(key_counts),
        packed_layout.gather(value).split(key_counts),
        strict=True,
    )
    outputs = []
    for (count, queries, keys), parts in zip(runs, pieces, strict=True):
        batches = (part.unflatten(0, (count, -1)).transpose(1, 2) for part in parts)  # [segments, heads, length, size]
        own_mask = packed_layout.mask(queries, keys, kwargs.get("sliding_window"))
        outputs.append(sdpa_attention_forward(module, *batches, own_mask, **kwargs)[0].flatten(0, 1))
    return torch.cat(outputs)[None], None


def _by_flash_attn(
    module: Any, query: Tensor, key: Tensor, value: Tensor, mask: None, packed_layout: Layout, **kwargs: Any
) -> tuple[Tensor, None]:
    """Where a segment has more keys than queries, flash-attn aligns its causal mask and window at the last of each."""
    from flash_attn import flash_attn_varlen_func

    window = kwargs.get("sliding_window")
    output = flash_attn_varlen_func(
        query.squeeze(0).transpose(0, 1).to(value.dtype),  # some models' norms and rotations leave float32
        packed_layout.gather(key.to(value.dtype)),
        packed_layout.gather(value),
        cu_seqlens_q=packed_layout.boundaries[0],
        cu_seqlens_k=packed_layout.boundaries[1],
        max_seqlen_q=max(queries for queries, _ in packed_layout.shapes),
        max_seqlen_k=max(keys for _, keys in packed_layout.shapes),
        softmax_scale=kwargs.get("scaling"),
        causal=True,
        window_size=(window - 1, 0) if window else (-1, -1),
        softcap=kwargs.get("softcap") or 0.0,
    )
    return output[None], None


AttentionInterface.register(PACKED_SDPA, _by_sdpa)
AttentionInterface.register(PACKED_VARLEN, _by_flash_attn)
