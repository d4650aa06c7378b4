"""The insides of `fuse_head` that releases offered, or that their pickled models name."""

import functools
from typing import Any

import torch
from torch import Tensor

from lambertloss.fusing.head_call import conclude, observed_transform
from lambertloss.fusing.head_run import HeadRequest, HeadRun
from lambertloss.fusing.probe import Transform


class HeadCall(HeadRun):
    def __init__(self, model: Any, transform: Transform, targets: Tensor | None, options: dict[str, Any]) -> None:
        super().__init__(model, HeadRequest(targets, options, transform=transform))
        self.transform = transform

    def check(self, logits: Any) -> Transform:
        return observed_transform(self, logits)

    def result(self, logits: Any, targets: Tensor | None = None) -> tuple[Tensor, ...]:
        result = conclude(self, logits, other_targets=targets)
        self.transform = result.transform
        return result.scores


class Tie(torch.autograd.Function):
    """`value`, with a backward pass that sends zeros through `anchor`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, anchor: Tensor) -> Tensor:
        ctx.zeros = functools.partial(torch.zeros, anchor.shape, dtype=anchor.dtype, device=anchor.device)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, ctx.zeros()


def take_over(model: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A pickled model has this as a pre-hook. Its work is now done by `take_over_trainer`, so calls pass unchanged."""
    return args, kwargs
