"""What a back end adds for a divergence. `formulas.py` states the maths."""

import importlib
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from lambertloss.kernels.interface import Chunk, Head, Sample, Screen
from lambertloss.kernels.traits import TRAITS

KINDS = ("reverse_kl", "forward_kl", "jsd")


class Formula(NamedTuple):
    kind: str
    teacher_share: float


class Pair(NamedTuple):
    """Two heads with the same rows, tokens and temperatures. No token has a target."""

    student: Head
    teacher: Head
    formula: Formula

    def some_tokens(self, tokens: slice | Tensor) -> "Pair":
        return Pair(self.student.some_tokens(tokens), self.teacher.some_tokens(tokens), self.formula)

    def some_rows(self, rows: slice | Tensor) -> "Pair":
        def cut(head: Head) -> Head:
            return head._replace(weight=head.weight[rows], bias=None if head.bias is None else head.bias[rows])

        return Pair(cut(self.student), cut(self.teacher), self.formula)


class Comparison(NamedTuple):
    """Both heads' float32 logits for some tokens and rows, in room from `new_logits`."""

    student: Tensor  # [N, V]
    teacher: Tensor
    centres: Tensor  # [N, 2]: each head's logsumexp over the whole vocabulary
    formula: Formula

    def some_rows(self, rows: slice) -> "Comparison":
        return self._replace(student=self.student[:, rows], teacher=self.teacher[:, rows])


class Totals(NamedTuple):
    """Over each token's rows. A back end returns them stacked."""

    student_mass: Tensor  # of s
    teacher_mass: Tensor  # of t
    value: Tensor
    pull: Tensor
    surprise: Tensor  # of -s log s
    largest: Tensor  # no sum: the largest (s + t) / 2


class Mixture(Chunk, Protocol):
    """A chunk whose logits are log((s + t) / 2), for the pickers."""

    def compare(self, student: Head, comparison: Comparison) -> Tensor:
        """Hold the mixture, and return the `Totals`."""


class PairBackend(Protocol):
    """`means` is `[N, 2]`: the pull and the surprise, over the student's mass. `student` gives only its transform."""

    MIXTURE_BYTES: int  # for a logit

    def new_logits(self, like: Tensor, tokens: int, rows: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """`[tokens, rows]`, in the back end's layout and with its padding. Its first tokens or rows serve too."""

    def write_logits(self, head: Head, screen: Screen | None, out: Tensor) -> Tensor:
        """Of reordered tokens. Returns their logsumexps."""

    def compare(self, comparison: Comparison, weights: Tensor | None = None) -> Tensor:
        """The `Totals`, in which each entry counts by its weight."""

    def new_mixture(self, head: Head, tokens: int) -> Mixture: ...

    def write_gradient(
        self, comparison: Comparison, student: Head, means: Tensor, upstream: Tensor, out: Tensor
    ) -> None:
        """By the student's products. `upstream` is `[N, 2]`: the divergence's and the entropy's."""

    def weigh(
        self, comparison: Comparison, student: Head, means: Tensor, sample: Sample, *, first: int, begins: Tensor | None
    ) -> None:
        """Replace these tokens' entries' logs by factors: see `Sample.has_factors`. The first token is `first`.

        With `begins` the sample is by row, and the entries before those are done.
        """

    def add_product(self, sums: Tensor, left: Tensor, right: Tensor) -> None:
        """Float32 `sums += left @ right`. `left` is a gradient by the products, or its transpose."""


def load_pair_backend(name: str) -> PairBackend:
    return cast(PairBackend, importlib.import_module(f"lambertloss.kernels.{TRAITS[name].pair_module}"))


def gradient_dtype(student: Head) -> torch.dtype:
    """Of the gradient by the products. Float16 has too little range for it."""
    return torch.bfloat16 if student.hidden.dtype == student.weight.dtype == torch.bfloat16 else torch.float32
