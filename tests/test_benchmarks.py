import json
import math

import pytest

from benchmarks import report
from benchmarks.__main__ import still_close
from benchmarks.experiments import between, claims, objective_plan
from benchmarks.inputs import Case
from lambertloss.trainer.config import Recipe

SECONDS = {"sampled": [2], "exact": [9, 8], "eager": [13], "torch.compile": [10], "trl": [16], "liger": [21]}
CASE = Case("peaked", "peaked", 8, 8)._asdict() | {"upcast": False}
ROWS = [
    *(CASE | {"name": name, "runs": [{"seconds": s} for s in turns]} for name, turns in SECONDS.items()),
    CASE | {"name": "verl", "runs": [{"failed": "needs a GPU"}]},
]


def test_later_turns_go_to_ours_and_the_closest_peers_of_each_kind():
    assert [row["name"] for row in still_close(ROWS)] == ["sampled", "exact", "torch.compile", "trl"]


def test_ratios_rest_on_best_turns_and_a_failure_is_listed_with_its_reason():
    text = report.tables({"suites": {"peaked": {"machine": {"device": "cpu"}, "rows": ROWS}}})
    assert "sampled: 5.00 times the speed of the fastest peer (torch.compile)" in text
    assert "exact: 2.00 times the speed of the fastest memory-saving peer (trl)" in text
    assert "| verl | needs a GPU |" in text


def test_a_figure_at_equal_reward_comes_from_the_first_rise_through_it():
    evaluations = [{"reward": r, "entropy": e} for r, e in ((0.1, 3), (0.5, 1), (0.2, 7), (0.6, 9))]
    assert claims.at_reward(evaluations, 0.4, "entropy") == pytest.approx(1.5)
    assert math.isnan(claims.at_reward(evaluations, 0.7, "entropy"))


def test_lambert_is_compared_seed_by_seed_with_runs_of_its_own_lag_and_beta(tmp_path, capsys):
    runs = {("lambert", 0.1, 4): (0.5, 0.7, 0.9), ("grpo", 0.3, 4): (0.4, 0.5, 0.6), ("oapl", 0.01, 4): (0, 0, 0.3)}
    for (objective, beta, lag), rewards in (runs | {("oapl", 0.1, 8): (0, 0, 0.3)}).items():
        for seed, reward in enumerate(rewards):
            folder = tmp_path / f"seed={seed},{objective},{lag}"
            (folder / "model").mkdir(parents=True)
            (folder / "recipe.toml").write_text(Recipe(objective=objective, beta=beta, lag=lag, seed=seed).to_toml())
            line = {f"eval_{key}": reward for key in ("reward", "entropy", "pass@1", "distinct_right")}
            (folder / "metrics.jsonl").write_text(json.dumps(line) + "\n")
    claims.main(tmp_path)
    assert (tmp_path / "endings.png").read_bytes().startswith(b"\x89PNG")
    (gap,) = capsys.readouterr().out.split("Lambert less")[1].splitlines()[2:]
    assert gap.startswith("| L=4, beta 0.1, grpo at 1e-06 (Lambert at 1e-06) | 3 |")
    assert gap.split(" | ")[2] == "+0.200 ± 0.248"  # 4.303 * 0.1 / sqrt(3)


def test_only_two_digits_strictly_between_the_bounds_are_paid():
    texts = [*map(str, range(100)), "", " 38", "38.", "3", "٣٨"]
    assert [text for text in texts if between.reward(text, "37 41")] == ["38", "39", "40"]


def test_each_objective_gets_the_same_tuning_on_other_seeds_and_runs_at_its_best():
    results = {}
    for stage in objective_plan.stages(results):
        for run in stage:  # the highest rate earns the most reward, but goes too far for it
            results[run] = {"reward": run.knob / 10 + 1000 * run.rate, "distance": 50 * (run.rate > 5e-5)}
    trials = [(run.objective, run.lag) for run in results if run.seed not in objective_plan.SEEDS]
    assert {trials.count(contest) for contest in objective_plan.CONTESTS} == {5}
    assert [(run.knob, run.rate) for run in objective_plan.tuned("grpo", 16, results)] == [(5, 3e-5)] * 3
