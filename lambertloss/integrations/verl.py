"""verl: set VERL_USE_EXTERNAL_MODULES=lambertloss.integrations.verl, and importing verl registers all of this."""

from lambertloss.integrations import require_version

require_version("verl", (0, 9), (0, 10))

import functools
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial
from verl.trainer.ppo.core_algos import agg_loss, register_adv_est, register_policy_loss

from lambertloss.advantages import ESTIMATORS, regression_advantage
from lambertloss.arguments import check_choice
from lambertloss.head.logprobs import token_logprobs
from lambertloss.losses import regression_loss, sequence_log_ratio, sequence_sum

__all__ = ["linear_cross_entropy", "policy_loss", "use_fused_kernels"]


def _setting(name: str, default: str | None = None) -> float:
    # verl's typed configs take no new keys, and the estimator and the loss get different ones.
    try:
        return float(os.environ.get(name, default))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"set the environment variable {name} to a number, in the driver and the workers") from None


def _estimate(
    estimator: str, token_level_rewards: Tensor, response_mask: Tensor, index: Any, **_: Any
) -> tuple[Tensor, Tensor]:
    group_ids = torch.from_numpy(np.unique(np.asarray(index), return_inverse=True)[1]).to(response_mask.device)
    betas = {"beta": _setting("LAMBERTLOSS_BETA"), "advantage_beta": _setting("LAMBERTLOSS_ADVANTAGE_BETA", "1")}
    advantages = regression_advantage(estimator, token_level_rewards.sum(-1), group_ids=group_ids, **betas)
    by_token = advantages[:, None] * response_mask
    return by_token, by_token


for _name in ESTIMATORS:
    register_adv_est(_name.replace("-", "_"))(functools.partial(_estimate, _name))


@register_policy_loss("lambert")
def policy_loss(
    old_log_prob: Tensor,
    log_prob: Tensor,
    advantages: Tensor,
    response_mask: Tensor,
    loss_agg_mode: str = "token-mean",
    config: Any = None,
    rollout_is_weights: Tensor | None = None,
) -> tuple[Tensor, dict[str, Any]]:
    """The regression loss: a mean over the global batch's sequences, whatever `loss_agg_mode` says."""
    if rollout_is_weights is not None:
        raise ValueError(
            "the regression loss uses no importance weights; set algorithm.rollout_correction.rollout_is=null"
        )
    lengths = response_mask.sum(-1)
    log_ratio = sequence_log_ratio(log_prob, old_log_prob, mask=response_mask)
    by_sequence = sequence_sum(advantages, mask=response_mask) / lengths.clamp(min=1)
    losses = regression_loss(log_ratio, by_sequence, beta=_setting("LAMBERTLOSS_BETA"), reduction="none")
    batch = getattr(config, "global_batch_info", {})
    loss = agg_loss(losses[:, None], lengths[:, None] > 0, "seq-mean-token-sum", **batch)
    return loss, {"actor/log_ratio": log_ratio.mean().item()}


def _gathered(weight: Any, hidden: Tensor) -> Tensor:
    """verl makes an untied head an FSDP2 unit and never calls it, so this does the unit's gathering and averaging."""
    mesh = weight.device_mesh
    whole = weight.to(hidden.device).full_tensor(grad_placements=[Partial()] * mesh.ndim).to(hidden.dtype)
    if whole.requires_grad:
        whole.register_hook(lambda grad: grad / mesh.size())
    return whole


def _hold_mib() -> float:
    text = os.environ.get("LAMBERTLOSS_HOLD_MIB") or "0"
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"LAMBERTLOSS_HOLD_MIB must be a number of MiB; got {text!r}") from None


def linear_cross_entropy(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    temperature: float = 1.0,
    reduction: str = "none",
    dist_process_group: Any = None,
) -> tuple[Tensor, Tensor]:
    """Stands in for `verl.utils.kernel.linear_cross_entropy.linear_cross_entropy`: flat logprobs and entropy."""
    check_choice("reduction", reduction.lower(), ("none", "sum", "mean"))
    logprobs, entropy = token_logprobs(
        hidden.flatten(0, -2),
        _gathered(weight, hidden) if isinstance(weight, DTensor) else weight,
        labels.flatten(),
        temperature=temperature,
        gradient=os.environ.get("LAMBERTLOSS_GRADIENT") or "exact",
        logits=os.environ.get("LAMBERTLOSS_LOGITS") or "exact",
        hold_mib=_hold_mib(),
        process_group=dist_process_group,
        sum_hidden_gradient=False,  # as in verl's kernel: the backward of its sequence-parallel gather sums it
    )
    return logprobs if reduction.lower() == "none" else getattr(logprobs, reduction.lower())(), entropy


def use_fused_kernels() -> None:
    """Makes verl's models call our kernels where they would call its Triton ones."""
    from verl.utils.kernel import linear_cross_entropy as theirs

    theirs.linear_cross_entropy = linear_cross_entropy


if any(os.environ.get(f"LAMBERTLOSS_{name}") for name in ("GRADIENT", "LOGITS", "HOLD_MIB")):
    use_fused_kernels()
