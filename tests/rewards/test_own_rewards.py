"""The user's reward functions in each convention, through `lambertloss grade`."""

import json
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lambertloss.cli import main

COUNTDOWN = {"prompt": "Make 6.", "completion": "3*2", "nums": [[3, 1], [2]], "answer": {"target": 6, "nums": [3, 2]}}


@pytest.fixture
def grade(tmp_path, monkeypatch, capsys):
    """The graded lines, or the error."""
    monkeypatch.chdir(tmp_path)

    def run(source, rows, *flags):
        (tmp_path / "mine.py").write_text(textwrap.dedent(source))
        (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        code = main(["grade", "rows.jsonl", *flags])
        out, run.log = capsys.readouterr()
        return run.log if code else [json.loads(line) for line in out.splitlines()]

    return run


def rewards_of(lines):
    assert isinstance(lines, list), lines
    return [line["reward"] for line in lines]


@pytest.mark.parametrize(
    ("parameters", "test"),
    [
        ("completion, answer, prompt, nums", "(prompt, nums, answer['nums']) == ('Make 6.', [[3, 1], [2]], [3, 2])"),
        ("text, gold, *, nums", "(text, gold['target'], nums) == ('3*2', 6, [[3, 1], [2]])"),
        ("completion, answer, **row", "row == {'prompt': 'Make 6.', 'nums': [[3, 1], [2]]}"),
        ("completion, prompt", "prompt == 'Make 6.'"),
        ("completion", "completion == '3*2'"),
    ],
)
def test_further_parameters_get_the_row_by_name(grade, parameters, test):
    assert rewards_of(grade(f"def f({parameters}): return {test}", [COUNTDOWN], "--reward", "./mine.py:f")) == [1]


def test_two_parameters_get_the_answer_as_text(grade):
    rows = [{"completion": "27", "answer": 27.0}, {"completion": "['1', '2']", "answer": [1, 2]}]
    source = "def f(completion, answer): return isinstance(answer, (str, list)) and completion == str(answer)"
    assert rewards_of(grade(source, rows, "--reward", "mine.py:f")) == [1, 1]


def test_any_cell_arrives_unchanged_and_the_file_needs_no_answer(grade):
    leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
    cells = st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text("abc", min_size=1), inner))
    source = (
        "import json\ndef f(completion, answer, cell): return json.dumps(cell) == bytes.fromhex(completion).decode()"
    )

    @given(st.lists(cells, min_size=1, max_size=4))
    def check(some):
        rows = [{"completion": json.dumps(cell).encode().hex(), "cell": cell} for cell in some]
        assert rewards_of(grade(source, rows, "--reward", "mine.py:f")) == [1] * len(some)

    check()


def test_several_rewards_are_weighted_and_none_does_not_count(grade):
    source = """
    import asyncio

    async def length(prompts, completions, kind, **_):
        await asyncio.sleep(0)
        return [len(text) if own == "long" else None for text, own in zip(completions, kind)]

    def compute_score(data_source, solution_str, ground_truth, extra_info=None):
        return {"score": extra_info["bonus"], "same": ground_truth in solution_str, "note": data_source}
    """
    row = {"completion": r"\boxed{4}", "answer": "4", "extra_info": {"bonus": 3}}
    flags = ["--rewards", "math", "trl:mine.py:length", "verl:mine.py", "--reward-weights", "1", "0.5", "-2"]
    lines = grade(source, [row | {"kind": "long"}, row | {"kind": "short"}], *flags)
    assert rewards_of(lines) == [1 + 0.5 * 9 - 2 * 3, 1 - 2 * 3]
    assert lines[1]["rewards"] == {"math": 1, "length": None, "compute_score": 3, "compute_score/same": 1}


def test_rewards_that_trl_ships_work_on_text_and_on_messages(grade):
    row = {"solution": r"\frac{1}{2}", "completion": r"<think>so</think> \boxed{0.5}"}
    flags = ["--rewards", "trl:trl.rewards:accuracy_reward", "trl:trl.rewards:think_format_reward"]
    for prompt in ("Half?", [{"role": "user", "content": "Half?"}]):
        rows = [row | {"prompt": prompt}, row | {"prompt": prompt, "completion": r"\boxed{3}"}]
        assert rewards_of(grade("", rows, *flags)) == [2, 0]


@pytest.mark.parametrize(
    ("source", "spec", "message"),
    [
        ("def f(completion, answer, hint): ...", "mine.py:f", "has the parameter hint, but rows.jsonl:1"),
        ("def f(completions, **kwargs): ...", "mine.py:f", "name it trl:mine.py:f"),
        ("def f(data_source, solution_str, ground_truth): ...", "mine.py:f", "name it verl:mine.py:f"),
        ("def f(completion, answer): ...", "verl:mine.py:f", "a verl reward takes data_source"),
        ("def f(completions, **_): return 1.0", "trl:mine.py:f", "must return a list of 1 rewards"),
        ("def f(): ...", "mine.py:f", "must take the completion first"),
        ("f = 1", "mine.py:f", "is not a function"),
        ("", "./other.py:f", "there is no file"),
        ("raise SystemExit(0)", "mine.py:f", "could not be loaded (SystemExit(0))"),
        ("def f(c, a): raise SystemExit(0)", "mine.py:f", "failed with SystemExit(0)"),
        ("async def f(c, a): raise SystemExit(0)", "mine.py:f", "failed with SystemExit(0)"),
        ("def f(c, a): ...", "mine.py:f", "returned None; it must return a finite number"),
    ],
)
def test_a_reward_that_cannot_work_is_named_with_the_cause(grade, source, spec, message):
    assert message in grade(source, [{"completion": "1", "answer": "1"}], "--reward", spec)


def test_a_second_reward_flag_says_that_it_replaces_the_first(grade):
    row = {"completion": "1", "answer": "1"}
    assert rewards_of(grade("def f(c, a): return 7", [row], "--reward", "math", "--reward", "mine.py:f")) == [7]
    assert "replaces --reward math; to use both, pass --rewards math mine.py:f" in grade.log


def test_an_empty_gold_stops_no_other_line_and_a_broken_one_draws_a_warning(grade):
    rows = [{"completion": r"\boxed{1}", "answer": answer} for answer in ("1", "", r"\frac{1}{2")]
    assert rewards_of(grade("", rows)) == [1, None, 0]
    assert "1 lines have no answer" in grade.log and "scores 0 in its own box" in grade.log


@pytest.mark.parametrize(
    ("gold", "flags", "paid"),
    [
        ([4, 1, 2, 0], [], ["[4, 1, 2, 0]"]),
        ([[4, 1], [2, 0]], [], ["[[4,1],[2,0]]"]),
        (["1", "one"], [], ["1"]),
        ([1, 1.0], [], ["1"]),
        ([4, 1, 2, 0], ["--list-answers", "alternatives"], ["1"]),
        (["4", "1", "2", "0"], ["--list-answers", "whole"], ["[4, 1, 2, 0]"]),
    ],
)
def test_a_list_is_one_answer_or_alternatives(grade, gold, flags, paid):
    boxes = ["1", "[4, 1, 2, 0]", "[0, 1, 2, 4]", "[[4,1],[2,0]]"]
    rewards = rewards_of(grade("", [{"completion": rf"\boxed{{{box}}}", "answer": gold} for box in boxes], *flags))
    assert [box for box, reward in zip(boxes, rewards, strict=True) if reward] == paid
    assert "--list-answers overrides that" in grade.log
