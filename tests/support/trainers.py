import torch

from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import Trainer
from lambertloss.trainer.world import World

ALONE = World(0, 1, torch.device("cpu"))


def make_trainer(settings, **changes):
    recipe = Recipe(**settings | changes)
    return Trainer(recipe, ALONE, Grader(recipe.reward))
