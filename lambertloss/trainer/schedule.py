"""What happens at which step. All of it follows from the seed and the step, so a checkpoint needs nothing else."""

import functools
import hashlib
import math

import numpy as np


def derive_seed(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()) >> 2


@functools.lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, size: int) -> np.ndarray:
    # NumPy promises that this generator's stream never changes.
    return np.random.RandomState(derive_seed(seed, "epoch", epoch) % 2**32).permutation(size)


def row_at(position: int, size: int, seed: int) -> int:
    """The row of the data at some position of an endless run of shuffled epochs."""
    return int(_epoch_order(seed, position // size, size)[position % size])


def _window_and_lead(lag: int, schedule: str, overlapped: bool) -> tuple[int, int]:
    """How many batches are drawn at a time, and how many steps before the first of them is needed."""
    if schedule == "constant" or lag == 0:
        return 1, lag
    # One half of the lag is drawn while the other is trained on.
    return ((lag + 1) // 2,) * 2 if overlapped else (lag, 0)


def last_batch_due(step: int, lag: int, schedule: str, overlapped: bool = False) -> int:
    """The batches up to this one are begun before `step`, counted from 1. None is then older than `lag` when used."""
    window, lead = _window_and_lead(lag, schedule, overlapped)
    return math.ceil(step / window) * window + lead


def batches_to_draw(step: int, lag: int, schedule: str) -> range:
    """The steps whose batches are drawn just before `step`."""
    drawn = last_batch_due(step - 1, lag, schedule) if step > 1 else 0
    return range(drawn + 1, last_batch_due(step, lag, schedule) + 1)


def rate_factor(step: int, steps: int, warmup_steps: int, decay: str) -> float:
    """Of the learning rate, at a step counted from 1."""
    if step <= warmup_steps:
        return step / warmup_steps
    done = min((step - warmup_steps - 1) / max(steps - warmup_steps, 1), 1)
    return {"none": 1, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}[decay]
