"""The commands as a new user would try them."""

import json
import shutil

import pytest
from run_results import flags, steps_of

from lambertloss.cli import main
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe


@pytest.fixture(scope="module")
def run(tiny_task, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "own.csv").write_text("task,result\n1 2 =,3\n")
    columns = {"data": folder / "own.csv", "problem_column": "task", "answer_column": "result"}
    settings = columns | {
        "eval_data": [folder / "own.csv", tiny_task["data"]],
        "steps": 2,
        "output_dir": folder / "run",
    }
    assert main(["train", *flags(tiny_task | settings)]) == 0
    return folder / "run"


def test_named_columns_reach_the_evaluation_files_that_have_them(run):
    assert [steps_of(run)[0][f"eval/{name}/problems"] for name in ("own", "problems")] == [1, 6]


def test_eval_scores_the_runs_own_model_and_each_flag_acts_or_warns(run, tmp_path, capsys):
    assert (
        main(["eval", str(run / "recipe.toml"), "--temperature", "0.1", "--lag", "3", "--output-dir", str(tmp_path)])
        == 0
    )
    output, saved = capsys.readouterr(), json.loads((tmp_path / "eval.json").read_text())
    assert output.out.startswith(f"{run / 'model'}, at temperature 0.1") and saved["model"] == str(run / "model")
    assert saved["recipe"]["eval_temperature"] == 0.1
    assert output.err.count("has no effect") == 1 and "--lag has no effect on eval" in output.err


def test_a_flag_that_this_set_up_does_not_use_draws_a_warning(tiny_task, tmp_path, capsys):
    assert main(["train", *flags(tiny_task | {"steps": 1, "clip": 0.3, "eps": 0.1, "output_dir": tmp_path})]) == 0
    warned = [line.split()[0] for line in capsys.readouterr().err.splitlines() if "has no effect" in line]
    assert warned == ["--clip", "--eps"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --model {bare} --data {data}", "has no tokenizer"),
        ("train --model {run} --data {data}", "its trained model is {run}/model"),
        ("train --resume --output-dir nowhere", "nowhere holds no run to resume"),
        ("train --epochs 3", "did you mean --steps?"),
        ("train --colour red", "unknown argument --colour; see --help"),
        ("plot {run} --ouput a.png", "did you mean --output?"),
        ("plot {run} -o a.csv", "must end in .png"),
        ("plan --model {run}/model --gpu-memory inf", "positive and finite"),
        ("train --model {run}/model --data {data} --sampler vllm-server", "sampler_urls is not set"),
        ("train --model {run}/model --data {data} --lora-rank 2 --lora-targets lm_head", "choose from down_proj"),
        ("grade typed.jsonl", "typed.jsonl:1: in JSON, \\boxed"),
    ],
)
def test_a_mistake_gets_its_remedy(run, tiny_task, tmp_path, monkeypatch, capsys, command, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "typed.jsonl").write_text(r'{"completion": "\boxed{1}", "answer": 1}')
    bare = shutil.copytree(run / "model", tmp_path / "bare", ignore=shutil.ignore_patterns("tokenizer*"))
    names = {"run": run, "bare": bare, "data": tiny_task["data"]}
    assert main(command.format(**names).split()) == 1
    assert message.format(**names) in capsys.readouterr().err


def test_a_run_that_failed_before_its_first_step_leaves_its_folder_free(tiny_task, tmp_path):
    settings = tiny_task | {"steps": 1, "output_dir": tmp_path}
    assert main(["train", *flags(settings | {"reward": "reward_functions:broken"})]) == 1
    assert [main(["train", *flags(settings)]) for _ in range(2)] == [0, 1]


def test_checkpoints_also_follow_the_clock(tiny_task, tmp_path, monkeypatch):
    minutes = iter(range(0, 10**6, 11))
    monkeypatch.setattr(
        loop,
        "time",
        type("Clock", (), {"monotonic": lambda: 60 * next(minutes), "perf_counter": loop.time.perf_counter}),
    )
    assert main(["train", *flags(tiny_task | {"keep_checkpoints": 9, "output_dir": tmp_path})]) == 0
    assert sorted(int(path.name[5:]) for path in tmp_path.glob("checkpoints/step-*")) == [3, 6, 8]


def test_a_plots_labels_stay_text(tmp_path):
    for number, text in enumerate((r"$\boxed{}$", "$x^$")):
        (tmp_path / str(number)).mkdir()
        (tmp_path / f"{number}/recipe.toml").write_text(Recipe(instruction=text).to_toml())
        (tmp_path / f"{number}/metrics.jsonl").write_text('{"step": 1, "reward": 1, "entropy": 1}\n')
    assert main(["plot", str(tmp_path), "-o", str(tmp_path / "a.svg")]) == 0
    assert r"$\boxed{}$" in (tmp_path / "a.svg").read_text()


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith("lambertloss 0.")
