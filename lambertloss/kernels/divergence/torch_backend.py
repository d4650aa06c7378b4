"""The torch back end's part of a divergence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lambertloss.kernels import torch_backend
from lambertloss.kernels.divergence.formulas import shares_of, times
from lambertloss.kernels.divergence.interface import Comparison, Formula
from lambertloss.kernels.interface import LOG_UNIT, Head, Sample, Screen, blank_stats, slope_at, to_logits

MIXTURE_BYTES = 4


def _slabs(logits: Tensor) -> Iterator[slice]:
    step = max(1, torch_backend.ENTRIES_PER_BLOCK // 4 // len(logits))
    return (slice(start, start + step) for start in range(0, logits.shape[1], step))


def new_logits(like: Tensor, tokens: int, rows: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty((tokens, rows), dtype=dtype)


def write_logits(head: Head, screen: Screen | None, out: Tensor) -> Tensor:
    hidden, logsumexps = head.hidden.float(), []
    for start in range(0, len(head.weight), torch_backend.VOCAB_PER_BLOCK):
        slab = slice(start, start + torch_backend.VOCAB_PER_BLOCK)
        bias = None if head.bias is None else head.bias[slab]
        out[:, slab] = logits = to_logits(
            head, hidden @ head.weight[slab].float().T, bias, head.inverse_temperature[:, None]
        )
        logsumexps.append(logits.logsumexp(1))
    return torch.stack(logsumexps).logsumexp(0)


def compare(comparison: Comparison, weights: Tensor | None = None, mixture: Tensor | None = None) -> Tensor:
    parts, (student_centres, teacher_centres) = [], comparison.centres.split(1, 1)
    for slab in _slabs(comparison.student):
        log_s = comparison.student[:, slab] - student_centres
        shares = shares_of(log_s, comparison.teacher[:, slab] - teacher_centres, comparison.formula)
        terms, mean = torch.stack([*shares, -times(shares.student, log_s)]), (shares.student + shares.teacher) / 2
        if weights is not None:
            terms *= weights[:, slab]
        if mixture is not None:
            mixture[:, slab] = mean.log()
        parts.append(torch.cat([terms.sum(2), mean.amax(1)[None]]))
    stacked = torch.stack(parts, 1)
    return torch.cat([stacked[:-1].sum(1), stacked[-1:].amax(1)])


class Mixture(torch_backend.Chunk):
    def compare(self, student: Head, comparison: Comparison) -> Tensor:
        self.head, self.logits = student, self.room[: len(student.hidden)]
        self.stats = blank_stats(student.hidden).zero_()
        return compare(comparison, mixture=self.logits)


new_mixture = Mixture


def _factors(student: Tensor, teacher: Tensor, by_token: Tensor, head: Head, formula: Formula) -> tuple[Tensor, Tensor]:
    """The divergence's gradient and the entropy's. `_by_token` makes what broadcasts to the logits."""
    student_centre, teacher_centre, mean_pull, mean_surprise, inverse_temperature = by_token
    log_s, slope = student - student_centre, slope_at(head, student, inverse_temperature)
    shares = shares_of(log_s, teacher - teacher_centre, formula)
    return slope * (shares.pull - shares.student * mean_pull), -slope * times(shares.student, log_s + mean_surprise)


def _by_token(comparison: Comparison, student: Head, means: Tensor) -> Tensor:
    return torch.cat([comparison.centres.T, means.T, student.inverse_temperature[None]])


def write_gradient(comparison: Comparison, student: Head, means: Tensor, upstream: Tensor, out: Tensor) -> None:
    by_token = _by_token(comparison, student, means)[:, :, None]
    for slab in _slabs(out):
        some = comparison.some_rows(slab)
        of_divergence, of_entropy = _factors(some.student, some.teacher, by_token, student, comparison.formula)
        out[:, slab] = of_divergence * upstream[:, :1] + of_entropy * upstream[:, 1:]


def weigh(
    comparison: Comparison, student: Head, means: Tensor, sample: Sample, *, first: int, begins: Tensor | None
) -> None:
    places, own = torch.arange(sample.slots, device=means.device), slice(first, first + len(means))
    if begins is None:
        tokens, slots = (places < sample.counts[own, None]).nonzero(as_tuple=True)
        lines = tokens + first
        rows = sample.picks[lines, slots]
    else:
        rows, slots = ((places >= begins[:, None]) & (places < sample.counts[:, None])).nonzero(as_tuple=True)
        lines, tokens = rows, sample.picks[rows, slots] - first
    log_q, log_masses = (sample.logs[lines, slots] * LOG_UNIT).unbind(1)
    logits, by_token = (
        (comparison.student[tokens, rows], comparison.teacher[tokens, rows]),
        _by_token(comparison, student, means),
    )
    factors = torch.stack(_factors(*logits, by_token[:, tokens], student, comparison.formula), 1)
    sample.logs.view(torch.bfloat16)[lines, slots] = (factors * (log_masses - log_q).exp()[:, None]).bfloat16()


def add_product(sums: Tensor, left: Tensor, right: Tensor) -> None:
    sums.addmm_(left.float(), right.float())
