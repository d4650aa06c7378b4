"""Top-k and top-p, and the sets of tokens that they keep.

A completion's sets are its *support*: int32 ids, with END after each token's set. As lists they would take nine times
the memory, and a window of long completions has tens of millions.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

END = -1
PADDING = -100  # the head's ignore_index
MOST_KEPT = 512  # in training, where only top_p is set


class Truncation(NamedTuple):
    top_k: int = 0  # 0: no limit
    top_p: float = 1.0  # of what top_k leaves
    is_replayed: bool = False  # the trainer scores within the kept sets, so the sampler must return them

    @property
    def is_on(self) -> bool:
        return self.top_k > 0 or self.top_p < 1


WHOLE_VOCABULARY = Truncation()


def for_training(top_k: int, top_p: float) -> Truncation:
    if not Truncation(top_k, top_p).is_on:
        return WHOLE_VOCABULARY
    return Truncation(top_k=top_k or MOST_KEPT, top_p=top_p, is_replayed=True)


def truncate(log_softmax: Tensor, truncation: Truncation) -> tuple[Tensor, Tensor]:
    """Each row's likeliest ids, and their renormalised logprobs, which are -inf beyond top_p."""
    vocabulary = log_softmax.shape[1]
    logprobs, ids = log_softmax.topk(min(truncation.top_k or vocabulary, vocabulary))
    if truncation.top_p < 1:
        shares = logprobs.softmax(1)
        likelier = shares.cumsum(1, dtype=torch.float64) - shares
        logprobs = logprobs.masked_fill(likelier >= truncation.top_p, -math.inf)
    return ids, logprobs.log_softmax(1)


def as_support(sets: Iterable[Iterable[int]]) -> bytes:
    return b"".join(np.array([*ids, END], dtype="<i4").tobytes() for ids in sets)


def first_sets(support: bytes, count: int) -> bytes:
    ids = np.frombuffer(support, dtype="<i4")
    return ids[: np.flatnonzero(ids == END)[count - 1] + 1].tobytes() if support else b""


def support_table(support: bytes, device: torch.device) -> Tensor:
    """`[tokens, K]`, as `support_logprobs` takes it."""
    ids = np.frombuffer(support, dtype="<i4")
    sizes = np.diff(np.flatnonzero(ids == END), prepend=-1) - 1
    table = np.full((len(sizes), sizes.max()), PADDING)
    table[np.arange(table.shape[1]) < sizes[:, None]] = ids[ids != END]
    return torch.from_numpy(table).to(device)
