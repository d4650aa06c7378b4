"""Whole runs with tools or an environment, and with top-k and top-p, against the model's own forward pass."""

import copy
import itertools
import json
import statistics
from pathlib import Path

import processes
import pytest
import torch
from manual import ROOT
from oracle import relative_error
from run_results import flags, steps_of, weights_of
from stub_server import Stub
from tool_model import between, call
from trainers import ALONE
from transformers import TopKLogitsWarper, TopPLogitsWarper

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.rewards.grader import Grader
from lambertloss.sampling.servers import sampler
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output.metrics import read_metrics
from lambertloss.trainer.step import accumulate_gradients
from lambertloss.trainer.task import read_problems


@pytest.fixture(scope="module")
def game(tiny_task):
    keys = {"environment": "environments:Digits", "reward": "none", "stop": ["7"], "max_new_tokens": 20}
    return tiny_task | keys | {"steps": 4, "group_size": 2}


def train(world, settings, folder, resume=False):
    loop.train(Recipe(**settings, output_dir=str(folder)), world, resume=resume)
    return steps_of(folder)


def test_a_taught_model_calls_its_tool_and_reads_the_result(tool_task, tmp_path, capsys):
    settings = tool_task | {"eval_data": tool_task["data"], "eval_temperature": 0, "output_dir": tmp_path}
    assert main(["train", *flags(settings)]) == 0
    first, *steps = steps_of(tmp_path)
    assert (first["eval_reward"], first["eval_turns"], first["eval_tool_calls"]) == (1, 2, 1)
    assert all(line["mismatch"] < 1e-4 and line["turns"] > 1.5 for line in steps)
    record = json.loads((tmp_path / "eval/step-000000.jsonl").read_text().splitlines()[3])
    expected = f"<think>\nI look.\n</think>\n\n{call(key=3)}{between(4)}\\boxed{{4}}"
    assert record["completion"] == expected.replace("<|im_end|>", "")
    assert [message["role"] for message in record["messages"]] == ["assistant", "tool", "assistant"]
    capsys.readouterr()
    assert main(["completions", str(tmp_path)]) == 0
    assert 'calls {"name": "lookup"' in (shown := capsys.readouterr().out) and "tool: " in shown
    assert main(["eval", str(tmp_path), "--output-dir", str(tmp_path / "again")]) == 0
    assert "| 2.0 |" in capsys.readouterr().out


def own_logprobs(model, pair, is_own, warpers=(), sets=None):
    """Of the tokens that the model drew, and the sets that these warpers keep for them."""
    ids = torch.tensor([pair.prompt + pair.completion])
    logits = model(input_ids=ids[:, :-1]).logits[0, len(pair.prompt) - 1 :][is_own] / 0.8
    for warper in warpers:
        logits = warper(None, logits)
    logits = logits if sets is None else logits.masked_fill(~sets, -torch.inf)
    return logits.log_softmax(1).gather(1, ids[0, len(pair.prompt) :][is_own, None])[:, 0], logits.isfinite()


@pytest.mark.parametrize("is_packed", [True, False], ids=["packed", "alone"])
@pytest.mark.parametrize("truncation", [{}, {"top_k": 9, "top_p": 0.8}], ids=["whole", "truncated"])
def test_the_loss_is_over_own_tokens_with_one_sum_for_all_turns(game, monkeypatch, truncation, is_packed):
    if not is_packed:
        monkeypatch.setattr("lambertloss.trainer.model.policy.why_not_packed", lambda *_, **__: "a test")
    recipe = Recipe(**game | truncation | {"environment": "environments:OwnProblems", "data": "", "temperature": 0.8})
    trainer = loop.Trainer(recipe, ALONE, Grader.for_recipe(recipe))
    drawn, real = {}, trainer.actor.sampler.generate

    def generate(requests, **settings):
        turns = real(requests, **settings)
        drawn.update({tuple(request.prompt): turn.tokens for request, turn in zip(requests, turns, strict=True)})
        return turns

    monkeypatch.setattr(trainer.actor.sampler, "generate", generate)
    groups, policy = trainer.actor.draw(trainer.data, range(2, 3), version=0), trainer.policy
    old, new = policy.load_copy().double(), policy.load_copy().double()
    with torch.no_grad():
        for ours, theirs in zip(policy.model.parameters(), new.parameters(), strict=True):
            theirs.copy_(ours.add_(0.02 * torch.randn_like(ours)))
    outcomes = accumulate_gradients(policy, copy.deepcopy(groups), trainer.actor.watch)

    losses, warpers = [], [TopKLogitsWarper(9), TopPLogitsWarper(0.8)] if truncation else []
    for group, number in itertools.product(groups, range(2)):
        pair, is_own = group.pair(number), torch.zeros(len(group.completions[number]), dtype=torch.bool)
        for start in range(len(is_own)):
            is_own[start : start + len(drawn.get(tuple(pair.prompt + pair.completion[:start]), ()))] = True
        before, sets = own_logprobs(old, pair, is_own, warpers)
        assert group.old_logprobs[number] == pytest.approx(before.tolist(), abs=1e-5) and group.mismatch < 1e-4
        advantage = group.rewards[number] - statistics.fmean(group.rewards) + 0.1
        losses.append((0.1 * (own_logprobs(new, pair, is_own, sets=sets)[0] - before.detach()).sum() - advantage) ** 2)
    assert all(group.prompts and any(group.observed) for group in groups)
    assert sorted(own.loss for own in outcomes) == pytest.approx(sorted(loss.item() for loss in losses), rel=1e-3)
    torch.stack(losses).mean().backward()
    for ours, theirs in zip(policy.model.parameters(), new.parameters(), strict=True):
        assert relative_error(ours.grad, theirs.grad) < 1e-4


