"""What `gradient="auto"` and `logits="auto"` choose: the faster way, wherever it is accurate."""

import math
from collections import Counter
from typing import NamedTuple

from lambertloss.kernels import native
from lambertloss.kernels.interface import ROW_ENTRIES, Head
from lambertloss.kernels.traits import TRAITS

FEWEST_TOKENS, SMALLEST_VOCABULARY, NARROWEST_SCREEN = 64, 4096, 128
MOST_GRADIENT_ERROR = 0.0125  # a little under what bfloat16 logits cost eager PyTorch on a real head
MOST_LOGPROB_ERROR = 1.5e-3  # in nats, by an estimate that is about twice too high on real heads
MOST_ROUGH_ERROR = 0.75  # of a token and any row: a logit that is badly underestimated is never looked at again


class Costs(NamedTuple):
    """In logits of one exact matmul. The last three do not grow with the hidden size, and are in its multiply-adds."""

    token_entry: float
    row_entry: float
    held_logit: float = 1  # an exact one that is also sampled
    rough_logit: float = math.inf  # sampled too; infinite with no 8-bit matmul
    correction: float = 0  # for a kept entry
    rounding: float = 0  # for a row of the head
    picking: float = 0  # for a logit, along its token; down its row takes twice that
    rescaling: float = 0  # for a rough logit
    launching: float = 0  # the host's time for either shortcut


# Those of "vectors" and "amx" are measured, those of "gpu" modelled, and the rest estimated from the hardware's rates.
COSTS = {
    "vectors": Costs(token_entry=36, row_entry=9, held_logit=1.05, rough_logit=0.6, correction=12, rounding=24),
    "avx512bf16": Costs(token_entry=48, row_entry=9, held_logit=1.1, rough_logit=0.6, correction=24, rounding=48),
    "amx": Costs(token_entry=80, row_entry=15, held_logit=1.4, rough_logit=1, correction=65, rounding=125),
    "gpu": Costs(
        token_entry=160,
        row_entry=148,
        rough_logit=0.53,
        correction=160,
        rounding=1000,
        picking=150,
        rescaling=310,
        launching=3e11,
    ),
    "portable": Costs(token_entry=36, row_entry=9),
    "torch": Costs(token_entry=192, row_entry=48),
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
    name = TRAITS[backend].costs or native.instruction_set_for(head)
    is_interpreted = name == "gpu" and head.hidden.device.type == "cpu"
    return COSTS["vectors" if is_interpreted or name not in COSTS else name]


class Evidence(NamedTuple):
    """What is known of a call so far. The defaults are the best case."""

    tokens: float  # that count
    entries: float = 0  # that a token keeps, on average
    projected: float = 0  # tokens whose rough logits are there already
    unfit: float = 0  # tokens that must have exact logits
    typical_error: float = 0  # of the others' rough logits


class Rule(NamedTuple):
    costs: Costs
    vocab: int
    hidden_size: int
    capacity: int
    trains_head: bool
    is_frozen: bool = False
    held_tokens: int = 0
    teacher_matmuls: float = 0  # what a teacher's logits cost, where the backward pass computes them again

    def _is_large(self, seen: Evidence) -> bool:
        return seen.tokens >= FEWEST_TOKENS and self.vocab >= SMALLEST_VOCABULARY

    def _spared(self, seen: Evidence) -> float:
        """The tokens for which an exact pass need not compute the logits again."""
        return seen.tokens if self.is_frozen else min(seen.tokens, self.held_tokens)

    def favours_sampling(self, seen: Evidence) -> bool:
        return seen.entries**0.5 / self.capacity <= MOST_GRADIENT_ERROR and self.sampling_pays(seen)

    def sampling_pays(self, seen: Evidence) -> bool:
        costs, logits = self.costs, seen.tokens * self.vocab
        cost = costs.token_entry * seen.entries * seen.tokens + (costs.held_logit - 1) * logits
        cost += (costs.picking * logits * (3 if self.trains_head else 1) + costs.launching) / self.hidden_size
        if self.trains_head:
            cost += costs.row_entry * ROW_ENTRIES * self.vocab
        exact = (3 if self.trains_head else 2) * logits - self._spared(seen) * self.vocab
        exact += self.teacher_matmuls * (logits - self._spared(seen) * self.vocab)
        return self._is_large(seen) and cost <= exact

    def favours_screening(self, seen: Evidence, samples: bool) -> bool:
        accurate = seen.typical_error * seen.entries**0.5 / self.capacity <= MOST_LOGPROB_ERROR
        return accurate and self.screening_pays(seen, samples)

    def screening_pays(self, seen: Evidence, samples: bool) -> bool:
        costs, rough, logits = self.costs, seen.tokens - seen.unfit, seen.tokens * self.vocab
        cost = (costs.rough_logit + costs.rescaling / self.hidden_size) * self.vocab * (rough - seen.projected)
        cost += costs.correction * seen.entries * rough
        if seen.unfit:
            cost += costs.held_logit * self.vocab * max(seen.unfit, FEWEST_TOKENS)
        if not seen.projected:
            cost += costs.rounding * self.vocab + costs.launching / self.hidden_size
        if not samples:  # it needs a picker of its own, and leaves no logits for the backward pass
            cost += costs.picking * logits / self.hidden_size + self._spared(seen) * self.vocab
        faster = cost <= (costs.held_logit if samples else 1) * logits
        return self._is_large(seen) and self.hidden_size >= NARROWEST_SCREEN and rough > 0 and faster
