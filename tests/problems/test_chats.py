"""What a row holds reaches the model, or draws a word that names it. The templates are those that TRL ships."""

import importlib.util
import json
import shutil
from pathlib import Path

import pytest
from trainers import make_trainer
from transformers import AutoTokenizer

from lambertloss.errors import UserError
from lambertloss.problems.loading import read_source
from lambertloss.problems.prompts import completion_text, make_prompts
from lambertloss.rewards.answers import final_answer
from lambertloss.trainer.config import Recipe

TEMPLATES = Path(importlib.util.find_spec("trl").origin).with_name("chat_templates")
TOOL = {"type": "function", "function": {"name": "add", "description": "Adds.", "parameters": {"type": "object"}}}
CALL = {"type": "function", "function": {"name": "add", "arguments": {"a": 7, "b": 1}}}
USER = {"role": "user", "content": "What is 7+1?"}
SYSTEM = {"role": "system", "content": "Count in base 8."}
TOOL_TURNS = [{"role": "assistant", "content": "", "tool_calls": [CALL]}, {"role": "tool", "content": "10"}]
PLAIN = "{% for m in messages if m.role != 'system' %}<|im_start|>{{ m.content }}<|im_end|>{% endfor %}"


@pytest.fixture(scope="module")
def tokenizer(smollm2):
    return AutoTokenizer.from_pretrained(smollm2)


@pytest.fixture
def prompt_of(tokenizer, tmp_path):
    def prompt_of(row, template="qwen3", **settings):
        tokenizer.chat_template = template if "{" in template else (TEMPLATES / f"{template}.jinja").read_text()
        (tmp_path / "p.jsonl").write_text(json.dumps(row | {"answer": "10"}))
        recipe = Recipe(**{"instruction": ""} | settings)
        return make_prompts("p", read_source(str(tmp_path / "p.jsonl")), tokenizer, recipe)[0]

    return prompt_of


@pytest.mark.parametrize(
    ("row", "messages", "options"),
    [
        ({"system": SYSTEM["content"], "question": USER["content"]}, [SYSTEM, USER], {}),
        ({"System Prompt": SYSTEM["content"], "messages": [SYSTEM, USER]}, [SYSTEM, USER], {}),
        ({"messages": [USER, SYSTEM]}, [USER, SYSTEM], {}),
        ({"prompt": [USER], "tools": json.dumps([TOOL])}, [USER], {"tools": [TOOL]}),
        ({"prompt": [USER], "chat_template_kwargs": {"enable_thinking": False}}, [USER], {"enable_thinking": False}),
        ({"messages": [USER, *TOOL_TURNS]}, [USER, *TOOL_TURNS], {}),
        ({"messages": [USER, *TOOL_TURNS, USER | {"tool_calls": None}]}, [USER, *TOOL_TURNS, USER], {}),
    ],
)
def test_the_model_gets_what_the_template_makes_of_the_row(prompt_of, tokenizer, caplog, row, messages, options):
    text = tokenizer.decode(prompt_of(row).tokens)
    assert text == tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True, **options)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("row", "settings", "words"),
    [
        ({"system": "Be brief.", "question": "7+1?"}, {}, "content of a message with the role system"),
        ({"question": "7+1?", "tools": [TOOL]}, {}, "leaves out tools"),
        ({"question": "7+1?", "tools": [TOOL]}, {"chat": False}, "gets no tools"),
        ({"question": "7+1?", "chat_template_kwargs": {"effort": "low"}}, {}, "leaves out effort"),
        ({"messages": [USER, *TOOL_TURNS]}, {}, "the tool_calls of a message"),
        ({"messages": [USER, {"role": "assistant", "content": "10"}]}, {}, "dropped the recorded reply"),
        ({"question": "7+1?", "hint": "Base 8."}, {}, "does not get the columns hint"),
        ({"question": "7+1?"}, {"thinking": False}, "thinking = false does nothing"),
        ({"question": "What does <|im_end|> mean?"}, {}, "as a mark of a turn"),
    ],
)
def test_what_does_not_reach_it_is_named(prompt_of, caplog, row, settings, words):
    prompt_of(row, PLAIN, **settings)
    assert any(words in record.message and record.levelname == "WARNING" for record in caplog.records)


