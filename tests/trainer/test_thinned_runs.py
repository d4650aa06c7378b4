import copy
import statistics
import typing

import processes
import pytest
import torch
from oracle import relative_error
from run_results import steps_of
from trainers import ALONE, make_trainer

from lambertloss.trainer.config import Objective, Recipe
from lambertloss.trainer.loop import train
from lambertloss.trainer.output.metrics import Stopwatch
from lambertloss.trainer.step import train_step
from lambertloss.trainer.thinner import RecentRms, Thinner

THINNED = {"thin_sequences": True, "reward": "reward_functions:long_and_odd", "beta": 0.03}
REWARDS = [[0.1] * 4, [1.0, 0, 0, 0], [1.0] * 4]


class Recorder:
    """In the optimiser's place, so that the weights stay as they are."""

    def __init__(self, model):
        self.model = model

    def step(self):
        self.gradient = torch.cat([parameter.grad.flatten() for parameter in self.model.parameters()]).double()

    def zero_grad(self):
        self.model.zero_grad()


@pytest.fixture(scope="module")
def stale_batch(tiny_task):
    trainer = make_trainer(tiny_task, max_grad_norm=0)
    groups = trainer.actor.draw(trainer.data, range(2, 3), version=0)
    trainer.step()
    for group, rewards in zip(groups, REWARDS, strict=True):
        group.rewards = rewards
    return trainer.policy, groups


def step_with(policy, groups):
    recorder = Recorder(policy.model)
    return train_step(policy, recorder, groups, Stopwatch()), recorder.gradient, [w for g in groups for w in g.weights]


@pytest.mark.parametrize("objective", [name for name in typing.get_args(Objective) if name != "distill"])
@pytest.mark.slow
def test_the_mean_of_many_thinned_steps_is_the_whole_one(stale_batch, monkeypatch, objective):
    policy, groups = stale_batch
    monkeypatch.setattr(policy, "recipe", policy.recipe.model_copy(update={"objective": objective}))
    whole, expected, _ = step_with(policy, groups)
    # A systematic draw has few outcomes, so each is run once, and counts as often as it comes.
    runs, draws = {}, []
    for seed in range(1500):
        thinned = [copy.copy(group) for group in groups]
        Thinner(policy.recipe.model_copy(update={"seed": seed}), ALONE, RecentRms(), RecentRms(0.25, 1)).choose(thinned)
        if (key := str([group.weights for group in thinned])) not in runs:
            runs[key] = step_with(policy, thinned)
        draws.append(runs[key])
    assert statistics.fmean(metrics["trained_share"] for metrics, _, _ in draws) < 0.9
    mean = sum(gradient for _, gradient, _ in draws) / len(draws)
    if objective == "grpo":
        assert draws[0][2] == [0] * 4 + [1] * 4 + [0] * 4 and len(runs) == 1 and relative_error(mean, expected) < 1e-5
        return
    typical_error = statistics.fmean(relative_error(gradient, expected) for _, gradient, _ in runs.values())
    assert relative_error(mean, expected) < typical_error / 8
    for key in ("loss", "entropy", "log_ratio"):
        values = [metrics[key] for metrics, _, _ in draws]
        assert statistics.fmean(values) == pytest.approx(whole[key], abs=4 * statistics.stdev(values) / 1500**0.5)
    assert all(draws[0][0][key] == whole[key] for key in ("reward", "completion_length", "tokens", "tied_groups"))


def test_a_dropped_sequence_is_neither_scored_nor_trained_on(tiny_task, monkeypatch):
    trainer, seen = make_trainer(tiny_task | THINNED), []
    forward = trainer.policy.forward
    monkeypatch.setattr(trainer.policy, "forward", lambda pairs: seen.extend(pairs) or forward(pairs))
    kept = [round(12 * trainer.step()["trained_share"]) for _ in range(3)]
    assert sum(kept) < 30 and sum(pair != ([0], [0]) for pair in seen) == kept[0] + 2 * sum(kept[1:])


def test_a_batch_with_nothing_to_keep_still_takes_its_step(tiny_task):
    trainer = make_trainer(tiny_task | THINNED, objective="grpo", reward="reward_functions:constant")
    metrics = trainer.step()
    assert (metrics["trained_share"], metrics["loss"], metrics["grad_norm"], metrics["skipped"]) == (0, 0, 0, False)
    assert metrics["entropy"] > 1 and all(state["step"] == 1 for state in trainer.optimizer.state.values())


def resume(world, settings):
    train(Recipe(**settings), world, resume=True)


@pytest.mark.parametrize("old_logprobs", ["recompute", "sampler"])
@pytest.mark.slow
def test_the_choice_survives_a_resume_on_more_ranks(tiny_task, tmp_path, old_logprobs):
    settings = tiny_task | THINNED | {"old_logprobs": old_logprobs, "steps": 7}
    train(Recipe(**settings, output_dir=str(tmp_path / "unbroken")), ALONE)
    train(Recipe(**settings | {"steps": 2}, output_dir=str(tmp_path / "broken")), ALONE)
    processes.run(resume, settings | {"output_dir": str(tmp_path / "broken")}, ranks=2)
    broken, unbroken = steps_of(tmp_path / "broken"), steps_of(tmp_path / "unbroken")
    assert min(line["trained_share"] for line in unbroken) < 0.7
    for key in ("trained_share", "loss", "grad_norm", "entropy"):
        assert [line[key] for line in broken] == pytest.approx([line[key] for line in unbroken], rel=1e-3)
