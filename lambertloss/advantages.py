"""Group-relative advantages.

Rewards are `[..., G]`, a group along the last dimension, or flat `[N]` with `group_ids` `[N]` for ragged groups.
The arithmetic is float64; results are float32, or float64 for float64 rewards.
"""

import torch
from torch import Tensor

from lambertloss.arguments import INDEX_DTYPES, check_positive, check_tensor
from lambertloss.kernels.ops import checked


class _Groups:
    """Checked rewards, and reductions whose results broadcast against them."""

    def __init__(self, rewards: Tensor, group_ids: Tensor | None = None, name: str = "rewards") -> None:
        check_tensor(name, rewards)
        if rewards.ndim == 0 or (group_ids is None and rewards.shape[-1] == 0):
            raise ValueError(f"{name} must have shape [..., G] with G >= 1; got {tuple(rewards.shape)}")
        self.dtype = torch.promote_types(rewards.dtype, torch.float32)
        wide = rewards.detach().to(torch.float32 if rewards.device.type == "mps" else torch.float64)
        self.rewards = checked(wide, wide.isfinite(), f"{name} must be finite (give failed samples a number)")
        self.members = None
        if group_ids is not None:
            if rewards.ndim != 1:
                raise ValueError(f"with group_ids, {name} must be flat [N]; got {tuple(rewards.shape)}")
            meaning = "one id a reward"
            check_tensor(
                "group_ids", group_ids, dtypes=INDEX_DTYPES, shape=rewards.shape, meaning=meaning, device=rewards.device
            )
            self.members = group_ids.unique(return_inverse=True)[1]

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        if self.members is None:
            return getattr(values, how)(-1, keepdim=True)
        return torch.zeros_like(values).scatter_reduce(0, self.members, values, how, include_self=False)[self.members]

    def mean(self, values: Tensor) -> Tensor:
        return self._reduce(values, "mean")

    def centred(self) -> Tensor:
        # Through the maximum, so that equal rewards give exactly 0.
        gaps = self.rewards - self._reduce(self.rewards, "amax")
        return gaps - self.mean(gaps)

    def soft_value(self, beta: float) -> Tensor:
        """beta * log(mean(exp(r / beta))), precise for tiny and for huge beta."""
        best = self._reduce(self.rewards, "amax")
        return best + beta * self.mean(((self.rewards - best) / beta).expm1()).log1p()


def lambert_advantage(rewards: Tensor, *, beta: float, group_ids: Tensor | None = None) -> Tensor:
    """`r - mean(r) + beta`. A group of equal rewards gets beta, not 0, and is meant to be trained on."""
    check_positive("beta", beta)
    groups = _Groups(rewards, group_ids)
    return (groups.centred() + beta).to(groups.dtype)


def oapl_advantage(rewards: Tensor, *, beta: float, group_ids: Tensor | None = None) -> Tensor:
    """`r - beta * log(mean(exp(r / beta)))`. Nominal OAPL passes the loss's beta, decoupled OAPL a larger one."""
    check_positive("beta", beta)
    groups = _Groups(rewards, group_ids)
    return (groups.rewards - groups.soft_value(beta)).to(groups.dtype)


def centered_advantage(rewards: Tensor, *, group_ids: Tensor | None = None) -> Tensor:
    """`r - mean(r)`."""
    groups = _Groups(rewards, group_ids)
    return groups.centred().to(groups.dtype)


def grpo_advantage(rewards: Tensor, *, group_ids: Tensor | None = None) -> Tensor:
    """`(r - mean(r)) / std(r)`, with the population standard deviation; 0 for a group of equal rewards."""
    groups = _Groups(rewards, group_ids)
    centred = groups.centred()
    spread = groups.mean(centred.square()).sqrt()
    return torch.where(spread > 0, centred / spread, 0).to(groups.dtype)


def exponential_weights(rewards: Tensor, *, eta: float, group_ids: Tensor | None = None) -> Tensor:
    """`exp((r - mean(r)) / eta)`, the weights of weighted maximum likelihood."""
    check_positive("eta", eta)
    groups = _Groups(rewards, group_ids)
    weights = (groups.centred() / eta).exp().to(groups.dtype)
    return checked(weights, weights.isfinite(), "exp((r - mean(r)) / eta) overflows: raise eta")


def astar_po_advantage(rewards: Tensor, reference_rewards: Tensor, *, beta: float) -> Tensor:
    """`r - V*`, with A*-PO's value `beta * log(mean(exp(r_ref / beta)))` from separate samples `[..., M]`."""
    check_positive("beta", beta)
    groups, reference = _Groups(rewards), _Groups(reference_rewards, name="reference_rewards")
    shape = (*rewards.shape[:-1], reference_rewards.shape[-1])
    check_tensor("reference_rewards", reference_rewards, shape=shape, meaning="a row a prompt", device=rewards.device)
    return (groups.rewards - reference.soft_value(beta)).to(groups.dtype)


ESTIMATORS = ("lambert", "oapl", "oapl-decoupled", "centered")


def regression_advantage(
    estimator: str, rewards: Tensor, *, beta: float, advantage_beta: float = 1.0, group_ids: Tensor | None = None
) -> Tensor:
    """One of the regression loss's advantages, by name. Only "oapl-decoupled" uses `advantage_beta`."""
    match estimator:
        case "lambert":
            return lambert_advantage(rewards, beta=beta, group_ids=group_ids)
        case "oapl":
            return oapl_advantage(rewards, beta=beta, group_ids=group_ids)
        case "oapl-decoupled":
            return oapl_advantage(rewards, beta=advantage_beta, group_ids=group_ids)
        case "centered":
            return centered_advantage(rewards, group_ids=group_ids)
    raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}; got {estimator!r}")