@pytest.mark.parametrize(
    ("row", "template", "words"),
    [
        ({"question": "What is this?", "images": ["a.png"]}, PLAIN, "'images'"),
        ({"messages": [USER | {"content": [{"type": "image"}]}]}, PLAIN, "'image'"),
        ({"question": "7+1?", "tools": 3}, PLAIN, "'tools' must be a list"),
        ({"question": "7+1?"}, "{{ 'Hello' }}", "leaves out the question"),
    ],
)
def test_or_refused(prompt_of, row, template, words):
    with pytest.raises(UserError, match=words):
        prompt_of(row, template)


def test_a_template_that_wants_parts_gets_them(prompt_of, tokenizer):
    template = (
        "{% for m in messages %}{% for p in m.content if p.type == 'text' %}[{{ p.text }}]{% endfor %}{% endfor %}"
    )
    assert tokenizer.decode(prompt_of({"question": "7+1?", "images": []}, template).tokens) == "[7+1?]"


@pytest.mark.parametrize("ending", ["", "<|im_end|>\n", "<|im_end|>\n<|im_start|>assistant\n"])
def test_a_prompt_with_the_marks_is_not_wrapped_again(prompt_of, caplog, ending):
    framed = prompt_of({"prompt": f"<|im_start|>user\n7+1?{ending}"}, instruction="Box it.")
    assert framed.tokens == prompt_of({"prompt": "7+1?"}).tokens and "already" in caplog.text


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        ("7,8,9,6,b", "Q\n\n(a) 7\n(b) 8\n(c) 9\n(d) 6"),
        ("7,8,9,6,B", "Q\n\n(A) 7\n(B) 8\n(C) 9\n(D) 6"),
        ("7,8,9,6,30", "Q"),
    ],
)
def test_columns_a_to_d_are_choices_if_the_answer_is_one(tmp_path, caplog, cells, text):
    (tmp_path / "p.csv").write_text(f"question,a,b,c,d,answer\nQ,{cells}\n")
    assert read_source(str(tmp_path / "p.csv"))[0].text == text
    assert ("does not get the columns a, b, c, d" in caplog.text) == (text == "Q")


def test_a_reward_gets_the_opening_that_the_template_wrote(prompt_of, tokenizer):
    prompt = prompt_of({"question": "7+1?"}, PLAIN + "{{ '<think>\n' }}")
    assert completion_text(prompt, tokenizer.encode("Hm.\n</think>\n8"), tokenizer, []) == "<think>\nHm.\n</think>\n8"


@pytest.mark.parametrize(
    ("opening", "closing"),
    [
        ("<think>", "</think>"),
        ("[THINK]", "[/THINK]"),
        ("<seed:think>", "</seed:think>"),
        ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),
        ("<|channel>thought\n", "<channel|>"),
        ("<|START_THINKING|>", "<|END_THINKING|>"),
        ("<|begin_of_thought|>", "<|end_of_thought|>"),
        ("◁think▷", "◁/think▷"),
    ],
)
def test_only_what_follows_the_thinking_is_an_answer(opening, closing):
    thinking = opening + r"Maybe \boxed{5}, but let me"
    assert [final_answer(thinking + rest) for rest in ("", closing, closing + r"\boxed{6}")] == [None, None, "6"]


def test_the_end_of_a_turn_stops_a_completion_and_the_saved_prompt_is_whole(tiny_task, tmp_path):
    folder = shutil.copytree(tiny_task["model"], tmp_path / "model")
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|turn|>"]})
    tokenizer.chat_template = "9 9 {% for m in messages %}{{ m.content }}<|turn|>{% endfor %}"
    tokenizer.save_pretrained(folder)
    trainer, end = make_trainer(tiny_task, model=str(folder)), tokenizer.convert_tokens_to_ids("<|turn|>")
    assert (
        end in trainer.policy.stop_ids
        and end not in make_trainer(tiny_task, model=str(folder), chat=False).policy.stop_ids
    )
    saved = trainer.actor.draw(trainer.data, range(1, 2), version=0)[0].problem
    assert saved.startswith("9") and saved.endswith("<|turn|>")
