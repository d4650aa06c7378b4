"""Templates, and files whose columns once hid an answer or the choices."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from lambertloss.errors import UserError
from lambertloss.problems.loading import read_source
from lambertloss.problems.prompts import make_prompts
from lambertloss.trainer.config import Recipe


def load(folder, rows, **options):
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return read_source(str(folder / "rows.jsonl"), **options)


@given(st.text("{}ab.$% \\\n"), st.integers())
def test_nothing_in_a_cell_is_interpreted(tmp_path_factory, cell, number):
    rows = [{"a": f"<{cell}{{b}}>", "b": [number], "answer": "1"}]
    (problem,) = load(tmp_path_factory.mktemp("rows"), rows, prompt_template=r"{a} {{b}} {b} \boxed{}")
    assert problem.text == rf"<{cell}{{b}}> {{b}} [{number}] \boxed{{}}"


@pytest.mark.parametrize(
    ("template", "message"),
    [("{c}", "the columns are a, answer"), ("{a!r}", "not just a column's name"), ("{a", "twice"), ("a", "no column")],
)
def test_a_wrong_template_is_explained(tmp_path, template, message):
    with pytest.raises(UserError, match=message):
        load(tmp_path, [{"a": "x", "answer": "1"}], prompt_template=template)


def test_a_base_model_continues_a_template_with_nothing_added(tmp_path, distilgpt2):
    tokenizer, recipe = AutoTokenizer.from_pretrained(distilgpt2), Recipe(prompt_template="The {thing} was")
    problems = load(tmp_path, [{"thing": "film", "answer": "1"}], prompt_template=recipe.prompt_template)
    assert tokenizer.decode(make_prompts("", problems, tokenizer, recipe)[0].tokens) == "The film was"


def test_a_chat_template_that_refuses_a_row_names_it(tmp_path, tiny_task):
    tokenizer = AutoTokenizer.from_pretrained(tiny_task["model"])
    tokenizer.chat_template = (
        "{% if messages[0].role == 'system' %}{{ raise_exception('no system') }}{% endif %}{{ messages }}"
    )
    messages = [{"role": "system", "content": "1"}, {"role": "user", "content": "2"}]
    problems = load(tmp_path, [{"prompt": "1", "answer": "1"}, {"prompt": messages, "answer": "1"}])
    with pytest.raises(UserError, match=r"rows.jsonl:2.*no system.*--chat false"):
        make_prompts("", problems, tokenizer, Recipe())
    assert len(make_prompts("", problems, tokenizer, Recipe(chat=False))) == 2


def test_a_column_of_nulls_hides_no_other(tmp_path):
    rows = [{"problem": f"{n}?", "answer": None, "label": n} for n in range(3)]
    assert [problem.answer for problem in load(tmp_path, rows)] == ["0", "1", "2"]


def test_wrong_answers_become_lettered_choices_in_no_fixed_order(tmp_path):
    wrong = {f"Incorrect Answer {n}": f"wrong {n}" for n in (1, 2, 3)}
    problems = load(tmp_path, [{"Question": f"Why {n}?", "Correct Answer": "right", **wrong} for n in range(24)])
    for problem in problems:
        assert re.search(rf"(?m)^\W?{problem.answer}\W+right$", problem.text) and problem.text.count("wrong") == 3
    assert {problem.answer for problem in problems} == set("ABCD")
