"""The promises to users: a release's programs go on working, and what it stored goes on opening."""

import importlib
import json
import shutil
import subprocess
import sys

import public_surface
import pytest
import torch
import triton
from manual import ROOT
from tiny_models import own_logprobs, tiny

from lambertloss.cli import main
from lambertloss.kernels.triton import configs
from lambertloss.released.moves import MOVES
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output.metrics import read_metrics
from lambertloss.trainer.output.run_folder import FORMAT


@pytest.fixture(params=sorted((ROOT / "tests/releases").iterdir()), ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def accepts_the_same_calls(now, then):
    def positional(parameters):
        return [name.rstrip("=") for name in parameters if not name.startswith("*")]

    def bare(parameters):
        return {name.strip("*=") for name in parameters}

    required_now, required_then = (bare(name for name in some if not name.endswith("=")) for some in (now, then))
    in_order = positional(now)[: len(positional(then))] == positional(then)
    return in_order and bare(then) <= bare(now) and required_now <= required_then


def test_every_module_name_and_parameter_is_still_there(surface):
    for path, names in surface["modules"].items():
        module = importlib.import_module(path)
        assert module is sys.modules[MOVES.get(path, path)]
        for name, then in names.items():
            now = public_surface.parameters(public_surface.look_up(module, name))
            assert accepts_the_same_calls(now, then.split()), f"{path}.{name}"


def test_every_default_still_has_its_value(surface):
    for place, then in surface["defaults"].items():
        path, name = place.split(":")
        now = public_surface.defaults(public_surface.look_up(importlib.import_module(path), name))
        assert then.items() <= now.items(), place


def test_a_changed_signature_is_noticed():
    assert accepts_the_same_calls(["a", "b=", "*c="], ["a", "*b="])
    assert not any(accepts_the_same_calls(now, ["a", "b="]) for now in (["a"], ["b=", "a"], ["a", "b"], ["a", "*b="]))


def test_every_flag_and_recipe_key_is_still_there_with_its_default(surface):
    flags = public_surface.flags()
    assert all(set(then.split()) <= set(flags[command]) for command, then in surface["flags"].items())
    assert Recipe().model_dump(include=set(surface["recipe"])) == surface["recipe"]


@pytest.mark.slow
def test_a_moved_module_is_still_an_attribute_of_its_package():
    script = """
import lambertloss, lambertloss.trainer.loop, lambertloss.kernels
assert lambertloss.logprobs.token_logprobs is lambertloss.token_logprobs
assert lambertloss.trainer.policy.Policy and lambertloss.kernels.chunks and not hasattr(lambertloss, "nothing")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_moved_script_runs_under_its_released_name(tmp_path):
    subprocess.run([sys.executable, "-m", "benchmarks.regimes", tmp_path / "figure.png"], cwd=ROOT, check=True)
    assert (tmp_path / "figure.png").stat().st_size > 1000


@pytest.mark.parametrize("flags", [[], ["--reward", "lambertloss.tools.toy:reward"]])
def test_a_run_that_was_stopped_mid_window_resumes_to_the_same_losses(release, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    before = read_metrics(release / "run/metrics.jsonl")
    assert main(["train", "--output-dir", "run", "--resume", *flags]) == 0
    lines, unbroken = read_metrics(tmp_path / "copy/run/metrics.jsonl"), read_metrics(release / "unbroken.jsonl")
    assert lines[: len(before)] == before and lines[len(before)]["lag"] > 0
    for key in ("loss", "reward", "grad_norm"):
        assert [line[key] for line in lines] == pytest.approx([line[key] for line in unbroken], rel=1e-4)


def test_a_released_run_goes_on_where_its_files_are_now_read_more_fully(tmp_path, monkeypatch, capsys):
    release = ROOT / "tests/releases/e9544c9"
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    rows = (json.loads(line) for line in (release / "problems.jsonl").read_text().splitlines())
    rows = (row | {"body": "= =", "answer": rf"\boxed{{0}} or \boxed{{{row['answer']}}}"} for row in rows)
    (tmp_path / "copy/problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert main(["train", "--output-dir", "run", "--resume"]) == 0
    assert "read with its bodies" in capsys.readouterr().err
    assert json.loads((tmp_path / "copy/run/run.json").read_text()) == {"format": FORMAT}


@pytest.mark.filterwarnings("error:.*is ignored")
@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/releases/*/tuning.json")), ids=lambda file: file.parent.name)
def test_a_released_tuning_file_still_chooses_the_launch_configurations(file, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    device = torch.device("cpu")
    saved = json.loads(file.read_text()) | {"triton": triton.__version__}
    configs.tuning_file(device).parent.mkdir()
    configs.tuning_file(device).write_text(json.dumps(saved))
    remaining = {name: config for name, config in saved["kernels"].items() if name in configs.candidates(device)}
    assert len(remaining) >= 4 and configs.tuned.__wrapped__(device) == remaining


@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/releases/*/*.pt")), ids=lambda f: f"{f.parent.name}-{f.stem}")
def test_a_fused_model_that_a_release_pickled_whole_is_still_fused(file):
    model, ids = torch.load(file, weights_only=False), torch.arange(3, 9)[None]
    expected = model(input_ids=ids).logits[:, :-1].log_softmax(-1).gather(-1, ids[:, 1:, None])[..., 0]
    torch.testing.assert_close(model(input_ids=ids[:, :-1], targets=ids[:, 1:]).logprobs, expected)
    output = model(input_ids=ids, labels=ids)
    assert output.logits is None and output.loss.item() == pytest.approx(-expected.mean().item(), rel=1e-5)


def test_released_packing_gives_each_sequence_its_own_prompt():
    from lambertloss.trainer.packing import Pair, pack, split_by_budget

    pairs = [Pair([5, 6], [7, 8, 9]), Pair([5, 6], [1]), Pair([3], [4, 2])]
    inputs, cu_seqlens = pack(pairs, torch.device("cpu"))
    assert inputs["input_ids"].tolist() == [[5, 6, 7, 8, 5, 6, 3, 4]] and cu_seqlens.tolist() == [0, 3, 4, 6]
    assert inputs["position_ids"].tolist() == [[0, 1, 2, 3, 0, 1, 0, 1]] and inputs["packed_lengths"] == [4, 2, 2]
    assert inputs["logits_to_keep"].tolist() == [1, 2, 3, 5, 6, 7] and split_by_budget(pairs, 4) == [[0], [1, 2]]


def test_a_released_head_call_still_gives_its_result():
    from lambertloss.integrations.head_call import HeadCall
    from lambertloss.integrations.probe import Transform

    model, ids = tiny("gemma2", final_logit_softcapping=2.0), torch.arange(3, 9)[None]
    call = HeadCall(model, Transform(), ids, {})
    logprobs, _ = call.result(call.run(model, input_ids=ids).logits)
    torch.testing.assert_close(logprobs, own_logprobs(model, ids, ids))


def test_a_released_program_still_draws_and_grades_single_requests(tiny_task, tmp_path):
    from stub_server import Stub
    from trainers import make_trainer

    from lambertloss.sampling import Request
    from lambertloss.trainer.rollouts import Actor

    with Stub(tiny_task["model"]).serving() as url:
        trainer = make_trainer(tiny_task, sampler="vllm-server", sampler_urls=[url], output_dir=str(tmp_path))
        actor, prompts = Actor(trainer.policy, trainer.actor.grader), trainer.data[:3]
        attempts = actor.attempt(prompts, range(3), 1.0)
        requests = [Request(prompt.tokens, seed) for seed, prompt in enumerate(prompts)]
        drawn = actor.sampler.generate(requests, max_new_tokens=8, temperature=1.0)
        actor.close()
        trainer.actor.close()
    assert actor.grade(prompts, drawn) == attempts
    ((_, completion), old_logprobs, _, _, _), (tokens, logprobs) = attempts[0], drawn[0]
    assert (completion, old_logprobs) == (tokens, logprobs)


def test_a_released_program_still_reaches_the_loggers_own_objects(tmp_path):
    from lambertloss.trainer.metrics import MetricsLog

    log = MetricsLog(tmp_path, Recipe(loggers=["tensorboard"]), 1)
    log.board.add_scalar("my_own_figure", 1.0, 1)
    log.close()
    (events,) = tmp_path.glob("tensorboard/events*")
    assert log.wandb is None and b"my_own_figure" in events.read_bytes()


def test_a_released_reader_still_takes_a_path(tmp_path):
    from lambertloss.problems.rows import read_rows

    (file := tmp_path / "rows.jsonl").write_text('{"problem": "Why?"}')
    assert [row.fields for row in read_rows(file, bool)] == [{"problem": "Why?"}]
