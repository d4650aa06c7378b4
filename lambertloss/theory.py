"""The policy that the regression loss aims at, in float64. Needs SciPy.

With rho = pi / pi_old, a stationary point satisfies `log rho + tau * rho = A / beta`, and the multiplier tau
makes pi sum to 1. Everything is computed from A / beta itself, so exp(A / beta) may overflow.
"""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss.advantages import regression_advantage
from lambertloss.arguments import check_positive

__all__ = ["TargetPolicy", "lambert_mass", "log_z_exp", "population_advantage", "target_policy", "z_exp"]

_BOUNDARY = 1e-12  # |log Z_exp| within rounding of 0
_MOST_COMPOSITIONS = 1_000_000


class TargetPolicy(NamedTuple):
    probs: Tensor | None
    tau: float | None
    regime: str  # "pessimistic", "exponential", "unstable" or "no-solution"


def _scipy() -> Any:
    try:
        import scipy.optimize
        import scipy.special
    except ImportError as error:
        raise ImportError("lambertloss.theory needs SciPy: pip install scipy") from error
    return scipy


def _distribution(probs: Any, values: Any, names: tuple[str, str]) -> tuple[Tensor, Tensor]:
    probs, values = (torch.as_tensor(given, dtype=torch.float64).detach().cpu() for given in (probs, values))
    if probs.ndim != 1 or probs.shape != values.shape:
        shapes = f"{tuple(probs.shape)} and {tuple(values.shape)}"
        raise ValueError(f"{names[0]} and {names[1]} must be 1-D and equally long; got {shapes}")
    if not ((probs >= 0).all() and abs(probs.sum() - 1) < 1e-4):
        raise ValueError(f"{names[0]} must be non-negative and sum to 1; they sum to {probs.sum().item()}")
    if not values.isfinite().all():
        raise ValueError(f"{names[1]} must be finite")
    return probs / probs.sum(), values


def _scores(old_probs: Any, advantages: Any, beta: float) -> tuple[Tensor, Tensor]:
    """pi_old and A / beta. An outcome that pi_old never draws gets -inf, and so no say."""
    check_positive("beta", beta)
    probs, advantages = _distribution(old_probs, advantages, ("old_probs", "advantages"))
    return probs, torch.where(probs > 0, advantages / beta, -math.inf)


def _ratio(scores: Tensor, sign: int, log_size: float) -> Tensor:
    """rho = W0(tau exp(score)) / tau, for tau = sign * exp(log_size)."""
    special, shifted = _scipy().special, scores + log_size
    if sign > 0:
        w = torch.from_numpy(special.wrightomega(shifted.numpy()).real)
    else:
        w = torch.from_numpy(special.lambertw(-shifted.exp().numpy()).real)
        w = torch.where((shifted >= -1) | w.isnan(), -1.0, w)  # the branch point, where SciPy gives NaN
    # The two forms are equal; the first cancels for large w, the second underflows for small.
    return torch.where(w < 1, (scores - w).exp(), (w.log() - log_size).exp())


def log_z_exp(old_probs: Any, advantages: Any, *, beta: float) -> float:
    """log Z_exp, which has the sign of tau."""
    probs, scores = _scores(old_probs, advantages, beta)
    return (probs.log() + scores).logsumexp(0).item()


def z_exp(old_probs: Any, advantages: Any, *, beta: float) -> float:
    """The mean of exp(A / beta) under pi_old; inf where that overflows."""
    return torch.tensor(log_z_exp(old_probs, advantages, beta=beta), dtype=torch.float64).exp().item()


def lambert_mass(old_probs: Any, advantages: Any, tau: float, *, beta: float) -> float:
    """M(tau), the mean of W0(tau exp(A / beta)) / tau under pi_old; NaN where W0 is not real."""
    if tau == 0:
        return z_exp(old_probs, advantages, beta=beta)
    probs, scores = _scores(old_probs, advantages, beta)
    if tau < 0 and scores.max() + math.log(-tau) > -1 + _BOUNDARY:
        return math.nan
    return (probs @ _ratio(scores, 1 if tau > 0 else -1, math.log(abs(tau)))).item()


def target_policy(old_probs: Any, advantages: Any, *, beta: float) -> TargetPolicy:
    """The stationary policy on the principal branch, for 1-D `old_probs` and `advantages`."""
    probs, scores = _scores(old_probs, advantages, beta)
    log_z = log_z_exp(old_probs, advantages, beta=beta)
    if abs(log_z) <= _BOUNDARY:
        return TargetPolicy((probs.log() + scores).softmax(0), 0.0, "exponential")
    sign, top = (1 if log_z > 0 else -1), scores.max().item()

    def excess(log_size: float) -> float:
        return min((probs @ _ratio(scores, sign, log_size)).item(), 1e300) - 1

    # At tau > max(score), every rho is below 1. Below tau = -exp(-1 - max(score)), W0 is not real.
    high = math.log(top + 1) if sign > 0 else -1 - top
    if sign < 0 and (top < -1 or excess(high) < -_BOUNDARY):  # rho is at most exp(1 + top)
        return TargetPolicy(None, None, "no-solution")
    if sign * excess(high) >= 0:
        log_size = high
    else:
        low = high - 1
        while sign * excess(low) <= 0:
            low -= high - low
        log_size = _scipy().optimize.brentq(excess, low, high, xtol=1e-15, maxiter=500)
    target = probs * _ratio(scores, sign, log_size)
    return TargetPolicy(target / target.sum(), sign * math.exp(log_size), "pessimistic" if sign > 0 else "unstable")


def population_advantage(
    rewards: Any, probs: Any, *, estimator: str, group_size: int, beta: float, advantage_beta: float = 1.0
) -> Tensor:
    """The exact expected advantage of a sample with each reward, when its group's others are drawn from `probs`.

    `estimator` is "lambert", "oapl", "oapl-decoupled" or "centered".
    """
    probs, rewards = _distribution(probs, rewards, ("probs", "rewards"))
    if group_size < 1:
        raise ValueError(f"group_size must be at least 1; got {group_size}")
    levels, level_of = rewards.unique(return_inverse=True)
    chances = torch.zeros_like(levels).index_add_(0, level_of, probs)
    if math.comb(len(levels) + group_size - 2, group_size - 1) > _MOST_COMPOSITIONS:
        raise ValueError(f"{len(levels)} distinct rewards make too many groups of {group_size}; round the rewards")
    others = torch.tensor(
        list(itertools.combinations_with_replacement(range(len(levels)), group_size - 1)), dtype=torch.int64
    )
    counts = levels.new_zeros(len(others), len(levels)).scatter_add_(1, others, levels.new_ones(others.shape))
    multinomial = (math.lgamma(group_size) + (counts.xlogy(chances) - (counts + 1).lgamma()).sum(1)).exp()

    def expected(level: Tensor) -> Tensor:
        groups = torch.cat([level.expand(len(others), 1), levels[others]], 1)
        return multinomial @ regression_advantage(estimator, groups, beta=beta, advantage_beta=advantage_beta)[:, 0]

    return torch.stack([expected(level) for level in levels])[level_of]
