import contextlib
import copy
import typing

import pytest
import torch
from oracle import relative_error
from run_results import flags, steps_of, weights_of
from tiny_models import logprobs_of, tiny
from trainers import ALONE, make_trainer
from transformers import AutoModelForCausalLM, AutoTokenizer

import lambertloss as ll
from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.rewards.grader import Grader
from lambertloss.trainer import evaluation
from lambertloss.trainer.config import Objective, Recipe
from lambertloss.trainer.loop import Trainer, train
from lambertloss.trainer.model import policy as policy_module
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.step import accumulate_gradients
from lambertloss.trainer.world import World


@pytest.mark.parametrize("old_logprobs", ["recompute", "sampler"])
@pytest.mark.parametrize(
    ("schedule", "lag", "ages"),
    [
        ("window", 3, [0, 1, 2, 0, 1, 2]),
        ("constant", 2, [0, 1, 2, 2, 2, 2]),
        ("window", 0, [0] * 3),
        ("constant", 0, [0] * 3),
    ],
)
def test_each_batch_was_scored_by_the_weights_of_its_age(tiny_task, monkeypatch, schedule, lag, ages, old_logprobs):
    from lambertloss.trainer import loop

    trainer, batches, real = (
        make_trainer(tiny_task, lag_schedule=schedule, lag=lag, old_logprobs=old_logprobs),
        [],
        loop.train_step,
    )
    monkeypatch.setattr(loop, "train_step", lambda *arguments: batches.append(arguments[2]) or real(*arguments))
    plain, versions = AutoModelForCausalLM.from_pretrained(tiny_task["model"]), []
    for step, age in enumerate(ages):
        versions.append(copy.deepcopy(trainer.policy.model.state_dict()))
        assert trainer.step()["lag"] == age
        group, matching = batches[-1][0], []
        for version, weights in enumerate(versions):
            plain.load_state_dict(weights)
            scores = logprobs_of(plain, group.prompt, group.completions[0])
            matching += [version] * torch.allclose(scores, torch.tensor(group.old_logprobs[0]), atol=1e-5, rtol=0)
        assert matching == [step - age]


