"""The native back end: the C++ CPU kernels of csrc/."""

import math

import torch
from torch import Tensor

from lambertloss.kernels.interface import (
    Gradients,
    Head,
    Held,
    Rough,
    RowDraw,
    Sample,
    Samples,
    Screen,
    Terms,
    TokenDraw,
    blank_rough,
    blank_stats,
)
from lambertloss.kernels.native_library import (
    INSTRUCTION_SETS,
    CChunk,
    CGradients,
    CRowDraw,
    CTerms,
    CTokenDraw,
    address,
    c_head,
    c_held,
    c_matrix,
    c_rough,
    c_sample,
    call,
    instruction_set_for,
    instruction_sets,
    library,
)

__all__ = ["INSTRUCTION_SETS", "instruction_set_for", "instruction_sets"]

CHUNK, CHUNK_BYTES = 512, 120 << 20  # the most tokens whose logits are held, and the most that those may take
COPIED_ELEMENTS = 1 << 22


def forward(head: Head, held: Held | None = None) -> Tensor:
    stats = blank_stats(head.hidden)
    call(instruction_set_for(head), "forward", c_head(head), c_held(held), stats)
    return stats


def frozen_forward(head: Head) -> tuple[Tensor, Tensor]:
    stats = blank_stats(head.hidden)
    rest_gradient = stats.new_zeros(head.hidden.shape)
    call(instruction_set_for(head), "frozen_forward", c_head(head), stats, rest_gradient)
    return stats, rest_gradient


def tile_rows(head: Head | None) -> int:
    return library(instruction_set_for(head)).lambertloss_tile_rows()


def _c_gradients(grads: Gradients) -> CGradients:
    return CGradients(c_matrix(grads.hidden), c_matrix(grads.weight), address(grads.bias), address(grads.token_sums))


def dense_backward(
    head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, *, held: Held | None, counting: int
) -> None:
    arguments = (c_head(head), c_held(held), stats, grad_stats, _c_gradients(grads))
    call(instruction_set_for(head), "dense_backward", *arguments)


def sparse_backward(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, samples: Samples) -> None:
    arguments = (
        c_head(head),
        stats,
        grad_stats,
        c_sample(samples.by_token),
        c_sample(samples.by_row),
        _c_gradients(grads),
    )
    call(instruction_set_for(head), "sparse_backward", *arguments)


reordered = Head.some_tokens


def chunk_size(head: Head) -> int:
    return min(CHUNK, max(1, CHUNK_BYTES // (2 * len(head.weight)) // 64) * 64)


class Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.stride = math.ceil(tokens / 64) * 64
        self.levels = head.hidden.new_empty(0, dtype=torch.int16)
        self.tile_stats = head.hidden.new_empty(0, dtype=torch.float32)

    def make_room(self, head: Head, instruction_set: str) -> Tensor:
        """Returns blank `stats`."""
        self.instruction_set = instruction_set
        tile = library(instruction_set).lambertloss_tile_rows()
        tiles, stats = math.ceil(len(head.weight) / tile), blank_stats(head.hidden)
        self.levels.resize_(tiles * tile * self.stride)
        self.tile_stats.resize_(3 * tiles * self.stride)
        self.owners: list[object] = [head, stats]  # of the memory that the struct points to
        self.struct = CChunk(
            head=c_head(head),
            stride=self.stride,
            levels=address(self.levels),
            tile_stats=address(self.tile_stats),
            stats=address(stats),
        )
        return stats

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        stats = self.make_room(head, instruction_set_for(None if screen else head))
        if screen:
            self.owners.append(screen)
            self.struct.hidden = c_rough(screen.hidden)
            self.struct.weight = c_rough(screen.weight)
        call(self.instruction_set, "project", self.struct)
        return stats

    def sample_tokens(self, draw: TokenDraw, sample: Sample) -> None:
        call(self.instruction_set, "sample_tokens", self.struct, CTokenDraw(*map(address, draw)), c_sample(sample))

    def correct(self, draw: TokenDraw, sample: Sample) -> None:
        call(self.instruction_set, "correct", self.struct, CTokenDraw(*map(address, draw)), c_sample(sample))

    def sample_rows(self, draw: RowDraw, sample: Sample) -> None:
        call(self.instruction_set, "sample_rows", self.struct, CRowDraw(*map(address, draw)), c_sample(sample))


new_chunk = Chunk


def roughen(matrix: Tensor, mean: Tensor, factor: Tensor, other_mean: Tensor, is_weight: bool) -> Rough:
    rough = blank_rough(len(matrix), mean, factor, columns=0)
    threads = torch.get_num_threads()
    call(instruction_set_for(None), "measure", c_matrix(matrix), c_rough(rough), other_mean, is_weight, threads)
    return rough


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    products, threads = hidden.new_empty(picks.shape, dtype=torch.float32), torch.get_num_threads()
    operands = (c_matrix(hidden), c_matrix(weight))
    call(instruction_set_for(None), "dot_rows", *operands, picks, picks.shape[1], products, threads)
    return products


def sum_rows(out: Tensor, source: Tensor, terms: Terms) -> None:
    lists, threads = CTerms(*map(address, terms)), torch.get_num_threads()
    call(instruction_set_for(None), "sum_rows", c_matrix(out), c_matrix(source), lists, threads)
