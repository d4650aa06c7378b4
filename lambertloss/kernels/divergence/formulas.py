"""One entry's share of a divergence. The native and Triton kernels follow this.

With s the student's probability, t the teacher's, and m = b t + (1 - b) s:

                value                                   pull
    reverse KL  s log(s / t) + (t - s)                  s log(s / t)
    forward KL  t log(t / s) - (t - s)                  s - t
    JSD         b t log(t / m) + (1 - b) s log(s / m)   (1 - b) s log(s / m)

The terms t - s sum to 0. With them no value is negative, each is of second order in log(s / t), and so the sum stays
precise as the student nears its teacher. The gradient by a student's logit is `pull - s * (the sum of the pulls)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lambertloss.kernels.divergence.interface import Formula
from lambertloss.kernels.torch_backend import flushed_exp


class Shares(NamedTuple):
    student: Tensor
    teacher: Tensor
    value: Tensor
    pull: Tensor


def times(mass: Tensor, values: Tensor) -> Tensor:
    """0 for no mass, even if the value is infinite."""
    return (mass * values).masked_fill_(mass == 0, 0)


def shares_of(log_s: Tensor, log_t: Tensor, formula: Formula) -> Shares:
    """From the higher of the two probabilities and the gap down to the other, so that nothing cancels or overflows."""
    ratio = (log_s - log_t).masked_fill_(log_s == log_t, 0)
    student_leads, gap = ratio > 0, -ratio.abs()
    high, drop = flushed_exp(log_s.maximum(log_t)), gap.expm1()
    low = high * flushed_exp(gap)
    s, t = torch.where(student_leads, high, low), torch.where(student_leads, low, high)
    excess = high * torch.where(student_leads, drop, -drop)  # t - s
    if formula.kind == "reverse_kl":
        pull = times(s, ratio)
        return Shares(s, t, value=pull + excess, pull=pull)
    if formula.kind == "forward_kl":
        return Shares(s, t, value=-times(t, ratio) - excess, pull=-excess)
    low_share = torch.where(student_leads, formula.teacher_share, 1 - formula.teacher_share)
    log_mixture = (low_share * drop).log1p_()  # over the higher one
    of_high, of_low = (low_share - 1) * high * log_mixture, low_share * times(low, gap - log_mixture)
    return Shares(s, t, value=of_high + of_low, pull=torch.where(student_leads, of_high, of_low))
