import json

import pytest
import torch

from lambertloss import kernels
from lambertloss.cli import main
from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.kernels.divergence import native as native_divergence
from lambertloss.kernels.triton import configs
from lambertloss.tools.device_check import comparisons, timing

CPU = torch.device("cpu")
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="breaks and tunes the CPU's kernels")


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    monkeypatch.setattr(comparisons, "CASES", (comparisons.Case(3, 20, 70, options=True),))
    monkeypatch.setattr(timing, "CPU_SHAPE", (4, 16, 50))
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)  # the packaging test has the real one
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    configs.tuned.cache_clear()
    yield
    configs.tuned.cache_clear()


def break_kernel(monkeypatch, backend, damage):
    def run(self, kept, real=BackwardPass.run):
        grads = real(self, kept)
        return damage(grads) if self.backend is kernels.load_backend(backend) and grads.weight is not None else grads

    monkeypatch.setattr(BackwardPass, "run", run)


@pytest.mark.parametrize("factor", [1, 1.05, torch.nan, None], ids=["whole", "wrong", "nan", "raises"])
def test_a_broken_kernel_fails_the_check(monkeypatch, tmp_path, capsys, factor):
    monkeypatch.delenv("TRITON_INTERPRET")
    break_kernel(monkeypatch, "native", lambda grads: grads._replace(weight=grads.weight * factor))
    assert main(["check", "--json", str(tmp_path / "r.json")]) == (factor != 1)
    report, output = json.loads((tmp_path / "r.json").read_text()), capsys.readouterr().out
    assert report["passed"] == (factor == 1) == ("FAILED" not in output) == ("seconds" in report)
    assert torch.__version__ in output and {result["backend"][:5] for result in report["comparisons"]} == {
        "nativ",
        "torch",
    }
    assert all(bool(r["failure"]) == (factor != 1 and "native" in r["backend"]) for r in report["comparisons"])


def test_a_fault_that_only_the_timed_shape_meets_fails_the_check_and_progress_is_shown(monkeypatch, capsys):
    def damage(grads):
        grads.hidden[300:] = 0
        return grads

    monkeypatch.delenv("TRITON_INTERPRET")
    break_kernel(monkeypatch, "native", damage)
    monkeypatch.setattr(timing, "CPU_SHAPE", (300, 16, 50))
    assert main(["check"]) == 1
    output, progress = capsys.readouterr()
    assert output.count("FAILED") == output.count("the timed shape: the limits") == 4
    assert "1 of " in progress and "comparing torch, torch.bfloat16" in progress


@pytest.mark.parametrize("flags", [[], ["--quick"]])
def test_the_full_check_measures_the_peers_that_are_installed(flags, monkeypatch, tmp_path):
    monkeypatch.delenv("TRITON_INTERPRET")
    assert main(["check", *flags, "--json", str(tmp_path / "r.json")]) == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["extra_mib"].keys() == report["seconds"].keys() >= {"eager PyTorch", "lambertloss exact"}
    assert report["seconds"].keys() & {"Liger", "TRL"} == (set() if flags else {"Liger", "TRL"})
    assert (len(report["comparisons"]) == 4) == bool(flags)


def test_a_broken_divergence_fails_the_check(monkeypatch, capsys):
    monkeypatch.delenv("TRITON_INTERPRET")
    monkeypatch.setattr(native_divergence, "add_product", lambda *_: None)
    assert main(["check", "--quick"]) == 1
    before, _, after = capsys.readouterr().out.partition("token_divergence")
    assert "FAILED" not in before and "FAILED" in after


def test_a_screen_that_is_not_corrected_fails_the_check(monkeypatch):
    monkeypatch.setattr(kernels.load_backend("native").new_chunk, "correct", lambda *_: None)
    assert comparisons.compare("native", torch.float32, "sampled", CPU, logits="screened").failure


def test_the_random_head_is_skewed_like_a_trained_one():
    hidden, weight, targets = comparisons.random_head(300, 64, 20_000, torch.float32, CPU)
    kept = (hidden @ weight.T).softmax(1) > 2**-11
    assert kept.float().mean(0).max() > 0.4 and targets.bincount().max() > 10 and kept.sum(1).float().mean() < 200


@pytest.mark.slow
def test_tuning_saves_the_fastest_candidate_that_is_right_and_later_calls_use_it(monkeypatch):
    options = configs.candidates(CPU)["sparse_weight"]

    fewer = {
        name: some if name in ("projection", "sparse_weight") else some[:1]
        for name, some in configs.candidates(CPU).items()
    }
    monkeypatch.setattr(configs, "candidates", lambda _: fewer)

    def position(kernel):
        return configs.candidates(CPU)[kernel].index(configs.tuned(CPU).get(kernel, configs.candidates(CPU)[kernel][0]))

    # Later candidates are faster, and the last for dW is wrong.
    monkeypatch.setattr(timing, "seconds_of", lambda *_: 99 - sum(map(position, configs.candidates(CPU))))
    break_kernel(monkeypatch, "triton", lambda g: g._replace(weight=-g.weight) if position("sparse_weight") == 3 else g)
    assert timing.tune(CPU)["file"] == str(configs.tuning_file(CPU))
    assert configs.launch_config("sparse_weight", CPU).items() >= options[2].items()
    assert configs.matmul_config("projection", CPU, torch.bfloat16, True)["BLOCK_V"] == 64


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        lambda text: "[1]",
        lambda text: text.replace('"format": 1', '"format": 2'),
        lambda text: text.replace("interpreter", "another GPU"),
        lambda text: text.replace('"BLOCK_T": 8', '"BLOCK_T": 9'),
    ],
)
def test_a_damaged_or_foreign_tuning_file_is_named_and_ignored(damage):
    default, other = configs.candidates(CPU)["token_sampler"]
    file = configs.save_tuning(CPU, {"token_sampler": other})
    file.write_text(damage(file.read_text()))
    with pytest.warns(UserWarning, match=f"{file} is damaged or not for this set-up"):
        assert configs.launch_config("token_sampler", CPU).items() >= default.items()
