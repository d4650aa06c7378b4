import processes
import pytest
import torch
from peft import PeftModel
from run_results import steps_of, weights_of
from trainers import ALONE, make_trainer
from transformers import AutoModelForCausalLM

from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe


@pytest.fixture
def settings(tiny_task):
    return tiny_task | {"lora_rank": 4, "lora_alpha": 6.0, "learning_rate": 5e-3, "activation_checkpointing": True}


def train(world, settings, resume=False):
    loop.train(Recipe(**settings), world, resume=resume)


def test_the_base_stays_frozen_in_the_compute_dtype_and_the_head_gets_no_gradient(settings, monkeypatch):
    trainer, asked = make_trainer(settings, compute_dtype="bfloat16", lora_targets=["q_proj", "down_proj"]), []
    monkeypatch.setattr(BackwardPass, "run", lambda *a, real=BackwardPass.run: asked.append(a[0].needs) or real(*a))
    assert trainer.step()["grad_norm"] > 0 and set(asked) == {(True, False, False)}
    kinds = {(".lora_" in name, p.requires_grad, p.dtype) for name, p in trainer.policy.model.named_parameters()}
    assert kinds == {(True, True, torch.float32), (False, False, torch.bfloat16)} and len(trainer.optimizer.state) == 8


def test_a_resumed_run_ends_with_an_adapter_and_the_same_merged_model(settings, tmp_path):
    train(ALONE, settings | {"output_dir": str(tmp_path / "a")})
    for steps in (4, 8):
        train(ALONE, settings | {"output_dir": str(tmp_path / "b"), "steps": steps}, resume=True)
    assert steps_of(tmp_path / "a") == steps_of(tmp_path / "b")
    base, ids = AutoModelForCausalLM.from_pretrained(settings["model"]), torch.tensor([[4, 5, 6, 2]])
    before, merged = base(ids).logits, AutoModelForCausalLM.from_pretrained(tmp_path / "b/model")(ids).logits
    torch.testing.assert_close(PeftModel.from_pretrained(base, tmp_path / "b/adapter")(ids).logits, merged)
    assert (merged - before).abs().max() > 0.05


@pytest.mark.slow
def test_two_ranks_train_as_one_does_and_resume_in_mixed_precision(settings, tmp_path):
    settings |= {"steps": 4}
    train(ALONE, settings | {"output_dir": str(tmp_path / "one")})
    settings |= {"output_dir": str(tmp_path / "two")}
    processes.run(train, settings, ranks=2)
    assert max(line["mismatch"] for line in steps_of(tmp_path / "two")) < 1e-5
    torch.testing.assert_close(weights_of(tmp_path / "one"), weights_of(tmp_path / "two"), atol=2e-4, rtol=0)
    processes.run(train, settings | {"steps": 7, "compute_dtype": "bfloat16"}, True, ranks=2)
    assert [line["mismatch"] < 0.05 and line["grad_norm"] > 0 for line in steps_of(tmp_path / "two")] == [True] * 7


def test_adapters_compute_in_bfloat16_without_fsdp_too(settings):
    settings |= {"compute_dtype": "bfloat16", "steps": 2}
    trainer, seen = make_trainer(settings), set()
    for name, module in trainer.policy.model.named_modules():
        if name.endswith(("lora_A.default", "lora_B.default")):
            module.register_forward_hook(lambda _, inputs, output: seen.update([inputs[0].dtype, output.dtype]))
    trainer.step()
    assert seen == {torch.bfloat16}
