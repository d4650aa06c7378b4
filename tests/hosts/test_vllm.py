"""Real vLLM. Each engine lives in a process of its own."""

import contextlib
import json
import math
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest
from manual import ROOT
from run_results import flags, steps_of
from tiny_models import tiny
from trainers import make_trainer
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from lambertloss.cli import main
from lambertloss.sampling import Request, weight_files
from lambertloss.sampling.servers.client import ServerFault
from lambertloss.trainer.output.metrics import read_metrics

ENVIRONMENT = os.environ | {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "PYTHONPATH": str(ROOT / "tests/support"),
}
ENVIRONMENT["OMP_NUM_THREADS"] = "1"  # beside other tests, OpenMP's spinning threads slow a tiny model tenfold
LAUNCHER = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone", "--local-addr=127.0.0.1")
KEY = "a-key-for-this-test"
STOPPED = {"stop": ["7"], "saved_completions": 99}


def assert_stopped(run):
    """Nothing follows a stop text."""
    texts = [record["completion"] for record in read_metrics(run / "rollouts.jsonl")]
    assert any(text.endswith("7") for text in texts) and not any("7" in text[:-1] for text in texts)


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=ENVIRONMENT, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def tied_model(tiny_task, tmp_path):
    """vLLM's own reload leaves a tied head stale on a CPU. The demo's is untied."""
    model = AutoModelForCausalLM.from_pretrained(tiny_task["model"])
    model.config.tie_word_embeddings, model.lm_head.weight = True, model.model.embed_tokens.weight
    model.save_pretrained(shutil.copytree(tiny_task["model"], tmp_path / "tied"))
    return tmp_path / "tied"


def test_two_ranks_train_and_vllm_follows_the_exported_model(tiny_task, tmp_path):
    settings = tiny_task | {
        "model": tied_model(tiny_task, tmp_path),
        "sampler": "vllm",
        "output_dir": tmp_path,
        "steps": 7,
        "temperature": 0.7,
    }
    python(*LAUNCHER, "-m", "lambertloss", "train", *flags(settings | STOPPED))
    assert_stopped(tmp_path)
    steps = steps_of(tmp_path)
    assert [line["lag"] for line in steps] == [0, 1, 2, 0, 1, 2, 0]
    assert max(line["mismatch"] for line in steps) < 1e-5 and steps[2]["log_ratio_max"] > 0.01
    python(__file__, "check_sync", tmp_path)


def test_the_demo_learns_through_vllm(tmp_path):
    output = python(
        "-m", "lambertloss", "demo", "--sampler", "vllm", "--steps", 128, "--eval-every", 0, "--output-dir", tmp_path
    )
    before, after = map(float, re.findall(r"([\d.]+)% (?:before|after)", output))
    assert after > before + 25 and max(line.get("mismatch") or 0 for line in steps_of(tmp_path)) < 1e-4


def test_a_sweep_with_and_without_lora_runs_in_one_process(tiny_task, tmp_path):
    (tmp_path / "s.toml").write_text("[[grid]]\nlora_rank = [0, 4]\nseed = [0, 1]\n")
    settings = tiny_task | {"sampler": "vllm", "output_dir": tmp_path, "steps": 4, "learning_rate": 5e-3}
    python("-m", "lambertloss", "sweep", tmp_path / "s.toml", *flags(settings))
    runs = [steps_of(folder) for folder in tmp_path.glob("lora_rank=*")]
    assert len(runs) == 4 and all(steps[2]["log_ratio_max"] > 0.01 and steps[3]["mismatch"] < 1e-4 for steps in runs)


def test_vllm_samples_from_the_quantised_base_that_the_trainer_scores(tiny_task, tmp_path):
    settings = tiny_task | {"lora_rank": 4, "learning_rate": 5e-3, "steps": 4, "offload_weights": True}
    points = [{"quantize": "nf4"}]
    for name, bits in {"four": {"load_in_4bit": True}, "eight": {"load_in_8bit": True}}.items():
        model = AutoModelForCausalLM.from_pretrained(tiny_task["model"], quantization_config=BitsAndBytesConfig(**bits))
        model.save_pretrained(shutil.copytree(tiny_task["model"], tmp_path / name))
        points.append({"model": str(tmp_path / name)})
    python(__file__, "check_quantized", json.dumps([settings | {"sampler": "vllm"} | point for point in points]))
    # The unquantised weights would not have passed.
    plain, packed = (
        make_trainer(settings, quantize=kind).policy.logprobs_of([5, 6, 7, 8, 9, 4]) for kind in ("none", "nf4")
    )
    assert statistics.fmean(abs(a - b) for a, b in zip(plain, packed, strict=True)) > 0.008


