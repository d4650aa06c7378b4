"""Both operands made ready for an 8-bit matmul, and the error to expect of it.

For any means and any `s`, with one value for each column:

    h.w = ((h - mean_h) / s) . ((w - mean_w) * s) + h.mean_w + mean_h.(w - mean_w)

Only the first product is rounded. The means take out what all rows share, and `s` evens out outlier columns.
"""

import torch
from torch import Tensor

from lambertloss.kernels.interface import Backend, Head, Screen

SURVEYED_ROWS = 512  # of each operand: the identity is exact however good the means are
LONGEST_SURVEYED = 4  # times the median length: a far longer row would drag the mean away from all the others


def _survey(head: Head, tokens: Tensor, uncounted: Tensor) -> tuple[Tensor, Tensor]:
    """`[2, H]` each: both operands' means, and their spreads. A spread is relative to its average, and never near 0."""
    rows = head.weight[:: -(-len(head.weight) // SURVEYED_ROWS)]
    shape = (2, max(len(tokens), len(rows)), rows.shape[1])
    values = rows.new_full(shape, torch.nan, dtype=torch.float32)  # a row with a NaN is left out
    values[0, : len(tokens)] = head.hidden[tokens].masked_fill_(uncounted[tokens, None], torch.nan)
    values[1, : len(rows)] = rows
    lengths = torch.linalg.vector_norm(values, dim=2, keepdim=True)
    medians = torch.stack([own.nanmedian() for own in lengths])  # along a dimension, a GPU's is not deterministic
    is_usual = lengths / LONGEST_SURVEYED <= medians[:, None, None]
    values, totals = values.masked_fill_(~is_usual, 0).double(), is_usual.sum(1)
    means = values.sum(1) / totals
    spreads = (values.square_().sum(1) / totals).addcmul_(means, means, value=-1).clamp_(min=0).sqrt_()
    # Rounded coarsely, so that the order of the sums above cannot show in the results.
    both = torch.stack([means, spreads / spreads.mean(1, keepdim=True)]).bfloat16().float().nan_to_num_(0, 0, 0)
    return both[0], both[1].add_(0.01)


def prepare_screen(backend: Backend, head: Head, order: Tensor) -> Screen:
    """`order`: the tokens shuffled, with those that count first. Nothing here is of use for the others."""
    uncounted = head.targets < 0
    means, (hidden_spread, weight_spread) = _survey(head, order[:SURVEYED_ROWS], uncounted)
    hidden_mean, weight_mean = means
    smoothing = (hidden_spread / weight_spread).sqrt_()
    hidden = backend.roughen(head.hidden, hidden_mean, smoothing.reciprocal(), other_mean=weight_mean, is_weight=False)
    weight = backend.roughen(head.weight, weight_mean, smoothing, other_mean=hidden_mean, is_weight=True)
    hidden.shifts.add_((hidden_mean * weight_mean).sum(dtype=torch.float64)).masked_fill_(uncounted, 0)
    hidden.steps.masked_fill_(uncounted, 0)
    return Screen(hidden, weight)


def rough_errors(head: Head, screen: Screen) -> tuple[Tensor, Tensor]:
    """For each token, in nats: the variance of a typical rough logit, and the standard error of its worst."""
    hidden, weight = screen
    slope = head.inverse_temperature * head.logit_scale  # a softcap only lessens it
    # Each operand's rounding error is multiplied by the other operand.
    of_tokens = (torch.stack([hidden.errors, hidden.norms, hidden.drifts, hidden.norms]) * slope).square_()
    of_rows = torch.stack([weight.norms, weight.errors, weight.norms, weight.drifts]).square_()
    typical = (of_tokens[:2] * of_rows[:2].mean(1, keepdim=True)).sum(0)
    largest = of_tokens * of_rows.amax(1, keepdim=True)
    # Values that are small beside their row's largest all round towards zero. If they lie along a row of the other
    # operand, that error adds up. It counts as the 4 standard errors that it would be if it were random.
    return typical, largest[:2].sum(0).maximum(largest[2:].amax(0) / 16).sqrt_()
