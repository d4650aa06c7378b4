"""A quantised base, against transformers' own unpacking of the same layers."""

import json
import shutil

import processes
import pytest
import torch
from oracle import relative_error
from peft import PeftModel
from run_results import flags, steps_of, weights_of
from tiny_models import logprobs_of, tiny
from trainers import ALONE, make_trainer
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import train
from lambertloss.trainer.model import policy as policy_module
from lambertloss.trainer.model import widening
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.output.export import export_model

CONFIGS = {
    "nf4": {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True},
    "fp4": {"load_in_4bit": True},
    "int8": {"load_in_8bit": True},
}
PAIR = Pair([5, 6, 7], [8, 9, 10, 4])


@pytest.fixture
def settings(tiny_task, tmp_path):
    return tiny_task | {"lora_rank": 4, "learning_rate": 5e-3, "steps": 4, "output_dir": str(tmp_path / "run")}


def quantized(folder, kind):
    return AutoModelForCausalLM.from_pretrained(folder, quantization_config=BitsAndBytesConfig(**CONFIGS[kind]))


def saved(model, settings, folder):
    shutil.copytree(settings["model"], folder, ignore=shutil.ignore_patterns("*.safetensors"))
    model.save_pretrained(folder)
    return str(folder)


@pytest.mark.parametrize(
    ("kind", "is_stored"), [("nf4", False), ("int8", False), ("nf4", True), ("fp4", True), ("int8", True)]
)
def test_values_gradients_samples_and_the_export_all_come_from_one_base(settings, tmp_path, kind, is_stored):
    original = settings["model"]
    change = {"model": saved(quantized(original, kind), settings, tmp_path / "q")} if is_stored else {"quantize": kind}
    trainer = make_trainer(settings | change, activation_checkpointing=True)
    assert max(trainer.step()["mismatch"] for _ in range(4)) < 1e-5
    policy = trainer.policy
    assert sum(p.nbytes for p in policy.model.parameters() if not p.requires_grad) < 0.3 * sum(
        p.nbytes for p in policy.skeleton().parameters()
    )
    export_model(tmp_path, policy)
    base = quantized(original, kind).dequantize().double()
    reference = PeftModel.from_pretrained(base, tmp_path / "adapter", is_trainable=True).double()
    expected, ours = logprobs_of(reference, *PAIR), policy.forward([PAIR])[0].logprobs
    (expected.sum() + ours.sum()).backward()
    gradients = [
        torch.cat([p.grad.flatten() for p in model.parameters() if p.requires_grad])
        for model in (policy.model, reference)
    ]
    assert relative_error(ours, expected) < 1e-5 and relative_error(*gradients) < 1e-4
    assert relative_error(logprobs_of(AutoModelForCausalLM.from_pretrained(tmp_path / "model"), *PAIR), expected) < 1e-5


@pytest.mark.parametrize("kind", ["nf4", "int8"])
@pytest.mark.parametrize("has_bfloat16", [False, True])
def test_transposed_layers_with_biases_in_bfloat16(settings, tmp_path, monkeypatch, kind, has_bfloat16):
    monkeypatch.setattr(widening, "has_bfloat16_instructions", lambda: has_bfloat16)
    model = tiny("gpt2", hidden_size=64, vocab_size=32)
    trainer = make_trainer(
        settings, model=saved(model, settings, tmp_path / "m"), quantize=kind, compute_dtype="bfloat16"
    )
    assert trainer.step()["grad_norm"] > 0
    export_model(tmp_path, trainer.policy)
    exported = logprobs_of(AutoModelForCausalLM.from_pretrained(tmp_path / "model"), *PAIR)
    torch.testing.assert_close(trainer.policy.score([PAIR])[0].logprobs, exported, atol=0.1, rtol=0)


def run_each(world, runs):
    for settings in runs:
        train(Recipe(**settings), world)


@pytest.mark.slow
def test_two_ranks_train_as_one_does(settings, tmp_path):
    def runs(ranks):
        return [
            settings | {"quantize": kind, "output_dir": str(tmp_path / f"{kind}-{ranks}")} for kind in ("nf4", "int8")
        ]

    run_each(ALONE, runs(1))
    processes.run(run_each, runs(2), ranks=2)
    for one, two in zip(runs(1), runs(2), strict=True):
        assert max(line["mismatch"] for line in steps_of(two["output_dir"])) < 1e-5
        torch.testing.assert_close(weights_of(one["output_dir"]), weights_of(two["output_dir"]), atol=1e-3, rtol=0)


def test_a_run_is_evaluated_with_the_weights_it_trained_whatever_it_exported(settings, tmp_path):
    settings |= {"quantize": "nf4", "eval_data": [settings["data"]], "eval_samples": 4}
    for export in ("adapter", "float32"):
        assert main(["train", "--resume", *flags(settings | {"export": export})]) == 0
        assert (tmp_path / "run/model").exists() == (export == "float32")
        assert main(["eval", settings["output_dir"], "--output-dir", str(tmp_path / export)]) == 0
        results = json.loads((tmp_path / export / "eval.json").read_text())["results"]
        assert results["mixture"]["entropy"] == pytest.approx(steps_of(tmp_path / "run")[-1]["eval_entropy"], abs=1e-5)


@pytest.mark.parametrize(
    ("stored", "changes", "cause"),
    [
        ({}, {"quantize": "nf4", "lora_rank": 0}, "needs adapters"),
        ({"quantization_config": CONFIGS["int8"]}, {"lora_rank": 0}, "in int8 is frozen"),
        ({"quantization_config": CONFIGS["fp4"]}, {"quantize": "nf4"}, "already, in fp4"),
        ({"quantization_config": {"quant_method": "awq"}}, {}, "quantised with awq"),
        ({"quantization_config": {"quant_method": "fp8"}}, {"sampler": "vllm", "lora_rank": 0}, "in fp8"),
        ({}, {"quantize": "nf4", "cpu_offload": True}, "cannot be offloaded"),
        ({}, {"quantize": "int8", "sampler": "vllm"}, "cannot quantise to int8"),
        ({"num_experts": 4}, {"quantize": "nf4", "sampler": "vllm"}, "would quantise the experts"),
    ],
)
def test_what_cannot_work_is_refused_before_loading(settings, tmp_path, monkeypatch, stored, changes, cause):
    file = shutil.copytree(settings["model"], tmp_path / "m") / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | stored))
    monkeypatch.setattr(policy_module, "loader_of", None)
    with pytest.raises(UserError, match=cause):
        make_trainer(settings | changes, model=str(file.parent))


def test_a_folder_in_fp8_is_unpacked(settings, tmp_path):
    model, stored = AutoModelForCausalLM.from_pretrained(settings["model"]), {}
    for name, weight in model.state_dict().items():
        stored[name] = weight.clone()
        if "_proj" in name:
            stored[name] = (weight * 256).to(torch.float8_e4m3fn)
            stored[name + "_scale_inv"] = torch.full([side // 16 for side in weight.shape], 1 / 256)
            weight.copy_(stored[name].float() / 256)
    model.config.quantization_config = {"quant_method": "fp8", "weight_block_size": [16, 16]}
    folder = shutil.copytree(settings["model"], tmp_path / "fp8")
    model.save_pretrained(folder, state_dict=stored)
    train(Recipe(**settings | {"model": str(folder), "lora_rank": 0, "learning_rate": 1e-12, "steps": 1}), ALONE)
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "run/model")
    torch.testing.assert_close(logprobs_of(exported, *PAIR), logprobs_of(model, *PAIR))
