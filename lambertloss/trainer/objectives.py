"""A recipe's objective as the library's functions, and the regime that it implies."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from lambertloss import advantages, losses, theory
from lambertloss.trainer.config import Recipe

REGIMES = ("no-solution", "unstable", "exponential", "pessimistic")  # worst first


def _estimator(recipe: Recipe) -> str:
    return "lambert" if recipe.objective == "regularized-likelihood" else recipe.objective


def group_advantages(recipe: Recipe, rewards: Tensor) -> Tensor:
    if recipe.objective == "distill":
        return torch.zeros_like(rewards)
    if recipe.objective == "grpo":
        return advantages.grpo_advantage(rewards)
    if recipe.objective == "weighted-ml":
        return advantages.exponential_weights(rewards, eta=recipe.advantage_beta)
    betas = {"beta": recipe.beta, "advantage_beta": recipe.advantage_beta}
    return advantages.regression_advantage(_estimator(recipe), rewards, group_ids=None, **betas)


def batch_advantages(recipe: Recipe, rewards: Sequence[Sequence[float]]) -> Tensor:
    """`[groups, G]`. In float64, so that rewards which differ only in their last digits still do."""
    return group_advantages(recipe, torch.tensor(rewards, dtype=torch.float64).view(-1, recipe.group_size))


def sequence_losses(
    recipe: Recipe, logprobs: Tensor, old_logprobs: Tensor, advantage: Tensor, cu_seqlens: Tensor
) -> tuple[Tensor, Tensor]:
    """Each packed sequence's loss and log-ratio."""
    log_ratio = losses.sequence_log_ratio(logprobs, old_logprobs, cu_seqlens=cu_seqlens)
    match recipe.objective:
        case "grpo":
            loss = losses.grpo_loss(
                logprobs,
                old_logprobs,
                advantage,
                clip=recipe.clip,
                clip_high=recipe.clip_high or None,
                cu_seqlens=cu_seqlens,
                reduction="none",
            )
        case "weighted-ml":
            loss = losses.weighted_likelihood_loss(
                losses.sequence_sum(logprobs, cu_seqlens=cu_seqlens), advantage, reduction="none"
            )
        case "regularized-likelihood":
            total = losses.sequence_sum(logprobs, cu_seqlens=cu_seqlens)
            loss = losses.regularized_likelihood_loss(total, log_ratio, advantage, beta=recipe.beta, reduction="none")
        case _:
            loss = losses.regression_loss(log_ratio, advantage, beta=recipe.beta, reduction="none")
    return loss, log_ratio


def is_token_mean(recipe: Recipe) -> bool:
    """Whether a step's loss is a mean over its tokens, and not over its sequences."""
    return recipe.objective == "distill" or (recipe.objective == "grpo" and recipe.token_mean)


def has_idle_sequences(recipe: Recipe) -> bool:
    """Whether one whose advantage is 0 adds nothing at all, so that thinning can drop it with no stand-in."""
    return recipe.objective == "grpo" and not recipe.kl_weight


@functools.lru_cache(maxsize=4096)
def _regime(estimator: str, beta: float, advantage_beta: float, size: int, spread: float, success: float) -> str:
    probs = [1 - success, success]
    expected = theory.population_advantage(
        [0, spread], probs, estimator=estimator, group_size=size, beta=beta, advantage_beta=advantage_beta
    )
    return theory.target_policy(probs, expected, beta=beta).regime


def implied_regime(recipe: Recipe, rewards: Sequence[Sequence[float]]) -> str | None:
    """The worst regime among a batch's prompts, each taken as pass or fail at its group's observed success rate."""
    if _estimator(recipe) not in advantages.ESTIMATORS:
        return None
    spreads = [(group, max(group) - min(group)) for group in rewards]
    mixed = [(float(f"{spread:.2g}"), round((sum(g) / len(g) - min(g)) / spread, 3)) for g, spread in spreads if spread]
    settings = (_estimator(recipe), recipe.beta, recipe.advantage_beta, recipe.group_size)
    return min((_regime(*settings, *prompt) for prompt in mixed or [(0.0, 0.0)]), key=REGIMES.index)
