"""prime-rl: a custom loss for its `import_path` hook, which calls it once for each sequence."""

from typing import Any

import torch
from torch import Tensor

from lambertloss.losses import regression_loss, sequence_log_ratio, sequence_sum

__all__ = ["lambert_loss"]


def lambert_loss(inputs: Any, beta: float, shift: bool = True) -> Any:
    """The regression loss. `shift` adds beta to prime-rl's `r - mean(r)`, which makes it the Lambert advantage."""
    try:
        from prime_rl.trainer.rl.loss import LossOutputs
    except ImportError as error:
        raise ImportError("this adapter needs a prime-rl with prime_rl.trainer.rl.loss.LossOutputs") from error
    weights = getattr(inputs, "loss_weights", None)
    mask = (inputs.loss_mask if weights is None else inputs.loss_mask.bool() & (weights != 0))[None]

    def mean(values: Tensor) -> Tensor:
        return sequence_sum(values[None], mask=mask) / mask.sum().clamp(min=1)

    logprobs, scale = inputs.trainer_logprobs, mask.any()
    if weights is not None:
        # The loss is scaled by the mean weight, and each token's gradient by its own.
        scale = mean(weights.float())[0]
        logprobs = logprobs.detach() + (logprobs - logprobs.detach()) * torch.where(mask[0], weights / scale, 0)
    log_ratio = sequence_log_ratio(logprobs[None], inputs.inference_logprobs[None], mask=mask)
    loss = regression_loss(log_ratio, mean(inputs.advantages) + beta * shift, beta=beta) * scale
    return LossOutputs(loss=loss, metrics={"log_ratio": log_ratio.detach().squeeze(0)})