def test_experts_reach_vllm_under_the_names_that_it_knows(tiny_task, tmp_path):
    sizes = {
        "hidden_size": 128,
        "head_dim": 32,
        "intermediate_size": 128,
        "num_local_experts": 4,
        "num_experts_per_tok": 2,
    }
    tiny("mixtral", **sizes).save_pretrained(shutil.copytree(tiny_task["model"], tmp_path / "model"))
    settings = tiny_task | {"model": tmp_path / "model", "sampler": "vllm", "steps": 4, "output_dir": tmp_path / "run"}
    python("-m", "lambertloss", "train", *flags(settings))
    steps = steps_of(tmp_path / "run")
    assert steps[2]["log_ratio_max"] > 0.1 and steps[3]["mismatch"] < 1e-4


@contextlib.contextmanager
def server(settings, log, *passed_on):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "lambertloss", "serve", *flags(settings), "--sampler-urls", url]
    command += ["--", *passed_on]
    with log.open("w") as file, subprocess.Popen(command, env=ENVIRONMENT, stdout=file, stderr=file) as process:
        try:
            deadline = time.monotonic() + 600
            while "startup complete" not in log.read_text():
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()[-4000:]
                time.sleep(1)
            yield url
        finally:
            process.terminate()


def check_missing_files(settings, monkeypatch):
    """A loaded adapter needs its folder no more, and a model's folder that lacks a file is refused."""
    monkeypatch.setattr(weight_files, "FILE_BYTES", 1)
    trainer = make_trainer({key: str(value) if isinstance(value, Path) else value for key, value in settings.items()})
    with contextlib.closing(trainer.actor.sampler) as sampler:
        sampler.load_weights(trainer.policy.trained_weights(trainer.policy.dtype))
        version, client = sampler.versions[-1][0], sampler.servers[0].client
        client.load(version)
        if settings["lora_rank"]:
            shutil.rmtree(version.folder)
            assert client.complete(version, Request([5, 6], seed=0), max_new_tokens=8, temperature=1.0).tokens
        else:
            (version.folder / "model-00003.safetensors").unlink()
            with pytest.raises(ServerFault, match="/collective_rpc answered 500"):
                client.load(version)


@pytest.mark.parametrize("lora_rank", [0, 4])
def test_a_real_server_follows_one_rank_and_then_two(tiny_task, tmp_path, monkeypatch, lora_rank):
    settings = tiny_task | {"model": tied_model(tiny_task, tmp_path), "lora_rank": lora_rank, "temperature": 0.7}
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    monkeypatch.setitem(ENVIRONMENT, "VLLM_API_KEY", KEY)
    with server(settings, tmp_path / "server.log", "--api-key", KEY) as url:
        settings |= {
            "sampler": "vllm-server",
            "sampler_urls": [url],
            "learning_rate": 5e-3,
            "output_dir": tmp_path / "run",
        }
        on_policy = {"lag": 0, "steps": 3, "output_dir": tmp_path / "fresh"}
        assert main(["train", *flags(settings | STOPPED | on_policy)]) == 0
        assert main(["train", *flags(settings | {"steps": 3})]) == 0
        python(*LAUNCHER, "-m", "lambertloss", "train", "--resume", *flags(settings))
        check_missing_files(settings, monkeypatch)
    fresh, stale = steps_of(tmp_path / "fresh"), steps_of(tmp_path / "run")
    assert_stopped(tmp_path / "fresh")
    assert max(line["probe_gap"] for line in stale) < 1e-4
    assert max(line["mismatch"] for line in fresh) < 1e-4  # at a lag of 0, the trainer can score what the server drew
    assert [line["lag"] for line in stale] == [0, 1, 2, 3, 2, 3, 2, 3] and stale[3]["log_ratio_max"] > 0.01


def assert_tools_work(run):
    first, *steps = steps_of(run)
    assert first["eval_reward"] == 1 and first["eval_turns"] == 2
    assert all(line["turns"] > 1.5 for line in steps) and steps[0]["mismatch"] < 1e-4


