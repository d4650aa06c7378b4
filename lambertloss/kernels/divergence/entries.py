"""The entries that a chunk's tokens keep. They correct rough logits, and foretell the shortcuts' errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels.divergence.formulas import shares_of
from lambertloss.kernels.divergence.interface import Comparison, Formula, Pair, PairBackend, Totals
from lambertloss.kernels.interface import LOG_UNIT, Backend, Head, Sample, to_logits


class Entries(NamedTuple):
    """Both are `[tokens, slots]`."""

    picks: Tensor  # int64; in an empty slot, the token's first pick again
    weights: Tensor  # 1 / chance; 0 in an empty slot

    def look_up(self, logits: Tensor) -> Tensor:
        return logits[: len(self.picks)].gather(1, self.picks)


def entries_of(sample: Sample, lines: slice) -> Entries:
    counts, slots = sample.counts[lines], sample.slots
    if not kernels.is_asynchronous(counts.device):
        slots = max(1, int(*kernels.read(counts.max())))
    is_empty = torch.arange(slots, device=counts.device) >= counts[:, None]
    picks, (log_q, log_masses) = sample.picks[lines, :slots], sample.logs[lines, :slots].unbind(2)
    firsts = picks[:, :1].masked_fill(is_empty[:, :1], 0)
    weights = ((log_masses - log_q) * LOG_UNIT).masked_fill_(is_empty, 0).exp_().masked_fill_(is_empty, 0)
    return Entries(torch.where(is_empty, firsts, picks).long(), weights)


def true_logits(backend: Backend, head: Head, entries: Entries) -> Tensor:
    """Of no use in an empty slot."""
    picks = entries.picks.int().masked_fill_(entries.weights == 0, len(head.weight))
    products = backend.dot_rows(head.hidden, head.weight, picks)
    bias = None if head.bias is None else head.bias[entries.picks]
    logits = to_logits(head, products, bias, head.inverse_temperature[:, None])
    return torch.where(entries.weights == 0, logits[:, :1], logits)


class Corrected(NamedTuple):
    comparison: Comparison  # with the true centres, and the kept entries' true logits
    value: Tensor
    means: Tensor
    rough: tuple[Tensor, Tensor]  # the kept entries' logits as they were


def correct(
    backend: Backend, pairs: PairBackend, pair: Pair, comparison: Comparison, totals: Tensor, entries: Entries
) -> Corrected:
    """A sum over all rough logits, plus (true - rough) / chance for the kept ones, estimates the true sum."""

    def laid_out(values: Tensor) -> Tensor:
        return pairs.new_logits(values, *values.shape).copy_(values)

    rough = entries.look_up(comparison.student), entries.look_up(comparison.teacher)
    true = true_logits(backend, pair.student, entries), true_logits(backend, pair.teacher, entries)
    comparison.student.scatter_(1, entries.picks, true[0])
    comparison.teacher.scatter_(1, entries.picks, true[1])
    weights = laid_out(entries.weights)
    kept_rough = pairs.compare(comparison._replace(student=laid_out(rough[0]), teacher=laid_out(rough[1])), weights)
    left = Totals(*torch.where(totals.isinf(), totals, totals - kept_rough))

    kept_true = comparison._replace(student=laid_out(true[0]), teacher=laid_out(true[1]))
    kept = Totals(*pairs.compare(kept_true, weights))
    # The floors matter only where the rough logits are far off.
    student_mass = kept.student_mass + left.student_mass.maximum(-kept.student_mass / 2)
    teacher_mass = kept.teacher_mass + left.teacher_mass.maximum(-kept.teacher_mass / 2)
    shifts = torch.stack([student_mass, teacher_mass], 1).clamp_(min=1e-30).log_()
    entropy = shifts[:, 0] + (kept.surprise + left.surprise) / student_mass

    centres = comparison.centres + shifts
    kept = Totals(*pairs.compare(kept_true._replace(centres=centres), weights))
    means = torch.stack([kept.pull + left.pull, entropy], 1)
    return Corrected(comparison._replace(centres=centres), value=kept.value + left.value, means=means, rough=rough)


def _values_and_gradients(student: Tensor, teacher: Tensor, weights: Tensor, formula: Formula) -> Tensor:
    """`[2, tokens, slots]`, as if the sample were the whole vocabulary."""
    log_s, log_t = (logits - (logits + weights.log()).logsumexp(1, keepdim=True) for logits in (student, teacher))
    shares = shares_of(log_s, log_t, formula)
    gradients = shares.pull - shares.student * (shares.pull * weights).sum(1, keepdim=True)
    return torch.stack([shares.value, gradients]).masked_fill_(weights == 0, 0)


def squared_errors(comparison: Comparison, entries: Entries, rough: tuple[Tensor, Tensor] | None) -> Tensor:
    """Summed over the entries' tokens: of the screened value and of the sampled gradient; then of the same two in eager
    bfloat16, of which only the rounding of its logits is counted."""
    weights, formula = entries.weights, comparison.formula
    student, teacher = entries.look_up(comparison.student), entries.look_up(comparison.teacher)
    true = _values_and_gradients(student, teacher, weights, formula)
    eager = _values_and_gradients(student.bfloat16().float(), teacher.bfloat16().float(), weights, formula)
    values = true[0]
    if rough is not None:
        judged = (slice(weights.shape[0]), slice(weights.shape[1]))
        values = _values_and_gradients(rough[0][judged], rough[1][judged], weights, formula)[0]
    # An entry with the chance c stands for 1 / c entries, each of which adds 1 / c - 1 times its square to a variance.
    ours = torch.stack([values - true[0], true[1]]).square_() * weights * (weights - 1)
    return torch.cat([ours, (eager - true).square_() * weights]).sum((1, 2))
