import json
import shutil
from types import SimpleNamespace

import pytest
import torch
from run_results import flags, weights_of
from safetensors import safe_open
from tiny_models import logprobs_of, tiny
from trainers import ALONE, make_trainer
from transformers import AutoModelForCausalLM

from lambertloss.cli import main
from lambertloss.sampling import weight_files
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import train
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.output import run_folder
from lambertloss.trainer.output.export import export_model

PAIR = Pair([5, 6, 7], [8, 9, 10, 4])
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 24}
SHARED = {"n_routed_experts": 4, "first_k_dense_replace": 1, "n_group": 1, "topk_group": 1, **EXPERTS}
FAMILIES = {
    "qwen3": {"tie_word_embeddings": True},
    "gpt2": {},
    "mixtral": {"num_local_experts": 4, "num_experts_per_tok": 2},
    "qwen2_moe": {"num_experts": 4, "shared_expert_intermediate_size": 24, **EXPERTS},
    "qwen3_moe": {"num_experts": 4, **EXPERTS},
    "glm4_moe": SHARED,
    "deepseek_v3": {"num_key_value_heads": 2, "kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 16, **SHARED},
}


def with_model(tiny_task, model, folder):
    shutil.copytree(tiny_task["model"], folder)
    model.save_pretrained(folder)
    return tiny_task | {"model": str(folder), "lag": 0, "learning_rate": 1e-2}


def shapes_in(folder):
    files = (safe_open(file, "pt") for file in folder.glob("*.safetensors"))
    return {name: file.get_slice(name).get_shape() for file in files for name in file.offset_keys()}


@pytest.mark.parametrize("family", FAMILIES)
def test_an_export_in_many_files_has_the_bases_names_and_the_trainers_values(tiny_task, tmp_path, monkeypatch, family):
    monkeypatch.setattr(weight_files, "FILE_BYTES", 1)
    base = tiny(family, **FAMILIES[family])
    trainer = make_trainer(with_model(tiny_task, base, tmp_path / "base"), lora_rank=4)
    trainer.step()
    export_model(tmp_path, trainer.policy)
    assert shapes_in(tmp_path / "model") == shapes_in(tmp_path / "base")
    before, after = base.state_dict(), AutoModelForCausalLM.from_pretrained(tmp_path / "model").state_dict()
    assert not [name for name in before if ".experts." in name and torch.equal(before[name], after[name])]
    assert len(list((tmp_path / "model").glob("*.safetensors"))) >= 4
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    torch.testing.assert_close(logprobs_of(exported, *PAIR), trainer.policy.score([PAIR])[0].logprobs)
    assert (logprobs_of(exported, *PAIR) - logprobs_of(base, *PAIR)).abs().max() > 0.05


@pytest.mark.parametrize("lora_rank", [0, 4])
def test_an_export_in_the_bases_dtype_is_the_float32_one_rounded(tiny_task, tmp_path, lora_rank):
    settings = with_model(tiny_task, tiny("qwen3").bfloat16(), tmp_path / "base")
    settings |= {"lora_rank": lora_rank, "steps": 1, "output_dir": str(tmp_path / "run")}
    weights = {}
    for export, dtype in (("float32", "float32"), ("base", "bfloat16")):
        train(Recipe(**settings, export=export), ALONE, resume=True)
        assert json.loads((tmp_path / "run/model/config.json").read_text())["dtype"] == dtype
        weights[export] = {name: tensor.clone() for name, tensor in weights_of(tmp_path / "run").items()}
    rounded = {name: tensor.bfloat16() for name, tensor in weights["float32"].items()}
    torch.testing.assert_close(weights["base"], rounded, rtol=2**-7, atol=1e-4)


def test_a_disk_without_room_is_found_before_the_first_step(tiny_task, tmp_path, monkeypatch, capsys):
    model = (tmp_path.parent / tiny_task["model"] / "model.safetensors").stat().st_size
    command = ["train", *flags(tiny_task | {"steps": 1, "output_dir": tmp_path})]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=3.9 * model))
    assert main(command) == 1 and "Make room" in capsys.readouterr().err and not (tmp_path / "run.json").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=4.1 * model))
    assert main(command) == 0 and "may fill" in capsys.readouterr().err
    assert main([*command, "--export", "adapter"]) == 1 and "needs adapters" in capsys.readouterr().err


def test_a_kill_while_a_folder_is_replaced_loses_neither(tiny_task, tmp_path, monkeypatch):
    recipe = Recipe(**tiny_task | {"steps": 1, "output_dir": str(tmp_path)})
    train(recipe, ALONE)
    partial = shutil.copytree(tmp_path / "checkpoints/step-000001", tmp_path / "checkpoints/partial")
    rename = type(partial).rename
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(type(partial), "rename", lambda old, new: 1 / 0 if old == partial else rename(old, new))
        run_folder.publish(partial, tmp_path / "checkpoints/step-000001")
    monkeypatch.setattr("lambertloss.trainer.loop.train_step", None)
    assert train(recipe, ALONE, resume=True) and not list(tmp_path.rglob("*.previous"))
