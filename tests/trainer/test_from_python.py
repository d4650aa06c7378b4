"""`lambertloss.train`, and what a run shows while it goes."""

import asyncio
import functools
import json
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import datasets
import environments
import pytest
import reward_functions
from manual import recipe
from run_results import flags, steps_of

import lambertloss
from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.trainer.output.metrics import read_metrics


@pytest.fixture
def keys(tiny_task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tiny_task | {"steps": 2, "lag": 1}


@pytest.fixture
def rows(tiny_task):
    return read_metrics(Path(tiny_task["data"]))


async def odd_digits(completion, answer):
    await asyncio.sleep(0)
    return reward_functions.odd_digits(completion, answer)


def test_rows_and_functions_give_the_commands_run_twice_and_off_the_main_thread(keys, rows):
    assert main(["train", *flags(keys | {"output_dir": "command"})]) == 0
    seen = []
    first = lambertloss.train(**keys | {"data": rows, "reward": odd_digits}, on_step=seen.append)
    with ThreadPoolExecutor() as threads:
        given = {"data": datasets.Dataset.from_list(rows), "reward": odd_digits, "model": Path(keys["model"])}
        second = threads.submit(lambertloss.train, **keys | given).result()
    assert steps_of(first.folder) == steps_of(second.folder) == steps_of("command")
    assert first.folder != second.folder and first.is_finished and seen == first.metrics and len(seen) == 2


def test_each_form_of_reward_is_known_by_its_parameters(keys, rows):
    def by_batch(completions, scale, **kwargs):
        return [scale] * len(completions)

    def compute_score(data_source, solution_str, ground_truth, extra_info=None):
        return 4

    rewards = [lambda completion, answer: 1, lambda text: 2, functools.partial(by_batch, scale=3), compute_score]
    run = lambertloss.train(**keys | {"reward": rewards}, eval_data={"some": rows[:2]}, stop="7")
    parts = {key: value for key, value in run.metrics[-1].items() if key.startswith("reward/")}
    assert parts == {"reward/reward": 1, "reward/reward_2": 2, "reward/by_batch": 3, "reward/compute_score": 4}
    assert run.metrics[0]["eval/some/reward"] == 10 and run.metrics[0]["eval_problems"] == 2


def test_an_error_in_on_step_loses_nothing_and_a_resume_needs_the_objects_again(keys, rows, capsys):
    given = {"data": rows, "environment": environments.Digits, "reward": None, "output_dir": "run"}
    with pytest.raises(ZeroDivisionError):
        lambertloss.train(**keys | given, on_step=lambda line: 1 / 0)
    assert main(["train", "--output-dir", "run", "--resume"]) == 1
    assert "give it to lambertloss.train again" in capsys.readouterr().err
    run = lambertloss.train(**given, resume=True)
    assert [line["step"] for line in run.metrics] == [1, 2] and "reward/Digits" in run.metrics[0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"lr": 0.1}, "did you mean learning_rate"),
        ({"data": {"train": []}}, "one split"),
        ({"data": iter([])}, "no length"),
        ({"data": ["1 + 1"]}, "row 1: each row must be"),
        ({"data": []}, "no rows"),
        ({"model": object()}, "a folder or a Hub id"),
        ({"environment": environments.Digits()}, "takes one class"),
        ({"on_step": 3}, "on_step must be a function"),
        ({"resume": True}, "pass it as output_dir"),
    ],
)
def test_bad_arguments_are_named(keys, given, cause):
    with pytest.raises(UserError, match=cause):
        lambertloss.train(**keys | given)


@pytest.mark.slow
def test_an_async_reward_runs_on_the_callers_thread_until_a_loop_is_needed_beside_it():
    script = """
import asyncio, threading
from lambertloss.rewards import event_loop

async def where():
    return asyncio.get_running_loop(), threading.current_thread() is threading.main_thread()

async def cell():
    return event_loop.run(where())

(first, on_main), (second, in_cell) = event_loop.run(where()), asyncio.run(cell())
assert on_main and not in_cell and first is second is event_loop.run(where())[0]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_jupyter_kernel_trains_twice_with_an_async_reward(keys):
    from jupyter_client.manager import KernelManager

    cell = f"""
