"""Every end of a run that the process can see saves its finished steps, and the exit code tells the truth."""

import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import processes
import pytest
import torch
from run_results import flags, steps_of, weights_of
from trainers import make_trainer

from lambertloss.cli import main
from lambertloss.trainer import loop, signals
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output import run_folder

# With a lag of 0 it is called once a step. It does its deed in the third.
REWARD = """
import asyncio, multiprocessing, os, signal, time, torch

def reward(completions, trainer_state, **columns):
    rewards = [float(len(completion) % 3) for completion in completions]
    if trainer_state.global_step == 2:
        {deed}
    return rewards
"""
TWICE = "[(os.kill(os.getpid(), signal.SIGINT), time.sleep(pause)) for pause in (0.2, 200)]"


@pytest.fixture
def settings_with(tiny_task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signals, "_ECHO_SECONDS", 0.1)

    def settings_with(deed, **changes):
        (tmp_path / "mine.py").write_text(REWARD.format(deed=deed))
        own = {
            "reward": f"trl:{tmp_path}/mine.py:reward",
            "lag": 0,
            "steps": 4,
            "max_new_tokens": 4,
            "output_dir": "run",
        }
        return tiny_task | own | changes

    return settings_with


def saved_steps(run="run"):
    return sorted(int(path.name[5:]) for path in Path(run, "checkpoints").glob("step-*"))


@pytest.mark.parametrize(
    ("deed", "changes", "code", "saved", "words"),
    [
        ("os.kill(os.getpid(), signal.SIGHUP)", {}, 0, 3, "and stopped"),
        (TWICE, {}, 130, 2, "Step 2 is saved"),
        ("raise asyncio.CancelledError", {}, 1, 2, "CancelledError"),
        ("rewards[0] = 1e39", {}, 1, 2, "beyond float32"),
        ("rewards[0] = 1e4", {"objective": "weighted-ml"}, 1, 2, "beyond float32"),
        ("rewards[0] = 1e30", {"max_skipped_steps": 1}, 1, 3, "not finite"),
        ("torch.set_grad_enabled(False)", {}, 0, 4, "trained model"),
        ("os.mkdir('elsewhere'); os.chdir('elsewhere')", {}, 0, 4, "trained model"),
    ],
)
def test_what_a_reward_can_do(settings_with, tmp_path, capsys, deed, changes, code, saved, words):
    with torch.enable_grad():
        assert main(["train", *flags(settings_with(deed, **changes))]) == code
    assert saved_steps(tmp_path / "run") == [saved] == [len(steps_of("run"))] and words in capsys.readouterr().err


def fail_in_a_pass(world, settings):
    forward, calls = Policy.forward, iter(range(99))

    def failing(policy, pairs, **options):
        if torch.is_grad_enabled() and next(calls) == 2:
            policy.model.model.layers[1].mlp.register_forward_hook(lambda *_: 1 / 0)
        return forward(policy, pairs, **options)

    loop.train(Recipe(**settings | {"output_dir": settings["output_dir"] + "-unbroken"}), world)
    Policy.forward = failing
    with pytest.raises(ZeroDivisionError):
        loop.train(Recipe(**settings), world)
    assert saved_steps(settings["output_dir"]) == [2]
    Policy.forward = forward
    loop.train(Recipe(**settings), world, resume=True)


def test_an_error_inside_a_gathered_layer_loses_no_bit(tiny_task, tmp_path):
    settings = tiny_task | {"compute_dtype": "bfloat16", "steps": 4, "lag": 4, "output_dir": str(tmp_path / "run")}
    processes.run(fail_in_a_pass, settings)
    torch.testing.assert_close(weights_of(tmp_path / "run"), weights_of(tmp_path / "run-unbroken"), rtol=0, atol=0)


def interrupted(world, settings):
    signals._ECHO_SECONDS = 0.1
    with pytest.raises(KeyboardInterrupt):
        loop.train(Recipe(**settings), world)


def test_two_ranks_save_when_one_is_interrupted_in_its_reward(settings_with, tmp_path):
    settings = settings_with(f"os.environ['RANK'] == '1' and {TWICE}", output_dir=str(tmp_path / "run"))
    processes.run(interrupted, settings, ranks=2)
    assert saved_steps() == [2]


def with_its_reader_gone(world, arguments):
    reading, writing = os.pipe()
    os.close(reading)
    for descriptor in (1, 2):
        os.dup2(writing, descriptor)
    sys.exit(main(arguments))


def test_ctrl_c_that_also_ends_tee(settings_with, tmp_path):
    settings = settings_with("os.kill(os.getpid(), signal.SIGINT); print('x', flush=True)", output_dir=tmp_path / "run")
    processes.run(with_its_reader_gone, ["train", *flags(settings)])
    assert saved_steps() == [3]


def test_a_rewards_children_can_be_ended_and_hold_no_lock(settings_with):
    deed = """context = multiprocessing.get_context('fork')
        children = [context.Process(target=time.sleep, args=(30,), daemon=True) for _ in range(2)]
        children[0].start(), children[0].terminate(), children[0].join(20), children[1].start()
        assert children[0].exitcode == -signal.SIGTERM
        open('orphan', 'w').write(str(children[1].pid))"""
    assert main(["train", *flags(settings_with(deed))]) == 0
    time.sleep(0.1)
    run_folder.lock(Path("run")).close()
    os.kill(int(Path("orphan").read_text()), signal.SIGKILL)


def test_a_resume_without_checkpoints_leaves_the_model_alone(settings_with, capsys):
    command = ["train", "--resume", *flags(settings_with("pass", steps=1))]
    assert main(command) == 0
    shutil.rmtree("run/checkpoints")
    assert main(command) == 1 and "would replace run/model" in capsys.readouterr().err


def test_rewards_far_from_zero_teach_the_same(tiny_task):
    near, far = (
        make_trainer(tiny_task, lag=0, reward=f"reward_functions:{name}").step() for name in ("near", "far_off")
    )
    assert near["tied_groups"] < 1 and far["grad_norm"] == pytest.approx(near["grad_norm"], rel=1e-5)


def test_a_rewards_extra_nan_is_saved_as_null(settings_with, tiny_task):
    Path("own.py").write_text("def compute_score(solution_str): return {'score': 1, 'x': float('nan'), 'y': 10**400}")
    assert (
        main(["train", *flags(settings_with("pass", reward="verl:own.py", steps=1, eval_data=tiny_task["data"]))]) == 0
    )
    for file in ("run/rollouts.jsonl", "run/eval/step-000001.jsonl"):
        record = json.loads(Path(file).read_text().splitlines()[0], parse_constant=pytest.fail)
        assert record["rewards"] == {"compute_score": 1, "compute_score/x": None, "compute_score/y": None}
