"""Instructions and memory sectors of the compiled kernels, counted on the emulator and scaled to a large shape.

The native back end draws the whole batch's samples, on a narrow head with a trained one's skew. The emulator then runs
the kernels that go along a token for some tokens, and those that go down a row for some rows. The samplers never see
the hidden size, and a narrow matmul is all epilogue, so only the gathers have to run at the full width.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import torch
from ptxsim import Launch
from ptxsim.project import lambertloss_device

from lambertloss import kernels
from lambertloss.kernels import forward_pass as chunks
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Gradients, Head, Needs, Sample, Samples, row_slots
from lambertloss.kernels.triton import common_rows, gathers
from lambertloss.kernels.triton.sparse_backward import _hidden_gradient, _row_gradients
from lambertloss.tools.device_check.comparisons import random_head

NARROW, SOME_TOKENS, SOME_ROWS = 64, 128, 2048
BOTH = Needs(hidden=True, weight=True, bias=False)


class Shape(NamedTuple):
    tokens: int
    hidden_size: int
    vocab: int


class Counts(NamedTuple):
    instructions: float
    bytes_read: float
    bytes_written: float
    longest_cycles: float  # of one program
    flops: float = 0  # at bfloat16's rate
    distinct_bytes: float = math.inf  # of those read, where that is known


def stage_of(kernel: str, by_row: bool) -> str:
    name = kernel.removesuffix("_kernel")
    return name + (", dW" if by_row else ", dH") if name == "sum_rows" else name


def _scaled(launches: list[Launch], factor: float) -> Counts:
    return Counts(
        instructions=factor * sum(launch.counters.instructions for launch in launches),
        bytes_read=factor * 32 * sum(launch.counters.sectors_read for launch in launches),
        bytes_written=factor * 32 * sum(launch.counters.sectors_written for launch in launches),
        longest_cycles=max(max(launch.longest.warp, launch.longest.block / 4) for launch in launches),
    )


class Workload:
    def __init__(self, shape: Shape) -> None:
        torch.manual_seed(0)
        hidden, weight, targets = random_head(shape.tokens, NARROW, shape.vocab, torch.bfloat16, torch.device("cpu"))
        self.shape = shape
        self.head = Head(hidden, weight, None, targets, torch.ones(shape.tokens), 1.0, 0.0)
        self.rows = torch.arange(0, shape.vocab, max(1, shape.vocab // SOME_ROWS))[:SOME_ROWS]
        self.stats, self.samples = self._forward(self.head, "native", "sampled", "exact")
        self.common = common_rows.CommonRows(self.samples.by_row.counts)
        self.counts: dict[str, Counts] = {}

    def __str__(self) -> str:
        by_token, by_row = (sample.counts.clamp(min=0).float().mean() for sample in self.samples)
        return f"A token keeps {by_token:.0f} entries, and a row {by_row:.0f}; {self.common.live} rows are common."

    def _forward(
        self, head: Head, backend: str, gradient: str, logits: str, trains_head: bool = True
    ) -> tuple[torch.Tensor, Samples]:
        method = Method(backend, logits, gradient, capacity=2048, trains_head=trains_head)
        with mock.patch.object(chunks, "row_slots", lambda tokens, *_: row_slots(tokens, self.shape.vocab, "triton")):
            samples = blank_samples(head.hidden, head.weight, method)
        floor = self.stats[1] if len(head.weight) < self.shape.vocab else None
        return ForwardPass(head, method, samples, seed=torch.tensor([1]), floor=floor).run(), samples

    def _wide(self, head: Head) -> Head:
        def zeros(rows: int) -> torch.Tensor:
            return torch.zeros(rows, self.shape.hidden_size, dtype=torch.bfloat16)

        return head._replace(hidden=zeros(len(head.hidden)), weight=zeros(len(head.weight)))

    @contextlib.contextmanager
    def _counting(self, factor: float, only: str = "", by_row: bool = False) -> Iterator[None]:
        with lambertloss_device(90) as gpu:
            yield
        for kernel in dict.fromkeys(launch.kernel for launch in gpu.launches if only in launch.kernel):
            own = [launch for launch in gpu.launches if launch.kernel == kernel]
            self.counts[stage_of(kernel, by_row)] = _scaled(own, factor)

    def _add_flops(self, stage: str, rows: float) -> None:
        flops = 2 * self.shape.tokens * self.shape.hidden_size * rows
        self.counts[stage] = self.counts[stage]._replace(flops=flops)

    def count(self, gradient: str, logits: str) -> dict[str, Counts]:
        self.counts = {}
        some = self.head.some_tokens(slice(SOME_TOKENS))
        with self._counting(self.shape.tokens / SOME_TOKENS):
            stats, samples = self._forward(some, "triton", gradient, logits, trains_head=False)
            if gradient == "exact":
                kernels.load_backend("triton").backward(some, stats, stats, None, BOTH)
        self._add_flops("projection", self.shape.vocab / (1 if logits == "exact" else 2))
        if gradient == "exact":
            self._add_flops("logit_gradient", self.shape.vocab)
            return self.counts
        if logits == "screened":
            self._count_screening(self._wide(some), samples.by_token)
        with self._counting(self.shape.tokens / SOME_TOKENS):
            _hidden_gradient(self._wide(some), stats, stats, samples.by_token, self.common.is_common, base=None)
        self._count_rows()
        self._count_common_rows(some, stats)
        return self.counts

    def _count_screening(self, some: Head, by_token: Sample) -> None:
        with self._counting(self.shape.tokens / SOME_TOKENS):
            lines = torch.arange(SOME_TOKENS)
            gathers.dot_lists(some.hidden, some.weight, by_token.picks, lines, by_token.counts)
            gathers.dot_rows(some.hidden, some.weight, some.targets.int()[:, None])
        size = kernels.load_backend("triton").chunk_size(self.head)
        picks, _, counts = (part[:size] for part in self.samples.by_token)
        rows = len(picks[torch.arange(picks.shape[1]) < counts[:, None]].unique()) + 3 * size  # of one chunk
        distinct_bytes = rows * 2 * self.shape.hidden_size * self.shape.tokens / size
        self.counts["dot_rows"] = self.counts["dot_rows"]._replace(distinct_bytes=distinct_bytes)
        with self._counting((self.shape.tokens + self.shape.vocab) / SOME_TOKENS):
            ones = torch.ones(self.shape.hidden_size)
            kernels.load_backend("triton").roughen(some.hidden, ones, ones, ones, is_weight=False)

    def _count_rows(self) -> None:
        backend, shard = kernels.load_backend("triton"), self.head.some_rows(self.rows)
        factor = self.shape.vocab / len(self.rows)
        with self._counting(factor, only="row_sampler"):
            size = backend.chunk_size(self.head)
            with mock.patch.object(backend, "chunk_size", lambda head: size):
                by_row = self._forward(shard, "triton", "sampled", "exact")[1].by_row
        by_row = by_row._replace(counts=by_row.counts.masked_fill(self.common.is_common[self.rows], 0).clamp(min=0))
        with self._counting(factor, by_row=True):
            _row_gradients(self._wide(shard), self.stats, self.stats, by_row, BOTH)

    def _count_common_rows(self, some: Head, stats: torch.Tensor) -> None:
        """On one tile of them. Their main loops are charged as epilogues too, which is a little too much."""
        rows, tile = int(self.common.live), common_rows.TILE
        shard = self._wide(some.some_rows(torch.arange(tile)))
        with self._counting(self.shape.tokens / SOME_TOKENS * rows / tile):
            grads = Gradients(hidden=shard.hidden.float(), weight=shard.weight.clone(), bias=None)
            common_rows.CommonRows(torch.full((tile,), -1)).fill(grads, shard, stats, stats)
        del self.counts["copy_rows"]  # a few rows, once
        self._add_flops("logit_gradient", rows)
        self._add_flops("common_product", 2 * rows)
