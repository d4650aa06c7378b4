import pytest
from manual import ROOT

from lambertloss.tools.plan import GIB, describe, make_plan
from lambertloss.trainer.config import load_recipe


@pytest.mark.slow
def test_the_papers_recipe_traced_on_fake_tensors_fits_four_gpus():
    plan = make_plan(load_recipe(ROOT / "train/qwen3-8b.toml", {}), 4, 80 * GIB)
    assert plan.parameters == 8_190_735_360 and plan.micro_batch_tokens >= 4 * 4096
    assert "The recipe fits" in describe(plan, 4, 80 * GIB) and "does not fit" in describe(plan, 4, 40 * GIB)
    logits = 4 * 4096 * 151_936 * 4
    assert plan.phases["training without the fused head"] > plan.phases["training"] + logits


@pytest.mark.slow
def test_with_lora_it_fits_one_gpu():
    plan = make_plan(load_recipe(ROOT / "train/qwen3-8b-lora.toml", {}), 1, 80 * GIB)
    assert "The recipe fits" in describe(plan, 1, 80 * GIB) and 16 * GIB < plan.phases["training"] < 40 * GIB
