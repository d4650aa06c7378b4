import shutil

import pytest
import torch
from oracle import relative_error
from processes import run
from run_results import flags, steps_of, weights_of
from tiny_models import tiny
from trainers import ALONE, make_trainer
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.tools.plan import GIB, make_plan
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import train
from lambertloss.trainer.step import accumulate_gradients


def save_teacher(task, folder, family="llama", **options):
    torch.manual_seed(1)
    shutil.copytree(task["model"], folder)
    tiny(family, **{"vocab_size": 18, "hidden_size": 32 if family == "stablelm" else 48} | options).save_pretrained(
        folder
    )  # two more padding rows
    GenerationConfig(eos_token_id=[0, 3]).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def task(tiny_task, tmp_path_factory):
    teacher = save_teacher(tiny_task, tmp_path_factory.mktemp("models") / "teacher")
    settings = {key: value for key, value in tiny_task.items() if key not in ("reward", "beta")}
    return settings | {"objective": "distill", "teacher": teacher, "group_size": 2}


def by_hand(student, teacher, groups, kind, temperature):
    divergences = []
    for group in groups:
        for completion in group.completions:
            ids = torch.tensor([group.prompt + completion[:-1]])
            s, t = (
                (model(ids).logits[0, len(group.prompt) - 1 :, :16] / temperature).softmax(-1)
                for model in (student, teacher)
            )
            t, m = t.detach(), 0.3 * t.detach() + 0.7 * s
            terms = {
                "reverse_kl": s * (s / t).log(),
                "forward_kl": t * (t / s).log(),
                "jsd": 0.3 * t * (t / m).log() + 0.7 * s * (s / m).log(),
            }
            divergences.append(terms[kind].sum(-1))
    return torch.cat(divergences).mean()


@pytest.mark.parametrize(("kind", "family"), [("reverse_kl", "llama"), ("forward_kl", "stablelm"), ("jsd", "gemma2")])
def test_the_gradient_is_that_of_the_two_models_own_logits(task, tmp_path, kind, family):
    folder = save_teacher(task, tmp_path / "teacher", family)
    settings = {"teacher": folder, "divergence": kind, "teacher_share": 0.3, "temperature": 0.7}
    trainer = make_trainer(task, **settings, micro_batch_tokens=20)
    groups = trainer.actor.draw(trainer.data, range(1, 2), version=0)
    outcomes = accumulate_gradients(trainer.policy, groups, trainer.actor.watch)
    student, teacher = (
        AutoModelForCausalLM.from_pretrained(name, dtype=torch.float64, attn_implementation="eager")
        for name in (task["model"], folder)
    )
    expected = by_hand(student, teacher, groups, kind, 0.7)
    expected.backward()
    assert sum(outcome.loss for outcome in outcomes) / 6 == pytest.approx(expected.item(), rel=1e-5)
    for ours, theirs in zip(trainer.policy.model.parameters(), student.parameters(), strict=True):
        assert relative_error(ours.grad, theirs.grad) < 1e-4


def test_it_learns_from_rows_without_answers_and_resumes_exactly(task, tmp_path, capsys):
    (tmp_path / "rows.csv").write_text("problem\n1 =\n1 2 =\n4 + 5\n")
    data = {"data": tmp_path / "rows.csv", "eval_data": [tmp_path / "rows.csv"], "eval_samples": 8, "group_size": 1}
    for name, stops in (("whole", [12]), ("parted", [5, 12])):
        for steps in stops:
            settings = task | data | {"output_dir": tmp_path / name, "steps": steps}
            assert main(["train", *flags(settings), "--resume"]) == 0
    first, *_, last = steps_of(tmp_path / "whole")
    assert last["eval_divergence"] < 0.8 * first["eval_divergence"] and not {"reward", "eval_reward"} & set(last)
    torch.testing.assert_close(weights_of(tmp_path / "whole"), weights_of(tmp_path / "parted"), rtol=0, atol=0)
    assert main(["plot", str(tmp_path / "whole")]) == main(["completions", str(tmp_path / "whole")]) == 0
    output = capsys.readouterr().out
    assert "mean held-out divergence" in output and f"| {last['eval_divergence']:.3f} |" in output


def test_a_reward_is_logged_and_changes_nothing(task):
    plain, rewarded = (make_trainer(task, **extra).step() for extra in ({}, {"reward": "reward_functions:odd_digits"}))
    assert rewarded["reward"] > 0 and rewarded["grad_norm"] == plain["grad_norm"]


def train_on(world, settings):
    train(Recipe(**settings), world)


def test_two_ranks_take_the_steps_of_one(task, tmp_path):
    settings = task | {"steps": 4, "kl_weight": 0.5, "eval_data": [task["data"]], "micro_batch_tokens": 20}
    train(Recipe(**settings, output_dir=str(tmp_path / "one")), ALONE)
    run(train_on, settings | {"output_dir": str(tmp_path / "two")}, ranks=2)
    for one, two in zip(steps_of(tmp_path / "one"), steps_of(tmp_path / "two"), strict=True):
        numbers = {key: value for key, value in one.items() if isinstance(value, float)}
        assert {key: two[key] for key in numbers} == pytest.approx(numbers, rel=1e-3, abs=1e-5)


def test_teachers_that_do_not_fit(task, tmp_path, caplog):
    other = save_teacher(task, tmp_path / "other")
    GenerationConfig(eos_token_id=[0]).save_pretrained(other)
    make_trainer(task, teacher=other)
    assert "different end tokens, ['<stop>', '?'] and ['<stop>']" in caplog.text
    tokenizer = AutoTokenizer.from_pretrained(other)
    tokenizer.add_tokens(["ten"])
    tokenizer.save_pretrained(other)
    refusals = {
        "another tokenizer .* 'ten' has the id None": {"teacher": other},
        "more than padding explains": {"teacher": save_teacher(task, tmp_path / "wide", vocab_size=99)},
        "has 9 positions": {"teacher": save_teacher(task, tmp_path / "short", max_position_embeddings=9)},
        "teacher is not set": {"teacher": ""},
        "only --objective distill learns from a teacher": {"objective": "grpo"},
    }
    for message, changes in refusals.items():
        with pytest.raises(UserError, match=message):
            make_trainer(task, **changes)


@pytest.mark.parametrize("gpus", [1, 2])
@pytest.mark.slow
def test_the_plan_counts_the_teacher_and_the_starting_model(task, gpus):
    def resting(**changes):
        return make_plan(Recipe(**task | changes), gpus, GIB).phases["sync"]

    student, teacher = (AutoModelForCausalLM.from_pretrained(task[key]) for key in ("model", "teacher"))
    alone = resting(objective="lambert", teacher="")
    assert resting() - alone == 4 * teacher.num_parameters() // gpus
    assert resting(kl_weight=0.1) - resting() == 4 * student.num_parameters() // gpus
