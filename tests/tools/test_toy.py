import itertools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from run_results import steps_of

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.tools import expressions
from lambertloss.tools.toy import WORDS, prepare_task
from lambertloss.trainer.output.metrics import read_metrics

PUZZLES = expressions.puzzles()


def test_a_toy_task_is_reused_only_with_its_own_settings(tmp_path):
    keys = prepare_task(tmp_path / "task", most_clean_steps=0)
    assert prepare_task(tmp_path / "task", most_clean_steps=0) == keys
    for other in ({"spellings": 2}, {"task": "expressions"}):
        with pytest.raises(UserError, match="other settings"):
            prepare_task(tmp_path / "task", most_clean_steps=0, **other)
    (tmp_path / "task/task.json").write_text('{"format": 1, "seed": 0, "spellings": 1, "most_clean_steps": 0}')
    assert prepare_task(tmp_path / "task", most_clean_steps=0) == keys
    (tmp_path / "task/task.json").unlink()  # a task need not have a record of its settings
    assert prepare_task(tmp_path / "task") == keys


@given(st.sampled_from(sorted(PUZZLES)))
def test_the_checker_pays_for_the_listed_solutions_and_agrees_with_python(puzzle):
    *digits, _, target = puzzle.split()
    texts = [" ".join(words) for words in itertools.product(digits, "+-", digits, "+-", digits)]
    right = {text for text in texts if len(set(text[::4])) == 3 and eval(text) == int(target)}
    assert {text for text in texts if expressions.reward(text, puzzle)} == right == set(PUZZLES[puzzle])


@pytest.mark.parametrize(
    "completion",
    ["", "12", "9 + 3", "9 + 2 + 1", "4 + 4 + 4", "9 + 7 - 4 +", "9 + 7 = 4", "9 7 + 4 -", "9 + 7 - 4 - 0"],
)
def test_the_checker_refuses_other_digits_repeats_and_other_shapes(completion):
    assert expressions.reward("9 + 7 - 4", "1 3 4 7 9 = 12") == 1
    assert expressions.reward(completion, "1 3 4 7 9 = 12") == 0


@pytest.mark.slow
def test_a_sweep_trains_on_expressions_that_it_has_not_held_out(tmp_path):
    toy = "[toy]\ntask = 'expressions'\nmost_clean_steps = 100\n"
    (tmp_path / "s.toml").write_text(f"{toy}[set]\nsteps = 2\nlag = 2\neval_samples = 16\n[[grid]]\nseed = [0]\n")
    assert main(["sweep", str(tmp_path / "s.toml"), "--output-dir", str(tmp_path / "out")]) == 0
    training, held_out = (
        {row["problem"] for row in read_metrics(tmp_path / f"out/task/{name}.jsonl")} for name in ("train", "held_out")
    )
    assert training | held_out == set(PUZZLES) and not training & held_out
    assert set(" ".join(PUZZLES).split()) <= {*WORDS, *expressions.WORDS}

    records = map(json.loads, (tmp_path / "out/seed=0/eval/step-000002.jsonl").read_text().splitlines())
    found = {(r["problem"], r["completion"]) for r in records if r["completion"] in PUZZLES[r["problem"]]}
    assert steps_of(tmp_path / "out/seed=0")[-1]["eval_distinct_right"] == pytest.approx(len(found) / len(held_out))
    assert found
