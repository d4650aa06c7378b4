"""Instructions and memory sectors of the compiled kernels, counted on the emulator and scaled to a large shape.

The native back end draws the whole batch's samples, on a narrow head with a trained one's skew. The emulator then runs
the kernels that go along a token for some tokens, and those that go down a row for some rows. The pickers never see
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

from benchmarks.h100.on_meta import Mode, Shape, stage_of
from lambertloss import kernels
from lambertloss.kernels import forward_pass
from lambertloss.kernels.backward_pass import BackwardPass, Kept
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Gradients, Head, Needs, Sample, row_slots
from lambertloss.kernels.triton import configs, gathers
from lambertloss.kernels.triton.sparse_backward import hidden_gradient, row_gradients
from lambertloss.tools.device_check.comparisons import random_head

NARROW, SOME_TOKENS, SOME_ROWS = 64, 128, 2048
BOTH = Needs(hidden=True, weight=True, bias=False)


class Counts(NamedTuple):
    instructions: float
    bytes_read: float
    bytes_written: float
    longest_cycles: float  # of one program
    flops: float = 0  # at bfloat16's rate
    tile_bytes: float = 0  # that a matmul's programs take from L2
    distinct_bytes: float = math.inf  # of those read, where that is known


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
        self.stats, kept = self._forward(self.head, "native", Mode(gradient="sampled"))
        assert kept.samples is not None
        self.samples = kept.samples
        self.common_rows = int((self.samples.by_row.counts < 0).sum())
        self.counts: dict[str, Counts] = {}

    def __str__(self) -> str:
        by_token, by_row = (sample.counts.clamp(min=0).float().mean() for sample in self.samples)
        return f"A token keeps {by_token:.0f} entries, and a row {by_row:.0f}; {self.common_rows} rows are common."

    def _forward(self, head: Head, backend: str, mode: Mode) -> tuple[torch.Tensor, Kept]:
        method = Method(backend, mode.logits, mode.gradient, 2048, not mode.frozen, mode.frozen, mode.held << 60)
        with mock.patch.object(
            forward_pass, "row_slots", lambda tokens, *_: row_slots(tokens, self.shape.vocab, "triton")
        ):
            samples = blank_samples(head.hidden, head.weight, method)
        floor = self.stats[1] if len(head.weight) < self.shape.vocab else None
        forward = ForwardPass(head, method, samples, seed=1, floor=floor)
        return forward.run(), forward.kept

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

    def _add_matmul(self, stage: str, rows: float, dtype: torch.dtype = torch.bfloat16) -> None:
        with mock.patch.object(configs, "architecture", lambda device: "sm_90"):
            tile = configs.matmul_config(stage, torch.device("cpu"), dtype, light=True)
        work = self.shape.tokens * self.shape.hidden_size * rows * dtype.itemsize
        tile_bytes = work * (1 / tile["BLOCK_N"] + 1 / tile["BLOCK_V"])
        self.counts[stage] = self.counts[stage]._replace(flops=work, tile_bytes=tile_bytes)

    def count(self, mode: Mode) -> dict[str, Counts]:
        self.counts = {}
        some, is_sampled = self.head.some_tokens(slice(SOME_TOKENS)), mode.gradient == "sampled"
        with self._counting(self.shape.tokens / SOME_TOKENS):
            stats, kept = self._forward(some, "triton", mode._replace(frozen=mode.frozen or is_sampled))
            if not (is_sampled or mode.frozen):
                BackwardPass(some, "triton", stats, stats, BOTH).run(kept)
        self._add_matmul("projection", self.shape.vocab, torch.bfloat16 if mode.logits == "exact" else torch.int8)
        if "logit_gradient" in self.counts:
            self._add_matmul("logit_gradient", self.shape.vocab)
        if kept.samples is None:
            return self.counts
        if mode.logits == "screened":
            self._count_screening(self._wide(some), kept.samples.by_token)
        with self._counting(self.shape.tokens / SOME_TOKENS):
            grads = Gradients(self._wide(some).hidden.float(), None, None, token_sums=torch.zeros(SOME_TOKENS))
            hidden_gradient(self._wide(some), stats, stats, grads, kept.samples._replace(by_row=self.samples.by_row))
        self._count_rows()
        self._count_common_rows(some, stats)
        return self.counts

    def _count_screening(self, some: Head, by_token: Sample) -> None:
        with self._counting(self.shape.tokens / SOME_TOKENS):
            lines = torch.arange(SOME_TOKENS)
            gathers.dot_lists(some.hidden, some.weight, by_token.picks, lines, by_token.counts)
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
        with self._counting(factor, only="row_"):
            size = backend.chunk_size(self.head)
            with mock.patch.object(backend, "chunk_size", lambda head: size):
                samples = self._forward(shard, "triton", Mode(gradient="sampled"))[1].samples
        assert samples is not None
        wide = self._wide(shard)
        with self._counting(factor, by_row=True):
            row_gradients(wide, self.stats, self.stats, Gradients(None, wide.weight.clone(), None), samples.by_row)

    def _count_common_rows(self, some: Head, stats: torch.Tensor) -> None:
        """The epilogue of their logits, on one tile. BLAS does the rest."""
        shard = some.some_rows(torch.arange(256))
        with self._counting(self.shape.tokens / SOME_TOKENS * self.common_rows / 256):
            BackwardPass(shard, "triton", stats, stats, BOTH).run(Kept())
        self._add_matmul("logit_gradient", self.common_rows)
