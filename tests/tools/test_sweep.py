import json

import pytest
import torch
from manual import ROOT
from run_results import steps_of

from lambertloss.cli import main
from lambertloss.tools import sweep
from lambertloss.tools.plots import summarize_runs
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.world import World

SHIPPED = {"qwen3-8b": 10, "gradient-modes": 20}
SHIPPED |= {"expressions": 85, "expressions-tuning": 30}
GRID = "[[grid]]\nseed = [0]\n"


def test_a_sweep_resumes_and_skips_finished_runs(tiny_task, tmp_path, capsys):
    (tmp_path / "base.toml").write_text(Recipe(**tiny_task).to_toml())
    grid = "[[grid]]\nobjective = ['lambert', 'grpo']\nbeta = [0.1, 0.01]\n"
    (tmp_path / "s.toml").write_text(f"recipe = 'base.toml'\n[objective.grpo]\nlearning_rate = 0.002\n{grid}")
    command = ["sweep", str(tmp_path / "s.toml"), "--output-dir", str(tmp_path / "out"), "--steps"]
    for steps, started in (("2", 3), ("3", 3), ("3", 0)):
        assert main([*command, steps]) == 0
        assert capsys.readouterr().err.count(" of 3: ") == started
    assert [line["step"] for line in steps_of(tmp_path / "out/objective=grpo,beta=0.1")] == [1, 2, 3]


@pytest.mark.parametrize(("name", "runs"), SHIPPED.items())
def test_the_shipped_sweeps_expand(tmp_path, monkeypatch, name, runs):
    monkeypatch.setattr(sweep, "prepare_task", lambda folder, **settings: {})
    assert len(sweep.expand(ROOT / f"train/sweeps/{name}.toml", tmp_path, {}, World(0, 1, torch.device("cpu")))) == runs


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "grid: Field required"),
        ("[[grid]]\nseed = 0", "grid.0.seed"),
        ("[[grid]]\nseed = []", "grid.0.seed"),
        ("[[grid]]\nobjective = [['oapl']]", "objective = ['oapl']"),
        (f"recipe = 3\n{GRID}", "recipe: Input should be a valid string"),
        (f"set = 3\n{GRID}", "set: Input should be a valid dictionary"),
        (f"[sets]\n{GRID}", "sets: Extra inputs"),
        (f"[toy]\nspelings = 3\n{GRID}", "toy.spelings"),
        (f"[toy]\ntask = 'expression'\n{GRID}", "'addition' or 'expressions'"),
        (f"[toy]\ntask = 'expressions'\nspellings = 2\n{GRID}", "only the addition task has spellings"),
        (f"[toy]\nspellings = 0\n{GRID}", "toy.spellings"),
        (f"[toy]\n[objective.lambrt]\nbeta = 0.1\n{GRID}", "objective.lambrt"),
        (f"[toy]\n[objective.lambert]\nbta = 0.1\n{GRID}", "did you mean beta?"),
    ],
)
def test_a_mistake_in_a_sweep_is_named_before_anything_runs(tmp_path, capsys, text, named):
    (tmp_path / "s.toml").write_text(text)
    assert main(["sweep", str(tmp_path / "s.toml"), "--output-dir", str(tmp_path / "out")]) == 1
    assert named in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_grpo_joins_the_panels_of_its_lag_and_opens_one_only_when_alone(tmp_path):
    runs = [("lambert", 0.1, 4, 0.2), ("lambert", 0.1, 4, 0.4), ("grpo", 0.3, 4, 0.5), ("grpo", 0.3, 8, 0.6)]
    for seed, (objective, beta, lag, reward) in enumerate(runs):
        folder = tmp_path / str(seed)
        folder.mkdir()
        (folder / "recipe.toml").write_text(Recipe(objective=objective, beta=beta, lag=lag, seed=seed).to_toml())
        (folder / "metrics.jsonl").write_text(json.dumps({"step": 1, "reward": reward, "entropy": 1}) + "\n")
    assert summarize_runs([tmp_path]).splitlines()[2:] == [
        "| 0.1 | 4 | grpo | 1 | 0.500 | 1.000 |",
        "| 0.1 | 4 | lambert | 2 | 0.300 ± 0.141 | 1.000 ± 0.000 |",
        "| 0.3 | 8 | grpo | 1 | 0.600 | 1.000 |",
    ]
