import itertools
import re
import subprocess
import sys

import pytest
import torch
from manual import ROOT
from tiny_models import tiny

import lambertloss as ll
from lambertloss.tools.plan import GIB, RESERVE, activations, describe, make_plan
from lambertloss.trainer.config import Recipe, load_recipe


def plan_of(name, gpus, gib, **flags):
    plan = make_plan(load_recipe(ROOT / f"train/{name}.toml", flags), gpus, gib * GIB)
    return plan, describe(plan, gpus, gib * GIB)


@pytest.mark.slow
def test_the_papers_recipe_traced_on_fake_tensors_fits_four_gpus():
    plan, text = plan_of("qwen3-8b", 4, 80)
    assert plan.parameters == 8_190_735_360 and plan.micro_batch_tokens >= 4 * 4096 and RESERVE == 4 * GIB
    assert "The recipe fits" in text and "does not fit" in describe(plan, 4, 40 * GIB)
    logits = 4 * 4096 * 151_936 * 4
    assert plan.phases["training without the fused head"] > plan.phases["training"] + logits
    # Each further token keeps its input to all 36 layers, and needs three or more of the MLP's width in the last.
    shorter, _ = plan_of("qwen3-8b", 4, 80, micro_batch_tokens=10_240)
    by_hand = 2 * (36 * 4096 + 3 * 12_288) * (plan.micro_batch_tokens - shorter.micro_batch_tokens)
    assert 0 < by_hand < plan.phases["training"] - shorter.phases["training"] < 2 * by_hand


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gib", "base"), [("lora", 80, 15.2), ("24gb", 24, 15.2), ("16gb", 16, 5.6)])
def test_each_lora_recipe_fits_its_gpu(name, gib, base):
    plan, text = plan_of(f"qwen3-8b-{name}", 1, gib)
    assert "The recipe fits" in text and min(plan.phases.values()) > base * GIB and plan.cached_tokens > 4 * 5119


@pytest.mark.slow
def test_the_settings_that_it_finds_fit_and_each_is_needed():
    _, text = plan_of("qwen3-8b", 1, 16)
    flags = {key.replace("-", "_"): value for key, value in re.findall(r"--(\S+) (\S+)", text)}
    assert flags["quantize"] == "nf4" and "max_new_tokens" not in flags
    assert "The recipe fits" in plan_of("qwen3-8b", 1, 16, **flags)[1]


@pytest.mark.parametrize(("lora_rank", "checkpointing"), [(0, False), (4, True)])
@pytest.mark.slow
def test_three_traced_layers_stand_for_all(tmp_path, monkeypatch, lora_rank, checkpointing):
    tiny("qwen3", num_hidden_layers=5).config.save_pretrained(tmp_path)
    recipe = Recipe(model=str(tmp_path), lora_rank=lora_rank, activation_checkpointing=checkpointing, max_new_tokens=9)
    short = make_plan(recipe.model_copy(update={"prompts_per_step": 1}), 1, GIB)
    monkeypatch.setattr(activations, "_TRACED_LAYERS", 5)
    assert short.phases == pytest.approx(make_plan(short.footprint.recipe, 1, GIB).phases, rel=0.01)


@pytest.mark.slow
def test_the_kept_sets_take_what_the_plan_says(tmp_path):
    tiny("qwen3", vocab_size=512).save_pretrained(tmp_path)
    recipe = Recipe(model=str(tmp_path), max_prompt_tokens=4, max_new_tokens=24, compute_dtype="float32")
    plans = [make_plan(recipe.model_copy(update={"top_k": kept}), 1, GIB, device="cpu") for kept in (256, 512)]
    tokens = sum(len(pair.completion) for pair in plans[0].footprint.pairs)

    def measured(kept):
        hidden, weight = torch.randn(tokens, 8), torch.randn(512, 8)
        with torch.profiler.profile(profile_memory=True) as profile:
            support = torch.arange(kept).repeat(tokens, 1)
            ll.support_logprobs(hidden, weight, support[:, 0], support)
        events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
        return max(itertools.accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())))

    planned = plans[1].phases["scoring"] - plans[0].phases["scoring"]
    assert planned == pytest.approx(measured(512) - measured(256), rel=0.1)


@pytest.mark.slow
def test_a_small_run_with_a_stop_and_a_resume_is_within_a_tenth_of_its_plan(tmp_path):
    command = [sys.executable, "-m", "benchmarks.full_size", "--small", "--cases", "nf4", "--folder", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("LoRA on NF4") == 5, done.stdout + done.stderr
