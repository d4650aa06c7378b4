"""The native back end: the C++ CPU kernels of csrc/."""

import math

import torch
from torch import Tensor

from lambertloss.kernels.common_rows import new_gradients, sampled_gradients
from lambertloss.kernels.interface import (
    Gradients,
    Head,
    Needs,
    Rough,
    RowDraw,
    Sample,
    Samples,
    Screen,
    Terms,
    TokenDraw,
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


def forward(head: Head) -> Tensor:
    stats = blank_stats(head.hidden)
    call(instruction_set_for(head), "forward", c_head(head), stats)
    return stats


def _c_gradients(grads: Gradients) -> CGradients:
    return CGradients(c_matrix(grads.hidden), c_matrix(grads.weight), address(grads.bias))


def backward(head: Head, stats: Tensor, grad_stats: Tensor, samples: Samples | None, needs: Needs) -> Gradients:
    instruction_set = instruction_set_for(head)

    def fill_dense(shard: Head, grads: Gradients) -> None:
        call(instruction_set, "dense_backward", c_head(shard), stats, grad_stats, _c_gradients(grads))

    if samples is None:
        grads = new_gradients(head, needs, head.hidden.dtype)
        fill_dense(head, grads)
        return grads

    def fill_sparse(grads: Gradients) -> None:
        both = (c_sample(samples.by_token), c_sample(samples.by_row))
        call(instruction_set, "sparse_backward", c_head(head), stats, grad_stats, *both, _c_gradients(grads))

    return sampled_gradients(head, samples, needs, fill_dense, fill_sparse)


def chunk_size(head: Head) -> int:
    return min(CHUNK, max(1, CHUNK_BYTES // (2 * len(head.weight)) // 64) * 64)


class _Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.stride = math.ceil(tokens / 64) * 64
        self.levels = head.hidden.new_empty(0, dtype=torch.int16)
        self.tile_stats = head.hidden.new_empty(0, dtype=torch.float32)

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        self.instruction_set = instruction_set_for(None if screen else head)
        tile_rows = library(self.instruction_set).lambertloss_tile_rows()
        tiles, stats = math.ceil(len(head.weight) / tile_rows), blank_stats(head.hidden)
        self.levels.resize_(tiles * tile_rows * self.stride)
        self.tile_stats.resize_(3 * tiles * self.stride)
        self.owners = (head, screen, stats)  # of the memory that the struct points to
        self.struct = CChunk(
            head=c_head(head),
            stride=self.stride,
            levels=address(self.levels),
            tile_stats=address(self.tile_stats),
            stats=address(stats),
        )
        if screen:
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


new_chunk = _Chunk


def roughen(matrix: Tensor, mean: Tensor, factor: Tensor, other_mean: Tensor, is_weight: bool) -> Rough:
    steps, norms, shifts = mean.new_empty((3, len(matrix)))
    rough = Rough(mean, factor, steps, norms, shifts, integers=mean.new_empty((len(matrix), 0), dtype=torch.int8))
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
