import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.experiments import grading
from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem
from lambertloss.rewards.grader import Grade, Grader


@pytest.fixture(scope="module")
def grader():
    with contextlib.closing(Grader(seconds=20)) as grader:
        yield grader


def grade(grader, completion, *golds):
    return grader([completion], [Problem("a.jsonl:7", "", golds)])[0]


@pytest.mark.parametrize(
    ("gold", "completion", "reward"),
    [
        ("4.5e33", r"\boxed{4.5 \times 10^{33}}", 1),
        ("4.5e33", r"\boxed{4.6 \times 10^{33}}", 0),
        ("1e-9", r"\boxed{10^{-9}}", 1),
        ("0.00000002", r"\boxed{0.00000007}", 0),
        ("0", r"\boxed{0.00000007}", 0),
        ("0", r"\boxed{0.0}", 1),
        ("(1, 0.00000002)", r"\boxed{(1, 0.00000007)}", 0),
        ("5", r"<think>maybe \boxed{5} hmm but", 0),
        ("5", r"<think>\boxed{5}</think> I give up", 0),
        ("5", r"<think>\boxed{4}</think>\boxed{5}", 1),
        ("5", r"\boxed{4} no, \boxed{5}", 1),
        ("5", r"\boxed{5} no, \boxed{4", 0),
        ("5", "It is 5.", 0),
        ("10{,}000", r"\boxed{10000}", 1),
        ("1000000", r"\boxed{1000001.0}", 0),
        ("1000000", r"\boxed{1000000.5}", 0),
        ("2^{100}", r"\boxed{2^{100} + 1}", 0),
        ("7", r"\boxed{007}", 1),
        (r"\frac{1}{3}", r"\boxed{0.333333}", 1),
        (r"\frac{1}{3}", r"\boxed{0.33}", 0),
        (r"\frac{\sqrt{2}}{2}", r"\boxed{\dfrac{1}{\sqrt2}}", 1),
        (r"336^\circ", r"\boxed{336}", 1),
        (r"25\%", r"\boxed{0.25}", 1),
        (r"\{1, 2\}", r"\boxed{\{2, 1\}}", 1),
        ("x^2 + 2x + 1", r"\boxed{(x+1)^2}", 1),
        ("3", r"\boxed{x = 3}", 1),
        (r"\div \text{ or } (1001)_2", r"\boxed{\div\, \text{ or } \left(1001\right)_2}", 1),
        ("12", r"\boxed{1 + 2}", 0),
        ("2e-1", r"\boxed{0.2}", 1),
    ],
)
def test_rewards_off_the_main_thread(grader, gold, completion, reward):
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(grade, grader, completion, gold).result() == Grade(reward)


def test_any_listed_answer_is_right(grader):
    assert grade(grader, r"\boxed{0.5}", "7", "1/2").reward == 1


def test_a_stuck_worker_is_replaced():
    with contextlib.closing(Grader(workers=1, seconds=2)) as grader:
        assert grade(grader, r"\boxed{9^{9^{9^9}}}", "5") == Grade(0, timed_out=True)
        assert grade(grader, r"\boxed{\frac{10}{2}}", "5") == Grade(1)


def test_a_completion_is_never_executed(grader, tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    for answer in (code, rf"\text{{{code}}}", rf"\{{{code}, 1\}}", rf"\operatorname{{eval}}({code})"):
        assert grade(grader, rf"\boxed{{{answer}}}", "5").reward == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "cause"), [("broken", "ZeroDivisionError"), ("not_a_number", "returned nan")])
def test_a_failing_reward_function_names_the_row(name, cause):
    with pytest.raises(UserError, match=f"a.jsonl:7: .*{cause}"):
        grade(Grader(f"reward_functions:{name}"), "text", "5")


def test_the_grade_command_keeps_its_lines(tmp_path, capsys):
    rows = [
        {"id": 1.5, "completion": r"\boxed{27}", "answer": 27.0},
        {"id": [2], "Completion": "", "answer": ["1", "2"]},
    ]
    (tmp_path / "a.jsonl").write_text("\r\n\r\n".join(map(json.dumps, rows)), encoding="utf-16")
    assert main(["grade", str(tmp_path / "a.jsonl")]) == 0
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == [
        rows[0] | {"reward": 1},
        rows[1] | {"reward": 0},
    ]


def test_agreement_with_published_labels(grader, public_data):
    rows = list(map(json.loads, (public_data / "graded_completions.jsonl").read_text().splitlines()))
    grades = grader([row["completion"] for row in rows], [Problem("", "", (row["gt"],)) for row in rows])
    assert sum(result.reward == row["correct"] for result, row in zip(grades, rows, strict=True)) >= 799


@pytest.mark.slow
def test_mutated_gold_answers_are_not_paid_and_respelled_ones_are(grader, public_data):
    names = ("deepscaler_2000", "aime25", "amc23", "minerva", "gsm8k_test")
    golds = grading.distinct_golds([str(public_data / f"{name}.jsonl") for name in names])
    for change, right, share in ((grading.mutations, False, 0.001), (grading.respellings, True, 0.01)):
        pairs = grading.changed(golds, change)
        misjudged = [pair for pair, paid in zip(pairs, grading.paid_by_us(pairs, grader), strict=True) if paid != right]
        assert len(pairs) > 2000 and len(misjudged) < share * len(pairs), misjudged
