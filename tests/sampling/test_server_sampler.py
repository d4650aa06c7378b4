import contextlib
import copy
import os
import resource
import signal
import threading
import time

import processes
import pytest
import torch
from manual import ROOT
from run_results import steps_of
from stub_server import GENERATE, Stub
from tiny_models import own_logprobs
from trainers import ALONE, make_trainer

from lambertloss.errors import UserError
from lambertloss.sampling.servers import pool, sampler
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe

BATCH = 4


@pytest.fixture(scope="module")
def settings(tiny_task):
    sizes = {"prompts_per_step": 2, "group_size": 2, "max_new_tokens": 3, "steps": 6, "lag": 4}
    return tiny_task | sizes | {"sampler": "vllm-server", "sampler_retries": 2, "checkpoint_every": 3}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(sampler, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(pool, "SECOND_PROBE_PAUSE", 0.01)


def train(settings, folder, *stubs, resume=False, **changes):
    with contextlib.ExitStack() as stack:
        urls = [stack.enter_context(stub.serving()) for stub in stubs]
        loop.train(Recipe(**settings | changes, sampler_urls=urls, output_dir=str(folder)), ALONE, resume=resume)
    return steps_of(folder)


@pytest.fixture(scope="module")
def unbroken(settings, tmp_path_factory):
    return train(settings, tmp_path_factory.mktemp("unbroken"), Stub(settings["model"]))


@pytest.mark.parametrize(
    ("schedule", "lag", "ages"),
    [("window", 4, [0, 1, 2, 3, 2, 3]), ("constant", 2, [0, 1, 2, 2, 2]), ("window", 0, [0, 0])],
)
def test_each_batch_comes_from_the_version_that_its_step_names(settings, tmp_path, monkeypatch, schedule, lag, ages):
    batches, versions, real = [], [], loop.train_step
    monkeypatch.setattr(loop, "train_step", lambda *arguments: batches.append(arguments[2]) or real(*arguments))
    changes = {"lag_schedule": schedule, "lag": lag, "old_logprobs": "sampler" if lag else "recompute"}
    with Stub(settings["model"]).serving() as url:
        trainer = make_trainer(settings, sampler_urls=[url], output_dir=str(tmp_path), **changes)
        for step, age in enumerate(ages):
            versions.append(copy.deepcopy(trainer.policy.model))
            for model in versions:
                model.set_attn_implementation("sdpa")
            assert trainer.step()["lag"] == age and len(os.listdir(tmp_path / "sampler-weights")) <= 3
            group = batches[-1][0]
            ids, old = torch.tensor([group.prompt + group.completions[0]]), torch.tensor(group.old_logprobs[0])
            scores = (own_logprobs(model, ids[:, :-1], ids[:, 1:])[0, -len(old) :] for model in versions)
            assert [n for n, row in enumerate(scores) if torch.allclose(row, old, atol=1e-5, rtol=0)] == [step - age]
        trainer.actor.close()
    assert not (tmp_path / "sampler-weights").exists()


def test_the_trainer_steps_while_the_server_draws(settings, tmp_path):
    release = threading.Event()
    with Stub(settings["model"], lambda stub, _: stub.drawn > 2 * BATCH and release.wait(60)).serving() as url:
        trainer = make_trainer(settings, sampler_urls=[url], output_dir=str(tmp_path), sampler_batch=1)
        assert [trainer.step()["step"] for _ in range(2)] == [1, 2] and not trainer.actor.graded[3].done()
        threading.Timer(0.5, release.set).start()
        assert trainer.step()["time_trainer_waited"] > 0.2
        trainer.actor.close()


def restart(stub, choice):
    with stub.lock:
        stub.restart()


def hang_up(stub, choice):
    raise ConnectionError


FAULTS = {
    "restart": (restart, "as after a restart"),
    "dead": (hang_up, "gave no answer"),
    "slow": (lambda stub, choice: time.sleep(3), "timed out"),
    "missing token": (lambda stub, choice: choice["token_ids"].pop(), "do not match"),
    "cut short": (
        lambda stub, c: c.update(token_ids=[5], logprobs={"content": [{"token_id": 5, "logprob": -1}]}),
        "missing tokens",
    ),
    "placeholder": (lambda stub, choice: choice["logprobs"]["content"][0].update(logprob=-9999), "placeholder"),
    "no logprobs": (lambda stub, choice: choice.update(logprobs=None), "lacks a part"),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_a_passing_fault_changes_nothing_and_a_lasting_one_loses_no_step(settings, unbroken, tmp_path, caplog, name):
    fault, cause = FAULTS[name]
    settings = settings | {"sampler_batch": 1, "sampler_seconds": 2.0 if name == "slow" else 60.0}
    once = Stub(settings["model"], lambda stub, choice: stub.drawn == 4 * BATCH + 2 and fault(stub, choice))
    assert train(settings, tmp_path / "once", once) == unbroken and cause in caplog.text

    lasting = Stub(settings["model"], lambda stub, choice: stub.drawn > 4 * BATCH and fault(stub, choice))
    with pytest.raises(UserError, match=f"failed 2 times.*{cause}.*Step 4 is saved: pass --resume"):
        train(settings, tmp_path / "lasting", lasting, checkpoint_every=0, sampler_retries=1)
    resumed = train(settings, tmp_path / "lasting", Stub(settings["model"]), resume=True)
    assert resumed[:4] == unbroken[:4] and [(line["step"], line["lag"]) for line in resumed[4:]] == [(5, 0), (6, 1)]


def test_a_weight_that_the_server_did_not_load_is_found_though_it_has_not_moved(settings, tmp_path):
    stub = Stub(settings["model"])
    stub.skipped = {"model.layers.1.self_attn.v_proj.weight"}
    with pytest.raises(UserError, match="does not hold the weights"):
        train(settings, tmp_path, stub)


@pytest.mark.parametrize(
    ("wrong", "changes", "message"),
    [
        ({"logprobs_mode": "raw_logprobs"}, {}, "logprobs mode is raw_logprobs"),
        ({"vocab": 99}, {}, "vocabulary has 99 tokens and not 16"),
        ({"served_model_name": "/far/other"}, {}, "it serves /far/other"),
        ({"served_model_name": str(ROOT / "tests/releases/e9544c9/model")}, {}, "another model.*vocab_size is 14"),
        ({"max_model_len": 4}, {}, "max_model_len is 4"),
        ({}, {"lora_rank": 2}, "no LoRA adapter of rank 2"),
        ({}, {}, f"a route is missing: {GENERATE}"),
    ],
)
def test_a_server_is_checked_at_the_start(settings, tmp_path, wrong, changes, message):
    stub = Stub(settings["model"], **wrong)
    stub.routes -= {GENERATE} if GENERATE in message else set()
    with pytest.raises(UserError, match=f"{message}.*lambertloss serve"):
        train(settings, tmp_path, stub, **changes)


def test_a_probe_that_fails_once_is_repeated_and_each_step_logs_its_gap(settings, unbroken, tmp_path, caplog):
    stub, answer = Stub(settings["model"]), Stub.answer

    def late_once(route, body):
        stub.skipped = {"model.norm.weight"} if stub.loads == 0 else set()
        return answer(stub, route, body)

    stub.answer = late_once
    assert train(settings, tmp_path, stub) == unbroken and "loading them once more" in caplog.text
    assert all(0 <= line["probe_gap"] < 1e-5 for line in unbroken)


def test_a_quantised_server_or_cache_draws_a_warning(settings, tmp_path, caplog):
    stub = Stub(settings["model"], quantization="awq")
    stub.cache_dtype = "fp8_e4m3"
    train(settings, tmp_path, stub, steps=1)
    assert "quantised weights (awq)" in caplog.text and "quantised cache (fp8_e4m3)" in caplog.text


def test_a_healthy_server_takes_over_from_a_dead_one(settings, unbroken, tmp_path, caplog):
    dead = Stub(settings["model"], lambda stub, choice: stub.drawn > BATCH and hang_up(stub, choice))
    assert train(settings, tmp_path, Stub(settings["model"]), dead, sampler_retries=0) == unbroken
    assert "another server takes its work over" in caplog.text


def test_a_hung_server_ends_the_run_at_half_the_time_limit_with_its_steps_saved(settings, tmp_path):
    release = threading.Event()
    hung = Stub(settings["model"], lambda stub, _: stub.drawn > 4 * BATCH and release.wait(60))
    with pytest.raises(UserError, match=r"no completion has come for 0.05 minutes.*Step 4 is saved"):
        train(settings, tmp_path, hung, timeout_minutes=0.1, sampler_retries=99, sampler_batch=1, checkpoint_every=0)
    release.set()


def test_a_reward_may_use_signals(settings, tmp_path):
    lines = train(settings, tmp_path, Stub(settings["model"]), reward="reward_functions:on_the_main_thread", steps=2)
    assert min(line["reward"] for line in lines) >= 2


def test_an_evaluation_shares_its_weights_with_the_next_draw_and_is_repeated_if_it_failed(settings, tmp_path):
    settings = settings | {"eval_data": [settings["data"]], "lag": 0, "steps": 2, "sampler_retries": 0}
    stub = Stub(settings["model"], lambda stub, choice: stub.drawn > 6 + 2 * BATCH and hang_up(stub, choice))
    with pytest.raises(UserError, match="Step 2 is saved"):
        train(settings, tmp_path, stub)
    assert stub.loads == 3 and "eval_reward" not in steps_of(tmp_path)[-1]
    lines = train(settings, tmp_path, Stub(settings["model"]), resume=True)
    assert [(line["step"], "eval_reward" in line) for line in lines] == [(0, True), (1, False), (2, True)]


def test_a_key_is_sent_and_never_written_down(settings, tmp_path, monkeypatch, caplog):
    stub = Stub(settings["model"])
    stub.key = "a-key-for-this-test"
    monkeypatch.delenv("VLLM_API_KEY", raising=False)
    with pytest.raises(UserError, match=r"asks for a key.*VLLM_API_KEY"):
        train(settings, tmp_path, stub)
    monkeypatch.setenv("VLLM_API_KEY", stub.key)
    caplog.set_level("DEBUG")
    assert len(train(settings, tmp_path, stub, steps=1)) == 1 and stub.key not in caplog.text
    assert not any(stub.key.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def under_a_low_limit(world):
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1024))
    pool.allow_open_files(512)
    assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 512
    with pytest.raises(UserError, match="lower --sampler-batch"):
        pool.allow_open_files(8 * 128)


def test_the_limit_on_open_files_is_raised_or_named():
    processes.run(under_a_low_limit)


def in_a_process(world, settings, killed_at):
    calls, real = iter(range(1, 99)), loop.train_step
    loop.train_step = lambda *a: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == killed_at else real(*a)
    loop.train(Recipe(**settings), world, resume=True)


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_ranks_and_two_servers_to_the_same_steps(settings, unbroken, tmp_path):
    stubs = [Stub(settings["model"]) for _ in range(2)]
    with stubs[0].serving() as first, stubs[1].serving() as second:
        settings = settings | {"output_dir": str(tmp_path), "sampler_urls": [first, second]}
        assert processes.exit_codes(processes.start(in_a_process, settings, 5)) == [-signal.SIGKILL]
        processes.run(in_a_process, settings | {"eval_data": [settings["data"]]}, 0, ranks=2)
    lines = steps_of(tmp_path)
    for key in ("step", "lag", "reward", "loss"):
        assert [line[key] for line in lines] == pytest.approx([line[key] for line in unbroken], rel=1e-4)
    assert all(stub.drawn for stub in stubs) and lines[-1]["eval_problems"] == 6
