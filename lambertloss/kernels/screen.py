"""Both operands made ready for an 8-bit matmul, and the error to expect of it.

For any means and any `s`, with one value for each column:

    h.w = ((h - mean_h) / s) . ((w - mean_w) * s) + h.mean_w + mean_h.(w - mean_w)

Only the first product is rounded. The means take out what all rows share, and `s` evens out outlier columns.
"""

import torch
from torch import Tensor

from lambertloss.kernels.interface import Backend, Head, Screen

SURVEYED_ROWS = 512  # of each operand: the identity is exact however good the means are


def _mean_and_spread(rows: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """By column. The spread is relative to its average, and never near 0."""
    values = rows.double().nan_to_num_(0, 0, 0).mul_(counts[:, None])
    total = counts.sum().clamp(min=1)
    mean = values.sum(0) / total
    spread = (values.square_().sum(0) / total - mean.square()).clamp_(min=0).sqrt_()
    spread = (spread / spread.mean()).nan_to_num_(0) + 0.01
    # Rounded coarsely, so that the order of the sums above cannot show in the results.
    return mean.bfloat16().float(), spread.bfloat16().float()


def prepare_screen(backend: Backend, head: Head, order: Tensor) -> Screen:
    """`order`: the tokens shuffled, with those that count first."""
    tokens, counts = order[:SURVEYED_ROWS], head.targets >= 0
    rows = head.weight[:: max(1, len(head.weight) // SURVEYED_ROWS)]
    hidden_mean, hidden_spread = _mean_and_spread(head.hidden[tokens], counts[tokens])
    weight_mean, weight_spread = _mean_and_spread(rows, counts.new_ones(len(rows)))
    smoothing = (hidden_spread / weight_spread).sqrt()
    hidden = backend.roughen(head.hidden, hidden_mean, 1 / smoothing, other_mean=weight_mean, is_weight=False)
    weight = backend.roughen(head.weight, weight_mean, smoothing, other_mean=hidden_mean, is_weight=True)
    hidden = hidden._replace(
        steps=torch.where(counts, hidden.steps, 0),
        norms=torch.where(counts, hidden.norms, 0),
        shifts=torch.where(counts, hidden.shifts + (hidden_mean.double() * weight_mean).sum().float(), 0),
    )
    return Screen(hidden, weight)


def rough_errors(head: Head, screen: Screen) -> Tensor:
    """The standard error of a rough logit, in nats: its root mean square, and that of the worst token and row."""
    hidden, weight = screen
    slope = head.inverse_temperature * head.logit_scale  # a softcap only lessens it
    # Rounding to a step has the variance step^2 / 12, and each such error is multiplied by the other operand.
    of_hidden, of_weight = (slope * hidden.steps).square() / 12, (slope * hidden.norms).square() / 12
    norms, steps = weight.norms.square(), weight.steps.square()
    typical = (of_hidden.sum() * norms.mean() + of_weight.sum() * steps.mean()) / (head.targets >= 0).sum()
    worst = (of_hidden * norms.max() + of_weight * steps.max()).max()
    return torch.stack([typical, worst]).sqrt()
