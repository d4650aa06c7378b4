"""What happens at which step. All of it follows from the seed and the step, so a checkpoint needs nothing else."""

import functools
import hashlib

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


def batches_to_draw(step: int, lag: int, schedule: str) -> range:
    """The steps whose batches are drawn just before `step`, counted from 1."""
    if schedule == "constant":
        return range(1 if step == 1 else step + lag, step + lag + 1)
    window = max(lag, 1)
    return range(step, step + window) if (step - 1) % window == 0 else range(0)
