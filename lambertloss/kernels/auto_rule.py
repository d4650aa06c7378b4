"""What `gradient="auto"` and `logits="auto"` choose: the faster way, wherever it is accurate."""

import math
from collections import Counter
from typing import NamedTuple

from lambertloss.kernels import native
from lambertloss.kernels.interface import ROW_ENTRIES, Head

FEWEST_TOKENS, SMALLEST_VOCABULARY, NARROWEST_SCREEN = 64, 4096, 128
MOST_GRADIENT_ERROR = 0.0125  # a little under what bfloat16 logits cost eager PyTorch on a real head
MOST_LOGPROB_ERROR = 1.5e-3  # in nats, by an estimate that is about twice too high on real heads
MOST_ROUGH_ERROR = 0.75  # of any token and row: a logit that is badly underestimated is never looked at again


class Costs(NamedTuple):
    token_entry: float  # in logits of the exact backward pass
    row_entry: float  # the same
    held_logit: float = 1  # in logits of the exact forward pass, as the rest are: an exact one that is also sampled
    rough_logit: float = math.inf  # sampled too; infinite with no 8-bit matmul
    correction: float = 0  # for a kept entry
    rounding: float = 0  # for a row of the head


# Those of "vectors" and "amx" are measured, those of "gpu" modelled, and the rest estimated from the hardware's rates.
COSTS = {
    "vectors": Costs(token_entry=16, row_entry=3, held_logit=1.05, rough_logit=0.6, correction=12, rounding=24),
    "avx512bf16": Costs(token_entry=16, row_entry=3, held_logit=1.1, rough_logit=0.6, correction=24, rounding=48),
    "amx": Costs(token_entry=32, row_entry=6, held_logit=1.4, rough_logit=1, correction=65, rounding=125),
    "gpu": Costs(token_entry=100, row_entry=48, held_logit=1.05, rough_logit=0.6, correction=220, rounding=1200),
    "portable": Costs(token_entry=16, row_entry=3),
    "torch": Costs(token_entry=64, row_entry=16),
}

forward_passes: Counter[str] = Counter()
backward_passes: Counter[str] = Counter()


def gradient_counts() -> dict[str, int]:
    """How many backward passes of this process have been exact, and how many sampled."""
    return {mode: backward_passes[mode] for mode in ("exact", "sampled")}


def logits_counts() -> dict[str, int]:
    """How many forward passes of this process have had exact logits, and how many screened ones."""
    return {mode: forward_passes[mode] for mode in ("exact", "screened")}


def costs(backend: str, head: Head) -> Costs:
    if backend == "torch":
        return COSTS["torch"]
    if backend == "triton":
        return COSTS["vectors" if head.hidden.device.type == "cpu" else "gpu"]
    return COSTS.get(native.instruction_set_for(head), COSTS["vectors"])


class Evidence(NamedTuple):
    """What is known of a call so far. The defaults are the best case."""

    tokens: float  # that count
    entries: float = 0  # that a token keeps, on average
    projected: float = 0  # tokens whose rough logits are there already
    typical_error: float = 0  # of a rough logit
    worst_error: float = 0


class Rule(NamedTuple):
    costs: Costs
    vocab: int
    hidden_size: int
    capacity: int
    trains_head: bool

    def _is_large(self, seen: Evidence) -> bool:
        return seen.tokens >= FEWEST_TOKENS and self.vocab >= SMALLEST_VOCABULARY

    def favours_sampling(self, seen: Evidence) -> bool:
        accurate = seen.entries**0.5 / self.capacity <= MOST_GRADIENT_ERROR
        cost = self.costs.token_entry * seen.entries * seen.tokens
        if self.trains_head:
            cost += self.costs.row_entry * ROW_ENTRIES * self.vocab
        return self._is_large(seen) and accurate and cost <= seen.tokens * self.vocab

    def favours_screening(self, seen: Evidence, samples: bool) -> bool:
        error = seen.typical_error * seen.entries**0.5 / self.capacity
        accurate = error <= MOST_LOGPROB_ERROR and seen.worst_error <= MOST_ROUGH_ERROR
        cost = self.costs.rough_logit * self.vocab * (seen.tokens - seen.projected)
        cost += self.costs.correction * seen.entries * seen.tokens
        if not seen.projected:
            cost += self.costs.rounding * self.vocab
        faster = cost <= (self.costs.held_logit if samples else 1) * seen.tokens * self.vocab
        return self._is_large(seen) and self.hidden_size >= NARROWEST_SCREEN and accurate and faster