@pytest.mark.slow
def test_a_resumed_run_and_one_on_two_ranks_equal_an_unbroken_one(game, tmp_path):
    settings = game | {"top_p": 0.9, "eval_data": [game["data"]], "eval_top_k": 3, "kl_weight": 0.1}
    unbroken = train(ALONE, settings, tmp_path / "unbroken")
    assert unbroken[2]["turns"] > 1.5 and unbroken[2]["log_ratio_max"] > 0
    train(ALONE, settings | {"steps": 1}, tmp_path / "resumed")
    assert train(ALONE, settings, tmp_path / "resumed", resume=True)[2:] == unbroken[2:]
    torch.testing.assert_close(weights_of(tmp_path / "resumed"), weights_of(tmp_path / "unbroken"), rtol=0, atol=0)
    processes.run(train, settings, tmp_path / "two", ranks=2)
    for key in ("loss", "reward", "turns", "eval_reward"):
        expected = [line[key] for line in unbroken if key in line]
        assert [line[key] for line in steps_of(tmp_path / "two") if key in line] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_on_servers_an_episode_has_one_version_and_outlives_a_fault(game, tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "FIRST_PAUSE", 0.01)
    settings, runs = game | {"sampler": "vllm-server", "stop": [], "eval_data": [game["data"]], "lag": 2}, []

    def drop_some(stub, choice):
        if stub.drawn in (30, 50):
            raise ConnectionError

    for fault in (None, drop_some):
        with Stub(game["model"], fault).serving() as url:
            runs.append(train(ALONE, settings | {"sampler_urls": [url]}, tmp_path / str(len(runs))))
    assert runs[0] == runs[1] and runs[0][1]["turns"] > 1.5 and runs[0][0]["eval_turns"] > 1.5
    # Step 1 trains the weights that drew it, while the server draws on.
    assert runs[0][1]["mismatch"] < 1e-5 and runs[0][2]["log_ratio_max"] > 1e-3


def test_an_environment_that_fails_to_reset_is_named(game, tmp_path):
    with pytest.raises(UserError, match=r"problems.jsonl:\d: reset of environment .* failed with OSError"):
        train(ALONE, game | {"environment": "environments:Broken"}, tmp_path)


@pytest.mark.parametrize(("name", "text"), [("a.jsonl", '{"seed": 1}\n{"seed": 2}'), ("a.csv", "seed;size\n1;3\n2;4")])
def test_rows_with_no_question_are_told_apart_on_a_resume(game, tmp_path, name, text):
    (file := tmp_path / name).write_text(text)
    settings = game | {"environment": "environments:OwnProblems", "data": str(file), "steps": 1}
    train(ALONE, settings, tmp_path / "run")
    assert len({record["prompt"] for record in read_metrics(tmp_path / "run/rollouts.jsonl")}) == 4
    file.write_text(text.replace("2", "5"))
    with pytest.raises(UserError, match="other problems"):
        train(ALONE, settings, tmp_path / "run", resume=True)


@pytest.mark.parametrize(
    ("text", "question", "columns"),
    [
        ("A title,\n\nbox,thing\nred,ring", "", {"box": "red", "thing": "ring"}),
        ("sep=;\nbox;thing\nred;ring", "", {"box": "red", "thing": "ring"}),
        ("seed\n4", "", {"seed": "4"}),
        ("Values,Details\nquestion,seed\nWhy?,4", "Why?", {"question": "Why?", "seed": "4"}),
    ],
)
def test_a_table_for_an_environment_may_have_any_columns_under_a_title(tmp_path, text, question, columns):
    (tmp_path / "rows.csv").write_text(text)
    (problem,) = read_problems(str(tmp_path / "rows.csv"), Recipe(environment="environments:Digits"), None)
    assert (problem.text, problem.row.columns) == (question, columns)


@pytest.mark.parametrize(("text", "is_named"), [("question,n\nWhy?,4\n,4", True), ("question,n\n,3\n,4", False)])
def test_a_row_with_no_question_is_named_where_others_have_one(tmp_path, caplog, text, is_named):
    (tmp_path / "rows.csv").write_text(text)
    assert len(read_problems(str(tmp_path / "rows.csv"), Recipe(environment="environments:Digits"), None)) == 2
    assert (f"1 of the rows have no question ({tmp_path}/rows.csv:3)" in caplog.text) == is_named


def test_evaluation_has_its_own_truncation(tiny_task, tmp_path):
    def completions(name, **keys):
        settings = {key: tiny_task[key] for key in ("model", "data", "reward", "instruction", "max_new_tokens")}
        assert main(["eval", *flags(settings | keys | {"output_dir": tmp_path / name})]) == 0
        return [record["completion"] for record in read_metrics(Path(tmp_path, name, "completions.jsonl"))]

    greedy = completions("greedy", temperature=0)
    assert completions("k", top_k=1) == completions("p", eval_top_p=1e-6) == greedy != completions("whole")


@pytest.mark.slow
def test_the_shipped_game_starts(distilgpt2, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    keys = {"model": distilgpt2, "output_dir": tmp_path, "steps": 1, "lag": 0, "eval_samples": 1}
    assert main(["train", "train/boxes.toml", *flags(keys)]) == 0
    assert steps_of(tmp_path)[1]["turns"] > 1.5


@pytest.mark.slow
@pytest.mark.thorough
def test_the_shipped_game_is_learned(distilgpt2, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert (
        main(["train", "train/boxes.toml", *flags({"model": distilgpt2, "output_dir": tmp_path, "eval_every": 0})]) == 0
    )
    first, *_, last = steps_of(tmp_path)
    assert first["eval_reward"] < 0.3 and last["eval_reward"] > 0.6
