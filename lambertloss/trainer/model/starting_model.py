"""The model as the run began, from which `kl_weight` measures the distance."""

from collections.abc import Sequence

import torch

from lambertloss.head.logprobs import TokenStats
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.model.teacher import frozen_recipe


def add_starting_model(policy: Policy, recipe: Recipe) -> None:
    """Before any step or checkpoint has changed the policy. `recipe` is the run's own, which may name an adapter."""
    if not policy.recipe.lora_rank:
        policy.score_at_start = Policy(frozen_recipe(recipe), policy.world, trainable=False).score
        return
    first = {name: parameter.detach().clone() for name, parameter in policy.trained.items()}

    @torch.no_grad()
    def swap() -> None:
        for name, parameter in policy.trained.items():
            other = parameter.clone()
            parameter.copy_(first[name])
            first[name] = other

    def score(pairs: Sequence[Pair]) -> list[TokenStats]:
        """The base is shared, and the first adapters change places with today's. They may be another run's."""
        swap()
        try:
            return policy.score(pairs)
        finally:
            swap()

    policy.score_at_start = score
