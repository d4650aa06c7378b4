"""Runs that are killed, stopped, starved of disk, or spread over two ranks."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import processes
import pytest
import torch
from manual import ROOT
from oracle import relative_error
from run_results import flags, steps_of, weights_of
from transformers import AutoModelForCausalLM

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.rewards.grader import Grader
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output import checkpoints, export, run_folder
from lambertloss.trainer.step import accumulate_gradients

PLACES = {
    "step": (loop, "train_step"),
    "tensors": (checkpoints.dcp.filesystem, "_write_item"),
    "publish": (checkpoints, "publish"),
    "export": (export, "publish"),
    "removal": (shutil, "rmtree"),
}


def train(world, settings, resume=False, fault=None):
    """`fault`: a signal that the last rank sends itself at the n-th call of some place."""
    if fault and world.rank == world.size - 1:
        (module, name), calls = PLACES[fault[0]], iter(range(1, 10**6))
        real = getattr(module, name)

        def faulty(*arguments, **options):
            if next(calls) == fault[1]:
                os.kill(os.getpid(), fault[2])
            return real(*arguments, **options)

        setattr(module, name, faulty)
    loop.train(Recipe(**settings), world, resume=resume)


@pytest.fixture(scope="module")
def settings(tiny_task):
    # Six problems and three a step: checkpoints fall at an epoch's end, and in the middle of a window.
    return tiny_task | {"checkpoint_every": 2, "gradient": "sampled", "eps": 0.25, "eval_data": [tiny_task["data"]]}


@pytest.fixture(scope="module")
def unbroken(settings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    processes.run(train, settings | {"output_dir": str(folder)})
    return folder


def assert_same_run(folder, other):
    assert steps_of(folder) == steps_of(other)
    torch.testing.assert_close(weights_of(folder), weights_of(other), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("fault", "newest"),
    [
        (("step", 2, signal.SIGKILL), None),
        (("step", 6, signal.SIGKILL), 4),
        (("tensors", 150, signal.SIGKILL), 2),
        (("publish", 3, signal.SIGKILL), 4),
        (("export", 1, signal.SIGKILL), 8),
        (("removal", 2, signal.SIGKILL), 6),
        (("step", 5, signal.SIGTERM), 5),
        (("step", 3, signal.SIGINT), 3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_resumed_run_is_the_unbroken_one(settings, unbroken, tmp_path, fault, newest):
    settings = settings | {"output_dir": str(tmp_path)}
    assert processes.exit_codes(processes.start(train, settings, False, fault)) == [-9 if fault[2] == 9 else 0]
    assert [path.name for path in checkpoints.complete_checkpoints(tmp_path)[-1:]] == (
        [f"step-{newest:06d}"] if newest else []
    )
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 9, "lo')
    processes.run(train, settings, True)
    assert_same_run(tmp_path, unbroken)


def train_on_a_full_disk(world, settings):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
    with pytest.raises(UserError, match="checkpoint of step 6 could not be written"):
        train(world, settings, resume=True)


def test_a_failed_write_leaves_the_last_checkpoint_whole(settings, unbroken, tmp_path):
    settings = settings | {"output_dir": str(tmp_path)}
    processes.run(train, settings, False, ("step", 4, signal.SIGTERM))
    processes.run(train_on_a_full_disk, settings)
    processes.run(train, settings, True)
    assert_same_run(tmp_path, unbroken)


def test_a_used_folder_is_kept(settings, unbroken, tmp_path, capsys):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    command = ["train", *flags(settings | {"output_dir": folder})]
    (tmp_path / "other.csv").write_text("problem,answer\n1,2\n")
    refusals = {
        "already holds a run": [],
        "was started with --beta 0.1": ["--resume", "--beta", "0.2"],
        "holds other problems": ["--resume", "--data", str(tmp_path / "other.csv")],
        "could not be loaded": ["--overwrite", "--model", str(tmp_path)],
        "would remove the model": ["--overwrite", "--model", str(folder / "model")],
    }
    for message, extra in refusals.items():
        assert main(command + extra) == 1 and message in capsys.readouterr().err
    with run_folder.lock(folder):
        assert main([*command, "--resume"]) == 1 and "another run is writing" in capsys.readouterr().err
    assert_same_run(folder, unbroken)

    assert main(["train", "--resume", "--output-dir", str(folder), "--steps", "9"]) == 0
    assert [line["step"] for line in steps_of(folder)] == list(range(10))
    (folder / "run.json").write_text(json.dumps({"format": 99}))
    assert main([*command, "--resume"]) == 1 and "has format 99" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--steps", "1"]) == 0 and len(steps_of(folder)) == 2


def save_gradients(world, settings, file):
    recipe = Recipe(**settings)
    trainer = loop.Trainer(recipe, world, Grader(recipe.reward))
    accumulate_gradients(trainer.policy, trainer.actor.draw(trainer.data, range(1, 2), 0), trainer.actor.watch)
    grads = [p.grad.full_tensor() if trainer.policy.sharded else p.grad for p in trainer.policy.model.parameters()]
    assert {grad.dtype for grad in grads} == {torch.float32}
    if world.rank == 0:
        torch.save(torch.cat([grad.flatten() for grad in grads]), file)


@pytest.mark.parametrize("prompts", [3, 1])  # unequal numbers of micro-batches, and a rank with none
def test_two_ranks_get_one_processs_gradients(tiny_task, tmp_path, prompts):
    settings = tiny_task | {"prompts_per_step": prompts}
    processes.run(save_gradients, settings, tmp_path / "one")
    sharded = {"micro_batch_tokens": 16, "activation_checkpointing": True, "cpu_offload": prompts == 1}
    processes.run(save_gradients, settings | sharded, tmp_path / "two", ranks=2)
    assert relative_error(torch.load(tmp_path / "two"), torch.load(tmp_path / "one").double()) < 1e-5


@pytest.mark.slow
def test_torchrun_gives_one_processs_weights_and_its_checkpoint_loads_on_one(tiny_task, tmp_path):
    settings = tiny_task | {"steps": 5, "checkpoint_every": 2, "adam_eps": 1e-4, "eval_data": [tiny_task["data"]]}
    (tmp_path / "r.toml").write_text(Recipe(**settings, output_dir=str(tmp_path / "two")).to_toml())
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/support"), "CUDA_VISIBLE_DEVICES": ""}
    subprocess.run(
        [*launcher, "-m", "lambertloss", "train", tmp_path / "r.toml"], env=environment, check=True, timeout=300
    )
    processes.run(train, settings | {"output_dir": str(tmp_path / "one")})
    moved = shutil.copytree(tmp_path / "two", tmp_path / "moved")
    shutil.rmtree(moved / "checkpoints/step-000005")
    processes.run(train, settings | {"output_dir": str(moved)}, True)
    for folder in (tmp_path / "two", moved):
        model = AutoModelForCausalLM.from_pretrained(folder / "model")
        assert model.config.architectures == ["Qwen3ForCausalLM"]
        torch.testing.assert_close(dict(model.state_dict()), weights_of(tmp_path / "one"), rtol=0, atol=1e-5)
        for line, expected in zip(steps_of(folder), steps_of(tmp_path / "one"), strict=True):
            assert line == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_dead_rank_ends_the_run_and_two_ranks_resume_bit_for_bit(settings, tmp_path):
    whole, broken = (settings | {"output_dir": str(tmp_path / name)} for name in ("whole", "broken"))
    processes.run(train, whole, ranks=2)
    assert processes.exit_codes(processes.start(train, broken, False, ("step", 3, signal.SIGKILL), ranks=2)) == [1, -9]
    processes.run(train, broken, True, ("step", 3, signal.SIGTERM), ranks=2)
    assert steps_of(broken["output_dir"])[-1]["step"] == 5
    processes.run(train, broken, True, ranks=2)
    assert_same_run(broken["output_dir"], whole["output_dir"])


def test_master_weights_keep_updates_that_bfloat16_would_lose(tiny_task, tmp_path):
    settings = {"compute_dtype": "bfloat16", "learning_rate": 1e-6, "steps": 2, "output_dir": str(tmp_path)}
    processes.run(train, tiny_task | settings)
    moved = (weights_of(tmp_path)["model.norm.weight"] - 1).abs()
    assert 0 < moved.median() < 3e-6 and Path(tmp_path, "model", "tokenizer.json").exists()