def test_tools_work_on_two_ranks_and_on_a_server(tool_task, tmp_path):
    settings = tool_task | {"eval_data": tool_task["data"], "eval_temperature": 0, "top_k": 5, "temperature": 1.3}
    python(
        *LAUNCHER, "-m", "lambertloss", "train", *flags(settings | {"sampler": "vllm", "output_dir": tmp_path / "a"})
    )
    assert_tools_work(tmp_path / "a")
    with server(settings, tmp_path / "server.log") as url:
        settings |= {"sampler": "vllm-server", "sampler_urls": [url], "output_dir": tmp_path / "b"}
        assert main(["train", *flags(settings | {"steps": 2})]) == 0
        python(*LAUNCHER, "-m", "lambertloss", "train", "--resume", *flags(settings))
        taught = {"objective": "distill", "teacher": settings["model"], "output_dir": tmp_path / "c", "steps": 2}
        assert main(["train", *flags(settings | taught)]) == 0
    assert_tools_work(tmp_path / "b")
    assert steps_of(tmp_path / "c")[1]["divergence"] < 1e-6


def test_python_trains_twice_on_one_engine_which_replays_its_sets(tiny_task, tmp_path):
    tiny("llama", vocab_size=16).save_pretrained(shutil.copytree(tiny_task["model"], tmp_path / "teacher"))
    settings = tiny_task | {"sampler": "vllm", "top_k": 6, "top_p": 0.7, "steps": 4, **STOPPED}
    taught = {"objective": "distill", "teacher": str(tmp_path / "teacher"), "steps": 9}
    runs = [settings | {"output_dir": str(tmp_path / "a")}, settings | taught | {"output_dir": str(tmp_path / "b")}]
    python("-c", f"import lambertloss\nfor keys in {runs!r}: lambertloss.train(**keys)")
    rewarded, distilled = steps_of(tmp_path / "a"), steps_of(tmp_path / "b")
    assert all(line["mismatch"] < 1e-5 for line in rewarded + distilled)
    assert rewarded[0]["entropy"] < math.log(6) and distilled[-1]["divergence"] < distilled[0]["divergence"]


def check_quantized(runs):
    for settings in json.loads(runs):
        trainer = make_trainer(settings)
        sampler, model, resident = trainer.actor.sampler, trainer.policy.model, []
        frozen = [parameter for parameter in model.parameters() if not parameter.requires_grad]

        def generate(*args, real=sampler.generate, resident=resident, frozen=frozen, **options):
            storages = (parameter.untyped_storage() for parameter in frozen)
            resident.append(sum(storage.nbytes() for storage in storages if storage.resizable()))
            return real(*args, **options)

        sampler.generate = generate
        mismatch = max(trainer.step()["mismatch"] for _ in range(4))
        assert resident == [0, 0] and mismatch < 0.004


def check_sync(folder):
    import torch

    from lambertloss.errors import UserError
    from lambertloss.rewards.grader import Grader
    from lambertloss.trainer.config import load_recipe
    from lambertloss.trainer.loop import Trainer
    from lambertloss.trainer.model.packing import Pair
    from lambertloss.trainer.world import World

    recipe = load_recipe(Path(folder, "recipe.toml"), {"model": f"{folder}/model", "max_prompt_tokens": 300})
    recipe = recipe.model_copy(update={"stop": []})
    trainer = Trainer(recipe, World(0, 1, torch.device("cpu")), Grader(recipe.reward))
    policy, sampler, prompt = trainer.policy, trainer.actor.sampler, [5, 6, 7, 8] * 40  # longer than a cache block

    def mismatch(temperature):
        drawn = sampler.generate(
            [Request(prompt, seed) for seed in range(16)], max_new_tokens=8, temperature=temperature
        )
        assert len({tuple(completion.tokens) for completion in drawn}) > 4  # the model's top_k=1 is not applied
        assert all(len(c.tokens) == 8 or c.tokens[-1] in (0, 3) for c in drawn)
        assert not any({0, 3} & set(c.tokens[:-1]) for c in drawn)
        scores = policy.score([Pair(prompt, completion.tokens) for completion in drawn], temperature=temperature)
        return max((s.logprobs - torch.tensor(c.logprobs)).abs().max() for s, c in zip(scores, drawn, strict=True))

    assert mismatch(1.0) < 1e-4  # vLLM read the exported folder
    for _ in range(3):
        trainer.step()
    assert mismatch(1.0) > 1e-2 and mismatch(0.7) > 1e-2
    sampler.load_weights(policy.full_weights(torch.float32))
    assert mismatch(1.0) < 1e-4 and mismatch(0.7) < 1e-4
    with pytest.raises(UserError, match=r"no weights for 1 parameters \(model.norm.weight"):
        sampler.load_weights(pair for pair in policy.full_weights(torch.float32) if pair[0] != "model.norm.weight")


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
