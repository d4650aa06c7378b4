"""The native back end's part of a divergence: csrc/divergence.cpp. Its logits lie with the tokens side by side."""

import math

import torch
from torch import Tensor

from lambertloss.kernels import native
from lambertloss.kernels.divergence.interface import KINDS, Comparison, Totals
from lambertloss.kernels.interface import Head, Sample, Screen, aligned_width, blank_stats
from lambertloss.kernels.native_library import (
    CChunk,
    CComparison,
    CFullLogits,
    address,
    c_head,
    c_matrix,
    c_rough,
    c_sample,
    call,
    instruction_set_for,
    instruction_set_of,
)

MIXTURE_BYTES = 2


def new_logits(like: Tensor, tokens: int, rows: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty((rows, aligned_width(tokens)), dtype=dtype).T[:tokens]


def _c_logits(logits: Tensor | None) -> CFullLogits:
    return CFullLogits() if logits is None else CFullLogits(address(logits), logits.stride(1))


def _c_comparison(comparison: Comparison) -> CComparison:
    return CComparison(
        student=_c_logits(comparison.student),
        teacher=_c_logits(comparison.teacher),
        centres=address(comparison.centres),
        tokens=comparison.student.shape[0],
        rows=comparison.student.shape[1],
        kind=KINDS.index(comparison.formula.kind),
        teacher_share=comparison.formula.teacher_share,
        threads=torch.get_num_threads(),
    )


def write_logits(head: Head, screen: Screen | None, out: Tensor) -> Tensor:
    stats = blank_stats(head.hidden)
    operands = CChunk(head=c_head(head), stats=address(stats))
    if screen:
        operands.hidden = c_rough(screen.hidden)
        operands.weight = c_rough(screen.weight)
    call(instruction_set_for(None if screen else head), "write_logits", operands, _c_logits(out))
    return stats[1]


def compare(comparison: Comparison, weights: Tensor | None = None, mixture: CChunk | None = None) -> Tensor:
    (tokens, rows), stride = comparison.student.shape, comparison.student.stride(1)
    parts = comparison.student.new_empty((len(Totals._fields), math.ceil(rows / native.tile_rows(None)), stride))
    call(
        instruction_set_for(None), "compare", _c_comparison(comparison), _c_logits(weights), mixture or CChunk(), parts
    )
    return torch.cat([parts[:-1, :, :tokens].sum(1), parts[-1:, :, :tokens].amax(1)])


class Mixture(native.Chunk):
    def compare(self, student: Head, comparison: Comparison) -> Tensor:
        self.make_room(student, instruction_set_for(None)).zero_()
        return compare(comparison, mixture=self.struct)


new_mixture = Mixture


def write_gradient(comparison: Comparison, student: Head, means: Tensor, upstream: Tensor, out: Tensor) -> None:
    arguments = (_c_comparison(comparison), c_head(student), means, upstream, c_matrix(out.T))
    call(instruction_set_for(None), "write_gradient", *arguments)


def weigh(
    comparison: Comparison, student: Head, means: Tensor, sample: Sample, *, first: int, begins: Tensor | None
) -> None:
    arguments = (_c_comparison(comparison), c_head(student), means, c_sample(sample), begins, first)
    call(instruction_set_for(None), "weigh", *arguments)


def add_product(sums: Tensor, left: Tensor, right: Tensor) -> None:
    operands = (c_matrix(sums), c_matrix(left), c_matrix(right))
    call(instruction_set_of(left, right), "add_product", *operands, torch.get_num_threads())