@pytest.mark.parametrize(("family", "options"), [("qwen3", {}), ("mistral", {"sliding_window": 3})])
def test_packed_equals_one_by_one(tiny_task, tmp_path, family, options):
    plain = tiny(family, **options)
    plain.save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(tiny_task["model"]).save_pretrained(tmp_path)
    policy, at_head = Policy(Recipe(model=str(tmp_path), activation_checkpointing=True), ALONE), []
    policy.model.lm_head.register_forward_pre_hook(lambda _, inputs: at_head.append(inputs[0].shape[1]))
    pairs = [Pair([4, 5, 6], [7, 8, 9, 2]), Pair([3] * 5, [6, 7]), Pair([9], [2])]
    packed, expected = policy.forward(pairs)[0].logprobs, torch.cat([logprobs_of(plain, *pair) for pair in pairs])
    torch.testing.assert_close(packed, expected)
    assert at_head == [7]
    grads = [
        torch.autograd.grad(x.sum(), list(model.parameters()))
        for x, model in ((packed, policy.model), (expected, plain))
    ]
    torch.testing.assert_close(*grads, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("objective", [name for name in typing.get_args(Objective) if name != "distill"])
@pytest.mark.slow
def test_every_objective_learns_and_logs_its_regime(tiny_task, objective, caplog):
    trainer = make_trainer(tiny_task, objective=objective, advantage_beta=0.5, lag=2, prompts_per_step=6)
    lines = [trainer.step() for _ in range(24)]
    for line in lines:
        trainer.check(line)
    assert sum(line["reward"] for line in lines[-6:]) > sum(line["reward"] for line in lines[:6]) + 0.3
    regimes = {"oapl": ("unstable", "no-solution"), "grpo": (None,), "weighted-ml": (None,)}
    assert lines[0]["regime"] in regimes.get(objective, ("pessimistic",))
    assert caplog.text.count("Use --objective lambert") == (objective == "oapl")


def test_head_adam_eps_damps_the_head_alone(tiny_task):
    start = AutoModelForCausalLM.from_pretrained(tiny_task["model"]).state_dict()
    moves = []
    for head_adam_eps in (0.0, 1e3):
        trainer = make_trainer(tiny_task, head_adam_eps=head_adam_eps)
        trainer.step()
        moves.append({name: value - start[name] for name, value in trainer.policy.model.state_dict().items()})
    plain, damped = (move.pop("lm_head.weight").abs().max() for move in moves)
    assert plain == pytest.approx(tiny_task["learning_rate"], rel=1e-3) and damped < plain / 1000
    torch.testing.assert_close(*moves, rtol=0, atol=0)


def test_a_lasting_non_finite_loss_changes_nothing_and_stops_the_run(tiny_task, tmp_path):
    settings = tiny_task | {"reward": "reward_functions:huge", "output_dir": str(tmp_path), "max_skipped_steps": 3}
    with pytest.raises(UserError, match="not finite for 3 steps in a row"):
        train(Recipe(**settings), ALONE)
    assert [(line["skipped"], line["loss"], line["log_ratio_max"] < 1e-5) for line in steps_of(tmp_path)] == [
        (True, None, True)
    ] * 3


def test_the_train_command_and_evaluation_that_leaves_training_untouched(tiny_task, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    evaluated = {
        "eval_data": [tiny_task["data"]],
        "eval_every": 5,
        "eval_samples": 2,
        "loggers": ["tensorboard", "wandb"],
    }
    for name, extra in (("a", {}), ("b", evaluated)):
        assert main(["train", *flags(tiny_task | extra | {"output_dir": tmp_path / name, "gradient": "sampled"})]) == 0
    plain, lines = steps_of(tmp_path / "a"), steps_of(tmp_path / "b")
    assert {line["sampled_share"] for line in plain} == {1}
    assert [line["step"] for line in lines if "eval_reward" in line] == [0, 5, 8]
    assert [{key: line[key] for key in plain[0]} for line in lines[1:]] == plain
    torch.testing.assert_close(weights_of(tmp_path / "a"), weights_of(tmp_path / "b"), rtol=0, atol=0)
    assert list((tmp_path / "b").glob("tensorboard/events*")) and list((tmp_path / "b").glob("wandb/offline-run*"))

    again = {key: tiny_task[key] for key in ("data", "reward", "instruction", "max_new_tokens")}
    assert (
        main(["eval", *flags(again | {"model": tmp_path / "b/model", "eval_samples": 2, "output_dir": tmp_path / "e"})])
        == 0
    )
    assert (tmp_path / "e/completions.jsonl").read_text() == (tmp_path / "b/eval/step-000008.jsonl").read_text()
    assert main(["plot", str(tmp_path / "a"), str(tmp_path / "b")]) == 0 and (tmp_path / "a/plot.png").exists()


def test_evaluation_figures_by_hand():
    def records(*rewards):
        return [
            {"reward": r, "entropy": 1 + r, "tokens": 1 + 2 * r, "cut_off": not r, "timed_out": False} for r in rewards
        ]

    figures = evaluation.summarize([records(1, 0, 0, 0), records(1, 1)], samples=2)
    assert (figures["reward"], figures["pass@2"], figures["cut_off"], figures["entropy"]) == (0.625, 0.75, 0.375, 1.75)
    assert evaluation.wilson_interval(0.5, 100) == pytest.approx((0.4038, 0.5962), abs=1e-4)
    assert evaluation.pass_at(2, 4, 1) == 0.5


def test_distinct_right_completions_are_counted_within_each_problem():
    def records(texts):
        return [{"completion": text, "reward": 1 if text.isupper() else 0.5} for text in texts]

    assert evaluation.distinct_right([records("AAB" + "Axy"), records("xyz")], samples=3) == (1.5 + 0) / 2


@pytest.mark.slow
def test_a_pretrained_model_agrees_with_the_reference(smollm2, public_data):
    settings = {"model": str(smollm2), "data": str(public_data / "deepscaler_2000.jsonl"), "backend": "native"}
    trainer = make_trainer(settings, prompts_per_step=1, group_size=2, max_new_tokens=8, lag=2, learning_rate=1e-5)
    plain = AutoModelForCausalLM.from_pretrained(smollm2, dtype=torch.float64)
    with contextlib.closing(trainer.actor.grader):
        trainer.step()
    (group,) = trainer.progress.queue
    group.rewards = [1.0, 0.0]
    loss = sum(outcome.loss for outcome in accumulate_gradients(trainer.policy, [group], trainer.actor.watch)) / 2
    plain.load_state_dict(trainer.policy.model.state_dict())
    pairs = zip(group.completions, group.old_logprobs, strict=True)
    log_ratio = torch.stack([logprobs_of(plain, group.prompt, tokens).sum() - sum(old) for tokens, old in pairs])
    expected = ll.regression_loss(log_ratio, torch.tensor([0.51, -0.49]), beta=0.01)
    expected.backward()
    assert loss == pytest.approx(expected.item(), rel=1e-4) and log_ratio.abs().max() > 0.01
    grads = [torch.cat([p.grad.flatten() for p in model.parameters()]) for model in (trainer.policy.model, plain)]
    assert relative_error(*grads) < 1e-3


@pytest.mark.slow
def test_distilgpt2_trains_with_both_options_on_auto_and_its_log_shows_them(distilgpt2, tmp_path, capsys):
    (tmp_path / "problems.jsonl").write_text('{"problem": "The winning numbers: 4, 7, 12,", "answer": "1"}\n')
    task = {"model": distilgpt2, "data": tmp_path / "problems.jsonl", "reward": "reward_functions:odd_digits"}
    task |= {"instruction": "", "max_new_tokens": 16, "max_prompt_tokens": 32, "prompts_per_step": 1, "group_size": 16}
    task |= {"steps": 8, "lag": 2, "learning_rate": 3e-5, "output_dir": tmp_path / "run"}
    assert main(["train", *flags(task | {"gradient": "auto", "logits": "auto"})]) == 0
    lines, log = steps_of(tmp_path / "run"), capsys.readouterr().err
    sampled = sum(line["sampled_share"] for line in lines)
    assert sampled >= 4 and all(line["screened_share"] == 1 for line in lines)
    assert f"auto made {sampled:.0f} backward passes sampled" in log and "forward passes screened, and" in log
    assert "more than rounding explains" not in log and lines[-1]["reward"] > lines[0]["reward"] + 0.3


def test_ranks_with_no_prompts_are_named_before_the_model_loads(tiny_task, caplog):
    with pytest.raises(UserError, match="could not be loaded"):
        Trainer(Recipe(**tiny_task | {"model": "/nowhere"}), World(0, 5, ALONE.device), Grader())
    assert "2 of 5 ranks will get no prompts" in caplog.text


def test_flash_attention_is_used_only_if_transformers_accepts_the_installed_one(tiny_task, monkeypatch):
    asked = []
    monkeypatch.setattr(Policy, "_load", lambda *_, **options: asked.append(options) or 1 / 0)
    for accepted in (False, True):
        monkeypatch.setattr(policy_module, "is_flash_attn_2_available", lambda accepted=accepted: accepted)
        with pytest.raises(ZeroDivisionError):
            Policy(Recipe(**tiny_task | {"compute_dtype": "auto"}), World(0, 1, torch.device("cuda")))
    assert [options["attn_implementation"] for options in asked] == ["lambertloss_packed", "lambertloss_varlen"]
