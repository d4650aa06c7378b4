"""The rule of `gradient="auto"`: sampled where that is both accurate and faster, and exact elsewhere."""

from collections import Counter

import torch
from torch import Tensor

from lambertloss.kernels import native, sampling
from lambertloss.kernels.interface import COLUMN_SLOTS, Backend, Columns, Head, Sample, blank_outputs

FEWEST_TOKENS, SMALLEST_VOCABULARY = 64, 4096
MOST_ERROR = 0.0125  # a little under what bfloat16 logits cost eager PyTorch on a real head
# What one kept entry of a token, and one slot of a row, cost, in logits of the exact backward pass.
COSTS = {"vectors": (16, 3), "amx": (32, 6), "gpu": (64, 48), "torch": (64, 16)}
TRIAL_TOKENS, FLAT_ENTROPY = 32, 5.0

backward_passes: Counter[str] = Counter()


def gradient_counts() -> dict[str, int]:
    """How many backward passes of this process have been exact, and how many sampled."""
    return {mode: backward_passes[mode] for mode in ("exact", "sampled")}


def costs(backend: str, head: Head) -> tuple[int, int]:
    if backend == "native":
        return COSTS["amx" if native.instruction_set_for(head) == "amx" else "vectors"]
    return COSTS["gpu" if head.hidden.device.type != "cpu" else "vectors" if backend == "triton" else "torch"]


class Rule:
    def __init__(self, backend: str, head: Head, sample: Sample, columns: Columns) -> None:
        self.head, self.sample, self.slots = head, sample, COLUMN_SLOTS * len(columns.tokens)
        self.entry_cost, self.slot_cost = costs(backend, head)

    def holds(self, tokens: int, entries: float) -> bool:
        """`entries`: the mean that a token keeps."""
        vocab = len(self.head.weight)
        accurate = entries**0.5 / self.sample.capacity <= MOST_ERROR
        faster = self.entry_cost * entries * tokens + self.slot_cost * self.slots <= tokens * vocab
        return tokens >= FEWEST_TOKENS and vocab >= SMALLEST_VOCABULARY and accurate and faster

    def may_hold(self, backend: Backend, surveyed: Tensor) -> bool:
        """Spares a sample that would be thrown away. A GPU would have to wait for more than the shapes."""
        if self.head.hidden.device.type != "cpu":
            return self.holds(len(self.head.hidden), 0)
        rows = (self.head.targets >= 0).nonzero()[:, 0]
        if not self.holds(len(rows), 0):
            return False
        if surveyed[2, rows].mean() < FLAT_ENTROPY:
            return True
        # The survey looks flat, but it may have missed the peaks: try a few tokens on the whole vocabulary.
        trial = rows[:: len(rows) // TRIAL_TOKENS][:TRIAL_TOKENS]
        head = self.head.some_tokens(trial)
        stats, sample, columns = blank_outputs(head.hidden, self.sample.capacity)
        sampling.draw(backend, head, stats, sample, columns, rows.new_zeros(1), surveyed[:, trial])
        return self.holds(len(rows), sample.counts.float().mean().item())

    def held(self) -> bool:
        """After the forward pass. On a GPU, this is the wait."""
        tokens, entries = torch.stack([(self.head.targets >= 0).sum(), self.sample.counts.sum()]).tolist()
        return self.holds(tokens, entries / max(tokens, 1))
