"""Episodes whose turns are written by the test, under Qwen3's real template."""

import json
import shutil
import threading

import environments
import pytest
import tool_model
from tool_model import TEMPLATES, between, call
from trainers import ALONE
from transformers import AutoConfig

from lambertloss.episodes.episode import Episode
from lambertloss.episodes.rounds import play
from lambertloss.episodes.turn_format import TurnFormat
from lambertloss.errors import UserError
from lambertloss.problems.chat_template import ChatTemplate
from lambertloss.rewards.grader import Grader, parts_of
from lambertloss.sampling import Completion
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import Trainer

END = "<|im_end|>"


@pytest.fixture(scope="module")
def untaught(tmp_path_factory):
    limits = {"max_new_tokens": 600, "max_prompt_tokens": 1400, "max_turns": 0}
    settings = tool_model.make_task(folder := tmp_path_factory.mktemp("untaught"), steps=0) | limits
    AutoConfig.from_pretrained(folder, max_position_embeddings=2048).save_pretrained(folder)
    return settings


@pytest.fixture
def make(untaught, tmp_path):
    def make(*tools, rows=None, **changes):
        if rows:
            (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
            changes["data"] = str(tmp_path / "rows.jsonl")
        recipe = Recipe(**untaught | {"tools": [f"environments:{name}" for name in tools]} | changes)
        return Trainer(recipe, ALONE, Grader.for_recipe(recipe))

    return make


def turn_of(trainer, text):
    tokens = trainer.policy.tokenizer.encode(text)
    return Completion(tokens, [0.0] * len(tokens))


def played(trainer, *texts):
    episode = Episode(trainer.actor.rules, trainer.data[0], seed=0)
    for text in texts:
        assert episode.next_request() is episode.next_request() is not None
        episode.add(turn_of(trainer, text))
    assert episode.next_request() is None
    return episode


def results(episode):
    return [message["content"] for message in episode.messages if message["role"] == "tool"]


def test_ids_are_appended_with_the_thinking_and_what_follows_the_end_token(make):
    trainer = make("divide", "echo")
    tokenizer, first = trainer.policy.tokenizer, f"<think>\nhm\n</think>\n\n{call('divide', a=6, b=4)}"
    first += f"\n{call('echo', text='ab', times=2)}{END}"
    by_letter = [token for letter in "I look." for token in tokenizer.encode(letter)]
    assert by_letter != tokenizer.encode("I look.")
    episode = Episode(trainer.actor.rules, trainer.data[0], seed=5)
    assert episode.next_request() == (trainer.data[0].tokens, 5)
    episode.add(Completion(drawn := by_letter + tokenizer.encode(first), []))
    request = episode.next_request()
    assert request.prompt == trainer.data[0].tokens + drawn + tokenizer.encode(between(1.5, "abab"))
    assert request.seed != 5 and request.room == 600 - len(episode.tokens)
    assert episode.observed == [(len(drawn), len(episode.tokens))]
    assert '"name": "divide"' in tokenizer.decode(trainer.data[0].tokens)


def test_each_fault_becomes_a_result_and_is_counted(make, tmp_path):
    trainer, file = make("divide", "hang", "sleep", "leave", tool_seconds=0.3), tmp_path / "made"
    faults = {
        call("divide", a=1, b=0): "division by zero",
        call("divide", a=1): "missing 1 required",
        call("divide", a=f"open({str(file)!r}, 'w')", b=1): "unsupported operand",
        call("__import__", name_="os"): "there is no tool __import__",
        call("hang"): "no result within 0.3 seconds",
        call("sleep"): "no result within 0.3 seconds",
        call("leave"): "SystemExit(3)",
        '<tool_call>\n{"name": "divide", "argu\n</tool_call>': "malformed",
        "<tool_call>\n[1]\n</tool_call>": "error",
        '<tool_call>\n{"name": "divide", "arguments": [1]}\n</tool_call>': "must be an object",
        '<tool_call>\n{"name": "\\ud800"}\n</tool_call>': "there is no tool",
    }
    for text, expected in faults.items():
        episode = played(trainer, text + END, call("divide", a=1, b=2) + END, "Done." + END)
        assert expected in results(episode)[0] and results(episode)[1] == "0.5"
        assert (episode.tool_calls, episode.tool_errors, len(episode.turns), episode.cut_off) == (2, 1, 3, False)
    assert not file.exists()


def test_a_result_that_overruns_the_budget_ends_the_episode(make):
    trainer, text = make("echo"), call("echo", text="xy", times=10**7) + END
    episode = played(trainer, text)
    assert episode.cut_off and episode.tokens == turn_of(trainer, text).tokens and not episode.observed


def test_max_turns_ends_it_and_a_cut_off_call_is_not_run(make):
    trainer, text = make("divide", max_turns=2), call("divide", a=1, b=2)
    episode = played(trainer, text + END, text + END)
    assert (episode.tool_calls, episode.cut_off) == (1, False)
    episode = played(trainer, text)
    assert (episode.tool_calls, episode.cut_off) == (0, True)


def test_a_slow_tool_holds_up_only_its_own_episode(make, monkeypatch):
    monkeypatch.setattr(environments, "RELEASED", threading.Event())
    trainer, quick = make("divide", "hang"), call("divide", a=1, b=2)
    rounds = [[call("hang"), quick], [quick], ["Done."], ["Done."]]

    def generate(requests):
        if len(rounds) == 2:
            environments.RELEASED.set()
        return [turn_of(trainer, text + END) for text, _ in zip(rounds.pop(0), requests, strict=True)]

    play(episodes := [Episode(trainer.actor.rules, trainer.data[0], seed) for seed in (0, 1)], generate)
    assert list(map(results, episodes)) == [["True"], ["0.5", "0.5"]]


def test_a_trl_environment_and_its_rewards_run_as_they_are(make):
    rows = [{"prompt": [{"role": "user", "content": "Play.\n"}], "goal": 3, "context": "hidden"}]
    rewards = ["trl:environments:counted", "environments:roles"]
    trainer = make(environment="environments:Counter", rewards=rewards, rows=rows, max_turns=2)
    won = played(trainer, call("step", by=1) + END, call("step", by=2) + END)  # the last turn's call counts
    lost = played(trainer, "\n".join(map(call, ["_secret", "reset", "get_reward"])) + END, "No." + END)
    shown = trainer.policy.tokenizer.decode(won.prompt.tokens)
    assert shown.endswith(f"user\nPlay.\nCount to 3.{END}\n<|im_start|>assistant\n") and "hidden" not in shown
    assert lost.tool_errors == 3 and all("there is no tool" in text for text in results(lost))
    used = {id(episode.conversation().environment) for episode in (won, lost)}
    grades = [attempt.grade for attempt in trainer.actor.judge([won, lost])]
    assert parts_of(grades[0]) == {"counted": 3.03, "roles": 1, "Counter": 1} and grades[1].reward == 0.05
    assert len(used) == 2 and id(played(trainer, END).conversation().environment) in used


def test_the_maths_reward_reads_no_box_in_a_result(make):
    trainer, boxed = make("echo"), call("echo", text="\\boxed{7}") + END
    episodes = [played(trainer, boxed, answer + END) for answer in ("So.", "\\boxed{7}")]
    assert [attempt.grade.reward for attempt in trainer.actor.judge(episodes)] == [0, 1]


def test_an_observation_is_the_users_next_message(make):
    trainer = make(environment="environments:Digits", thinking=False)
    episode = played(trainer, "1 2" + END, "3" + END, "4" + END)
    reply = "\n<|im_start|>user\n {} =<|im_end|>\n<|im_start|>assistant\n<think>\n\n</think>\n\n"
    assert trainer.policy.tokenizer.decode(episode.tokens) == f"1 2{END}{reply.format(2)}3{END}{reply.format(1)}4{END}"
    assert episode.conversation().environment.said == ["1 2", "3", "4"]


def test_a_tool_that_needs_the_main_thread_is_told_how_to_get_it(make):
    with pytest.raises(UserError, match="--tool-seconds 0"):
        played(make("alarmed"), call("alarmed") + END)
    assert results(played(make("alarmed", tool_seconds=0.0), call("alarmed") + END, END)) == ["set"]


@pytest.mark.parametrize(
    ("tools", "changes", "cause"),
    [
        (["untyped"], {}, "type hints and a docstring"),
        (["divide", "divide"], {}, "two tools are named divide"),
        (["divide"], {"chat": False}, "no chat template with tools"),
        (["missing"], {}, "tool environments:missing could not be loaded"),
        ([], {"environment": "environments:Counter"}, "has the parameter goal"),
        ([], {"environment": "builtins:object"}, "has no reset"),
        ([], {"environment": "environments"}, "MODULE:name"),
        ([], {"environment": "environments:Digits", "reward": "math", "data": ""}, "needs problems with answers"),
    ],
)
def test_what_cannot_work_is_refused_before_training(make, tools, changes, cause):
    with pytest.raises(UserError, match=cause):
        make(*tools, **changes)


def test_a_template_whose_calls_cannot_be_parsed_is_refused(make, untaught, tmp_path):
    folder = shutil.copytree(untaught["model"], tmp_path / "model")
    (folder / "chat_template.jinja").write_text((TEMPLATES / "qwen3.jinja").read_text().replace("tool_call>", "use>"))
    with pytest.raises(UserError, match="cannot parse this model's tool calls"):
        make("divide", model=str(folder))


@pytest.mark.parametrize(
    ("name", "stops"),
    [
        ("qwen2_5", [END]),
        ("qwen3_5_think", [END]),
        ("llama3_1", ["<|eot_id|>", "<|eom_id|>"]),
        ("gptoss", ["<|call|>", "<|return|>"]),
        ("glm4moe", ["<|observation|>", "<|user|>"]),
    ],
)
def test_other_families_get_what_their_templates_write_after_a_call(name, stops):
    tokenizer = tool_model.make_tokenizer()
    tokenizer.add_tokens(stops, special_tokens=True)
    tokenizer.chat_template = (TEMPLATES / f"{name}.jinja").read_text()
    turns = TurnFormat(ChatTemplate(tokenizer), tokenizer.convert_tokens_to_ids(stops))
    turns.find_parser(AutoConfig.for_model("llama"))
    asked = {"type": "function", "function": {"name": "lookup", "arguments": {"key": 3}}}
    result = {"role": "tool", "name": "lookup", "content": "four"}
    chat = [{"role": "user", "content": "Key?"}, {"role": "assistant", "content": "", "tool_calls": [asked]}, result]
    whole = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    after = tokenizer.decode(turns.tokens_after(tokenizer.encode(stops[0]), [result], {}))
    assert "four" in after and "3" not in after and whole.endswith(stops[0] + after)
    both = turns.tokens_after(tokenizer.encode(stops[0]), [result, result | {"content": "five"}], {})
    assert "four" in tokenizer.decode(both).partition("five")[0] and "five" in tokenizer.decode(both)
