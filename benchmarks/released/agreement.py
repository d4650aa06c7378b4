"""Trains SmolLM2 with the real trainer, and holds every step's loss and gradient against the reference.

python -m benchmarks.released.agreement PROBLEMS
"""

import contextlib
import sys

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

import lambertloss as ll
from benchmarks.support.smollm2 import model_folder
from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import Trainer
from lambertloss.trainer.rollouts import Group
from lambertloss.trainer.step import accumulate_gradients
from lambertloss.trainer.world import World


def reference_loss(model: torch.nn.Module, group: Group, beta: float) -> Tensor:
    """The plain model on a padded batch, with the head in float64."""

    def padded(rows: list, value: int) -> Tensor:
        return torch.nn.utils.rnn.pad_sequence(
            [torch.tensor(row) for row in rows], batch_first=True, padding_value=value
        )

    ids = padded([group.prompt + tokens[:-1] for tokens in group.completions], 0)
    hidden = model.get_submodule("model")(ids).last_hidden_state[:, len(group.prompt) - 1 :]
    head = (hidden.double(), model.get_parameter("lm_head.weight").double(), padded(group.completions, -100))
    advantages = ll.lambert_advantage(torch.tensor(group.rewards), beta=beta)
    return ll.reference.fused_regression_loss(*head, padded(group.old_logprobs, 0), advantages, beta=beta).loss


def main(problems: str) -> None:
    sizes = {"prompts_per_step": 1, "group_size": 2, "max_new_tokens": 32, "max_prompt_tokens": 128}
    recipe = Recipe.model_validate(
        {"model": str(model_folder()), "data": problems, "backend": "native", "lag": 10, **sizes}
    )
    plain = AutoModelForCausalLM.from_pretrained(recipe.model)
    with contextlib.closing(Grader()) as grader:
        trainer = Trainer(recipe, World(0, 1, torch.device("cpu")), grader)
        groups = trainer.actor.draw(trainer.data, range(1, 11), version=0)
    model = trainer.policy.model
    print("| step | loss | reference | gradient's relative error |\n|---|---|---|---|")
    for group in groups:
        plain.load_state_dict(model.state_dict())
        expected = reference_loss(plain, group, recipe.beta)
        true_grads = torch.autograd.grad(expected, list(plain.parameters()))
        outcomes = accumulate_gradients(trainer.policy, [group], trainer.actor.watch)
        errors = [p.grad - grad for p, grad in zip(model.parameters(), true_grads, strict=True)]
        error = torch.nn.utils.get_total_norm(errors) / torch.nn.utils.get_total_norm(true_grads)
        print(f"| {group.step} | {sum(o.loss for o in outcomes) / 2:.6e} | {expected:.6e} | {error:.1e} |", flush=True)
        trainer.optimizer.step()
        trainer.optimizer.zero_grad()


if __name__ == "__main__":
    main(sys.argv[1])
