"""prime-rl: a custom loss for its `import_path` hook, which calls it once for each sequence."""

from typing import Any

from lambertloss.losses import regression_loss, sequence_log_ratio, sequence_sum


def lambert_loss(inputs: Any, beta: float, shift: bool = True) -> Any:
    """The regression loss. `shift` adds beta to prime-rl's `r - mean(r)`, which makes it the Lambert advantage."""
    try:
        from prime_rl.trainer.rl.loss import LossOutputs
    except ImportError as error:
        raise ImportError("this adapter needs a prime-rl with prime_rl.trainer.rl.loss.LossOutputs") from error
    mask = inputs.loss_mask[None]
    log_ratio = sequence_log_ratio(inputs.trainer_logprobs[None], inputs.inference_logprobs[None], mask=mask)
    advantage = sequence_sum(inputs.advantages[None], mask=mask) / mask.sum().clamp(min=1) + beta * shift
    loss = regression_loss(log_ratio, advantage, beta=beta) * mask.any()
    return LossOutputs(loss=loss, metrics={"log_ratio": log_ratio.detach().squeeze(0)})
