"""Which of a run's sequences are trained on. The choice follows from the seed, and is the same on every rank."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lambertloss.thinning import thinning_chances, thinning_weights
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.groups import Group
from lambertloss.trainer.objectives import batch_advantages, has_idle_sequences
from lambertloss.trainer.schedule import derive_seed
from lambertloss.trainer.world import World

MEMORY = 0.97  # the share of its weight that a step keeps when the next one comes
PENALISED_CHANCE = 1 / 4  # under GRPO, of a sequence whose only gradient is the KL penalty's


@dataclass
class RecentRms:
    """A root mean square over recent steps. A checkpoint stores these fields."""

    total: float = 0.0
    weight: float = 0.0

    def add(self, rms: float) -> None:
        if math.isfinite(total := MEMORY * self.total + rms * rms):
            self.total, self.weight = total, MEMORY * self.weight + 1

    @property
    def value(self) -> float:
        return math.sqrt(self.total / self.weight) if self.weight else 0.0


@dataclass
class Thinner:
    recipe: Recipe
    world: World
    advantages: RecentRms
    log_ratios: RecentRms

    def _chances(self, advantages: Tensor) -> Tensor:
        if self.recipe.objective == "grpo":
            return (advantages != 0).double().clamp(min=0 if has_idle_sequences(self.recipe) else PENALISED_CHANCE)
        beta = self.recipe.beta
        log_ratio_rms = 0.0 if self.recipe.objective == "weighted-ml" else self.log_ratios.value
        typical_size = math.hypot(self.advantages.value, beta * log_ratio_rms)
        return thinning_chances(advantages, beta=beta, log_ratio_rms=log_ratio_rms, typical_size=typical_size)

    def choose(self, groups: list[Group]) -> None:
        """Gives weights to those of this rank's groups that have none. All ranks call this together."""
        own = {(group.step, group.slot): group for group in groups if not group.weights}
        everyones = sorted(self.world.gather_lists([(*place, group.rewards) for place, group in own.items()]))
        batches = {step: list(some) for step, some in itertools.groupby(everyones, key=lambda entry: entry[0])}
        advantages = {
            step: batch_advantages(self.recipe, [entry[2] for entry in some]) for step, some in batches.items()
        }
        for values in advantages.values():
            self.advantages.add(values.square().mean().sqrt().item())
        for step, some in batches.items():
            generator = torch.Generator().manual_seed(derive_seed(self.recipe.seed, "thinning", step))
            weights = thinning_weights(self._chances(advantages[step]), generator=generator)
            for (_, slot, _), row in zip(some, weights.tolist(), strict=True):
                if (step, slot) in own:
                    own[step, slot].weights = row
