"""What the two samples need between one chunk and the next."""

import torch
from torch import Tensor

from lambertloss.kernels.interface import Chunk, Head, RowDraw, Sample, TokenDraw

ROOM = 1.01  # a token's threshold is this much above its mass over its slots, so that rounding cannot overfill them


def shuffled_order(counts: Tensor) -> Tensor:
    """The tokens that count, in a fixed order that makes each chunk like the whole batch; and then the others."""
    keys = counts.cumsum(0) * 0x9E3779B1 % 2**32
    return keys.masked_fill_(~counts, 2**32).argsort(stable=True)


def _list_targets(head: Head, by_row: Sample) -> Tensor:
    """Starts each row's line with the tokens whose target it is. Returns how many those are."""
    vocab = len(head.weight)
    rows, tokens = (head.targets % (vocab + 1)).sort(stable=True)  # -1 becomes V
    starts = torch.searchsorted(rows, torch.arange(vocab + 1, device=rows.device))
    # A row that needs its last slot is common, so that slot takes whatever has no place.
    last = by_row.slots - 1
    slots = torch.where(rows < vocab, torch.arange(len(rows), device=rows.device) - starts[rows], last).clamp_(max=last)
    by_row.picks.view(-1).scatter_(0, slots.add_(rows.clamp_(max=vocab - 1), alpha=by_row.slots), tokens.int())
    listed = starts.diff()
    by_row.counts.copy_(listed.clamp(max=by_row.slots))
    return listed.float()


class RowPicker:
    """The sample down the head's rows, which grows from chunk to chunk."""

    def __init__(self, head: Head, by_row: Sample, phases: Tensor, counting: Tensor) -> None:
        self.by_row = by_row
        self.phases = phases
        self.expected = _list_targets(head, by_row)
        self.masses = torch.zeros_like(self.expected)
        ends = torch.arange(1, len(head.hidden) + 1, dtype=torch.float32, device=phases.device)
        self.shares = ends.div_(counting).clamp_(max=1)

    def add(self, chunk: Chunk, places: slice, along: TokenDraw, log_rest: Tensor) -> None:
        """`places`: the chunk's, in the order of the chunks. `along`: its sample along the tokens."""
        draw = RowDraw(
            log_threshold=along.log_threshold,
            log_rest=log_rest,
            tokens=along.lines,
            share=self.shares[places][-1:],
            phases=self.phases,
            masses=self.masses,
            expected=self.expected,
        )
        chunk.sample_rows(draw, self.by_row)

    def mark_common_rows(self) -> None:
        """By the expected count, which does not depend on the row's draws."""
        if len(self.shares) > self.by_row.most_expected:
            self.by_row.counts.masked_fill_(~(self.expected <= self.by_row.most_expected), -1)