import asyncio, lambertloss
async def length(completion, answer):
    await asyncio.sleep(0.001)
    return len(completion)
print("steps:", len(lambertloss.train(**{keys!r} | {{"reward": length}}).metrics))
"""
    manager, outputs = KernelManager(transport="ipc"), []
    manager.start_kernel()
    (client := manager.client()).start_channels()
    try:
        client.wait_for_ready(120)
        for _ in range(2):
            reply = client.execute_interactive(cell, timeout=300, output_hook=outputs.append)
            assert reply["content"]["status"] == "ok", reply["content"]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    shown = "".join(output["content"].get("text", "") for output in outputs)
    assert shown.count("steps: 2") == shown.count("step 2/2") == 2 and "\r" not in shown


@pytest.mark.slow
def test_the_manuals_example_runs(smollm2, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = recipe("docs/training.md", "From Python").replace("HuggingFaceTB/SmolLM2-135M-Instruct", smollm2)
    exec(code.replace("steps=20", "steps=1, lag=0, max_new_tokens=4, lora_rank=2"), names := {})
    assert (names["run"].folder / "model").exists()


def test_a_log_that_is_no_terminal_gets_dated_lines(keys, capsys):
    assert main(["train", *flags(keys | {"steps": 3})]) == 0
    log = capsys.readouterr().err
    dated = re.findall(r"(?m)^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d step (\d)/3, loss .*, reward ", log)
    assert dated[0] == "1" and dated[-1] == "3" and "%|" not in log.split("step 1/3")[1]


def logged(completions, log_metric, log_extra, **kwargs):
    log_metric("halves", 0.25)
    log_metric("halves", 0.75)
    log_metric("words", "no number")
    log_extra("size", [len(text) for text in completions])
    log_extra("lock", [threading.Lock()] * len(completions))
    return [None if number % 4 == 0 else number % 4 for number in range(len(completions))]


@pytest.mark.slow
def test_completions_and_logged_metrics_reach_the_loggers_and_a_resume_is_the_same_run(keys, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    for name in ("CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(Path.cwd() / "home"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    keys |= {"reward": logged, "loggers": ["tensorboard", "wandb"], "output_dir": "run"}
    lambertloss.train(**keys | {"steps": 1})
    run = lambertloss.train(**keys, resume=True)
    assert [(line["reward"], line["reward/logged/halves"]) for line in run.metrics] == [(2, 0.5)] * 2
    saved = read_metrics(run.folder / "rollouts.jsonl")
    assert all(record["extras"]["size"] == len(record["completion"]) for record in saved)

    board = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("reward/logged/halves")] == [0.5, 0.5]
    assert saved[-1]["completion"].encode() in board.Tensors("completions/text_summary")[-1].tensor_proto.string_val[0]
    files = list(run.folder.glob("wandb/offline-run-*/run-*.wandb"))
    assert len(files) == 2 and len({file.name for file in files}) == 1
    assert all(b"reward/logged/halves" in file.read_bytes() for file in files)
    tables = [json.loads(file.read_text()) for file in run.folder.glob("wandb/offline-run-*/**/*.table.json")]
    assert len(tables) == 2 and all({"completion", "size"} <= set(table["columns"]) for table in tables)


def test_completions_show_each_prompt_once(keys, capsys):
    run = lambertloss.train(**keys | {"steps": 1, "prompts_per_step": 2}, saved_completions=8)
    assert main(["completions", str(run.folder), "-n", "8"]) == 0
    best = capsys.readouterr().out.split("Worst of")[0]
    assert [block.count("completion:") for block in best.split("prompt:")[1:]] == [4, 4]
